"""The KKT residuals: a pure function of a point, its multipliers and the scales.

Everything here is in the user's units. docs/statuses.md has the three formulas.
"""

from __future__ import annotations

from math import inf
from typing import NamedTuple, Protocol

import numpy as np
from numpy import minimum, zeros

from filterqn.arrays import ONE, ZERO, Array, any_of, clip, norm_inf, replace_where
from filterqn.scaling.sample import Sample


class Bounds(Protocol):
    lb: Array
    ub: Array
    cl: Array
    cu: Array
    sign: float  # -1 when maximising


class Scales(NamedTuple):
    """What each residual is divided by. All are positive."""

    constraints: Array
    gradient: Array
    objective: float


class Residuals(NamedTuple):
    """How far a point is from a solution. Each passes at `tol` or below."""

    feasibility: float
    stationarity: float
    complementarity: float


def residuals(bounds: Bounds, sample: Sample, multipliers: Array, scales: Scales) -> Residuals:
    r = sample.lagrangian_gradient(multipliers)
    weights = minimum(ONE / scales.gradient, room(bounds, sample.x, r) / scales.objective)
    if not (stationarity := norm_inf(r * weights)) < inf:  # A bound holds back any slope.
        stationarity = norm_inf(np.where(weights, r * weights, 0.0))
    if not multipliers.size:
        return Residuals(0.0, stationarity, 0.0)
    c = sample.c
    gaps = replace_where(claimed(bounds, multipliers) - c, multipliers == ZERO, ZERO)
    weights = minimum(abs(multipliers) / scales.objective, ONE / scales.constraints)
    complementarity = norm_inf(gaps * weights)
    feasibility = norm_inf(violation(bounds, c) / scales.constraints)
    return Residuals(feasibility, stationarity, complementarity if complementarity < inf else inf)


def violation(bounds: Bounds, c: Array) -> Array:
    return abs(clip(c, bounds.cl, bounds.cu) - c)


def room(bounds: Bounds, x: Array, r: Array) -> Array:
    """How far each variable can go downhill, where the Lagrangian's gradient is r."""
    return replace_where(bounds.ub - x, r > ZERO if bounds.sign > 0 else r < ZERO, x - bounds.lb)


def claimed(bounds: Bounds, multipliers: Array) -> Array:
    """The bound of each constraint that its multiplier's sign says is active."""
    is_lower = multipliers > ZERO if bounds.sign > 0 else multipliers < ZERO
    return replace_where(bounds.cu.copy(), is_lower, bounds.cl)


def signed(bounds: Bounds, multipliers: Array) -> Array:
    """Without the inexact ones that claim a bound which is not there."""
    missing = np.isinf(claimed(bounds, multipliers))
    return np.where(missing, 0.0, multipliers) if any_of(missing) else multipliers


def bound_multipliers(bounds: Bounds, sample: Sample, multipliers: Array, scales: Scales) -> Array:
    """The Lagrangian's gradient where a bound takes it up, and 0 elsewhere."""
    r = sample.lagrangian_gradient(multipliers)
    is_held = room(bounds, sample.x, r) * scales.gradient < scales.objective
    return replace_where(zeros(r.size), is_held, r)


def plain_size(bounds: Bounds, sample: Sample) -> float:
    return max(1.0, norm_inf(sample.gradient[bounds.lb < bounds.ub]))


def plain_scales(bounds: Bounds, sample: Sample) -> Scales:
    """The textbook's: the user's own units, relative to the gradient where that is above 1."""
    size = plain_size(bounds, sample)
    return Scales(np.ones(sample.c.size), np.full(sample.x.size, size), size)
