"""Which constraints and bounds make a problem infeasible, at no cost in evaluations.

By Farkas's lemma, linear constraints conflict when some combination of them with positive weights
reads 0 >= 1. The vertices of the set of such weights are the conflicts with no member to spare
(Gleeson and Ryan, 1990), so a simplex method finds one.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from filterqn.arrays import Array, Mask, combine_rows, norm_inf
from filterqn.derivatives.differentiator import Differentiator
from filterqn.result import Conflict
from filterqn.scaling.scaled import Point, ScaledProblem
from filterqn.termination.diagnosis import TIGHT, listed

# Curved constraints that touch are parallel only to a tolerance, so steps are limited to a box:
# the widest of these, in units of the violation, within which the linearisation is infeasible.
BOXES = (1e7, 1e5, 1e3, 1e1)
SLIGHT = 1e-9  # of the largest weight: a smaller one is rounding
NAMED = 8  # constraints, or bounds, in a message


def find_conflict(problem: ScaledProblem, point: Point, multipliers: Array | None) -> Conflict:
    """At a point of least violation. `multipliers` are restoration's, for the rows it has held."""
    m, evaluator = problem.m, problem.evaluator
    weights = point.violation if multipliers is None else multipliers
    # How far each lower side of (c, x), and then each upper one, is from being met.
    values = np.concatenate((point.c, point.x))
    lower, upper = np.append(problem.cl, problem.lb), np.append(problem.cu, problem.ub)
    shortfalls = np.concatenate((lower - values, values - upper))
    near = shortfalls >= -TIGHT * np.tile(np.append(np.ones(m), point.scales), 2)
    if (support := _irreducible(point, shortfalls, near)) is None:
        pulls = np.where(point.violation, point.violation, weights)
        pulls = pulls * (abs(pulls) > TIGHT * norm_inf(pulls))
        forces = np.append(pulls, -combine_rows(weights, point.J))
        support = near & (np.append(forces, -forces) > 0)
    sides = support.reshape(2, -1)
    rows, bounds = sides[0, :m] | sides[1, :m], sides[:, m:]
    if (tightened := evaluator.tightened) is not None:  # Those bounds were stated as constraints.
        rows[tightened.rows[bounds & (tightened.rows >= 0)]] = True
        bounds = bounds & (tightened.rows < 0)
    (indices,), (columns,) = rows.nonzero(), (bounds[0] | bounds[1]).nonzero()
    return Conflict(
        [evaluator.constraint_name(i) for i in indices.tolist()],
        [evaluator.variable_name(j) for j in columns.tolist()],
        indices.tolist(),
        columns.tolist(),
    )


def _irreducible(point: Point, shortfalls: Array, near: Mask) -> Mask | None:
    """The sides that have a weight at a vertex, among those that are violated or active."""
    J = sp.csr_array(point.J) @ sp.diags_array(point.scales)
    (m, n), size = J.shape, norm_inf(point.violation)
    normals = sp.vstack((J, sp.eye_array(n)), format="csr")
    (chosen,) = near.nonzero()
    normals = sp.vstack((normals, -normals), format="csr")[chosen]
    gains = (shortfalls / np.tile(np.append(np.ones(m), point.scales), 2))[chosen] / size
    balance = sp.hstack((normals.T, sp.eye_array(n), -sp.eye_array(n)))
    prices = np.where(chosen % (m + n) < m, 1.0, 1e-3)
    for box in BOXES:
        gain = np.append(gains, np.full(2 * n, -box))
        found = linprog(
            np.append(prices, np.full(2 * n, box)),
            A_eq=sp.vstack((balance, sp.csr_array(gain[None]))),
            b_eq=np.append(np.zeros(n), 1.0),
            method="highs-ds",
        )
        if found.status == 0:
            weights, support = found.x[: chosen.size], np.zeros(near.size, bool)
            support[chosen] = weights > SLIGHT * weights.max()
            return support
    return None


def describe(conflict: Conflict, evaluator: Differentiator) -> str:
    count = len(conflict.rows)
    words = listed([evaluator.row_name(i) for i in conflict.rows[:NAMED]], count)
    words += " cannot be met" if count == 1 else " conflict"
    if conflict.bounds:
        words += f" within the bounds on {listed(conflict.bounds[:NAMED], len(conflict.bounds))}"
    return words + " (result.conflict has them all)" * (max(count, len(conflict.bounds)) > NAMED)
