"""Fletcher's column operations on U (sections 4 to 6 of the paper), each in O(nr).

The arrays here hold U transposed, so that a column of U is a contiguous row, which BLAS changes in
place. Each operation is one sweep that mixes every column with a running sum of the others. They
are linear in the columns and depend on the step only through v = U'd, so anything stacked beside U
undergoes the same ones.
"""

from __future__ import annotations

from math import hypot, sqrt

from numpy import empty
from scipy.linalg.blas import daxpy, drot, dscal

from filterqn.arrays import Array


def proj(columns: Array, v: Array) -> Array:
    """The projection update (5.4): one column fewer, all orthogonal to d. Unchanged if v = 0."""
    projected = columns.copy()
    return projected[:-1] if _gather_in_last(projected, v.tolist()) else projected


def mixed(columns: Array, v: Array, y: Array, dy: float, r1: int) -> Array:
    """The rank-two update (6.2): SR1 on the first r1 columns, projection on the rest.

    With r1 = r it is the SR1 update in priority order (4.6). dy = d'y must exceed the first r1
    terms of v'v. The first new column is y / sqrt(d'y) and all others are orthogonal to d, so
    trailing columns can be dropped without harm to the secant condition.
    """
    updated, shares = empty((len(columns) + 1, y.size)), v.tolist()
    updated[0], updated[1:] = y, columns
    # y and d'y, less what the columns so far explain of them: the SR1 vector and its denominator.
    rest, denominator, before = y.astype(float), dy, sqrt(dy)
    dscal(1 / before, updated[0])
    for j in range(r1):
        column, share = updated[j + 1], shares[j]
        denominator -= share * share
        after = sqrt(denominator)
        daxpy(column, rest, y.size, -share)
        dscal(after / before, column)
        daxpy(rest, column, y.size, -share / before / after)
        before = after
    return updated[:-1] if _gather_in_last(updated[r1 + 1 :], shares[r1:]) else updated


def _gather_in_last(columns: Array, v: list[float]) -> bool:
    """Rotate all but the last column to be orthogonal to d, in place. False if that is too."""
    if not v:
        return False
    last, gathered = columns[-1], v[-1]
    for j in range(len(v) - 1):
        if v[j]:
            length = hypot(gathered, v[j])
            cos, sin, gathered = gathered / length, v[j] / length, length
            drot(last, columns[j], cos, sin, last.size, 0, 1, 0, 1, True, True)  # in place
    return gathered != 0
