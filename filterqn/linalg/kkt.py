"""The sparse matrix [W, A'; A, 0] plus a diagonal, and its factorisations."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from filterqn.arrays import Array, Mask, Matrix

Solve = Callable[[Array], Array]
PIVOT_THRESHOLD = 0.1  # of its column's largest entry
SPARE = 2  # a pattern with more than this many times the places needed is given up
LARGE, POLL = 20_000, 0.05  # unknowns from which the clock is watched meanwhile, and its seconds
CROWDED = 10.0  # times the root of the size: pivoting beside a longer row fills the factors in


class SparseKKT:
    """The upper triangle, with one ordering and one symbolic factorisation for every working set.

    Inactive constraints and held variables stay in the pattern, as zeros. So do entries that the
    matrices had earlier, since the analysis costs as much as ten factorisations.
    """

    def __init__(self, check_time: Callable[[], object] | None = None) -> None:
        """`check_time` raises once the solve's time is up. It is None if there is no limit."""
        self._check_time = check_time
        self._ldl: Any = None
        self._parts: tuple[Array, ...] = ()
        self._keys = np.zeros(0, np.int64)  # column * size + row, sorted, for every place

    def fit(self, A: Matrix, W: Matrix) -> None:
        """Make room for the entries of these CSR matrices. W may be None."""
        parts = (A.indptr, A.indices) if W is None else (A.indptr, A.indices, W.indptr, W.indices)
        if self._parts and all(map(np.array_equal, parts, self._parts)):
            return
        m, n = A.shape
        rows, columns = A.indices, np.arange(n, n + m, dtype=np.int64).repeat(np.diff(A.indptr))
        if W is not None:
            rows = np.concatenate((rows, W.indices))
            columns = np.concatenate((columns, np.arange(n).repeat(np.diff(W.indptr))))
        self._parts, (self._sources,) = parts, (rows < columns).nonzero()
        self._rows, self._columns = rows[self._sources].astype(np.intp), columns[self._sources]
        keys = self._columns * (n + m) + self._rows
        known = self._keys if self._keys.size <= SPARE * (keys.size + n + m) else keys[:0]
        self._places = known.searchsorted(keys)
        if not (known.size and np.array_equal(known[self._places], keys)):
            self._analyse(np.concatenate((known, keys)), m, n)
            self._places = self._keys.searchsorted(keys)

    def _analyse(self, keys: np.ndarray, m: int, n: int) -> None:
        size = n + m
        diagonal = np.arange(size, dtype=np.int64) * (size + 1)
        keys = np.sort(np.concatenate((keys, diagonal)))
        self._keys = keys[np.append(True, keys[1:] != keys[:-1])]
        columns, rows = np.divmod(self._keys, size)
        self._diagonal, self._signs = (rows == columns).nonzero()[0], np.repeat((1.0, -1.0), (n, m))
        self.can_pivot = (np.bincount(rows) + np.bincount(columns)).max() <= CROWDED * size**0.5
        indptr = np.append(0, self._diagonal + 1)
        self._K = sp.csc_matrix(((rows == columns) * 1.0, rows, indptr), shape=(size, size))
        self._ldl = None

    def ldl(self, entries: Array, diagonal: Array, kept: Mask) -> Solve:
        """Factor without pivoting. The solver that is returned is valid until the next call.

        `entries` are A's and then W's, whose own diagonal is ignored. `diagonal` and `kept` list
        the variables and then the constraints. What is not kept gets a unit row and column.
        A zero pivot only spoils the solutions, which their residuals then show.
        """
        self._fill(entries, diagonal, kept)
        if self._check_time is None or diagonal.size < LARGE:
            self._factor()
        else:  # This may take minutes. Past the limit it is left to finish by itself.
            pool = ThreadPoolExecutor(1)
            job = pool.submit(self._factor)
            pool.shutdown(wait=False)
            while not wait([job], POLL).done:
                self._check_time()
            job.result()
        return self._ldl.solve  # type: ignore[no-any-return]

    def _factor(self) -> None:
        if self._ldl is None:
            try:
                self._ldl = qdldl.Solver(self._K, upper=True)
                return
            except RuntimeError:  # A zero pivot. The analysis must be made with other numbers.
                unit = self._K.copy()
                unit.data[:] = 0.0
                unit.data[self._diagonal] = 1.0
                self._ldl = qdldl.Solver(unit, upper=True)
        with suppress(RuntimeError):
            self._ldl.update(self._K, upper=True)

    def negative_eigenvalues(self) -> float:
        """Of the matrix last given to `ldl`, by Sylvester's law. NaN after a zero pivot.

        There are m exactly when W plus its diagonal is positive definite on the null space of the
        constraints that are kept.
        """
        pivots = self._ldl.factors()[1]
        if not (pivots.all() and np.isfinite(pivots).all()):
            return np.nan
        return float(np.count_nonzero(pivots < 0))

    def pivoted_lu(self, entries: Array, diagonal: Array, kept: Mask) -> Solve:
        """Several times slower, but stable however small the diagonal is."""
        self._fill(entries, diagonal, kept)
        self._K.data[self._diagonal] /= 2
        try:
            return splu(self._K + self._K.T, diag_pivot_thresh=PIVOT_THRESHOLD).solve  # type: ignore[no-any-return]
        except RuntimeError:  # singular
            return lambda right: np.full_like(right, np.nan)

    def _fill(self, entries: Array, diagonal: Array, kept: Mask) -> None:
        entries = entries[self._sources] * (kept[self._rows] & kept[self._columns])
        self._K.data[:] = np.bincount(self._places, entries, self._keys.size)
        self._K.data[self._diagonal] = np.where(kept, diagonal, self._signs)
