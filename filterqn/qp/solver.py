"""From a subproblem to one of three verdicts: solved, infeasible, or the back ends failed."""

from __future__ import annotations

from math import inf

import numpy as np
from numpy import ndarray

from filterqn.arrays import Array, Mask, Matrix, any_of, norm_inf
from filterqn.hessian.protocol import Hessian
from filterqn.linalg.dense import shortest_solution
from filterqn.linalg.kkt import Workspace
from filterqn.qp.algebra import Algebra, form_for_products
from filterqn.qp.cascade import Cascade
from filterqn.qp.small import SmallQP
from filterqn.qp.subproblem import (
    ACCURATE,
    CONSISTENT,
    Limits,
    QPVerdict,
    Step,
    Subproblem,
    unit_rows,
)
from filterqn.qp.working_set import Faces

__all__ = ["QPSolver", "QPVerdict", "Step"]

RANK_TOLERANCE = 1e-12  # of the active normals, for least-squares multipliers
SMALL = 100  # variables: up to here a whole dense QP costs less than the Python around a few swaps


class QPSolver:
    """Solves the QPs of one run, and carries the working set and factors from each to the next.

    `cl` and `cu` show which constraints are equalities.
    """

    def __init__(
        self,
        choice: str,
        cl: Array,
        cu: Array,
        working_set: Array | None = None,
        workspace: Workspace | None = None,
    ) -> None:
        self.choice, self.working_set = choice, working_set
        self._equal = cl == cu
        self._algebra = Algebra(workspace)
        self._certificate: Array | None = None  # of the last QP, if that was infeasible
        self._changes = 0  # of the working set, in the last QP
        self._small: SmallQP | None = None
        self._normals: tuple[Matrix, Matrix, Array] = None, None, cl
        self._scaled: tuple[Subproblem, Array] | None = None

    def pose(self, g: Array, B: Hessian, A: Matrix, elastic_weights: Array | None = None) -> None:
        """Set the objective and the constraints for the calls of `solve` that follow.

        None of the arrays may be changed afterwards.
        """
        if not (B.sigma or B.U.size or norm_inf(g) or B.largest_diagonal()):
            B = Hessian.of(B.U, 1.0)  # With no objective at all, the shortest step is wanted.
        self._posed, self._scaled = (g, B, A, elastic_weights), None
        self._dense_B = B.dense() if g.size <= SMALL and isinstance(A, ndarray) else None

    def solve(self, limits: Array) -> Step:
        """Solve with limits[0] <= (Ad, d) <= limits[1], where those on d are finite and hold 0.

        `limits` is overwritten.
        """
        (g, _, A, elastic_weights), B, working_set = self._posed, self._dense_B, self.working_set
        if B is not None and elastic_weights is None and self.choice == "auto":
            if self._small is None:
                self._small = SmallQP(self._equal, limits[0, -g.size :] == limits[1, -g.size :])
            if quick := self._small.solve(g, B, A, limits, working_set):
                self.working_set = quick.working_set
                return quick

        (qp, lengths), m = self._subproblem(), A.shape[0]
        if m:
            limits[:, :m] /= lengths
        cascade = Cascade(self.choice, B is not None, self._algebra, working_set, self._changes)
        box = Limits(limits[0], limits[1], norm_inf(limits[:, m:]) or 1.0)
        # In restoration one QP after another is infeasible, and mostly for the same reason.
        last = self._certificate
        if last is not None and qp.refutes(last, box, CONSISTENT * box.radius):
            return Step(QPVerdict.INFEASIBLE)
        if isinstance(answer := cascade.verdict(qp, box), QPVerdict):
            self._certificate = qp.certificate
            return Step(answer)
        self._certificate = None
        if B is None:
            moved = answer.working_set != (0.0 if working_set is None else working_set)
            self._changes = int(np.count_nonzero(moved & (limits[0] != limits[1])))
        self.working_set = working_set = answer.working_set
        multipliers = answer.duals[:m] * abs(working_set[:m]) / lengths if m else lengths
        d, held = answer.d, working_set[m:]
        if np.count_nonzero(held) and answer.error <= ACCURATE:  # exactly on their bounds
            d = np.where(held, np.where(np.signbit(held), limits[1, m:], limits[0, m:]), d)
        predicted = -float(g.dot(answer.d)) - answer.curvature / 2
        return Step(QPVerdict.SOLVED, d, multipliers, working_set, predicted)

    def is_convex(self, working_set: Array | None = None) -> bool:
        """Is the posed B semi-definite on the null space of the equalities and of `working_set`?

        If the equalities suffice, `solve` finds the QP's minimum. If not, it finds a KKT point or
        fails, and that is a local minimum if this holds for the step's own working set. Elastic
        constraints only add their curvature. It costs one factorisation.
        """
        qp = self._subproblem()[0]
        if qp.factors.W is None:
            return True
        active = np.zeros(qp.m + qp.n, bool) if working_set is None else working_set != 0
        active[: qp.m] |= self._equal
        if not qp.largest_curvature < inf:
            return False
        is_small = self._dense_B is not None
        return not qp.largest_curvature or self._algebra.is_convex(qp, active, is_small)

    def on_null_space(self, held: Mask) -> Array:
        """The minimiser that leaves these of (Ad, d) at 0, and ignores every other limit."""
        zeros = np.zeros(held.size)
        return (
            Faces(self._subproblem()[0], Limits(zeros, zeros, 1.0), self._algebra)
            .solve(held.astype(float))
            .d
        )

    def least_squares(self, step: Step, held: Mask) -> Array:
        """The multipliers that fit g best on the step's constraints and the variables not held."""
        qp, lengths = self._subproblem()
        rows = np.logical_or(step.working_set[: qp.m], self._equal)
        multipliers = np.zeros(qp.m)
        if not any_of(rows):
            return multipliers
        if self._dense_B is not None:
            multipliers[rows] = shortest_solution(
                (qp.A[rows] * ~held).T, qp.g * ~held, RANK_TOLERANCE
            )
            return multipliers / lengths
        # They are those of the gradient's projection.
        projection = Subproblem(qp.g, Hessian.of(np.empty((qp.n, 0)), 1.0), qp.A, None)
        zeros = np.zeros(qp.m + qp.n)
        faces = Faces(projection, Limits(zeros, zeros, 1.0), self._algebra)
        return faces.solve(np.concatenate((rows, held)) * 1.0).duals[: qp.m] / lengths

    def _subproblem(self) -> tuple[Subproblem, Array]:
        """The QP with normals of unit length, and their lengths."""
        if self._scaled is None:
            g, B, A, elastic_weights = self._posed
            if A is not self._normals[0]:  # Several Hessians may be tried at one point.
                self._normals = A, *unit_rows(form_for_products(A) if self._dense_B is None else A)
            _, A, lengths = self._normals
            if elastic_weights is not None:
                elastic_weights = elastic_weights / lengths**2
            self._scaled = Subproblem(g, B, A, elastic_weights, self._dense_B), lengths
        return self._scaled
