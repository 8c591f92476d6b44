"""The dual active-set method, for QPs on which swapping everything at once goes astray.

Its multipliers keep their signs and the dual objective rises, so it cannot cycle, and it never
holds constraints that conflict unless the QP is infeasible. Most changes of the working set cost
one solve with the factors at hand. Constraints enter in batches, which grow while they all stay.
"""

from __future__ import annotations

from math import inf

import numpy as np
from scipy.linalg.lapack import dgesv

from filterqn.arrays import Array, combine_rows, norm_inf, times
from filterqn.qp import costs
from filterqn.qp.subproblem import ACCURATE, CONSISTENT, SHORTEST_STEP, Answer, Subproblem
from filterqn.qp.working_set import Faces

MOST_COLUMNS = 60  # of a tableau; beyond that, fresh factors are cheaper and more accurate
ROUNDING = 1e-12  # of a pivot: keeps dependent constraints from making the tableau singular
TOLERANCE = 0.1 * ACCURATE  # of the step: a smaller violation is none
SWEEPS = 3  # that a change of the working set typically costs, with its share of fresh factors
PATIENCE = 0.3  # of the budget, which large batches get to make more changes than it would allow


def affordable_changes(qp: Subproblem, budget: float) -> float:
    return budget / (SWEEPS * costs.sweep(qp))


def ascend(faces: Faces, guess: Array, budget: float) -> tuple[Answer | None, bool]:
    """An answer, or None if the QP is proved infeasible; and whether `budget` was enough.

    That is in the microseconds of `costs.py`.
    """
    qp, limits, unequal = faces.qp, faces.limits, ~faces.equal
    working_set = faces.admissible(guess)
    tableau = Tableau(faces, working_set)
    duals = np.zeros(working_set.size)  # with the right signs, and zero outside the working set
    batch, entered, tested = 1, np.zeros(0, int), 0.0
    barred = faces.equal.copy()
    start, most_changes = working_set.copy(), affordable_changes(qp, budget)
    while tableau.cost < budget:
        if (
            tableau.cost > PATIENCE * budget
            and np.count_nonzero(working_set != start) > most_changes
        ):
            break
        values, aims = tableau.solve(working_set)
        if not (size := norm_inf(aims)) < inf:
            return tableau.answer, True
        (wrong,) = (aims * working_set * unequal < 0).nonzero()
        if wrong.size:
            # Move the multipliers towards those of this working set, until one of them is zero.
            shares = duals[wrong] / (duals[wrong] - aims[wrong])
            share = max(shares.min(), 0.0)
            duals += share * (aims - duals)
            leaving = wrong[shares <= share]
            duals[leaving] = working_set[leaving] = 0.0
            continue
        duals = aims
        if size > 2 * tested or tableau.is_fresh:  # Conflicts show as huge multipliers.
            tested = size
            if qp.refutes(duals[: qp.m], limits, CONSISTENT * limits.radius):
                return None, True
        if entered.size:
            stayed = int(np.count_nonzero(working_set[entered]))
            batch = 2 * stayed if stayed == entered.size else max(stayed, 1)
            if not stayed and entered.size == 1:  # Only rounding can have turned it away.
                barred[entered] = True
        excess = np.maximum(limits.lower - values, values - limits.upper)
        excess[barred | (working_set != 0)] = 0.0
        length = max(min(norm_inf(values[qp.m :]), limits.radius), SHORTEST_STEP * limits.radius)
        (entered,) = (excess > TOLERANCE * length).nonzero()
        if not entered.size:
            if tableau.is_fresh:
                return tableau.answer, True
            tableau.rebase(working_set)
            continue
        if entered.size > batch:
            entered = entered[(-excess[entered]).argsort(kind="stable")[:batch]]
        working_set[entered] = np.where(values[entered] < limits.lower[entered], 1.0, -1.0)
    return tableau.answer, False


class Tableau:
    """Solutions on working sets near a base, by the Schur complement.

    On the base each constraint has an input, which is its value if it is active and its multiplier
    if not, and the other is its output. A column is the response of all outputs to one input.
    """

    def __init__(self, faces: Faces, working_set: Array) -> None:
        self.faces, self.cost = faces, 0.0
        self._columns = np.empty((MOST_COLUMNS, working_set.size))
        self._sweep = costs.sweep(faces.qp)
        self.rebase(working_set)
        self.cost = 0.0  # The caller has just been there.

    def rebase(self, working_set: Array) -> None:
        faces, qp = self.faces, self.faces.qp
        self.answer, self.is_fresh = faces.solve(working_set), True
        self._base, self._active = working_set.copy(), working_set != 0
        self._system, self._targets = faces.system(self._active), faces.targets(working_set)
        self._base_cost = faces.cost
        self.cost += self._base_cost
        self._values = np.concatenate((qp.A.dot(self.answer.d), self.answer.d))
        self._outputs = np.where(self._active, self.answer.duals, self._values)
        self._places = np.full(working_set.size, -1)  # among the columns
        self._count = 0
        self._holds_bounds = bool((self._active & ~faces.equal)[qp.m :].any())

    def solve(self, working_set: Array) -> tuple[Array, Array]:
        """The values of the inactive constraints, and the multipliers of the active ones."""
        (changed,) = (working_set != self._base).nonzero()
        new = changed[self._places[changed] < 0]
        if self._count + new.size > MOST_COLUMNS or new.size * self._sweep > self._base_cost:
            self.rebase(working_set)
            changed = new = changed[:0]
        self.is_fresh = not changed.size
        if self.is_fresh:
            return self._outputs, self._outputs * self._active
        for i in new.tolist():
            self._places[i], self._columns[self._count] = self._count, self._column(i)
            self._count += 1
        self.cost += (new.size + 1) * self._sweep

        # An added constraint must reach its bound, and a dropped one lose its multiplier.
        # One that has crossed to its other bound has a known input.
        faces, places, columns = self.faces, self._places[changed], self._columns[: self._count]
        signs, was_active, m = working_set[changed], self._active[changed], self.faces.qp.m
        goals = np.where(signs > 0, faces.limits.lower[changed], faces.limits.upper[changed])
        right = np.where(was_active, 0.0, goals) - self._outputs[changed]
        matrix = columns.take(changed, 1).take(places, 0)
        diagonal = matrix.ravel()[:: changed.size + 1]
        elasticity = np.append(faces.qp.elasticity, 0.0)[np.minimum(changed, m)] if m else 0.0
        diagonal += ROUNDING * abs(diagonal) + np.where(
            was_active, ROUNDING * faces.curvature, np.maximum(elasticity, self._system.compliance)
        )
        if (crossed := (was_active & (signs != 0)).nonzero()[0]).size:
            matrix[:, crossed], diagonal[crossed] = 0.0, 1.0
            right[crossed] = goals[crossed] - self._targets[changed[crossed]]
        inputs = np.zeros(self._count)
        inputs[places] = solution = dgesv(matrix.T, right, overwrite_a=True)[2]
        values = self._outputs + inputs.dot(columns)
        duals = values * self._active
        duals[changed] = np.where(was_active, duals[changed] * abs(signs), solution)
        dropped = changed[was_active]
        values[dropped] = self._targets[dropped] + solution[was_active]
        return values, duals

    def _column(self, i: int) -> Array:
        qp, m = self.faces.qp, self.faces.qp.m
        unit = np.zeros(m + qp.n)
        unit[i] = 1.0
        gaps, forces = np.zeros(m), np.zeros(qp.n)
        if not self._active[i]:
            forces = combine_rows(unit[:m], qp.A) if i < m else unit[m:]
        elif i < m:
            gaps = unit[:m]
        else:
            forces, gaps = -qp.B.dot(unit[m:]), -times(qp.A, unit[m:])
        d, y = self._system.solve(forces, gaps)
        if self._active[i]:
            d += unit[m:]
        else:
            y += unit[:m]
        column = np.concatenate((np.where(self._active[:m], y, times(qp.A, d)), d))
        if self._holds_bounds:
            np.copyto(column[m:], qp.B.dot(d) - combine_rows(y, qp.A), where=self._active[m:])
        return column
