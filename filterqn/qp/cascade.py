"""The order in which the methods are tried on a QP, until one gives a verdict that holds up."""

from __future__ import annotations

from math import inf

import numpy as np

from filterqn.arrays import Array
from filterqn.hessian.protocol import Hessian
from filterqn.qp import backends, small
from filterqn.qp.algebra import Algebra
from filterqn.qp.dual import affordable_changes, ascend
from filterqn.qp.subproblem import ACCURATE, CONSISTENT, Answer, Limits, QPVerdict, Subproblem
from filterqn.qp.working_set import Faces, settle

# Failing an accurate answer, a rough one is taken if it is feasible. An interior-point method's
# can be no better where constraints are barely active, and the KKT test does not rely on it.
ROUGH, FEASIBLE = 1e-2, 1e-5
# A back end is unlikely to better an answer of the active-set methods with this error. Its own
# answer, with a larger one, may have quite the wrong working set.
ENOUGH = 1e-5
PROXIMITY = 1e-13  # picks the shortest among the steps of least violation
NEARLY_MET = 1e-3  # constraints whose violation can be cut to this share count as feasible
# What the dual method may spend, over a back end's cost: where it is likely to finish, and not.
AMPLE, SCANT = 3.0, 0.5


class Cascade:
    """For one QP. `guess` is the last working set, which differed from the one before by `changes`.

    A small QP goes to daqp, and any other to the two active-set methods. Then come the back ends.
    """

    def __init__(
        self, choice: str, is_small: bool, algebra: Algebra, guess: Array | None, changes: int
    ) -> None:
        self._choice, self._is_small, self._algebra = choice, is_small, algebra
        self._guess, self._changes = guess, changes

    def verdict(self, qp: Subproblem, limits: Limits) -> Answer | QPVerdict:
        if not qp.slope + qp.largest_curvature < inf:
            return QPVerdict.FAILED
        return self._best_answer(qp, limits, self._choice) or self._by_least_violation(qp, limits)

    def _best_answer(
        self, qp: Subproblem, limits: Limits, choice: str
    ) -> Answer | QPVerdict | None:
        """A checked answer, a proof of infeasibility, or None."""
        best = None
        if self._is_small and choice == "auto":
            best = small.by_daqp(qp, limits)
            if best is not None and best.error <= ACCURATE:
                return best
        faces = Faces(qp, limits, self._algebra)
        if choice == "auto" or not self._is_small:
            best = self._by_active_sets(faces, best)
            if best is None or best.error <= ENOUGH:
                return best or QPVerdict.INFEASIBLE
        for name in backends.in_order(choice, qp):
            found = backends.ask(name, qp, limits, self._algebra.affordable_factorisations())
            answer = None if found is None else qp.check(*found, limits)
            if answer is not None and answer.error <= ACCURATE:
                return answer
            if _is_refuted(faces, answer):
                return QPVerdict.INFEASIBLE
            if answer is None or answer.error == inf:
                continue
            if (polished := _polished(faces, answer)) is None:
                return QPVerdict.INFEASIBLE
            if (best := _best(best, polished)).error <= ACCURATE:
                break
        if best is None or best.error > ROUGH or qp.infeasibility(best, limits) > FEASIBLE:
            return None
        return best

    def _by_active_sets(self, faces: Faces, rough: Answer | None) -> Answer | None:
        """Their best for about a back end's cost, or None if the QP is infeasible."""
        qp = faces.qp
        if self._is_small and _is_refuted(faces, rough):
            return None
        if rough is not None and rough.error <= ROUGH:
            return _polished(faces, rough)
        guess = np.zeros(qp.m + qp.n) if self._guess is None else self._guess
        best = settle(faces, guess, 0.0 if self._is_small else 1.0)
        if best.error <= ACCURATE:
            return best
        if _is_refuted(faces, best):
            return None
        # Unlike a back end, the dual method pays for each change of the working set.
        budget = faces.back_end_cost
        if self._changes > affordable_changes(qp, AMPLE * budget):
            return best
        is_cold = self._guess is None and not self._is_small
        return _mended(faces, best, guess, (SCANT if is_cold else AMPLE) * budget)

    def _by_least_violation(self, qp: Subproblem, limits: Limits) -> Answer | QPVerdict:
        """A back end's "not found" proves nothing. The least violation can always be found."""
        m = qp.m
        hard = np.ones(m, bool) if qp.elastic_weights is None else qp.elastic_weights == 0
        if not hard.any():
            return QPVerdict.FAILED
        proximity = Hessian.of(np.empty((qp.n, 0)), PROXIMITY)
        elastic = Subproblem(np.zeros(qp.n), proximity, qp.A, np.where(hard, 1.0, 1e16))
        least = self._best_answer(elastic, limits, "auto")
        if not isinstance(least, Answer):
            return QPVerdict.FAILED
        lower, upper, rows = limits.lower.copy(), limits.upper.copy(), qp.A @ least.d
        violation = np.maximum(lower[:m], -upper[:m])[hard].max()
        left = np.maximum(lower[:m] - rows, rows - upper[:m])[hard].max()
        if left > max(CONSISTENT * limits.radius, NEARLY_MET * violation):
            return QPVerdict.INFEASIBLE
        # The constraints are dependent and all but consistent: widen them just enough.
        margin = 1e-12 * limits.radius
        lower[:m] = np.minimum(lower[:m], rows - margin)
        upper[:m] = np.maximum(upper[:m], rows + margin)
        answer = self._best_answer(qp, Limits(lower, upper, limits.radius), self._choice)
        return answer if isinstance(answer, Answer) else QPVerdict.FAILED


def _is_refuted(faces: Faces, answer: Answer | None) -> bool:
    """Does one constraint, or their sum by the answer's multipliers, prove the QP infeasible?"""
    qp, limits, margin = faces.qp, faces.limits, CONSISTENT * faces.limits.radius
    if not qp.m:
        return False
    if answer is not None and qp.refutes(answer.duals[: qp.m], limits, margin):
        return True
    return qp.is_out_of_reach(limits, margin)


def _polished(faces: Faces, rough: Answer) -> Answer | None:
    """A back end's answer, made exact if that is quick. None if the QP proves infeasible."""
    faces.careful = False
    best = _best(rough, settle(faces, rough.working_set, 0.0, rough.duals[: faces.qp.m]))
    if best.error <= ACCURATE:
        return best
    share = AMPLE if ENOUGH < best.error < ROUGH else SCANT
    return _mended(faces, best, rough.working_set, share * faces.back_end_cost)


def _mended(faces: Faces, best: Answer, guess: Array, budget: float) -> Answer | None:
    """The better of `best` and the dual method's answer. None if the QP is infeasible."""
    answer, finished = ascend(faces, guess, budget)
    if answer is not None and finished and answer.error > ENOUGH:  # the factors' fault
        best, faces.careful = _best(best, answer), True
        answer, _ = ascend(faces, answer.working_set, budget)
    return answer and _best(best, answer)


def _best(*answers: Answer | None) -> Answer:
    return min(filter(None, answers), key=lambda each: each.error)
