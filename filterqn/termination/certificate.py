"""The KKT residuals: a pure function of a point, its multipliers and the scales.

Everything here is in the user's units. docs/statuses.md has the three formulas.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from filterqn.arrays import Array, norm_inf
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
    weights = np.minimum(1 / scales.gradient, room(bounds, sample.x, r) / scales.objective)
    stationarity = norm_inf(np.where(weights, r * weights, 0.0))
    if not multipliers.size:
        return Residuals(0.0, stationarity, 0.0)
    c = sample.c
    gaps = abs(np.where(multipliers, claimed(bounds, multipliers) - c, 0.0))
    weights = np.minimum(abs(multipliers) / scales.objective, 1 / scales.constraints)
    feasibility = norm_inf(violation(bounds, c) / scales.constraints)
    return Residuals(
        feasibility, stationarity, norm_inf(np.where(gaps < np.inf, gaps * weights, gaps))
    )


def violation(bounds: Bounds, c: Array) -> Array:
    return np.maximum(np.maximum(bounds.cl - c, c - bounds.cu), 0.0)


def room(bounds: Bounds, x: Array, r: Array) -> Array:
    """How far each variable can go downhill, where the Lagrangian's gradient is r."""
    return np.where(bounds.sign * r > 0, x - bounds.lb, bounds.ub - x)


def claimed(bounds: Bounds, multipliers: Array) -> Array:
    """The bound of each constraint that its multiplier's sign says is active."""
    return np.where(bounds.sign * multipliers > 0, bounds.cl, bounds.cu)


def signed(bounds: Bounds, multipliers: Array) -> Array:
    """Without the inexact ones that claim a bound which is not there."""
    return np.where(np.isinf(claimed(bounds, multipliers)), 0.0, multipliers)


def bound_multipliers(bounds: Bounds, sample: Sample, multipliers: Array, scales: Scales) -> Array:
    """The Lagrangian's gradient where a bound takes it up, and 0 elsewhere."""
    r = sample.lagrangian_gradient(multipliers)
    return np.where(room(bounds, sample.x, r) * scales.gradient < scales.objective, r, 0.0)


def plain_scales(bounds: Bounds, sample: Sample) -> Scales:
    """The textbook's: the user's own units, relative to the gradient where that is above 1."""
    size = max(1.0, norm_inf(sample.gradient[bounds.lb < bounds.ub]))
    return Scales(np.ones(sample.c.size), np.full(sample.x.size, size), size)
