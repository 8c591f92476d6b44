"""The sparse matrix [W, A'; A, 0] plus a diagonal, and its factorisations."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from math import inf
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from filterqn.arrays import Array, Mask, Matrix, rows_of_entries, same_pattern

Solve = Callable[[Array], Array]
PIVOT_THRESHOLD = 0.1  # of its column's largest entry
LONG_ROW, LATE = 50, 1e-10  # a longer row is scaled down, since as an early pivot it would fill L
THIN = {"relax": 1, "panel_size": 1}  # SuperLU's supernodes only slow it on matrices this sparse
SPARE = 2  # a pattern with more than this many times the places needed is given up
LARGE, POLL = 20_000, 0.05  # unknowns from which the clock is watched meanwhile, and its seconds
MOST_FILL = 40.0  # entries for each unknown: up to here LU costs little beside the rest of a QP
CROWDED = 10.0  # times the root of the size: pivoting beside a longer row fills the factors in


class Workspace:
    """The sparse matrices of one solve, and its clock.

    An analysis costs as much as ten factorisations, so all phases and QPs share it. `time_left`
    gives the seconds to the solve's limit, and raises once there are none.
    """

    def __init__(self, time_left: Callable[[], float] | None = None) -> None:
        self._time_left = time_left
        self._matrices: dict[bool, SparseKKT] = {}  # by whether it has been fitted to a W
        self.is_ill_conditioned = False  # so that the equalities need pivoting

    def time_left(self) -> float:
        return inf if self._time_left is None else self._time_left()

    @property
    def pivots_cheaply(self) -> bool:
        """As far as the LU factors so far have shown."""
        return all(matrix.fill <= MOST_FILL for matrix in self._matrices.values())

    def note_ill_conditioning(self) -> None:
        self.is_ill_conditioned = True

    def ignore_time(self) -> None:
        """For what is computed after the solve has ended."""
        self._time_left = None
        for matrix in self._matrices.values():
            matrix.ignore_time()

    def matrix(self, A: Matrix, W: Matrix = None) -> SparseKKT:
        """One that has room for the entries of these CSR matrices."""
        with_W = self._matrices.get(True)
        if W is None and with_W is not None and with_W.suits(A):
            matrix = with_W
        elif (found := self._matrices.get(W is not None)) is not None:
            matrix = found
        else:
            matrix = self._matrices[W is not None] = SparseKKT(self._time_left)
        matrix.fit(A, W)
        return matrix


class SparseKKT:
    """The upper triangle, with one ordering and one symbolic factorisation for every working set.

    Inactive constraints and held variables stay in the pattern, as zeros. So do entries that the
    matrices had earlier. `version` changes whenever the last factors become invalid.
    """

    def __init__(self, check_time: Callable[[], object] | None = None) -> None:
        """`check_time` raises once the solve's time is up. It is None if there is no limit."""
        self._check_time, self.version = check_time, 0
        self.fill = 0.0  # entries for each unknown, in the last LU factors
        self._ldl: Any = None
        self._A: Matrix = None
        self._W: Matrix = None
        self._filled: tuple[Array | None, Mask | None] = None, None  # what the matrix now holds
        self._keys = np.zeros(0, np.int64)  # column * size + row, sorted, for every place

    def ignore_time(self) -> None:
        self._check_time = None

    def suits(self, A: Matrix) -> bool:
        """Whether the analysis at hand would serve A alone, without wasting much."""
        is_alike = self._A is not None and self._A.shape == A.shape
        return is_alike and self._keys.size <= SPARE * (A.data.size + sum(A.shape))

    def fit(self, A: Matrix, W: Matrix) -> None:
        """Make room for the entries of these CSR matrices, none repeated. W may be None."""
        if same_pattern(A, self._A) and same_pattern(W, self._W):
            return
        (m, n), is_alike = A.shape, self._A is not None and self._A.shape == A.shape
        rows, columns = A.indices.astype(np.int64), rows_of_entries(A) + n
        if W is not None:
            rows = np.concatenate((rows, W.indices))
            columns = np.concatenate((columns, rows_of_entries(W)))
        (sources,) = (rows < columns).nonzero()
        keys = (columns.astype(np.int64) * (n + m) + rows).take(sources)
        is_lean = is_alike and self._keys.size <= SPARE * (keys.size + n + m)
        known = self._keys if is_lean else keys[:0]
        places = known.searchsorted(keys)
        if not (is_lean and np.array_equal(known.take(places), keys)):
            self._analyse(np.concatenate((known, keys)), m, n)
            places = self._keys.searchsorted(keys)
        self._sources = np.full(self._keys.size, rows.size)  # among the entries, and then a 0
        self._sources[places] = sources
        self._A, self._W, self._filled = A, W, (None, None)

    def _analyse(self, keys: np.ndarray, m: int, n: int) -> None:
        size = n + m
        diagonal = np.arange(size, dtype=np.int64) * (size + 1)
        keys = np.sort(np.concatenate((keys, diagonal)))
        self._keys = keys[np.append(True, keys[1:] != keys[:-1])]
        self._columns = columns = self._keys // size
        self._rows = rows = self._keys - columns * size
        self._diagonal, self._signs = (rows == columns).nonzero()[0], np.repeat((1.0, -1.0), (n, m))
        indptr = np.append(0, self._diagonal + 1)
        self._K = sp.csc_matrix((np.zeros(rows.size), rows, indptr), shape=(size, size))
        self._ldl, self.version = None, self.version + 1

    @property
    def can_pivot(self) -> bool:
        lengths = np.bincount(self._rows) + np.bincount(self._columns)
        return bool(lengths.max() <= CROWDED * lengths.size**0.5)

    def ldl(self, entries: Array, diagonal: Array, kept: Mask) -> Solve:
        """Factor without pivoting. The solver that is returned is valid for this `version`.

        `entries` are A's and then W's, whose own diagonal is ignored. `diagonal` and `kept` list
        the variables and then the constraints. What is not kept gets a unit row and column.
        A zero pivot only spoils the solutions, which their residuals then show.
        """
        self._fill(entries, diagonal, kept)
        if self._check_time is None or diagonal.size < LARGE:
            self._ldl = _factored(self._K, self._diagonal, self._ldl)
        else:  # This may take minutes. Past the limit it is left to finish, with its own arrays.
            pool = ThreadPoolExecutor(1)
            job = pool.submit(_factored, self._K.copy(), self._diagonal, self._ldl)
            pool.shutdown(wait=False)
            self._ldl = None
            while not wait([job], POLL).done:
                self._check_time()
            self._ldl = job.result()
        return self._ldl.solve  # type: ignore[no-any-return]

    def negative_eigenvalues(self) -> float:
        """Of the matrix last given to `ldl`, by Sylvester's law. NaN after a zero pivot.

        There are m exactly when W plus its diagonal is positive definite on the null space of the
        constraints that are kept.
        """
        pivots = self._ldl.factors()[1]
        if not (np.count_nonzero(pivots) == pivots.size and abs(pivots.sum()) < inf):
            return np.nan
        return float(np.count_nonzero(pivots < 0))

    def pivoted_lu(self, entries: Array, diagonal: Array, kept: Mask) -> Solve:
        """Several times slower, but stable however small the diagonal is."""
        self._fill(entries, diagonal, kept)
        self._K.data[self._diagonal] /= 2
        K = self._K + self._K.T
        order = np.where(K.indptr[1:] - K.indptr[:-1] > LONG_ROW, LATE, 1.0)
        K.data[:] *= order.take(K.indices)
        try:
            lu = splu(K, diag_pivot_thresh=PIVOT_THRESHOLD, **THIN)
        except RuntimeError:  # singular
            return lambda right: np.full_like(right, np.nan)
        self.fill = lu.nnz / order.size
        return lambda right: lu.solve(order * right)

    def _fill(self, entries: Array, diagonal: Array, kept: Mask) -> None:
        """Neither `entries` nor `kept` may change in place, since only new ones are copied in."""
        self.version += 1
        keeps_all = np.count_nonzero(kept) == kept.size
        if entries is not self._filled[0] or kept is not self._filled[1]:
            self._filled = entries, kept
            np.concatenate((entries, (0.0,))).take(self._sources, out=self._K.data, mode="clip")
            if not keeps_all:
                self._K.data[:] *= kept.take(self._rows) & kept.take(self._columns)
        self._K.data[self._diagonal] = (
            diagonal if keeps_all else np.where(kept, diagonal, self._signs)
        )


def _factored(K: Matrix, diagonal: np.ndarray, ldl: Any) -> Any:
    """qdldl's factors of K, by the analysis in `ldl` if there is one."""
    if ldl is None:
        try:
            return qdldl.Solver(K, upper=True)
        except RuntimeError:  # A zero pivot. The analysis must be made with other numbers.
            unit = K.copy()
            unit.data[:] = 0.0
            unit.data[diagonal] = 1.0
            ldl = qdldl.Solver(unit, upper=True)
    with suppress(RuntimeError):
        ldl.update(K, upper=True)
    return ldl
