"""What shows that the violation is at a local minimum, and who is to blame for it."""

from __future__ import annotations

import numpy as np

from filterqn.arrays import Array, Mask, absolute, combine_rows, norm_2
from filterqn.scaling.sample import Sample
from filterqn.scaling.scaled import Point, ScaledProblem

SIGNIFICANT = 1e-3  # of the largest violation or force
ORTHOGONAL = 1e-3  # the cosine between the violation and a column of the Jacobian
FAINT = 1e-6  # of the violation: what a variable can gain within its scale, or up to its bound


def is_least_violation(
    problem: ScaledProblem, point: Point, multipliers: Array | None, earlier: list[Sample]
) -> bool:
    """The certificate: the violation is orthogonal to each column that no bound holds.

    That holds in any units of x. A column counts with the largest length that it has had, since
    it may vanish at the minimum. `multipliers` are restoration's, for the linear rows.
    """
    weights = point.violation / norm_2(point.violation)
    if multipliers is not None:
        weights = np.where(problem.linear, multipliers, weights)
    variables, _, rows = problem.scaling
    counted = (np.logical_or(weights, problem.cl == problem.cu) * rows) ** 2
    jacobians = [each.jacobian for each in (point.user, *earlier)]
    lengths = np.sqrt(np.maximum.reduce([combine_rows(counted, J * J) for J in jacobians]))
    pull = _free(problem, point, combine_rows(weights, point.J))
    return bool((pull <= ORTHOGONAL * lengths * variables).all())


def needed_scales(problem: ScaledProblem, point: Point, start: Sample) -> Array:
    """The scales, but larger where they may hide a variable's effect on the violation.

    That is a small one that rests on a start of rounding noise, or a large variable still at 0.
    """
    size, scales = norm_2(point.violation), problem.scaling.variables
    weights = point.violation * (abs(point.violation) > SIGNIFICANT * size) / size
    pull = _free(problem, point, combine_rows(weights, point.J))
    at_first = combine_rows(abs(weights) * problem.scaling.rows, absolute(start.jacobian))
    # A slope that has faded on the way, or that others cancel, is that of a minimum.
    terms = np.maximum(at_first * scales, combine_rows(abs(weights), absolute(point.J)))
    hidden = (pull > terms / 2) & (at_first > 0) & (FAINT**3 * size < pull) & (pull < FAINT * size)
    growth = np.where(hidden, size / pull, 1.0)
    return np.maximum(scales * growth, 1.0)


def missed_at_zero(problem: ScaledProblem, point: Point, reach: Array, tol: float) -> Mask:
    """The rows that miss a bound of 0 by less than tol, on variables that have never left it.

    Nothing shows such a variable's scale, so the user's own unit stands.
    """
    sample, evaluator, signs = point.user, problem.evaluator, np.sign(point.violation)
    J, magnitudes = sample.jacobian, absolute(sample.jacobian)
    up, down = 1.0 * (sample.x < evaluator.ub), 1.0 * (sample.x > evaluator.lb)
    is_held = magnitudes.dot(up + down) + signs * J.dot(up - down) == 0
    allowed = np.minimum(magnitudes.dot(1.0 * (reach == 0)), 1.0) * tol / 2
    return is_held & (signs != 0) & (abs(point.violation) <= allowed * problem.scaling.rows)


def _free(problem: ScaledProblem, point: Point, pull: Array) -> Array:
    """The pull's magnitude, or 0 where a bound holds the variable against it."""
    room = np.where(pull > 0, problem.ub - point.x, point.x - problem.lb)
    return np.where(abs(pull) * room <= FAINT * norm_2(point.violation), 0.0, abs(pull))
