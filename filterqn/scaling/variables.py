"""A first guess at how large each variable is, from the start and the derivatives there."""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from filterqn.arrays import (
    INFINITY,
    ONE,
    ZERO,
    Array,
    Matrix,
    any_of,
    joined,
    largest_in_rows,
    norm_inf,
    ones,
    replace_where,
)

TRUSTED = 32.0  # a variable keeps its scale unless the evidence is off by this factor
# A long trajectory always has a share of points near zero by chance, so a few need more evidence.
CHANCE, TRUSTED_AMONG_MANY = 0.15, 1e4
UNLIKE = 1e4  # variables that rows weigh alike do not differ in size by more


class Evidence(NamedTuple):
    """What one point shows of a problem's units."""

    x: Array
    widths: Array  # between the bounds
    f: float
    gaps: Array  # from each row's value to its nearer side
    g: Array
    J: Matrix


def first_scales(evidence: Evidence) -> Array:
    """1, unless there is a reason for less."""
    magnitudes = abs(evidence.x)
    if not any_of(magnitudes < ONE):
        return magnitudes
    return _small_scales(evidence, magnitudes * (evidence.widths > ZERO))


def _small_scales(evidence: Evidence, known: Array) -> Array:
    """1 for each variable, or less where the derivatives show that 1 is far too much.

    A small start may be a small variable or just a guess near zero. What tells them apart is the
    move that changes a function by as much as its value, or as the `known` scales of others do.
    Any one function can be small by accident, so all that depend on it must agree.
    """
    g, J = evidence.g, evidence.J
    dense = isinstance(J, np.ndarray)
    scales = _function_sizes(evidence, known)
    slopes = largest_in_rows(J, units := ones(g.size))
    if max(norm_inf(g) / scales.item(0), norm_inf(slopes / scales[1:])) <= TRUSTED:
        return units

    stacked = np.concatenate((g[None], J)) if dense else sp.vstack((sp.csr_array(g[None]), J))
    functions, columns, entries = _entries(stacked)
    # The second pass knows the scales that the first has found.
    for _ in range(2):
        sensitivities = abs(entries) / scales[functions]
        least = np.full(g.size, inf)
        np.minimum.at(least, columns, np.where(sensitivities > 0, sensitivities, inf))
        small = (least > TRUSTED) & (least < inf)
        if not dense and np.count_nonzero(small) < CHANCE * g.size:
            small &= least > TRUSTED_AMONG_MANY
        units = np.where(small, 1 / least, 1.0)
        witnessed = (least < inf) & (evidence.widths > 0)
        sizes = np.maximum(known, witnessed & ~small)
        if small.any() and units.min() * UNLIKE < sizes.max():
            linked = _largest_among_linked(J, sizes)
            units = np.where(units * UNLIKE < linked, np.minimum(linked, 1.0), units)
        # A small unit is only an upper bound, so a start that is not 0 is the better guide.
        guide = np.where((units < 1) & (known > 0), known, units * witnessed)
        scales = _function_sizes(evidence, np.maximum(known, guide))
    return units


def _largest_among_linked(J: Matrix, scales: Array) -> Array:
    """For each variable, the largest size among those that a chain of rows weighs about alike.

    A trajectory that starts near zero looks small at each point, until its far end is considered.
    """
    (m, n), (rows, columns, entries) = J.shape, _entries(J)
    leading = TRUSTED * abs(entries) > largest_in_rows(J, np.ones(n))[rows]
    links = (np.ones(np.count_nonzero(leading)), (n + rows[leading], columns[leading]))
    count, labels = connected_components(sp.coo_array(links, shape=(n + m, n + m)), directed=False)
    largest = np.zeros(count)
    np.maximum.at(largest, labels[:n], scales)
    return largest[labels[:n]]


def _function_sizes(evidence: Evidence, known: Array) -> Array:
    """Of f and each row; inf for one that shows nothing."""
    _, _, f, gaps, g, J = evidence
    rows = np.maximum(largest_in_rows(J, known), gaps)
    scales = joined(max(norm_inf(g * known), abs(f)), rows)
    return replace_where(scales, scales == ZERO, INFINITY)


def _entries(matrix: Matrix) -> tuple[np.ndarray, np.ndarray, Array]:
    if isinstance(matrix, np.ndarray):
        rows, columns = matrix.nonzero()
        return rows, columns, matrix[rows, columns]
    matrix = matrix.tocoo()
    return matrix.row, matrix.col, matrix.data
