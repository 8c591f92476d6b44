"""The remedies that the recovery table names. Each answers None if it does not apply."""

from __future__ import annotations

from collections import Counter
from math import inf
from typing import Any, TypeAlias

import numpy as np

from filterqn.arrays import Array, norm_2, norm_inf
from filterqn.methods.escape import Escape
from filterqn.methods.exit import Exit, Reason
from filterqn.methods.probes import Probes
from filterqn.methods.run import MISFIT, Run
from filterqn.methods.verdict import Verdict
from filterqn.reporting.progress import Outcome
from filterqn.result import Status
from filterqn.scaling.sample import Sample
from filterqn.scaling.scaled import Point
from filterqn.termination import certificate, diagnosis
from filterqn.termination.assessment import Assessment
from filterqn.termination.challenge import BORROWED, Challenge

# A point to go on from, a new run, a better diagnosis, the end, or nothing.
Answer: TypeAlias = Point | Run | Exit | Outcome | None

MOST_MEASURED, MOST_CHALLENGED = 50, 8  # variables that are probed one by one, when stuck or done
TRUSTED = 32.0  # a variable keeps its scale unless the evidence is off by this factor
CLEARLY_LOWER = 0.1  # share of f: progress, however small f has become beside its start
VANISHED = 1e-2  # of a gradient that has been seen
RELAXATION = 0.1  # of tol, by which such a row may then pass its sides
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

    def rescale(self, stop: Exit, scales: Array | None = None) -> Run:
        """A new run, by default in the scales that the steps have shown."""
        problem, point = self.run.problem, stop.point
        scales = self._learnt_scales(point) if scales is None else scales
        old = np.maximum(problem.scaling.variables, abs(point.user.x))
        if self.evaluator.differenced and norm_inf(
            np.log(np.maximum(scales, abs(point.user.x)) / old)
        ) > np.log(TRUSTED):
            # The steps of differences, and what looked like noise, belonged to the old scales.
            self.evaluator.start_afresh(problem.scaling_for(point.user, scales).variables)
            point = fresh if (fresh := problem.linearise(point)).h < inf else point
        run = self.run.restarted(point.user, problem.scaling_for(point.user, scales))
        if point is stop.point and stop.reason in (Reason.CONVERGED, Reason.OUTGROWN):
            run.inherit(self.run)
        return run

    def rescale_differences(self, stop: Exit) -> Answer:
        """Steps that are too long for their variables are the commonest cause of rough ones."""
        if not self.evaluator.differenced:
            return None
        if stop.reason is Reason.CONVERGED and not self._assessment.is_rough:
            return None
        scales = self._learnt_scales(stop.point)
        return (
            self.rescale(stop, scales)
            if (scales < self.run.problem.scaling.variables).any()
            else None
        )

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

    def measure_scales(self, stop: Exit) -> Answer:
        """No step helps, so let values show the curvature that steps have not."""
        run, point = self.run, stop.point
        if not (run.is_feasible(point) and (estimates := run.multipliers_at(point))):
            return None
        found = run.assess(point, estimates)
        r = point.user.lagrangian_gradient(found.multipliers)
        free = certificate.room(self.evaluator, point.user.x, r) > 0
        order = np.argsort(-abs(r) / found.scales.gradient * free, kind="stable")
        return self._rescaled_by_values(stop, order[: np.count_nonzero(free)], MOST_MEASURED)

    def accept_lower_accuracy(self, stop: Exit) -> Answer:
        """No step helps, so the test's acceptable level is enough."""
        run, point = self.run, stop.point
        estimates = run.is_feasible(point) and run.multipliers_at(point)
        passes = estimates and run.assess(point, estimates, acceptable=True).passes(run.tol)
        return Exit(Reason.CONVERGED, point) if passes else None

    def name_bent_row(self, stop: Exit) -> Answer:
        bent = diagnosis.bent_linear_row(self.run.problem, stop.point.user)
        return Outcome(Status.WRONG_DERIVATIVE, bent) if bent else None

    def refine_if_rough(self, stop: Exit) -> Answer:
        return self.refine_differences(stop) if self._assessment.is_rough else None

    def compare_with_values(self, stop: Exit) -> Answer:
        """Do values near the point agree with the derivatives, and with the curvature?"""
        challenge = self._challenge(stop.point)
        if (d := challenge.contradicted_direction()) is not None:
            order = np.argsort(-abs(stop.point.user.gradient * d), kind="stable")
            return self._wrong_derivative(
                stop.point, d / self.run.problem.scaling.variables
            ) or self._rescaled_by_values(stop, order[d[order] != 0], MOST_MEASURED)
        if (most := challenge.curvature_limit()) is None:
            return None
        self.run.problem.learner.limit(stop.point.user.x, most)
        return None if self._still_passes(stop.point) else stop.point

    def measure_borrowers(self, stop: Exit) -> Answer:
        """Has some variable passed by the scale of others, and would fail in its own?"""
        columns = self._challenge(stop.point).borrowers(self.run.tol)
        return self._rescaled_by_values(stop, columns, MOST_CHALLENGED) if columns.size else None

    def break_symmetry(self, stop: Exit) -> Answer:
        """Where the derivatives show no slope, values may show a saddle."""
        run, point = self.run, stop.point
        multipliers = self._multipliers / run.problem.users(np.ones(run.problem.m))
        for move in diagnosis.symmetry_breakers(run.problem, point, multipliers):
            trial = run.problem.evaluate(point.x + move)
            run.record(trial, Verdict.PROBE, point.length(move))
            f_noise, h_noise = run.noise(point)
            gain = point.f - trial.f + multipliers.dot(trial.c - point.c)
            if 10 * (f_noise + norm_2(multipliers) * h_noise) < gain < inf:
                return self._restart_at(trial)
        return None

    def leave_for_lower(self, stop: Exit) -> Answer:
        lower = self._lower_point(stop.point)
        return lower and self._restart_at(self.run.problem.point(lower))

    def succeed(self, stop: Exit) -> Outcome:
        if self._lower_point(stop.point) is not None:
            return Outcome(
                Status.STALLED, "a lower feasible point was seen, but leads to no solution"
            )
        return Outcome(Status.SOLVED, diagnosis.eased_rows(self.run.problem, self._multipliers))

    def enlarge_scales(self, stop: Exit) -> Answer:
        """The violation still has a slope, along variables whose scale is too small to show it."""
        point, problem = stop.point, self.run.problem
        slopes = diagnosis.unbalanced(problem, point, stop.multipliers)
        growth = np.where(slopes > 0, norm_2(point.violation) / slopes, 0.0)
        if not (growth > MISFIT).any():
            return None
        return self.rescale(stop, problem.scaling.variables * np.maximum(growth, 1.0))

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
        """With their bounds moved out by a part of the tolerance, the problem is regular again."""
        found = self._assessment
        singular = self.run.singular_rows(stop.point, found)
        relaxed = self._relaxed(stop.point, singular * RELAXATION * found.scales.constraints)
        return relaxed or stop._replace(reason=Reason.STALLED)

    def relax_vanishing_rows(self, stop: Exit) -> Answer:
        """A run that is stuck where gradients vanish needs all that the tolerance can spare."""
        problem, point, found = self.run.problem, stop.point, self.progress.current.assessment
        if found is None or not problem.m:
            return None
        seen, lengths = [point.user, *problem.learner.earlier()], found.local.lengths
        now, *before = (abs(each.jacobian).dot(lengths) for each in seen)
        sizes, slope = np.maximum.reduce(before), abs(point.user.gradient).dot(lengths)
        vanishing = (now < VANISHED * sizes) & (
            abs(found.multipliers) * sizes > slope / VANISHED / lengths.size
        )
        limit = (self.progress.options.feasibility_tol or self.run.tol) / self.run.tol
        return self._relaxed(point, vanishing * np.minimum(sizes, limit) / 2)

    def _relaxed(self, point: Point, scales: Array) -> Run | None:
        old = self.run
        known = 0.0 if old.problem.relaxation is None else old.problem.relaxation
        if not (old.tol * scales > 2 * known).any():
            return None
        run = old.restarted(point.user, old.problem.scaling, np.maximum(old.tol * scales, known))
        run.inherit(old)
        run.region.reset(RELAXATION_RADIUS)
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
        multipliers = self.progress.current.multipliers
        return np.zeros(self.evaluator.m) if multipliers is None else multipliers

    @property
    def _assessment(self) -> Assessment:
        assert self.progress.current.assessment is not None
        return self.progress.current.assessment

    def _learnt_scales(self, point: Point) -> Array:
        problem, old = self.run.problem, self.run.problem.scaling.variables
        lengths = problem.learner.local(point.user, self._multipliers, old).lengths
        return np.where(TRUSTED * lengths < old, lengths, old)

    def _challenge(self, point: Point) -> Challenge:
        return Challenge(self.run.problem, point.user, self._assessment, Probes(self.run, point))

    def _still_passes(self, point: Point) -> bool:
        found = self._assessment
        scaled = found.multipliers / self.run.problem.users(np.ones(found.multipliers.size))
        return self.run.assess(point, [lambda: scaled], found.acceptable).passes(self.run.tol)

    def _rescaled_by_values(self, stop: Exit, columns: np.ndarray, most: int) -> Run | None:
        """Measure the curvature along some variables. A new run, if their scales were far off."""
        problem, sample, found = self.run.problem, stop.point.user, self._assessment
        curvatures, felt = self._challenge(stop.point).measure(columns[:most])
        problem.learner.measured(sample.x, curvatures)
        old = np.maximum(problem.scaling.variables, abs(sample.x))
        local = problem.learner.local(sample, found.multipliers, old)
        r = abs(sample.lagrangian_gradient(found.multipliers))
        size = local.size or norm_inf(np.where(felt, r * r / curvatures, 0.0))
        natural = np.maximum(
            np.fmin(np.sqrt(size / curvatures), np.maximum(size / r, old)), abs(sample.x)
        )
        natural = np.minimum(natural, self.evaluator.ub - self.evaluator.lb)
        new = np.where(felt & (natural > 0) & (natural < inf), natural, old)
        if stop.reason is Reason.CONVERGED:
            errors = sample.gradient_errors(found.multipliers)
            doubt = r if errors is None else r + errors
            unsolved = felt & (doubt > BORROWED * self.run.tol * curvatures * local.lengths)
            unsolved &= (
                certificate.room(
                    self.evaluator, sample.x, sample.lagrangian_gradient(found.multipliers)
                )
                > 0
            )
            if not (unsolved.any() or (errors is not None and (new * MISFIT < old).any())):
                return None
        if not norm_inf(np.log(new / old)) > np.log(TRUSTED):
            return None
        return self.rescale(stop, new)

    def _lower_point(self, point: Point) -> Sample | None:
        run, seen = self.run, self.progress.feasible
        return diagnosis.lower_point(run.problem, point.user, self._assessment, seen, run.tol)

    def _restart_at(self, trial: Point) -> Run | None:
        trial = self.run.problem.linearise(trial)
        return self.run.restarted(trial.user) if trial.h < inf else None

    def _wrong_derivative(self, point: Point, d: Array) -> Outcome | None:
        x, f, c, derivatives = point.user
        assert derivatives is not None
        direction = d * self.run.problem.scaling.variables
        wrong = self.evaluator.wrong_derivative(x, f, c, derivatives, direction)
        return Outcome(Status.WRONG_DERIVATIVE, wrong) if wrong else None
