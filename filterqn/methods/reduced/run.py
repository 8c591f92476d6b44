"""What the parts of the reduced-Hessian method share within one run."""

from __future__ import annotations

from collections.abc import Callable
from math import inf, nan

import numpy as np

from filterqn.arrays import Array
from filterqn.methods.reduced.basis import Basis
from filterqn.methods.run import Run
from filterqn.methods.verdict import Verdict
from filterqn.reporting.progress import Progress
from filterqn.scaling.sample import Sample
from filterqn.scaling.scaled import Point, ScaledProblem


class ReducedRun(Run):
    def __init__(
        self,
        progress: Progress,
        problem: ScaledProblem,
        sample: Sample,
        verdict: Verdict = Verdict.RESTART,
    ) -> None:
        super().__init__(progress, problem, sample, verdict)
        evaluator = problem.evaluator
        self.equalities, self.movable = evaluator.cl == evaluator.cu, problem.lb < problem.ub
        self.h_max = inf
        self.basis: tuple[Point, Basis] | None = None  # the latest

    def radius_shown(self) -> float:
        return nan

    def limit_violation(self, h_max: float) -> None:
        self.h_max = h_max

    def multipliers_at(self, point: Point) -> list[Callable[[], Array]]:
        """By least squares. The paper's put the whole residual on the few nonbasic variables."""
        if self.basis is None or self.basis[0] is not point:
            return []
        basis = self.basis[1]
        Z = basis.dense_Z
        return [lambda: basis.multipliers(point.g - Z @ np.linalg.solve(Z.T @ Z, point.g @ Z))]

    def reject(self, point: Point, length: float, note: str = "", restoring: bool = False) -> None:
        verdict = Verdict.TOO_LITTLE if point.h < inf else Verdict.NOT_FINITE
        self.record(point, verdict, length, note, restoring)
