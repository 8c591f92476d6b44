"""What a run's QP says of the problem's own Hessian: where it is convex."""

from __future__ import annotations

import weakref
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from filterqn.arrays import Array, Mask, Matrix
from filterqn.hessian.protocol import Hessian
from filterqn.qp.subproblem import unit_rows
from filterqn.scaling.scaled import Point

if TYPE_CHECKING:
    from filterqn.methods.filter_sqp.run import FilterRun

LONGEST_ROW = 100  # entries; the outer product of a longer one would fill a sparse W


class SecondDerivatives:
    """The `Source` of a run's exact model."""

    def __init__(self, run: FilterRun) -> None:
        # The run owns this, and a cycle would keep a finished solve's arrays in memory.
        self._run: FilterRun = weakref.proxy(run)
        self._problem = run.problem
        self._fixed = np.concatenate((np.zeros(run.problem.m), 1 - run.problem.movable))

    def evaluate(self, point: Point, multipliers: Array) -> Matrix | None:
        return self._problem.hessian(point, multipliers)

    def is_convex(self, point: Point, B: Hessian, held: bool = False) -> bool:
        self._run.pose(point, B)
        return self._run.qp.is_convex(self._fixed + self._held(point) if held else self._fixed)

    def held_normals(self, point: Point) -> Matrix:
        held, J = self._held(point), point.J
        if not self._run.is_large:
            return unit_rows(np.vstack((J, np.eye(J.shape[1])))[held])[0]
        J = sp.csr_array(J)
        held[: J.shape[0]] &= np.diff(J.indptr) <= LONGEST_ROW
        normals = sp.vstack((J, sp.eye_array(J.shape[1], format="csr")), format="csr")
        return unit_rows(normals[held.nonzero()[0]])[0]

    def _held(self, point: Point) -> Mask:
        """The last working set, without equalities and without the trust region's sides."""
        problem, sides = self._problem, self._run.qp.working_set
        if sides is None:
            return np.zeros(problem.m + problem.n, bool)
        on_bound = ((point.x <= problem.lb) | (point.x >= problem.ub)) & (problem.lb < problem.ub)
        return (sides != 0) & np.concatenate((problem.cl < problem.cu, on_bound))
