"""Groups of active constraints whose gradients are dependent, as when an equation is pasted."""

from __future__ import annotations

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import lapack, qr, solve_triangular
from scipy.sparse.csgraph import connected_components

from filterqn.arrays import Array, Mask, Matrix, absolute, combine_rows, with_entries
from filterqn.scaling.scales import scale_matrix

DEPENDENT = 1e-6  # a unit gradient that is this near to the others' span repeats them
MEMBER = 1e-4  # the least coefficient with which a gradient takes part
MOST_DENSE = 300  # rows
SHIFT = 1e-14  # keeps the Gram matrix of dependent rows positive definite
CROWDED = 50  # entries of a column; a longer one would fill the Gram matrix


def dependent_groups(J: Matrix, active: Mask, movable: Mask) -> list[list[int]]:
    """Each group lists its rows. A row in fixed variables alone has no gradient, and no group."""
    (rows,) = active.nonzero()
    if rows.size < 2:
        return []
    if not isinstance(J, np.ndarray) and max(J.shape) <= MOST_DENSE:
        J = J.toarray()
    if isinstance(J, np.ndarray) and _are_independent(J[rows] * movable):
        return []
    A = _equilibrated(J[rows], movable)
    if not isinstance(A, np.ndarray):
        suspects = _suspects(A)
        if not suspects.size:
            return []
        rows, A = rows[suspects], A[suspects]
        if rows.size > MOST_DENSE:  # Too many to sort out: rows that share variables form a group.
            return _linked(A, rows) if np.bincount(A.indices).max() <= CROWDED else []
        A = A[:, np.unique(A.indices)].toarray()
    rows, A = rows[A.any(axis=1)], A[A.any(axis=1)]
    if rows.size < 2:
        return []
    R, order = qr(A.T, mode="r", pivoting=True, check_finite=False)
    rank = int(np.count_nonzero(abs(R.diagonal()) > DEPENDENT))
    shares = solve_triangular(R[:rank, :rank], R[:rank, rank:], check_finite=False)
    circuits = np.vstack((abs(shares) > MEMBER, np.eye(rows.size - rank, dtype=bool)))
    return _linked(sp.csr_array(circuits * 1.0), rows[order])


def _are_independent(A: Array) -> bool:
    """The usual case, quickly."""
    gram = A @ A.T
    triangle, failed = lapack.dpotrf(gram)
    return not failed and bool((triangle.diagonal() ** 2 > 1e-8 * gram.diagonal()).all())


def _equilibrated(A: Matrix, movable: Mask) -> Matrix:
    """With columns and then rows of unit length, so that units do not matter."""
    m, n = A.shape
    A = scale_matrix(A, np.ones(m), movable.astype(float))
    for by_rows in (True, False, True):
        squares = A * A if isinstance(A, np.ndarray) else with_entries(A, A.data**2)
        lengths = np.sqrt(squares @ np.ones(n) if by_rows else combine_rows(np.ones(m), squares))
        factors = 1 / (lengths + (lengths == 0))
        A = (
            scale_matrix(A, factors, np.ones(n))
            if by_rows
            else scale_matrix(A, np.ones(m), factors)
        )
    return A


def _suspects(A: Matrix) -> np.ndarray:
    """The rows that have a part in a null vector of AA', which its tiny pivots show."""
    count = A.shape[0]
    is_thin = np.bincount(A.indices, minlength=A.shape[1]) <= CROWDED
    thin = A if is_thin.all() else A[:, is_thin.nonzero()[0]]
    empty = absolute(A) @ np.ones(A.shape[1]) == 0
    try:
        factors = qdldl.Solver(sp.csc_matrix(thin @ thin.T + sp.diags_array(SHIFT + empty)))
    except RuntimeError:
        return np.zeros(0, int)
    _, pivots, order = factors.factors()
    right = np.zeros(count)
    tiny = order[abs(pivots) < 100 * DEPENDENT**2]
    right[tiny] = np.random.default_rng(0).uniform(1, 2, tiny.size)
    null = abs(factors.solve(right))
    return (null > DEPENDENT * null.max()).nonzero()[0]  # type: ignore[no-any-return]


def _linked(incidence: Matrix, rows: np.ndarray) -> list[list[int]]:
    """The rows, grouped by the columns that they share."""
    labels = connected_components(abs(incidence) @ abs(incidence).T, directed=False)[1]
    order = np.argsort(labels, kind="stable")
    groups = np.split(rows[order], np.diff(labels[order]).nonzero()[0] + 1)
    return sorted(sorted(group.tolist()) for group in groups if group.size > 1)
