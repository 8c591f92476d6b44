"""From a subproblem to one of three verdicts: solved, infeasible, or the back ends failed."""

from __future__ import annotations

from enum import Enum
from math import inf
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from filterqn.arrays import Array, Mask, Matrix, norm_inf
from filterqn.hessian.protocol import Hessian
from filterqn.qp import backends
from filterqn.qp.dense import LastWorkingSet
from filterqn.qp.forms import Layout
from filterqn.qp.kkt import DenseSystem, SparseSystem
from filterqn.qp.subproblem import ACCURATE, Answer, Limits, Subproblem, unit_rows
from filterqn.qp.working_set import settle

# Failing an accurate answer, a rough one is taken if it is feasible. An interior-point method's
# can be no better where constraints are barely active, and the KKT test does not rely on it.
ROUGH, FEASIBLE = 1e-2, 1e-5
PROXIMITY = 1e-13  # picks the shortest among the steps of least violation
FAST_SWAPS = 20  # about where the lifted QP becomes the cheaper way
POLISH_SWAPS = 5
CONSISTENT = 1e-9  # of the radius: rows that disagree by less are taken to agree
NEARLY_MET = 1e-3  # rows whose violation can be cut to this share count as feasible


class QPVerdict(Enum):
    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    FAILED = "failed"  # says nothing about feasibility


class Step(NamedTuple):
    verdict: QPVerdict
    d: Array = np.zeros(0)
    multipliers: Array = np.zeros(0)
    working_set: Array = np.zeros(0)
    predicted: float = 0.0  # the decrease in g'd + d'Bd/2
    share: float = 1.0  # of the QP's step, if it has been shortened

    def shortened(self, g: Array, share: float) -> Step:
        slope = -float(g.dot(self.d))
        predicted = share * slope - share * share * (slope - self.predicted)
        return self._replace(d=share * self.d, predicted=predicted, share=share * self.share)


class QPSolver:
    """Solves the QPs of one run, and carries the working set and factors from each to the next.

    `cl` and `cu` show which rows are equalities, and which sides are infinite.
    """

    def __init__(self, choice: str, cl: Array, cu: Array) -> None:
        self.choice = choice
        self.working_set: Array | None = None
        self._layout = Layout(cl, cu)
        self._sparse_system, self._fit = SparseSystem(), SparseSystem()
        self._last: LastWorkingSet | None = None
        self._scaled: tuple[Subproblem, Array] | None = None

    def pose(self, g: Array, B: Hessian, A: Matrix, elastic_weights: Array | None = None) -> None:
        """Set the objective and the rows for the calls of `solve` that follow."""
        if B.W is not None and not isinstance(A, np.ndarray):
            B = B._replace(W=sp.csr_array(B.W))
        if not (B.sigma or B.U.size or np.count_nonzero(g) or B.largest_diagonal()):
            B = Hessian.of(B.U, 1.0)  # With no objective at all, the shortest step is wanted.
        self._posed, self._scaled = (g, B, A, elastic_weights), None
        self._dense_B = B.dense() if isinstance(A, np.ndarray) else None

    def solve(self, limits: Array) -> Step:
        """Solve with limits[0] <= (Ad, d) <= limits[1], where those on d are finite and hold 0.

        `limits` is overwritten.
        """
        (g, _, A, elastic_weights), B, working_set = self._posed, self._dense_B, self.working_set
        if (
            B is not None
            and working_set is not None
            and elastic_weights is None
            and self.choice == "auto"
        ):
            self._last = self._last or LastWorkingSet(*A.shape)
            if quick := self._last.solve(g, B, A, limits, working_set):
                return Step(QPVerdict.SOLVED, quick[0], quick[1], working_set, quick[2])

        (qp, lengths), m = self._subproblem(), A.shape[0]
        if m:
            limits[:, :m] /= lengths
        answer = self._verified(qp, Limits(limits[0], limits[1], norm_inf(limits[:, m:]) or 1.0))
        if isinstance(answer, QPVerdict):
            return Step(answer)
        self.working_set = working_set = answer.working_set
        multipliers = answer.duals[:m] * abs(working_set[:m]) / lengths if m else lengths
        d, held = answer.d, working_set[m:]
        if np.count_nonzero(held) and answer.error <= ACCURATE:  # exactly on their bounds
            d = np.where(held, np.where(held > 0, limits[0, m:], limits[1, m:]), d)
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
        active[: qp.m] |= self._layout.equal
        if not qp.largest_curvature < inf:
            return False
        system = self._sparse_system if qp.sparse else DenseSystem()
        return not qp.largest_curvature or system.is_convex(qp, active)

    def least_squares(self, step: Step, held: Mask) -> Array:
        """The multipliers that fit g best on the step's rows and the variables not held."""
        qp, lengths = self._subproblem()
        rows = np.logical_or(step.working_set[: qp.m], self._layout.equal)
        if qp.sparse:
            system = self._sparse_system
            if qp.factors.W is not None:  # It is no norm to fit in.
                qp, system = (
                    Subproblem(qp.g, Hessian.of(qp.factors.U[:, :0], 1.0), qp.A, None),
                    self._fit,
                )
            system.factor(qp, np.concatenate((rows, held)), Limits(qp.g, qp.g, 1.0))
            return system.least_squares(qp.g) / lengths
        multipliers, free = np.zeros(qp.m), ~held
        if (normals := qp.A[rows] * free).size:
            multipliers[rows] = np.linalg.lstsq(normals.T, qp.g * free, 1e-12)[0]
        return multipliers / lengths

    def _subproblem(self) -> tuple[Subproblem, Array]:
        """The QP with rows of unit length, and their lengths."""
        if self._scaled is None:
            g, B, A, elastic_weights = self._posed
            A, lengths = unit_rows(A) if A.shape[0] else (A, g[:0])
            if elastic_weights is not None:
                elastic_weights = elastic_weights / lengths**2
            self._scaled = Subproblem(g, B, A, elastic_weights, self._dense_B), lengths
        return self._scaled

    def _verified(self, qp: Subproblem, limits: Limits) -> Answer | QPVerdict:
        if not qp.slope + qp.largest_curvature < inf:
            return QPVerdict.FAILED
        return self._best_answer(qp, limits, self._layout) or self._by_least_violation(qp, limits)

    def _by_least_violation(self, qp: Subproblem, limits: Limits) -> Answer | QPVerdict:
        """A back end's "not found" proves nothing. The least violation can always be found."""
        m = qp.m
        hard = np.ones(m, bool) if qp.elastic_weights is None else qp.elastic_weights == 0
        if not hard.any():
            return QPVerdict.FAILED
        proximity = Hessian.of(np.empty((qp.n, 0)), PROXIMITY)
        elastic = Subproblem(np.zeros(qp.n), proximity, qp.A, np.where(hard, 1.0, 1e16))
        least = self._best_answer(elastic, limits, self._layout, "auto")
        if not isinstance(least, Answer):
            return QPVerdict.FAILED
        lower, upper, rows = limits.lower.copy(), limits.upper.copy(), qp.A @ least.d
        violation = np.maximum(lower[:m], -upper[:m])[hard].max()
        left = np.maximum(lower[:m] - rows, rows - upper[:m])[hard].max()
        if left > max(CONSISTENT * limits.radius, NEARLY_MET * violation):
            return QPVerdict.INFEASIBLE
        # The rows are dependent and all but consistent: widen them just enough.
        margin = 1e-12 * limits.radius
        lower[:m] = np.minimum(lower[:m], rows - margin)
        upper[:m] = np.maximum(upper[:m], rows + margin)
        layout = Layout(lower[:m], upper[:m])
        answer = self._best_answer(qp, Limits(lower, upper, limits.radius), layout)
        return answer if isinstance(answer, Answer) else QPVerdict.FAILED

    def _best_answer(
        self, qp: Subproblem, limits: Limits, layout: Layout, choice: str | None = None
    ) -> Answer | QPVerdict | None:
        """A checked answer, a proof of infeasibility, or None."""
        m, margin = qp.m, CONSISTENT * limits.radius
        best = None
        if qp.sparse or (qp.factors.W is not None and self.working_set is not None):
            guess = np.zeros(m + qp.n) if self.working_set is None else self.working_set
            system = self._sparse_system if qp.sparse else DenseSystem()
            best = settle(qp, limits, guess, system, FAST_SWAPS if qp.sparse else POLISH_SWAPS)
            if best.error <= ACCURATE:
                return best
            if qp.has_row_out_of_reach(limits, margin) or qp.refutes(
                best.duals[:m], limits, margin
            ):
                return QPVerdict.INFEASIBLE
        for name in backends.in_order(choice or self.choice, qp):
            found = backends.ask(name, qp, limits, layout)
            answer = None if found is None else qp.check(*found, limits)
            if answer is not None and answer.error <= ACCURATE:
                return answer
            if qp.has_row_out_of_reach(limits, margin):
                return QPVerdict.INFEASIBLE
            if answer is None or answer.error == inf:
                continue
            if qp.refutes(answer.duals[:m], limits, margin):
                return QPVerdict.INFEASIBLE
            polished = self._polished(qp, limits, answer)
            best = min(filter(None, (best, answer, polished)), key=lambda each: each.error)
            if best.error <= ACCURATE:
                break
        if best is None or best.error > ROUGH or qp.infeasibility(best, limits) > FEASIBLE:
            return None
        return best

    def _polished(self, qp: Subproblem, limits: Limits, answer: Answer) -> Answer:
        if qp.sparse:
            return settle(qp, limits, answer.working_set, self._sparse_system, POLISH_SWAPS)
        if np.count_nonzero(answer.working_set) > 2 * qp.n + backends.DENSE_SIZE:
            return answer  # its dense system would be out of proportion
        return settle(qp, limits, answer.working_set, DenseSystem(), POLISH_SWAPS)
