"""Run the loop, and when a run ends, confirm its verdict, recover, or name the cause."""

from __future__ import annotations

from math import inf

import numpy as np

from filterqn.arrays import Array, norm_2
from filterqn.methods import rescaling as units
from filterqn.methods.escape import CAUTIOUS_RADIUS, Escape
from filterqn.methods.filter_sqp import warm
from filterqn.methods.filter_sqp.filter import Verdict
from filterqn.methods.filter_sqp.loop import filter_sqp
from filterqn.methods.filter_sqp.monitor import kkt_errors, look_around
from filterqn.methods.filter_sqp.restoration import restore
from filterqn.methods.filter_sqp.run import End, Ended, Run
from filterqn.options import Options
from filterqn.qp.solver import QPVerdict
from filterqn.reporting.progress import Outcome, Progress
from filterqn.result import Status
from filterqn.scaling.scaled import Point, Sample, ScaledProblem
from filterqn.termination import diagnosis

RESTARTS = 3  # in a row, with new units and a new model, that find no lower f
CLEARLY_LOWER = 0.1  # share of f: progress, however small f has become beside its start
MOST_FUTILE = 30  # runs in a row without a step; maxiter does not count them
SINGULAR = 100.0  # times the slope of f: a larger multiplier is taken to be growing without bound
LEEWAY = 0.5  # of tol, by which such a row may then pass its sides
LEEWAY_RADIUS = 1e-2  # the eased problem's answer is close by
GIVING_UP = {
    End.INEXACT: Status.NOISE_LIMIT,
    End.NOT_FINITE: Status.NOT_FINITE,
    End.QP_FAILED: Status.QP_FAILURE,
}


def search(progress: Progress, options: Options, start: Sample) -> Outcome:
    """Solve by filter SQP from `start`, which has its derivatives."""
    problem = ScaledProblem.around(progress.evaluator, start)
    memory = warm.usable_memory(options.warm_start, problem)
    if memory is not None:
        problem = warm.same_units(memory, problem)
    run = Run(progress, problem, start, Verdict.START)
    if memory is not None:
        warm.recall(memory, run)
    return _Search(run).outcome()


class _Search:
    """Each recovery returns the point to go on from, in `self.run`, or else the outcome."""

    def __init__(self, run: Run) -> None:
        self.run, self.progress, self.evaluator = run, run.progress, run.problem.evaluator
        self.progress.leftovers = lambda: warm.leftovers(self.run)
        self._escape = Escape(run.problem, run.start.user)
        self._restarts, self._rescalings, self._least_f = 0, 0, inf
        self._first_units = run.problem.scaling

    def outcome(self) -> Outcome:
        state: Point | Outcome = self.run.start
        futile = 0
        while isinstance(state, Point):
            iterations = self.progress.iterations
            try:
                if state.h > self.run.filter.ceiling:  # Only `_unbounded` asks for this.
                    raise Ended(End.OUTGROWN, restore(self.run, state))
                filter_sqp(self.run, state)
            except Ended as ended:
                ending = ended
            futile = futile + 1 if self.progress.iterations == iterations else 0
            state = self._after(ending) if futile < MOST_FUTILE else Outcome(Status.STALLED)
        return state

    def _after(self, ended: Ended) -> Point | Outcome:
        end, point, run = ended.end, ended.point, self.run
        if end is End.SOLVED:
            return self._confirm(point)
        if end is not End.STATIONARY and (growth := diagnosis.endless_growth(run.problem, point)):
            return self._unbounded(point, growth)
        if end is End.OUTGROWN:
            return self._restart(point)
        # Rough or wrong derivatives can look like any other trouble.
        if end is not End.CRAWLING and (sharper := self._sharpened(point)) is not None:
            model_is_spoilt = self.evaluator.differenced and end is not End.INEXACT
            return self._restart(sharper) if model_is_spoilt else sharper
        if end is not End.NOT_FINITE and self._passes_once_settled(point):
            return self._confirm(point)
        stuck = end in (End.STALLED, End.STATIONARY)
        if stuck and ended.step and (wrong := self._wrong_derivative(point, ended.step.d)):
            return wrong
        if end is not End.STATIONARY or run.is_feasible(point):
            return self._try_afresh(end, point)
        if isinstance(way_out := self._escape.way_out(run, ended), Outcome):
            return way_out
        self.run = way_out
        return way_out.start

    def _confirm(self, point: Point) -> Point | Outcome:
        """The KKT test has passed. Rule out what could make it pass at a wrong point."""
        run, multipliers = self.run, self.progress.current.multipliers
        assert multipliers is not None
        last = run.test.last
        stated = self.evaluator.stated_blocks()
        doubt = stated and diagnosis.contradicts_derivatives(run.problem, last, point)
        if doubt and (wrong := self._wrong_derivative(point, point.x - last.x)):
            return wrong
        if run.test.is_rough(point, multipliers) and (sharper := self._sharpened(point)):
            return sharper
        if self._rescalings < RESTARTS:
            roomier = units.roomier_units(run, point, multipliers)
            if roomier or run.test.leans_on_the_start(point):
                self._rescalings += 1
                self.run = run.restarted(point.user, roomier)
                return self.run.start
        solved = Outcome(Status.SOLVED, diagnosis.eased_rows(run.problem, multipliers))
        if self.progress.solution is not None:
            return solved
        self.progress.solution = self.progress.current
        for move in diagnosis.symmetry_breakers(run.problem, point, multipliers):
            if (found := self._probe(point, multipliers, move)) is not None:
                return found
        return solved

    def _probe(self, point: Point, multipliers: Array, move: Array) -> Point | Outcome | None:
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
            return self._restart(lower)
        return None

    def _unbounded(self, point: Point, growth: str) -> Point | Outcome:
        """Only a feasible point shows that the problem is unbounded."""
        point, tol = self._restart(point), self.run.test.tol
        if point.h <= tol or self.run.is_feasible(point):
            return Outcome(Status.UNBOUNDED, growth)
        self.run.filter.ceiling = tol
        return point

    def _sharpened(self, point: Point) -> Point | None:
        """The point with better differences or a better idea of the noise, if there are any."""
        if not self.evaluator.sharpen(*point.user[:3]):
            return None
        self.run.radius = max(self.run.radius, CAUTIOUS_RADIUS)
        sharper = self.run.problem.linearise(point)
        return sharper if sharper.h < inf else None

    def _passes_once_settled(self, point: Point) -> bool:
        run, tol = self.run, self.run.test.tol
        if run.test.feasibility(point, settled=True) > tol:
            return False
        look_around(run, point)
        step = run.solve_qp(point, 1.0)
        return step.verdict is QPVerdict.SOLVED and kkt_errors(run, point, step, True).passes(tol)

    def _wrong_derivative(self, point: Point, d: Array) -> Outcome | None:
        x, f, c, derivatives = point.user
        assert derivatives is not None
        direction = d * self.run.problem.scaling.variables
        wrong = self.evaluator.wrong_derivative(x, f, c, derivatives, direction)
        return Outcome(Status.WRONG_DERIVATIVE, wrong) if wrong else None

    def _try_afresh(self, end: End, point: Point) -> Point | Outcome:
        """Poor units or a spoilt model may be all that is wrong."""
        f = point.f / abs(self.run.problem.scaling.objective)
        size = max(abs(f), 1 / abs(self._first_units.objective))
        margin = min(self.run.test.tol * size, CLEARLY_LOWER * abs(f))
        self._restarts = 1 if f < self._least_f - margin else self._restarts + 1
        self._least_f = min(f, self._least_f)
        if end is not End.INEXACT and (leeway := self._more_leeway(point)) is not None:
            self.run = self.run.restarted(point.user, leeway=leeway)
            self.run.radius, self._restarts = LEEWAY_RADIUS, 0
            return self.run.start
        if end is not End.INEXACT and self._restarts <= RESTARTS:
            point = self._restart(point)
            if end is End.CRAWLING:
                self.run.radius = CAUTIOUS_RADIUS
            return point
        noisy = end is not End.NOT_FINITE and self.run.problem.is_noisy()
        status = Status.NOISE_LIMIT if noisy else GIVING_UP.get(end, Status.STALLED)
        # The best point by the tolerance can be the start, if noise keeps the rest from meeting it.
        at_last = status is Status.NOISE_LIMIT and self.run.is_feasible(point)
        return Outcome(status, iterate=self.progress.current if at_last else None)

    def _more_leeway(self, point: Point) -> Array | None:
        """Where rows are singular, multipliers grow without bound and the test stays out of reach.

        With their sides moved out by a part of the tolerance, the problem is regular again.
        """
        problem, tol = self.run.problem, self.run.test.tol
        multipliers, first_rows = self.progress.current.multipliers, self._first_units.rows
        if multipliers is None or self.progress.current_violation > tol:
            return None
        # In the first units, since a restart scales a vanishing row up and so hides its multiplier.
        singular = abs(multipliers) * problem.scaling.rows > SINGULAR * point.slope * first_rows
        singular &= ~self.evaluator.linear
        eased = np.zeros(problem.m, bool) if problem.leeway is None else problem.leeway > 0
        if not (singular & ~eased).any():
            return None
        return (singular | eased) * (LEEWAY * tol) / np.maximum(first_rows, 1.0)

    def _restart(self, point: Point) -> Point:
        self.run = self.run.restarted(point.user, units.roomier_units(self.run, point))
        return self.run.start
