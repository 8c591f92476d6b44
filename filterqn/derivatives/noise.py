"""Measuring the noise in the functions' values, along a line."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np

from filterqn.arrays import EPSILON, Array, Mask, irregular
from filterqn.derivatives.stencils import Sampler

SPAN = 1e-4  # the first length of the line, relative to the variables' scales
LONGER_SPANS = (1e-3, 1e-2, 1e-1)  # where the values do not move at all
SHORTER_SPANS = (1e-6, 1e-10)  # where the function's own shape hides the noise
# Uneven, so that neither rounding nor a ripple can keep time with them.
NODES = np.array([0.083, 0.197, 0.331, 0.419, 0.563, 0.641, 0.787, 0.883, 1.0])
SMOOTH = 20.0  # residuals that two more degrees cut by this factor were shape, not noise
SLIGHT = 1e-3  # roughness below this share of the values is noise at any wavelength


def inward_direction(x: Array, scales: Array, lb: Array, ub: Array) -> Array:
    """A direction in which every free variable moves, with room for the longest span."""
    longest = LONGER_SPANS[-1]
    d = irregular(x.size) * np.minimum(scales, ub - lb)
    # Many functions end at zero, so a variable near it moves away.
    d = np.where(np.abs(x) < longest * scales, np.copysign(d, x), d)
    return np.where((x + longest * d < lb) | (x + longest * d > ub), -d, d)


class Line:
    """Values along a direction from x that stays within the bounds. None is computed twice."""

    def __init__(self, sample: Sampler, x: Array, scales: Array, lb: Array, ub: Array) -> None:
        self.sample, self.x, self.lb, self.ub = sample, x, lb, ub
        self.scales, self.direction = scales, inward_direction(x, scales, lb, ub)
        self._known: dict[float, Array] = {}

    def point(self, distance: float) -> Array:
        return np.clip(self.x + distance * self.direction, self.lb, self.ub)

    def at(self, distances: Sequence[float] | Array) -> Array:
        """A row of values for each distance."""
        if fresh := [t for t in distances if t not in self._known]:
            points = map(self.point, fresh)
            self._known.update(zip(fresh, self.sample(points, len(fresh)), strict=True))
        return np.array([self._known[t] for t in distances], float)

    def slope(self, span: float, y: Array) -> tuple[Array, Array]:
        """The slope at x, where the values are y, and about how much it changes over the span."""
        near, far = (self.at([span / 2, span]) - y) / span
        return 4 * near - far, np.abs(far - 2 * near)


def measure_noise(line: Line, y: Array, constant: Mask | bool = False, pooled: int = 0) -> Array:
    """The standard deviation of each row's noise near x, where the values are y; NaN if unknown.

    As in Moré and Wild's ECnoise, it is what a polynomial leaves of values that lie close together.
    The first `pooled` rows are residuals. They get longer or shorter lines only if most need them.
    """
    values = line.at(SPAN * NODES)
    deviations = _stairs(line, SPAN, values)
    flat = _unless_few((values == y).all(axis=0) & np.logical_not(constant), pooled)
    for span in LONGER_SPANS:
        if flat.any() and (moved := flat & (line.at([span])[0] != y)).any():
            deviations[moved] = _stairs(line, span, np.vstack([y, line.at(span * NODES)]))[moved]
            flat &= ~moved

    untied = (np.diff(values, axis=0) != 0).all(axis=0)
    deviations[untied] = _slight_noise(values, pooled)[untied]
    # Roughness as large as the values may be the function's own shape, smooth on a shorter line.
    for span in SHORTER_SPANS:
        if not (pending := _unless_few(untied & np.isnan(deviations), pooled)).any():
            break
        earlier, values = _residuals(values, 3), line.at(span * NODES)
        found = np.fmax(_stairs(line, span, values), _slight_noise(values))
        if span == SHORTER_SPANS[-1]:
            found = np.fmax(found, _residuals(values, 5))
        deviations[pending] = np.where((values == values[0]).all(axis=0), earlier, found)[pending]
    return np.where(np.isinf(deviations), np.nan, deviations)


def _unless_few(rows: Mask, pooled: int) -> Mask:
    if 2 * np.count_nonzero(rows[:pooled]) < pooled:
        rows[:pooled] = False
    return rows


def _slight_noise(values: Array, pooled: int = 0) -> Array:
    """The noise of rows in which it is small beside the values, and plainly not shape; else NaN."""
    rough, largest = _residuals(values, 3), np.abs(values).max(axis=0)
    largest[:pooled] = np.inf  # A residual is a difference, so its own size says nothing.
    plain = (rough <= SLIGHT * largest) & (rough <= SMOOTH * _residuals(values, 5))
    return np.where(plain | (rough <= EPSILON * np.abs(values).max(axis=0)), rough, np.nan)


def _stairs(line: Line, span: float, values: Array) -> Array:
    """The noise of rows whose values are rounded so coarsely that some are equal; else NaN."""
    jumps = np.abs(np.diff(values, axis=0))
    levels = (jumps > 0).sum(axis=0)
    tied = (jumps == 0).any(axis=0) & (levels > 0)
    if tied.any():  # A function that is flat and then bends has ties too, but no tread further on.
        tied &= line.at([span * (1 - 1e-5)])[0] == values[-1]
    return np.where(tied, jumps.sum(axis=0) / np.maximum(levels, 1) / 12**0.5, np.nan)


def _residuals(values: Array, degree: int) -> Array:
    """The standard deviation of each column about its best polynomial."""
    left = _complement(degree) @ (values - values[0])
    return np.hypot.reduce(left) / len(left) ** 0.5


@cache
def _complement(degree: int) -> Array:
    """Orthonormal rows that annihilate polynomials of this degree on the nodes."""
    basis, _ = np.linalg.qr(np.vander(2 * NODES - 1, degree + 1), mode="complete")
    return basis[:, degree + 1 :].T
