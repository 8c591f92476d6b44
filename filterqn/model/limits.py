"""Constraints that only limit one variable, turned into bounds for the length of a solve.

A bound holds at every evaluation, so it protects a root or a logarithm. A constraint does not.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from filterqn.arrays import Array


class Limits(NamedTuple):
    """c[rows] = slopes * x[columns] + offsets."""

    rows: np.ndarray
    columns: np.ndarray
    slopes: Array
    offsets: Array


class Tightened:
    """The bounds with the limits in them, and the constraints' sides without."""

    def __init__(self, limits: Limits, lb: Array, ub: Array, cl: Array, cu: Array) -> None:
        rows, columns, slopes, offsets = limits
        with np.errstate(all="ignore"):
            ends = np.sort([(cl[rows] - offsets) / slopes, (cu[rows] - offsets) / slopes], axis=0)
        usable = (slopes != 0) & ~np.isnan(ends).any(axis=0)
        lowest, highest = lb.copy(), ub.copy()
        np.maximum.at(lowest, columns[usable], ends[0, usable])
        np.minimum.at(highest, columns[usable], ends[1, usable])
        crossed = lowest > highest  # These stay constraints, and the solve judges them.
        usable &= ~crossed[columns]
        self.lb, self.ub = np.where(crossed, lb, lowest), np.where(crossed, ub, highest)
        self.cl, self.cu = cl.copy(), cu.copy()
        self.cl[rows[usable]], self.cu[rows[usable]] = -np.inf, np.inf
        # For each variable's lower and upper bound, the row that has set it, or -1.
        self.rows = np.full((2, lb.size), -1)
        for side, bounds in enumerate((self.lb, self.ub)):
            sets = usable & (ends[side] == bounds[columns])
            self.rows[side, columns[sets]] = rows[sets]
        self._slopes = np.ones(cl.size)
        self._slopes[rows] = slopes

    def as_stated(self, y: Array, z: Array, sign: float) -> tuple[Array, Array]:
        """The multipliers y of constraints and z of bounds, with each limit's in its own row."""
        rows = np.where(sign * z > 0, *self.rows)
        moved, y = (rows >= 0) & (z != 0), y.copy()
        y[rows[moved]] += z[moved] / self._slopes[rows[moved]]
        return y, np.where(moved, 0.0, z)
