"""Solve a QP from a guess at its working set: the sparse fast path, and every answer's polish."""

from __future__ import annotations

import numpy as np

from filterqn.arrays import Array, norm_inf
from filterqn.qp.kkt import DenseSystem, SparseSystem
from filterqn.qp.subproblem import ACCURATE, Answer, Limits, Subproblem

REFINEMENTS = 12  # each gains several digits, unless the rows are as ill-conditioned as a fine grid
CONVERGED = 1e-6  # of the step: the last correction, after which the error is smaller still
GROWTH, FEW = 1.5, 5  # a swap may change so many times the last one's constraints, and a few more


def settle(
    qp: Subproblem,
    limits: Limits,
    working_set: Array,
    system: DenseSystem | SparseSystem,
    swaps: int,
) -> Answer:
    """Swap in every violated constraint and out every wrongly signed one, up to `swaps` times.

    This is the primal-dual active-set method. It is quick from a good guess but may cycle, so the
    caller must look at the error of the answer, which is the best one met.
    """
    equal = limits.lower == limits.upper
    seen, best, most_changes = set(), None, np.inf
    for _ in range(swaps + 1):
        working_set = np.where(equal, 1.0, working_set)
        working_set[np.isinf(np.where(working_set > 0, limits.lower, limits.upper))] = 0.0
        if (key := working_set.tobytes()) in seen:
            break
        seen.add(key)
        answer = _solve_on(qp, limits, working_set, system)
        if best is None or answer.error < best.error:
            best = answer
        if answer.error <= ACCURATE or answer.error == np.inf:
            break
        # The changes dwindle when it is going to settle, and snowball when it is not.
        changes = np.count_nonzero((working_set != answer.working_set) & ~equal)
        if changes > most_changes:
            break
        working_set, most_changes = answer.working_set, min(most_changes, GROWTH * changes + FEW)
        # More constraints than variables cannot all be held.
        held = working_set != 0 if qp.elastic_weights is None else working_set[qp.m :] != 0
        if changes > FEW and np.count_nonzero(held | equal[-held.size :]) > qp.n + FEW:
            break
    assert best is not None
    return best


def _solve_on(
    qp: Subproblem, limits: Limits, working_set: Array, system: DenseSystem | SparseSystem
) -> Answer:
    """The minimiser with the working set held as equalities, by iterative refinement."""
    m, active = qp.m, working_set != 0
    system.factor(qp, active, limits)
    targets = np.where(active, np.where(working_set > 0, limits.lower, limits.upper), 0.0)
    d, multipliers = targets[m:].copy(), np.zeros(m)
    last = last_shift = np.inf
    for _ in range(REFINEMENTS):
        gaps = targets[:m] - qp.A @ d
        if qp.elastic_weights is not None:
            gaps -= qp.elastic_weights * multipliers
        change, shift = system.solve(qp.At @ multipliers - qp.g - qp.B @ d, gaps)
        d += change
        multipliers += shift
        # A short step is swamped at first by the multipliers' error, which is then what shrinks.
        size, shift_size = norm_inf(change), norm_inf(shift)
        converging = size < 0.5 * last or shift_size < 0.5 * last_shift
        if not (converging and size > CONVERGED * norm_inf(d)):
            break
        last, last_shift = size, shift_size
    return qp.check(d, multipliers, limits)
