"""Fletcher's column operations on U (sections 4 to 6 of the paper), each in O(nr).

The arrays here hold U transposed, so that a column of U is a contiguous row. A sweep of plane
rotations only ever mixes a column with a running sum of the others, so it has a closed form in
cumulative sums. The operations are linear in the columns and depend on the step only through
v = U'd, so anything stacked beside U undergoes the same ones.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy.linalg.blas import dger

from filterqn.arrays import Array, norm_inf

LONG, MOST_MIXED = 256, 48  # a column's entries, and a number of columns


def sr1(columns: Array, v: Array, y: Array, dy: float) -> Array:
    """The SR1 update in priority order (4.6): one column more. Needs dy = d'y > v'v.

    The first new column is y / sqrt(d'y) and all others are orthogonal to d, so trailing columns
    can be dropped without harm to the secant condition.
    """
    if not v.size:
        return y[None] / dy**0.5
    # The square roots of the SR1 denominators for the first 0, 1, 2... columns.
    roots = np.sqrt(np.subtract.accumulate(np.concatenate(((dy,), v * v))))[:, None]
    before, after, v = roots[:-1], roots[1:], v[:, None]
    updated = np.concatenate((y[None], columns * v))
    _accumulate(np.subtract, updated)  # y minus the first j columns' share of Bd
    updated[0] /= dy**0.5
    rest = updated[1:]
    rest *= -v / (after * before)
    rest += columns * (after / before)
    return updated


def proj(columns: Array, v: Array) -> Array:
    """The projection update (5.4): one column fewer, all orthogonal to d. Unchanged if v = 0."""
    largest = norm_inf(v)
    if largest == 0:
        return columns
    if v.size == 1:
        return columns[:0]
    # The rotations gather v into the last column, which therefore leads the running sums. If it
    # has no share, it changes places with the first column that has one.
    order = np.arange(-1, v.size - 1)
    if abs(v.item(-1)) < 1e-100 * largest:
        first = int((abs(v) >= 1e-100 * largest).argmax())
        order[0], order[first + 1] = first, -1
    v, columns = (v.take(order) / largest)[:, None], columns.take(order, axis=0)
    roots = np.sqrt(np.add.accumulate(v * v))
    before, after = roots[:-1], roots[1:]
    projected = columns[:-1] * v[:-1]
    _accumulate(np.add, projected)
    projected *= -v[1:] / (after * before)
    projected += columns[1:] * (before / after)
    return projected


def mixed(columns: Array, v: Array, y: Array, dy: float, r1: int) -> Array:
    """The rank-two update (6.2): SR1 on the first r1 columns, projection on the rest."""
    if 0 < len(v) < MOST_MIXED and columns.shape[1] > max(LONG, 4 * len(v)):
        # One matrix product is quicker than several passes over long columns.
        unit = np.eye(len(v) + 1)
        mixture = mixed(unit[1:], v, unit[0], dy, r1)
        product = mixture[:, 1:].dot(columns)
        return dger(1.0, y, mixture[:, 0], a=product.T, overwrite_a=True).T  # type: ignore[no-any-return]
    leading = sr1(columns[:r1], v[:r1], y, dy)
    if r1 == len(v):
        return leading
    return np.concatenate((leading, proj(columns[r1:], v[r1:])))


def _accumulate(operation: np.ufunc, rows: Array) -> None:
    """In place. NumPy's own way strides across long rows, at several times the cost."""
    if rows.shape[1] <= LONG:
        operation.accumulate(rows, out=rows)
        return
    for last, row in pairwise(rows):
        operation(last, row, out=row)
