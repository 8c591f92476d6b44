"""What the parts of one run share. A restart begins a new run, in new units."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from filterqn.arrays import Array
from filterqn.reporting.progress import Progress
from filterqn.result import Status
from filterqn.scaling.scaled import Point, Sample, ScaledProblem
from filterqn.termination.kkt import KKTTest, Residual


class Ending(NamedTuple):
    """Why a phase ended. Short of SOLVED, the search may still recover."""

    status: Status
    point: Point
    d: Array | None = None  # the last step that failed


class Run:
    def __init__(self, progress: Progress, sample: Sample, verdict: str) -> None:
        self.progress, self.tol = progress, progress.options.tol
        self.problem = problem = ScaledProblem.around(progress.evaluator, sample)
        self.equalities, self.movable = problem.cl == problem.cu, problem.lb < problem.ub
        self.start = problem.point(sample)
        self.test = KKTTest(problem, self.start, self.tol)
        self._record(self.start, verdict, True, "optimality", 0.0)

    def reject(self, point: Point, step: float, phase: str = "optimality", note: str = "") -> None:
        verdict = "too little decrease" if point.h < np.inf else "not finite"
        self._record(point, verdict + note, False, phase, step)

    def accept(self, point: Point, step: float, verdict: str, phase: str = "optimality") -> None:
        self._record(point, verdict, True, phase, step)
        self.test.moved_to(point)

    def _record(self, point: Point, verdict: str, accepted: bool, phase: str, step: float) -> None:
        no_radius = np.nan
        self.progress.record(self.problem, point, verdict, accepted, phase, no_radius, step)

    def assess(self, point: Point, multipliers: Array, settled: bool = False) -> Residual:
        """The KKT errors at the current point. `settled` says that steps no longer help."""
        residual = self.test.measure(point, multipliers, settled)
        self.progress.assess(residual.optimality, residual.multipliers, residual.uncertainty)
        return residual

    def is_feasible(self, point: Point) -> bool:
        return self.test.feasibility(point) <= self.tol
