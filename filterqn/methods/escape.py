"""Before a problem is called infeasible: ways out of a point where the violation is stationary.

Such a point may be a saddle, a maximum, a plateau or a shallow dip, and first derivatives cannot
tell those from the least violation there is.
"""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np

from filterqn.arrays import norm_2
from filterqn.methods.filter_sqp.run import Ended, Run
from filterqn.methods.linear import linear_rows_hold, project
from filterqn.reporting.progress import Iterate, Outcome
from filterqn.result import Status
from filterqn.scaling.scaled import Point, Sample, ScaledProblem
from filterqn.termination import diagnosis

RETURNS = 3  # to the best point, each under a lower ceiling
NUDGES = (0.1, 0.3, 1.0, 1.0)  # relative moves away from the point,
FRESH_STARTS = (0.1, 1.0)  # and then from the start, in case the whole way here was a wrong turn
CAUTIOUS_RADIUS = 0.1


class _DeadEnd(NamedTuple):
    violation: float
    iterate: Iterate
    conflict: str
    stationary: bool  # rather than a plateau on which restoration gave up


class Escape:
    def __init__(self, units: ScaledProblem, start: Sample) -> None:
        """Violations are compared in `units`, since each run has its own."""
        self._units, self._start, self._returns, self._nudges = units, start, 0, 0
        self._least: _DeadEnd | None = None

    def way_out(self, run: Run, ended: Ended) -> Run | Outcome:
        """A new run, or the verdict once every way has been tried."""
        point, progress = ended.point, run.progress
        here = self._units.point(point.user)
        violation = norm_2(here.violation)
        if self._least is None or violation < self._least.violation or not run.impatient:
            conflict = diagnosis.conflict(run.problem, point, ended.step)
            self._least = _DeadEnd(violation, progress.current, conflict, ended.step is not None)

        # Linear rows that conflict do so everywhere.
        if linear_rows_hold(run, point):
            best = self._units.point(progress.best.sample)
            if self._returns < RETURNS and best.h < 0.9 * here.h:
                return self._go_back(run, best, here)
            if (nudged := self._nudge(run, point)) is not None:
                return nudged
        if not self._least.stationary:
            run = run.restarted(self._least.iterate.sample)
            run.impatient = False
            return run
        if progress.best_is_feasible:
            return Outcome(Status.STALLED)
        return Outcome(Status.INFEASIBLE, self._least.conflict, self._least.iterate)

    def _go_back(self, run: Run, best: Point, here: Point) -> Run:
        """Return to a better point, under a ceiling that bars the long step which led here."""
        self._returns += 1
        run = Run(run.progress, self._units, best.user)
        run.filter.ceiling = best.h + (here.h - best.h) * 0.1**self._returns
        run.radius = CAUTIOUS_RADIUS
        return run

    def _nudge(self, run: Run, point: Point) -> Run | None:
        lengths = NUDGES + FRESH_STARTS
        while self._nudges < len(lengths):
            length = lengths[self._nudges]
            if self._nudges >= len(NUDGES):
                run = Run(run.progress, self._units, self._start)
                point = run.start
            run.progress.check_limits()
            nudged = neighbour(run, point, length, seed=self._nudges)
            self._nudges += 1
            if nudged is not None and (nudged := run.problem.linearise(nudged)).h < inf:
                run = run.restarted(nudged.user)
                run.wary, run.radius = True, length  # A longer step could undo the nudge.
                return run
        return None


def neighbour(run: Run, point: Point, length: float, seed: int = 0) -> Point | None:
    """A finite point about `length` away that keeps the linear rows. Seed 0 goes downhill in f."""
    problem, random = run.problem, np.random.default_rng(seed)
    signs = random.choice((-1.0, 1.0), problem.n)
    if seed == 0:
        signs = np.where(point.g, -np.sign(point.g), signs)
    move = random.uniform(0.3, 1.0, problem.n) * signs * length * point.sizes
    move[(point.x + move < problem.lb) | (point.x + move > problem.ub)] *= -1
    d = project(run, point, move) if problem.evaluator.linear.any() else move
    if d is None:
        return None
    trial = problem.evaluate(point.x + d)
    return trial if trial.h < inf else None
