"""Choosing units in which variables and functions are all of moderate size."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import maximum, minimum, ndarray

from filterqn.arrays import (
    ONE,
    ZERO,
    Array,
    Matrix,
    clamp,
    clip,
    largest_in_rows,
    norm_inf,
    replace_where,
    same_pattern,
    with_entries,
)
from filterqn.scaling.variables import Evidence

LEAST_SLOPE, GREATEST_SLOPE = 1.0, 100.0  # a function's gradient is scaled into this range
NARROWEST = 0.01  # of a variable's value: closer bounds do not make its scale any smaller
GAP_SHARE = 0.01  # of a row's distance from its side: stands in for a gradient that vanishes


class Scaling(NamedTuple):
    """The solver sees x / variables, f * objective and c * rows."""

    variables: Array  # powers of two, so that points and bounds convert exactly
    objective: float  # negative when maximising
    rows: Array


def scale_matrix(J: Matrix, rows: Array, columns: Array) -> Matrix:
    if isinstance(J, ndarray):
        return J * columns * rows[:, None]
    data = J.data * columns.take(J.indices) * rows.repeat(J.indptr[1:] - J.indptr[:-1])
    return with_entries(J, data)


class Scaler:
    """`scale_matrix` with the same factors each time, which a sparse pattern needs spread once."""

    def __init__(self, rows: Array, columns: Array) -> None:
        self._rows, self._columns = rows, columns
        self._units: Matrix = None

    def __call__(self, J: Matrix) -> Matrix:
        if isinstance(J, ndarray):
            if not isinstance(self._units, ndarray):
                self._units = self._rows[:, None] * self._columns
            return J * self._units
        if isinstance(self._units, ndarray) or not same_pattern(J, self._units):
            ones = with_entries(J, np.ones(J.data.size))
            self._units = scale_matrix(ones, self._rows, self._columns)
        return with_entries(J, J.data * self._units.data)


def choose_scaling(evidence: Evidence, sign: float, scales: Array) -> Scaling:
    """Scale x by `scales`, as far as it and its bounds allow, and the functions by their slopes."""
    x, widths, f, gaps, g, J = evidence
    scales, movable = maximum(scales, abs(x)), widths > ZERO
    replace_where(scales, movable, minimum(scales, maximum(widths, NARROWEST * abs(x))))
    variables = np.exp2(np.rint(np.log2(scales)))
    reach = variables * movable
    slope = norm_inf(g * reach) or abs(f) or 1.0
    objective = clamp(slope, LEAST_SLOPE, GREATEST_SLOPE) / slope
    rows = gaps
    if gaps.size:
        slopes = maximum(largest_in_rows(J, reach), GAP_SHARE * gaps)
        replace_where(slopes, slopes == ZERO, ONE)
        rows = clip(slopes, LEAST_SLOPE, GREATEST_SLOPE) / slopes
    return Scaling(variables, sign * objective, rows)
