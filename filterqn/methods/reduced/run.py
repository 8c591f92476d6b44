"""What the parts of the reduced-Hessian method share within one run."""

from __future__ import annotations

from math import inf, nan

import numpy as np

from filterqn.methods.context import Context
from filterqn.methods.reduced.basis import Basis
from filterqn.methods.run import Run
from filterqn.methods.start import Start
from filterqn.methods.verdict import Verdict
from filterqn.scaling.scaled import Point
from filterqn.termination.kkt import Estimates


class ReducedRun(Run):
    def __init__(self, context: Context, start: Start) -> None:
        super().__init__(context, start)
        evaluator, problem = context.evaluator, start.problem
        self.equalities, self.movable = evaluator.cl == evaluator.cu, problem.lb < problem.ub
        self.h_max = inf if start.h_max is None else start.h_max
        self._basis: tuple[Point, Basis] | None = None  # the latest
        self.begin()

    @property
    def radius(self) -> float:
        return nan

    def note_basis(self, point: Point, basis: Basis) -> None:
        self._basis = point, basis

    def multipliers_at(self, point: Point) -> Estimates:
        """By least squares. The paper's put the whole residual on the few nonbasic variables."""
        if self._basis is None or self._basis[0] is not point:
            return []
        basis = self._basis[1]
        Z = basis.dense_Z
        return [lambda: basis.multipliers(point.g - Z @ np.linalg.solve(Z.T @ Z, point.g @ Z))]

    def reject(self, point: Point, length: float, note: str = "", restoring: bool = False) -> None:
        verdict = Verdict.TOO_LITTLE if point.h < inf else Verdict.NOT_FINITE
        self.record(point, verdict, length, note, restoring)
