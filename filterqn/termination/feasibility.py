"""Two amendments to the KKT test's idea of a constraint being met.

Data that are right only to their last digits can leave a violation that no x removes: that is
excused. And a small violation is not enough where its terms are smaller still.
"""

from __future__ import annotations

import numpy as np

from filterqn.arrays import EPSILON, ZERO, Array, Mask, absolute, all_of, combine_rows, norm_inf
from filterqn.derivatives.differentiator import Differentiator
from filterqn.scaling.sample import Sample
from filterqn.termination import certificate

DIGITS = 1e-11  # of a constraint's terms: data are not expected to agree any better
POLE = 1e3  # times a row's terms at the start: a cap, as huge slopes at a pole would excuse all
FEW_BITS = 22  # a violation with at most so many significant bits is what cancellation leaves


def excused(evaluator: Differentiator, start: Sample, sample: Sample, tol: float) -> Array:
    """Each violation that is within tol of its constraint's terms, and 0 for the others.

    The terms in fixed variables count. Where no derivative shows the terms, as for parameters, a
    violation must look like the rounding error of a difference of such values.
    """
    violation = certificate.violation(evaluator, sample.c)
    slopes = absolute(sample.jacobian).dot(abs(sample.x))
    at_first = abs(start.c) + absolute(start.jacobian).dot(abs(sample.x))
    terms = abs(sample.c) + np.minimum(slopes, POLE * at_first)
    # Large terms may be offsets, as in a difference of two dates, so a side that is not 0 counts.
    sides = abs(np.clip(sample.c, evaluator.cl, evaluator.cu))
    digits = np.minimum(DIGITS * terms, np.where(sides > 0, tol * sides, np.inf))
    is_small = violation <= np.maximum(tol * np.minimum(terms, 1.0), digits)
    fixed = sample.x * (evaluator.lb == evaluator.ub)
    if evaluator.parameters is not None:
        fixed = np.append(fixed, evaluator.parameters[np.isfinite(evaluator.parameters)])
    data = norm_inf(fixed)
    is_rounding = violation <= max(min(tol, 2.0 ** (FEW_BITS - 52) * data), 16 * EPSILON * data)
    is_rounding &= (np.frexp(violation)[0] * 2.0**FEW_BITS % 1 == 0) & (slopes == 0)
    return violation * (is_small | is_rounding)


def excused_at_start(evaluator: Differentiator, sample: Sample, tol: float) -> Array | None:
    """The same for the constraints that no variable moves, so that no run is spent on them."""
    if not evaluator.m:
        return None
    slopes = absolute(sample.jacobian).dot(np.sign(evaluator.ub - evaluator.lb))
    if all_of(slopes != ZERO):
        return None
    amounts = excused(evaluator, sample, sample, tol) * (slopes == 0)
    return amounts if amounts.any() else None


def unresolved(evaluator: Differentiator, sample: Sample, tol: float, least: Array) -> Mask:
    """The equations that Newton's method would still change x for, against x's own size.

    Changes below `least` do not count.
    """
    J, violation = absolute(sample.jacobian), certificate.violation(evaluator, sample.c)
    noise = 10 * (evaluator.noise[1:] * abs(sample.c) + evaluator.absolute_noise[1:])
    allowed = (
        np.maximum(tol, 10 * evaluator.noise[1:]) * J.dot(abs(sample.x)) + J.dot(least) + noise
    )
    return (violation > allowed) & (evaluator.cl == evaluator.cu)


def sizes_in(evaluator: Differentiator, sample: Sample, rows: Mask) -> Array:
    """Of each variable in these equations: x, or its correction. It is inf for the rest."""
    J, violation = absolute(sample.jacobian), certificate.violation(evaluator, sample.c)
    pulls = combine_rows(np.where(rows, 1 / violation, 0.0), J) * (evaluator.lb < evaluator.ub)
    return np.maximum(abs(sample.x), 1 / pulls)
