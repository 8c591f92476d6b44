"""Differentiating a column of expressions, at a cost in proportion to the sparse result."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from filterqn.formats.symbolic.compiled import SX, casadi

# Differentiating a block of rows costs one sweep of its graph for each colour of its pattern.
_MAX_SWEEPS = 32
_DENSE_BLOCK = 4  # rows; fewer would leave the time to the overhead of each call


class Block(NamedTuple):
    rows: list[int]
    columns: list[int]
    transposed: Any  # its pattern, which CasADi stores by columns
    places: list[int]  # of its entries in the whole pattern
    sweeps: int


def pattern_of(c: SX, x: SX) -> sparse.csr_array:
    """Where the Jacobian of c can be nonzero."""
    found = casadi.jacobian_sparsity(c, x).T
    indices, starts = np.array(found.row(), np.int32), np.array(found.colind(), np.int32)
    return sparse.csr_array((np.ones(indices.size), indices, starts), (c.numel(), x.numel()))


def blocks_of(pattern: sparse.csr_array) -> Iterator[Block]:
    """The rows, in blocks that each need few sweeps.

    A dense row beside a dense column would take n sweeps of the whole graph, so long rows are
    split from short ones.
    """
    lengths = np.diff(pattern.indptr)
    pending = [np.flatnonzero(lengths)]
    while pending:
        rows = pending.pop()
        if not rows.size:
            continue
        block = pattern[rows]
        columns, local = np.unique(block.indices, return_inverse=True)
        transposed = casadi.Sparsity(columns.size, rows.size, block.indptr.tolist(), local.tolist())
        if (sweeps := _sweeps(transposed)) <= _MAX_SWEEPS:
            shifts = np.repeat(pattern.indptr[rows] - block.indptr[:-1], lengths[rows])
            places = (shifts + np.arange(block.nnz)).tolist()
            yield Block(rows.tolist(), columns.tolist(), transposed, places, sweeps)
            continue
        long = lengths[rows] > _MAX_SWEEPS
        if long.all():  # each would need a sweep of its own, so let it sweep little else
            pending += np.array_split(rows, rows.size // _DENSE_BLOCK)
        else:
            pending += [rows[long], rows[~long]] if long.any() else np.array_split(rows, 2)


def entries_of(c: SX, x: SX, blocks: Iterable[Block], count: int) -> SX:
    """The `count` entries of the Jacobian of c, in the order of its pattern."""
    entries = casadi.SX.zeros(count)
    for rows, columns, transposed, places, _ in blocks:
        jacobian = casadi.jacobian(c[rows], x[columns])
        entries[places] = casadi.project(jacobian.T, transposed).nz[:]
    return entries


def _sweeps(pattern: Any) -> int:
    """How many cover the pattern, in forward or in reverse mode. Only a few are counted exactly."""
    colourings = (side.uni_coloring(side.T, _MAX_SWEEPS) for side in (pattern, pattern.T))
    return int(min(*pattern.shape, *(each.size2() for each in colourings if not each.is_null())))
