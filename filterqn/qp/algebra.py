"""Dense, range-space or sparse algebra: whichever costs least on the working set at hand."""

from __future__ import annotations

from math import inf

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from filterqn.arrays import Array, Mask, Matrix, any_of, norm_2, scattered
from filterqn.linalg.dense import null_space
from filterqn.linalg.kkt import Workspace
from filterqn.qp import costs
from filterqn.qp.subproblem import Subproblem
from filterqn.qp.systems import FLAT, DenseSystem, RangeSpaceSystem, SparseSystem, Split, System

FEW_PLACES, DENSITY = 10_000, 4  # a sparse product's overhead and an entry of it, in dense entries
# A solve that misses test gaps of size about 1 by more is too rough for refinement to mend.
MISSED = 0.03
INDEPENDENT = 1e-10  # the least singular value of unit normals that counts towards their rank


class Algebra:
    """Factors the systems of one run, and keeps whatever can serve again.

    Only the system that was asked for last is valid. `cost` is about what it took.
    """

    def __init__(self, workspace: Workspace | None = None) -> None:
        self.cost, self._workspace, self._slowest = 0.0, workspace or Workspace(), 0.0
        self._qp: Subproblem | None = None
        self._tested: Matrix = None  # the last A whose conditioning was looked at
        self._has_tried_pivoting = False

    def system(
        self, qp: Subproblem, active: Mask, curvature: float, careful: bool = False
    ) -> System:
        """`curvature` is B's typical size. A `careful` system suits ill-conditioned constraints."""
        if qp is not self._qp:
            self._qp, self._key = qp, b""
            self._split: Split | None = None
            self._system: System | None = None
        key, last = active.tobytes() + bytes(careful), self._system
        if last is None or key != self._key or (isinstance(last, SparseSystem) and last.is_stale):
            before = self._workspace.time_left()
            self._key, self._system = key, self._factor(qp, active, curvature, careful)
            if before < inf:
                self._slowest = max(self._slowest, before - self._workspace.time_left())
        assert self._system is not None
        return self._system

    def needs_pivoting(self, qp: Subproblem, equal: Mask, active: Mask, curvature: float) -> bool:
        """Whether the equalities are too ill-conditioned for LDL', while LU meets them cheaply."""
        workspace, rows = self._workspace, equal[: qp.m]
        if isinstance(qp.A, np.ndarray) or qp.elastic_weights is not None or not any_of(rows):
            return False
        if not workspace.pivots_cheaply:
            return False
        if not (workspace.is_ill_conditioned or self._has_tried_pivoting or qp.A is self._tested):
            self._tested, gaps = qp.A, scattered(qp.m) * rows

            def misses(careful: bool) -> bool:
                d = self.system(qp, active, curvature, careful).solve(np.zeros(qp.n), gaps)[0]
                return not norm_2((qp.A.dot(d) - gaps) * rows) < MISSED

            system = self.system(qp, active, curvature)
            if isinstance(system, SparseSystem) and misses(False):
                self._has_tried_pivoting = True
                if system.matrix.can_pivot and not misses(True):
                    workspace.note_ill_conditioning()
        return workspace.is_ill_conditioned

    def affordable_factorisations(self) -> float:
        """Before the solve's time limit. Without one, no clock is read."""
        return self._workspace.time_left() / self._slowest if self._slowest else inf

    def is_convex(self, qp: Subproblem, active: Mask, is_small: bool = False) -> bool:
        """A small QP is solved without these factors, so for it they would be wasted."""
        dense, _, sparse = (0, 0, 0) if is_small else costs.factoring(qp, active)
        if dense <= sparse:
            return _is_convex_densely(qp, active)
        system = self.system(qp, active, qp.largest_curvature)
        assert isinstance(system, SparseSystem)
        return system.negative_eigenvalues() <= qp.m  # Each constraint accounts for one.

    def _factor(self, qp: Subproblem, active: Mask, curvature: float, careful: bool) -> System:
        dense, range_space, sparse = costs.factoring(qp, active)
        if careful:
            range_space, sparse = inf, costs.PIVOTING * sparse
        self.cost = min(dense, range_space, sparse)
        if self.cost == dense:
            return DenseSystem(qp, active, curvature, careful)
        if self._split is None:
            self._split = Split.of(qp, curvature)
        if self.cost == range_space:
            last = self._system if isinstance(self._system, RangeSpaceSystem) else None
            return RangeSpaceSystem(qp, active, self._split, last)
        matrix = self._workspace.matrix(qp.sparse_A, None if qp.factors.W is None else qp.sparse_W)
        return SparseSystem(qp, active, self._split, matrix, careful and matrix.can_pivot)


def form_for_products(A: Matrix) -> Matrix:
    """A, dense or CSR: whichever is quicker to multiply by."""
    places = A.shape[0] * A.shape[1]
    if isinstance(A, np.ndarray):
        mostly_zero = places > FEW_PLACES and places > FEW_PLACES + DENSITY * np.count_nonzero(A)
        return sp.csr_array(A) if mostly_zero else A
    return A if places > FEW_PLACES + DENSITY * A.nnz else A.toarray()


def _is_convex_densely(qp: Subproblem, active: Mask) -> bool:
    (rows,), (free,) = active[: qp.m].nonzero(), (~active[qp.m :]).nonzero()
    B = qp.dense_B.take(free, 0).take(free, 1) / qp.largest_curvature
    if not rows.size:
        return _is_semi_definite(B)
    normals = qp.normals(rows).take(free, 1)
    weights = qp.elasticity[rows] * qp.largest_curvature
    # A large penalty stands in for a hard constraint, and most often that settles it.
    if _is_semi_definite(B + normals.T / np.maximum(weights, FLAT**0.5) @ normals):
        return True
    elastic = weights > 0
    B += normals[elastic].T / weights[elastic] @ normals[elastic]
    if not elastic.all():
        Z = null_space(normals[~elastic], INDEPENDENT)
        B = Z.T @ B @ Z
    return _is_semi_definite(B)


def _is_semi_definite(B: Array) -> bool:
    return not (B.size and lapack.dpotrf((B + FLAT * np.eye(len(B))).T, overwrite_a=True)[1])
