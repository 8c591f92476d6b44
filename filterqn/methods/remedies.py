"""The remedies that the recovery table names. Each answers None if it does not apply."""

from __future__ import annotations

from collections import Counter
from math import inf
from typing import Any, TypeAlias

import numpy as np

from filterqn.arrays import Array, norm_2
from filterqn.methods import rescaling
from filterqn.methods.escape import Escape, look_around
from filterqn.methods.exit import Exit, Reason
from filterqn.methods.run import Run
from filterqn.methods.verdict import Verdict
from filterqn.reporting.progress import Outcome
from filterqn.result import Status
from filterqn.scaling.scaled import Point
from filterqn.termination import diagnosis

# A point to go on from, a new run, a better diagnosis, the end, or nothing.
Answer: TypeAlias = Point | Run | Exit | Outcome | None

CLEARLY_LOWER = 0.1  # share of f: progress, however small f has become beside its start
SINGULAR = 100.0  # times the slope of f: a larger multiplier is taken to be growing without bound
RELAXATION = 0.5  # of tol, by which such a row may then pass its sides
RELAXATION_RADIUS = 1e-2  # the relaxed problem's answer is close by
GIVING_UP = {
    Reason.INEXACT: Status.NOISE_LIMIT,
    Reason.NOT_FINITE: Status.NOT_FINITE,
    Reason.QP_FAILED: Status.QP_FAILURE,
}


class Search:
    """What outlasts a run: the current one, and how often each remedy has been used."""

    def __init__(self, run: Run) -> None:
        self.run, self.progress, self.evaluator = run, run.progress, run.problem.evaluator
        self.uses: Counter[Any] = Counter()
        self._escape, self._first_scaling, self._least_f = Escape(run), run.problem.scaling, inf

    def verify_linear(self, stop: Exit) -> Answer:
        """No verdict may rest on a mere guess that a function is linear."""
        if not self.evaluator.verify_linear(*stop.point.user[:3]):
            return None
        self.run.region.reopen()
        if not (point := self.run.problem.linearise(stop.point)).h < inf:
            return Outcome(Status.NOT_FINITE)
        return self.run.restarted(point.user)

    def name_unbounded(self, stop: Exit) -> Answer:
        """Only a feasible point shows that the problem is unbounded."""
        if not (growth := diagnosis.endless_growth(self.run.problem, stop.point)):
            return None
        run = self.rescale(stop)
        if run.start.h <= run.tol or run.is_feasible(run.start):
            self.run = run
            return Outcome(Status.UNBOUNDED, growth)
        run.limit_violation(run.tol)
        return run

    def rescale(self, stop: Exit) -> Run:
        return self.run.restarted(stop.point.user, rescaling.larger_scales(self.run, stop.point))

    def refine_differences(self, stop: Exit) -> Answer:
        """Get better differences, or a better idea of the noise."""
        if not self.evaluator.refine(*stop.point.user[:3]):
            return None
        self.run.region.reopen()
        if not (refined := self.run.problem.linearise(stop.point)).h < inf:
            return None
        in_time = stop.reason in (Reason.INEXACT, Reason.CONVERGED)
        model_is_spoilt = self.evaluator.differenced and not in_time
        return self.rescale(stop._replace(point=refined)) if model_is_spoilt else refined

    def accept_lower_accuracy(self, stop: Exit) -> Answer:
        """No step helps, so the test's acceptable level is enough."""
        run, point = self.run, stop.point
        if run.test.feasibility(point, acceptable=True) > run.tol:
            return None
        look_around(run, point)
        estimates = run.multipliers_at(point)
        passes = estimates and run.assess(point, estimates, acceptable=True).passes(run.tol)
        return Exit(Reason.CONVERGED, point) if passes else None

    def check_last_step(self, stop: Exit) -> Answer:
        """With a wrong derivative the test can pass at a wrong point."""
        run, point, last = self.run, stop.point, self.run.test.last
        stated = self.evaluator.stated_blocks()
        doubt = stated and diagnosis.contradicts_derivatives(run.problem, last, point)
        return self._wrong_derivative(point, point.x - last.x) if doubt else None

    def refine_if_rough(self, stop: Exit) -> Answer:
        rough = self.run.test.is_rough(stop.point, self._multipliers)
        return self.refine_differences(stop) if rough else None

    def check_scaling(self, stop: Exit) -> Answer:
        larger = rescaling.larger_scales(self.run, stop.point, self._multipliers)
        if larger or self.run.test.leans_on_the_start(stop.point):
            return self.run.restarted(stop.point.user, larger)
        return None

    def break_symmetry(self, stop: Exit) -> Answer:
        if self.progress.solution is not None:
            return None
        self.progress.solution, multipliers = self.progress.current, self._multipliers
        for move in diagnosis.symmetry_breakers(self.run.problem, stop.point, multipliers):
            if (found := self._probe(stop.point, multipliers, move)) is not None:
                return found
        return None

    def succeed(self, stop: Exit) -> Outcome:
        return Outcome(Status.SOLVED, diagnosis.eased_rows(self.run.problem, self._multipliers))

    def name_wrong_derivative(self, stop: Exit) -> Answer:
        return None if stop.d is None else self._wrong_derivative(stop.point, stop.d)

    def note_dead_end(self, stop: Exit) -> Answer:
        """Where what is left of the violation is allowed, this is a stall like any other."""
        if self.run.is_feasible(stop.point):
            return stop._replace(reason=Reason.STALLED)
        self._escape.note(self.run, stop)
        return None

    def go_back(self, stop: Exit) -> Answer:
        return self._escape.go_back(self.run, stop.point)

    def perturb(self, stop: Exit) -> Answer:
        return self._escape.perturb(self.run, stop.point)

    def cross_plateau(self, stop: Exit) -> Answer:
        return self._escape.cross_plateau(self.run)

    def name_infeasible(self, stop: Exit) -> Outcome:
        return self._escape.verdict(self.run)

    def relax_singular_rows(self, stop: Exit) -> Answer:
        if (relaxation := self._more_relaxation(stop.point)) is None:
            return None
        run = self.run.restarted(stop.point.user, relaxation=relaxation)
        run.region.reset(RELAXATION_RADIUS)
        self.uses[Search.restart] = 0
        return run

    def note_progress(self, stop: Exit) -> None:
        """Only restarts in a row that find no lower f count against their limit."""
        f = stop.point.f / abs(self.run.problem.scaling.objective)
        size = max(abs(f), 1 / abs(self._first_scaling.objective))
        if f < self._least_f - min(self.run.tol * size, CLEARLY_LOWER * abs(f)):
            self.uses[Search.restart] = 0
        self._least_f = min(f, self._least_f)

    def restart(self, stop: Exit) -> Run:
        """A poor scaling or a spoilt model may be all that is wrong."""
        run = self.rescale(stop)
        if stop.reason is Reason.CRAWLING:
            run.region.reset()
        return run

    def give_up(self, stop: Exit) -> Outcome:
        noisy = stop.reason is not Reason.NOT_FINITE and self.run.problem.is_noisy()
        status = Status.NOISE_LIMIT if noisy else GIVING_UP.get(stop.reason, Status.STALLED)
        # The best point by the tolerance can be the start, if noise keeps the rest from meeting it.
        at_last = status is Status.NOISE_LIMIT and self.run.is_feasible(stop.point)
        return Outcome(status, iterate=self.progress.current if at_last else None)

    @property
    def _multipliers(self) -> Array:
        assert self.progress.current.multipliers is not None
        return self.progress.current.multipliers

    def _wrong_derivative(self, point: Point, d: Array) -> Outcome | None:
        x, f, c, derivatives = point.user
        assert derivatives is not None
        direction = d * self.run.problem.scaling.variables
        wrong = self.evaluator.wrong_derivative(x, f, c, derivatives, direction)
        return Outcome(Status.WRONG_DERIVATIVE, wrong) if wrong else None

    def _probe(self, point: Point, multipliers: Array, move: Array) -> Answer:
        """Where the derivatives show no slope, values may show a saddle or a forgotten term."""
        run, changes = self.run, []
        f_noise, h_noise = run.noise(point)
        noise = 10 * (f_noise + norm_2(multipliers) * h_noise)
        trials = []
        for share in (1.0, 0.01):
            trial = run.problem.evaluate(point.x + share * move)
            run.record(trial, Verdict.PROBE, point.length(share * move))
            change = trial.f - point.f - multipliers.dot(trial.c - point.c)
            if not noise < abs(change) < inf:
                break
            trials.append(trial)
            changes.append(change)
            if not self.evaluator.stated_blocks():
                break
        is_slope = len(changes) == 2 and abs(changes[1]) > 1e-3 * abs(changes[0])
        if is_slope and (wrong := self._wrong_derivative(point, move)):
            return wrong
        if changes and changes[0] < 0 and (lower := run.problem.linearise(trials[0])).h < inf:
            return self.rescale(Exit(Reason.OUTGROWN, lower))
        return None

    def _more_relaxation(self, point: Point) -> Array | None:
        """Where rows are singular, multipliers grow without bound and the test stays out of reach.

        With their sides moved out by a part of the tolerance, the problem is regular again.
        """
        problem, tol = self.run.problem, self.run.test.tol
        multipliers, first_rows = self.progress.current.multipliers, self._first_scaling.rows
        if multipliers is None or self.progress.current_violation > tol:
            return None
        # In the first units, since a restart scales a vanishing row up and so hides its multiplier.
        singular = abs(multipliers) * problem.scaling.rows > SINGULAR * point.slope * first_rows
        singular &= ~self.evaluator.linear
        eased = np.zeros(problem.m, bool) if problem.relaxation is None else problem.relaxation > 0
        if not (singular & ~eased).any():
            return None
        return (singular | eased) * (RELAXATION * tol) / np.maximum(first_rows, 1.0)
