"""A subproblem in qpsolvers' terms: dense, or lifted so that B is never formed.

Back ends' tolerances are absolute, so the step is scaled by the radius and the objective to unit
size. The variables are d, then any that the form adds, and last one for each elastic constraint.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from filterqn.arrays import Array, Matrix, rows_of_entries
from filterqn.qp.subproblem import Limits, Subproblem

REGULARISATION = 1e-9  # of the slope: picks the shortest among equally good steps
ROUNDING = 1e-14  # of B's diagonal: keeps it definite
AUGMENTATIONS = (0.0, 1e1, 1e3, 1e5)
NEGLIGIBLE = 1e-11  # of a column of U or Q: such entries only fill the back end's factors


class Layout:
    """How two-sided constraints become qpsolvers' Gd <= h and Ad = b, stacked in that order.

    Infinite bounds are left out, since they upset several back ends.
    """

    def __init__(self, lower: Array, upper: Array) -> None:
        self.equal = lower == upper
        ranged = ~self.equal
        above = (ranged & np.isfinite(lower)).nonzero()[0]
        below = (ranged & np.isfinite(upper)).nonzero()[0]
        self.rows = np.concatenate((above, below, self.equal.nonzero()[0]))
        self.inequalities = above.size + below.size
        self.negated = np.arange(self.rows.size) < above.size
        self.signs = 1.0 - 2.0 * self.negated


class Form(NamedTuple):
    """The arguments of `qpsolvers.Problem`. A block without rows is None."""

    P: Matrix
    q: Array
    G: Matrix
    h: Array | None
    A: Matrix
    b: Array | None
    lb: Array
    ub: Array


def standard_form(
    qp: Subproblem, limits: Limits, layout: Layout, size: float, lifted: bool
) -> Form:
    """`size` is that of the objective's gradient, by which it is divided."""
    m, n, radius = qp.m, qp.n, limits.radius
    lower, upper = limits.lower / radius, limits.upper / radius
    P, G, A = (_lifted if lifted else _dense)(qp, layout, radius / size)

    q, lb, ub = qp.g / size, lower[m:], upper[m:]
    if extra := P.shape[0] - n:
        free = np.full(extra, np.inf)
        q, lb, ub = np.append(q, np.zeros(extra)), np.append(lb, -free), np.append(ub, free)
    h = b = None
    rows, k = layout.rows, layout.inequalities
    if G is not None:
        # Huge bounds upset back ends too, and any beyond the box's reach is as good.
        h = np.minimum(
            np.where(layout.negated, -lower.take(rows), upper.take(rows))[:k], 2 * n**0.5
        )
    if A is not None:
        b = upper.take(rows[k:])
        if A.shape[0] > b.size:
            b = np.append(b, np.zeros(A.shape[0] - b.size))
    form = Form(P, q, G, h, A, b, lb, ub)
    if lifted:
        return _with_interior(form)
    return form if qp.factors.W is None else _convex(form)


def _with_interior(form: Form) -> Form:
    """Fixed variables as equalities. Between equal bounds piqp crawls, or gives up."""
    is_fixed = form.lb == form.ub
    if not (fixed := is_fixed.nonzero()[0]).size:
        return form
    places = np.arange(fixed.size), fixed
    A, b = sp.csc_matrix((np.ones(fixed.size), places), (fixed.size, form.q.size)), form.lb[fixed]
    if form.b is not None:
        A, b = sp.vstack((form.A, A), format="csc"), np.concatenate((form.b, b))
    lb, ub = np.where(is_fixed, -np.inf, form.lb), np.where(is_fixed, np.inf, form.ub)
    return form._replace(A=A, b=b, lb=lb, ub=ub)


def _convex(form: Form) -> Form:
    """The same QP with rho |Ad - b|^2 / 2 added, which changes neither step nor multipliers.

    If no rho makes P convex, a shift does, and the answer is only a guess at the working set.
    """
    P, q, A, b = form.P, form.q, form.A, form.b
    for rho in AUGMENTATIONS[: 1 if A is None else None]:
        if rho:
            P, q = form.P + rho * A.T.dot(A), form.q - rho * A.T.dot(b)
        if not lapack.dpotrf(P)[1]:
            return form._replace(P=P, q=q)
    shift = REGULARISATION - 1.01 * np.linalg.eigvalsh(P)[0]
    return form._replace(P=P + shift * np.eye(len(P)), q=q)


def dense_matrices(qp: Subproblem, weight: float) -> tuple[Array, Array]:
    """`weight` times B, made definite, and A: both fresh, and with the elastic variables."""
    n, P = qp.n, np.multiply(qp.dense_B, weight, order="C")
    A = np.array(qp.A if isinstance(qp.A, np.ndarray) else qp.A.toarray(), order="C")
    diagonal = P.ravel()[:: n + 1]
    diagonal += ROUNDING * diagonal + (REGULARISATION * min(1.0, qp.slope * weight) or ROUNDING)
    if qp.elastic_weights is None:
        return P, A
    (elastic,) = qp.elastic_weights.nonzero()
    wide_P, wide_A = np.eye(n + elastic.size), np.zeros((qp.m, n + elastic.size))
    wide_P[:n, :n], wide_A[:, :n] = P, A
    wide_A[elastic, np.arange(n, len(wide_P))] = np.sqrt(qp.elastic_weights[elastic] / weight)
    return wide_P, wide_A


def _dense(qp: Subproblem, layout: Layout, weight: float) -> tuple[Any, ...]:
    P, A = dense_matrices(qp, weight)
    rows, k = A.take(layout.rows, axis=0) * layout.signs[:, None], layout.inequalities
    return P, rows[:k] if k else None, rows[k:] if len(rows) > k else None


def _lifted(qp: Subproblem, layout: Layout, weight: float) -> tuple[Any, ...]:
    """With extra rows z = U'd, d'Bd is |z|^2 plus the least of sigma |Sd - Qw|^2 over w.

    The variables are (d, w, z, elastics). The matrices are written out entry by entry, since
    SciPy's stacking takes longer than the back end does.
    """
    U, Q, sigma, scales, W = qp.factors
    U, Q, sigma = U * weight**0.5, Q[:, : None if sigma else 0], sigma * weight
    U, Q = (M * (abs(M) > NEGLIGIBLE * abs(M).max(axis=0, initial=0.0)) for M in (U, Q))
    (n, r), k = U.shape, Q.shape[1]
    roots = np.sqrt(qp.elasticity / weight)
    (elastic,) = roots.nonzero()
    width = n + k + r + elastic.size

    everything = np.arange(width)
    diagonal = np.ones(width)
    diagonal[:n], diagonal[n : n + k] = sigma * scales**2, sigma * (1 + 1e-12)
    coupling = (Q.T * (-sigma * scales)).ravel()
    d_index, w_index = np.tile(everything[:n], k), everything[n : n + k].repeat(n)
    parts = [
        (everything, everything, diagonal),
        (w_index, d_index, coupling),
        (d_index, w_index, coupling),
    ]
    if W is not None:
        W = sp.coo_array(W)
        parts.append((W.row, W.col, W.data * weight))
    P = _matrix(parts, 0, width, width)

    stacked = qp.sparse_A[layout.rows]
    row_index = rows_of_entries(stacked)
    links, z_index = layout.rows.size + np.arange(r), everything[n + k : n + k + r]
    entries = [
        (row_index, stacked.indices, stacked.data * layout.signs[row_index]),
        (links.repeat(n), np.tile(everything[:n], r), U.T.ravel()),
        (links, z_index, -np.ones(r)),
    ]
    if elastic.size:
        (places,) = roots[layout.rows].nonzero()
        rows = layout.rows[places]
        entries.append(
            (places, n + k + r + elastic.searchsorted(rows), roots[rows] * layout.signs[places])
        )
    split = layout.inequalities
    return (
        P,
        _matrix(entries, 0, split, width),
        _matrix(entries, split, layout.rows.size + r, width),
    )


def _matrix(parts: Any, first: int, stop: int, width: int) -> Matrix:
    """Rows `first` to `stop` of the matrix whose (rows, columns, entries) are in `parts`."""
    if first == stop:
        return None
    rows, columns, entries = map(np.concatenate, zip(*parts, strict=True))
    kept = ((first <= rows) & (rows < stop) & (entries != 0)).nonzero()[0]
    return sp.csc_matrix(
        (entries[kept], (rows[kept] - first, columns[kept])), (stop - first, width)
    )
