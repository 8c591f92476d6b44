"""A QP's minimiser on one working set, and the primal-dual active-set method on top of that."""

from __future__ import annotations

from functools import cached_property
from math import inf

import numpy as np

from filterqn.arrays import Array, Mask, any_of, combine_rows, dot, norm_inf, times
from filterqn.qp import costs
from filterqn.qp.algebra import Algebra
from filterqn.qp.subproblem import ACCURATE, Answer, Limits, Subproblem
from filterqn.qp.systems import System

REFINEMENTS = 12  # each gains several digits, unless A is as ill-conditioned as a fine grid
CONVERGED = 1e-6  # of the step: the last correction, after which the error is smaller still
CONTRACTION = 0.5  # of a correction's energy; else there is nothing to converge to
GROWTH, FEW = 1.5, 5  # a swap may change so many times the last one's constraints, and a few more


class Faces:
    """A QP with its limits, solved on one working set after another."""

    def __init__(self, qp: Subproblem, limits: Limits, algebra: Algebra) -> None:
        self.qp, self.limits, self.algebra = qp, limits, algebra
        self.equal = limits.lower == limits.upper
        self.curvature = qp.gradient_size(limits) / limits.radius  # B's typical size
        self.careful = False  # Are the slower factors for ill-conditioned constraints wanted?

    @property
    def cost(self) -> float:
        """Of the last solve, in the microseconds of `costs.py`."""
        return self.algebra.cost + 3 * costs.sweep(self.qp)

    @cached_property
    def back_end_cost(self) -> float:
        return costs.back_end(self.qp)

    def admissible(self, guess: Array) -> Array:
        """The working set with every equality, and no bound that is infinite."""
        working_set = guess.copy()
        working_set[self.equal] = 1.0
        if m := self.qp.m:
            rows = working_set[:m]
            rows[np.isinf(np.where(rows > 0, self.limits.lower[:m], self.limits.upper[:m]))] = 0.0
        return working_set

    def targets(self, working_set: Array) -> Array:
        return np.where(working_set > 0, self.limits.lower, self.limits.upper)

    def system(self, active: Mask) -> System:
        qp, algebra, curvature = self.qp, self.algebra, self.curvature
        careful = self.careful or algebra.needs_pivoting(qp, self.equal, active, curvature)
        return algebra.system(qp, active, curvature, careful)

    def solve(
        self, working_set: Array, multipliers: Array | None = None, is_guess: bool = False
    ) -> Answer:
        """The minimiser with the working set held as equalities, by iterative refinement.

        Of the many multipliers that dependent constraints have, it finds those nearest the given.
        A guess that proves wrong is only solved well enough to show what is wrong with it.
        """
        qp, m, active = self.qp, self.qp.m, working_set != 0
        system, rows = self.system(active), active[:m]
        d, y = np.zeros(qp.n), np.zeros(m) if multipliers is None else multipliers * rows
        targets, held, is_constrained = self.targets(working_set), active[m:], any_of(rows)
        forces = -qp.g
        d[held] = targets[m:][held]
        if np.count_nonzero(d):
            forces -= qp.B.dot(d)
        if multipliers is not None:
            forces += combine_rows(y, qp.A)

        def gaps_at(d: Array, y: Array) -> Array:
            if not is_constrained:
                return y
            return np.where(rows, targets[:m] - times(qp.A, d) - qp.elasticity * y, 0.0)

        gaps, answer, last = gaps_at(d, y), None, inf
        for _ in range(REFINEMENTS):
            change, shift = system.solve(forces, gaps)
            energy = dot(abs(change), abs(forces))
            energy += dot(abs(shift), abs(gaps)) if is_constrained else 0.0
            if answer is not None and not energy < CONTRACTION * last:
                break
            d, y, last = d + change, y + shift, energy
            answer, length = qp.check(d, y, self.limits), norm_inf(d)
            forces, gaps = -answer.duals[m:], gaps_at(d, y)
            forces[held] = 0.0
            is_met = norm_inf(gaps) <= is_guess * ACCURATE * answer.error * length
            if is_met and norm_inf(forces) <= 0.01 * ACCURATE * qp.slope:
                break
            if not norm_inf(change) > CONVERGED * length:
                break
        assert answer is not None
        return answer


def settle(faces: Faces, guess: Array, share: float, multipliers: Array | None = None) -> Answer:
    """Swap in every violated constraint and out every wrongly signed one, while that is affordable.

    It may spend this `share` of a back end's cost. It changes thousands at once, and is quick from
    a good guess. But it may cycle, so the caller must look at the error of the answer, which is the
    best one met.
    """
    qp, equal = faces.qp, faces.equal
    seen, best, most_changes, spent = set(), None, inf, 0.0
    while not spent or spent <= share * faces.back_end_cost:
        working_set = faces.admissible(guess)
        if (key := working_set.astype(np.int8).tobytes()) in seen:
            break
        seen.add(key)
        answer = faces.solve(working_set, multipliers, is_guess=True)
        spent += faces.cost
        if best is None or answer.error < best.error:
            best = answer
        if answer.error <= ACCURATE or answer.error == inf:
            break
        # The changes dwindle when it is going to settle, and snowball when it is not.
        guess = answer.working_set
        changes = np.count_nonzero((working_set != guess) & ~equal)
        if changes > most_changes:
            break
        most_changes = min(most_changes, GROWTH * changes + FEW)
        # More constraints than variables cannot all be held.
        held = np.logical_or(guess, equal)
        held[: qp.m] &= qp.elasticity == 0
        if changes > FEW and np.count_nonzero(held) > qp.n + FEW:
            break
    assert best is not None
    return best
