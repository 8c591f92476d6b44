"""Which entries of a derivative can be nonzero, and which columns can share a point."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from filterqn.arrays import Array, Mask, Matrix

Indices = NDArray[np.intp]


class Pattern:
    """Entries as flat arrays, group by group. No two columns of a group share a row.

    Without a `sparsity` matrix every entry is present, and each column is a group. The first
    `pooled` rows are a fit's residuals. They share a unit, so an error in one of them counts only
    beside the size of them all.
    """

    def __init__(self, shape: tuple[int, int], sparsity: Matrix = None, pooled: int = 0) -> None:
        self.shape, self.full, self.pooled = shape, sparsity is None, pooled
        height, n = shape
        if sparsity is None:
            self.columns, self.rows = np.divmod(np.arange(n * height), height)
            self.group_of = np.arange(n)
            self.members = list(self.group_of[:, None])
            self.entries = [slice(j * height, (j + 1) * height) for j in range(n)]
            return
        self.group_of = group_columns(sparsity)
        edges = np.arange(self.group_of.max() + 2)
        rows, columns = sparsity.nonzero()
        order = np.argsort(self.group_of[columns], kind="stable")
        self.rows, self.columns = rows[order].astype(np.intp), columns[order].astype(np.intp)
        starts = np.searchsorted(self.group_of[self.columns], edges)
        self.entries = [slice(*ends) for ends in pairwise(starts)]
        by_group = np.argsort(self.group_of, kind="stable")
        starts = np.searchsorted(self.group_of[by_group], edges)
        self.members = [by_group[start:stop] for start, stop in pairwise(starts)]

    def groups_with(self, chosen: Mask) -> list[int]:
        """The groups that hold any of the chosen columns."""
        groups = self.group_of[chosen]
        return (groups if self.full else np.unique(groups[groups >= 0])).tolist()

    def pool(self, sizes: Array) -> Array:
        """The rows' sizes, with none of the pooled ones below their root mean square."""
        if not (k := self.pooled):
            return sizes
        finite = np.where(sizes[:k] < np.inf, sizes[:k], 0.0)
        return np.concatenate((np.maximum(sizes[:k], np.sqrt(np.mean(finite**2))), sizes[k:]))

    def row_sums(self, data: Array) -> Array:
        return np.bincount(self.rows, data, self.shape[0]).astype(float, copy=False)

    def column_sums(self, data: Array) -> Array:
        return np.bincount(self.columns, data, self.shape[1]).astype(float, copy=False)

    def row_maxima(self, data: Array) -> Array:
        """Of entries that are not negative."""
        largest = np.zeros(self.shape[0])
        np.maximum.at(largest, self.rows, data)
        return largest

    def matrix(self, data: Array, sparse: bool) -> Matrix:
        if self.full:
            dense = data.reshape(self.shape[::-1]).T
            return sp.csr_array(dense) if sparse else np.ascontiguousarray(dense)
        if sparse:
            return sp.csr_array((data, (self.rows, self.columns)), self.shape)
        dense = np.zeros(self.shape)
        dense[self.rows, self.columns] = data
        return dense


def group_columns(sparsity: Matrix) -> Indices:
    """Each column's group, or -1 if it is empty: the greedy rule of Curtis, Powell and Reid."""
    by_column = sp.csc_array(sparsity)
    indices = by_column.indices.tolist()
    taken = [0] * sparsity.shape[0]  # for each row, a bit for each group that has it
    groups = []
    for start, stop in pairwise(by_column.indptr.tolist()):
        rows, clashes = indices[start:stop], 0
        for i in rows:
            clashes |= taken[i]
        first_free = ~clashes & (clashes + 1)
        for i in rows:
            taken[i] |= first_free
        groups.append(first_free.bit_length() - 1 if rows else -1)
    return np.array(groups, np.intp)
