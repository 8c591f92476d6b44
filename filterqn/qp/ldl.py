"""The sparse matrix [W, A'; A, 0] plus a diagonal, and its factorisations."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from filterqn.arrays import Array, Mask, Matrix

Solve = Callable[[Array], Array]
PIVOT_THRESHOLD = 0.1  # of its column's largest entry
CROWDED = 10.0  # times the root of the size: pivoting beside a longer row fills the factors in


class SparseKKT:
    """The upper triangle, with one ordering and one symbolic factorisation for every working set.

    Inactive constraints and held variables stay in the pattern, as zeros.
    """

    def __init__(self, A: Matrix, W: Matrix) -> None:
        m, n = A.shape
        self._parts = _indices(A, W)
        rows, columns = A.indices, np.arange(n, n + m).repeat(np.diff(A.indptr))
        if W is not None:
            rows = np.concatenate((rows, W.indices))
            columns = np.concatenate((columns, np.arange(n).repeat(np.diff(W.indptr))))
        (sources,) = (rows < columns).nonzero()
        self._sources = sources[columns[sources].argsort(kind="stable")]
        self._rows, self._columns = rows[self._sources].astype(np.intp), columns[self._sources]
        counts = np.bincount(self._columns, minlength=n + m)
        longest = (counts + np.bincount(self._rows, minlength=n + m)).max()
        self.can_pivot = longest <= CROWDED * (n + m) ** 0.5
        # Each column ends with its diagonal entry.
        indptr = np.concatenate(((0,), (counts + 1).cumsum()))
        self._diagonal, self._places = indptr[1:] - 1, np.arange(sources.size) + self._columns
        self._signs = np.repeat((1.0, -1.0), (n, m))
        indices = np.empty(indptr[-1], int)
        indices[self._diagonal], indices[self._places] = np.arange(n + m), self._rows
        self._K = sp.csc_matrix((np.zeros(indices.size), indices, indptr), shape=(n + m, n + m))
        # The analysis comes with a factorisation, which would raise an error at a zero pivot.
        self._K.data[self._diagonal] = 1.0
        self._ldl = qdldl.Solver(self._K, upper=True)

    def fits(self, A: Matrix, W: Matrix) -> bool:
        return all(map(np.array_equal, _indices(A, W), self._parts))

    def ldl(self, entries: Array, diagonal: Array, kept: Mask) -> Solve:
        """Without pivoting, and valid until the next call. `entries` are A's and then W's.

        A zero pivot only spoils the solutions, which their residuals then show.
        """
        self._fill(entries, diagonal, kept)
        with suppress(RuntimeError):
            self._ldl.update(self._K, upper=True)
        return self._ldl.solve  # type: ignore[no-any-return]

    def pivots(self) -> Array:
        """Of the last LDL'. Each constraint outside the working set has a negative one."""
        return self._ldl.factors()[1]  # type: ignore[no-any-return]

    def pivoted_lu(self, entries: Array, diagonal: Array, kept: Mask) -> Solve:
        """Several times slower, but stable however small the diagonal is."""
        self._fill(entries, diagonal, kept)
        self._K.data[self._diagonal] /= 2
        try:
            return splu(self._K + self._K.T, diag_pivot_thresh=PIVOT_THRESHOLD).solve  # type: ignore[no-any-return]
        except RuntimeError:  # singular
            return lambda right: np.full_like(right, np.nan)

    def _fill(self, entries: Array, diagonal: Array, kept: Mask) -> None:
        data = self._K.data
        data[self._places] = entries[self._sources] * (kept[self._rows] & kept[self._columns])
        data[self._diagonal] = np.where(kept, diagonal, self._signs)


def _indices(A: Matrix, W: Matrix) -> tuple[Array, ...]:
    return (A.indptr, A.indices) if W is None else (A.indptr, A.indices, W.indptr, W.indices)
