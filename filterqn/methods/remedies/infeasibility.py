"""Before a problem is called infeasible: ways out of a point where the violation is stationary.

Such a point may be a saddle, a maximum, a plateau or a shallow dip, and first derivatives cannot
tell those from the least violation there is.
"""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np

from filterqn.arrays import norm_2
from filterqn.methods.exit import Exit
from filterqn.methods.linear import linear_rows_hold, project
from filterqn.methods.run import Run
from filterqn.reporting.progress import Iterate, Outcome
from filterqn.result import Status
from filterqn.scaling.scaled import Point
from filterqn.termination import diagnosis

NEARBY = (0.1, 0.3, 1.0, 1.0)  # relative perturbations of the point,
FRESH = (0.1, 1.0)  # and then of the start, in case the whole way here was a wrong turn


class _DeadEnd(NamedTuple):
    violation: float
    iterate: Iterate
    conflict: str
    stationary: bool  # rather than a plateau on which restoration gave up
    certified: bool


class Escape:
    """Each way out gives a new run, or None. Linear rows that conflict leave no way out."""

    def __init__(self, first: Run) -> None:
        """Violations are compared in the first run's scaling, since each run has its own."""
        self._first, self._start = first.problem, first.start.user
        self._returns = self._perturbations = 0
        self._least: _DeadEnd | None = None

    def note(self, run: Run, stop: Exit) -> None:
        """Keep the least infeasible of the dead ends."""
        violation = norm_2(self._first.point(stop.point.user).violation)
        if self._least is None or violation < self._least.violation or not run.quits_plateaus:
            conflict = diagnosis.conflict(run.problem, stop.point, stop.multipliers)
            certified = not diagnosis.unbalanced(run.problem, stop.point, stop.multipliers).any()
            current = run.progress.current
            self._least = _DeadEnd(violation, current, conflict, stop.d is not None, certified)

    def go_back(self, run: Run, point: Point) -> Run | None:
        """Return to a better point, under an h_max that bars the long step which led here."""
        here, best = self._first.point(point.user), self._first.point(run.progress.best.sample)
        if not (linear_rows_hold(run, point) and best.h < 0.9 * here.h):
            return None
        self._returns += 1
        run = type(run)(run.progress, self._first, best.user)
        run.limit_violation(best.h + (here.h - best.h) * 0.1**self._returns)
        run.region.reset()
        return run

    def perturb(self, run: Run, point: Point) -> Run | None:
        """Start again nearby, and keep off the bounds."""
        lengths = NEARBY + FRESH if linear_rows_hold(run, point) else ()
        while (k := self._perturbations) < len(lengths):
            if k >= len(NEARBY):
                run = type(run)(run.progress, self._first, self._start)
                point = run.start
            run.progress.check_limits()
            moved = neighbour(run, point, lengths[k], seed=k)
            self._perturbations += 1
            if moved is not None and (moved := run.problem.linearise(moved)).h < inf:
                run = run.restarted(moved.user)
                run.keeps_interior = True
                run.region.reset(lengths[k])  # A longer step could undo the move.
                return run
        return None

    def cross_plateau(self, run: Run) -> Run | None:
        """If restoration only gave up at the best dead end, let it go on there."""
        assert self._least is not None
        if self._least.stationary:
            return None
        run = run.restarted(self._least.iterate.sample)
        run.quits_plateaus = False
        return run

    def verdict(self, run: Run) -> Outcome:
        assert self._least is not None
        if run.progress.best_is_feasible:
            return Outcome(Status.STALLED)
        if not self._least.certified:
            cause = (
                "no step reduces the violation, though it is not at a minimum; try another start"
            )
            return Outcome(Status.STALLED, cause, self._least.iterate)
        return Outcome(Status.INFEASIBLE, self._least.conflict, self._least.iterate)


def neighbour(run: Run, point: Point, length: float, seed: int = 0) -> Point | None:
    """A finite point about `length` away that keeps the linear rows. Seed 0 goes downhill in f."""
    problem, random = run.problem, np.random.default_rng(seed)
    signs = random.choice((-1.0, 1.0), problem.n)
    if seed == 0:
        signs = np.where(point.g, -np.sign(point.g), signs)
    move = random.uniform(0.3, 1.0, problem.n) * signs * length * point.scales
    move[(point.x + move < problem.lb) | (point.x + move > problem.ub)] *= -1
    d = project(run, point, move) if problem.evaluator.linear.any() else move
    if d is None:
        return None
    trial = problem.evaluate(point.x + d)
    return trial if trial.h < inf else None
