"""Groups of active constraints whose gradients are dependent, as when an equation is pasted."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, qr, solve_triangular
from scipy.sparse.csgraph import connected_components

from filterqn.arrays import (
    Array,
    Mask,
    Matrix,
    absolute,
    all_of,
    combine_rows,
    norm_2,
    norm_inf,
    scattered,
    squared,
)
from filterqn.linalg.kkt import Workspace
from filterqn.scaling.scales import scale_matrix

DEPENDENT = 1e-6  # a unit gradient that is this near to the others' span repeats them
MEMBER = 1e-4  # the least coefficient with which a gradient takes part
CLEAR = 1e-8  # of a gradient's squared length: with this much outside the others' span, it is apart
MOST_DENSE = 300  # rows
SHIFT = DEPENDENT**2  # of AA', so that an iteration damps all but the null vectors
ITERATIONS = 6  # of inverse iteration; each at least halves all but the near-null vectors
CROWDED = 50  # entries of a column; a longer one would link rows that have nothing else in common


def dependent_groups(
    J: Matrix, active: Mask, movable: Mask, workspace: Workspace
) -> list[list[int]]:
    """Each group lists its rows. A row in fixed variables alone has no gradient, and no group."""
    (rows,) = active.nonzero()
    if rows.size < 2:
        return []
    if isinstance(J, np.ndarray):
        if _are_independent(J.take(rows, 0) * movable):
            return []
        A = _equilibrated(J[rows], np.ones(rows.size, bool), movable)
    else:
        A = _equilibrated(J, active, movable)
        if not (rows := _suspects(A, workspace)).size:
            return []
        A = A[rows]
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
    gram = A.dot(A.T)
    triangle, failed = lapack.dpotrf(gram)
    return not failed and all_of(triangle.diagonal() ** 2 > CLEAR * gram.diagonal())


def _equilibrated(A: Matrix, active: Mask, movable: Mask) -> Matrix:
    """With columns and then rows of unit length, so that units do not matter."""
    m, n = A.shape
    A = scale_matrix(A, active.astype(float), movable.astype(float))
    for by_rows in (True, False, True):
        squares = squared(A)
        lengths = np.sqrt(squares @ np.ones(n) if by_rows else combine_rows(np.ones(m), squares))
        factors = 1 / (lengths + (lengths == 0))
        A = (
            scale_matrix(A, factors, np.ones(n))
            if by_rows
            else scale_matrix(A, np.ones(m), factors)
        )
    return A


def _suspects(A: Matrix, workspace: Workspace) -> np.ndarray:
    """The rows that have a part in a null vector of AA', by inverse iteration."""
    m, n = A.shape
    kept = np.concatenate((np.ones(n, bool), absolute(A) @ np.ones(n) > 0))
    solve = workspace.matrix(A).ldl(A.data, np.repeat((1.0, -SHIFT), (n, m)), kept)
    null = scattered(m) * kept[n:]
    for _ in range(ITERATIONS):
        null = SHIFT * solve(np.concatenate((np.zeros(n), null)))[n:]
        if not norm_inf(null) > DEPENDENT:
            return np.zeros(0, int)
    if norm_2(combine_rows(null, A)) > DEPENDENT * norm_inf(null):  # a fine grid, and no more
        return np.zeros(0, int)
    return (abs(null) > DEPENDENT * norm_inf(null)).nonzero()[0]


def _linked(incidence: Matrix, rows: np.ndarray) -> list[list[int]]:
    """The rows, grouped by the columns that they share."""
    labels = connected_components(abs(incidence) @ abs(incidence).T, directed=False)[1]
    order = np.argsort(labels, kind="stable")
    groups = np.split(rows[order], np.diff(labels[order]).nonzero()[0] + 1)
    return sorted(sorted(group.tolist()) for group in groups if group.size > 1)
