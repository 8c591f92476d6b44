"""The linear system of a QP on one working set, factored: dense, or sparse plus low rank.

Both are slightly regularised, so that dependent rows and flat directions do not break them; the
caller's iterative refinement takes the regularisation out again.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import lapack, null_space

from filterqn.arrays import Array, Mask, Matrix
from filterqn.qp.subproblem import Limits, Subproblem

DENSE_SHIFT = 1e-13  # as small as pivoted LU allows
SPARSE_SHIFT = 1e-11  # LDL' without pivoting loses eps / shift of its accuracy
FLAT = 1e-8  # of B's largest entry: less negative curvature is none
INDEPENDENT = 1e-10  # the least singular value of unit normals that counts towards their rank
LEAST_SIGMA = 1e-8  # of the largest curvature: the Woodbury formula divides by sigma


class DenseSystem:
    def factor(self, qp: Subproblem, active: Mask, limits: Limits) -> None:
        self._rows, self._free = active[: qp.m].nonzero()[0], (~active[qp.m :]).nonzero()[0]
        rows, free, k = self._rows, self._free, self._free.size
        self._size = qp.gradient_size(limits) / limits.radius
        K = np.zeros((k + rows.size,) * 2)
        K[:k, :k] = qp.B[free][:, free] / self._size
        K[k:, :k] = qp.A[rows][:, free]
        K[:k, k:] = -K[k:, :k].T
        K.flat[:: len(K) + 1] += DENSE_SHIFT
        if qp.elastic_weights is not None:
            K[k:, k:] += np.diag(qp.elastic_weights[rows] * self._size)
        self._lu = lapack.dgetrf(K)[:2] if K.size else None

    def solve(self, forces: Array, gaps: Array) -> tuple[Array, Array]:
        """d and multipliers with Bd - A'multipliers = forces and Ad = gaps, on the working set."""
        d, multipliers = np.zeros(forces.size), np.zeros(gaps.size)
        if self._lu is not None:
            right = np.concatenate((forces[self._free] / self._size, gaps[self._rows]))
            solution = lapack.dgetrs(*self._lu, right)[0]
            d[self._free] = solution[: self._free.size]
            multipliers[self._rows] = solution[self._free.size :] * self._size
        return d, multipliers

    def is_convex(self, qp: Subproblem, active: Mask) -> bool:
        rows, free = active[: qp.m], ~active[qp.m :]
        B, normals = qp.B[free][:, free] / qp.largest_curvature, qp.A[rows][:, free]
        if qp.elastic_weights is not None:
            weights = qp.elastic_weights[rows] * qp.largest_curvature
            elastic = weights > 0
            B += normals[elastic].T / weights[elastic] @ normals[elastic]
            normals = normals[~elastic]
        if normals.size:
            Z = null_space(normals, INDEPENDENT)
            B = Z.T @ B @ Z
        return not (B.size and lapack.dpotrf(B + FLAT * np.eye(len(B)))[1])


class SparseSystem:
    """LDL' of [W + diagonal, A'; A, -shift], with B's low-rank part by the Woodbury formula.

    Inactive rows and fixed variables stay in the pattern as zeros, so that one ordering and one
    symbolic factorisation serve the whole solve.
    """

    def __init__(self) -> None:
        self._patterns: dict[bool, _Pattern] = {}  # with W, and without
        self._qp: Subproblem | None = None
        self._active: Mask = np.zeros(0, bool)

    def factor(self, qp: Subproblem, active: Mask, limits: Limits | None) -> None:
        if qp is self._qp and np.array_equal(active, self._active):
            return
        if qp is not self._qp:
            self._prepare(qp, limits)
        self._active = active
        self._rows, self._free = active[: qp.m], ~active[qp.m :]
        elastic_weights = 0.0 if qp.elastic_weights is None else qp.elastic_weights * self._sigma
        shift = SPARSE_SHIFT if qp.factors.W is None else FLAT
        diagonal = np.concatenate(
            (
                np.where(self._free, self._diagonal, 1.0),
                np.where(self._rows, -shift - elastic_weights, -1.0),
            )
        )
        self._ldl = self._pattern.factor(
            self._entries, diagonal, np.concatenate((self._free, self._rows))
        )
        self._W = np.zeros((len(self._V), qp.n + qp.m))
        if len(self._V):
            np.multiply(self._V, self._free, out=self._W[:, : qp.n])
            if self._rows.any() or qp.factors.W is not None:
                for column in self._W:
                    column[:] = self._ldl.solve(column)
            else:
                self._W[:, : qp.n] /= diagonal[: qp.n]
            self._capacitance = self._V @ self._W[:, : qp.n].T + np.diag(self._signs)
            self._lu = lapack.dgetrf(self._capacitance)[:2]

    def solve(self, forces: Array, gaps: Array) -> tuple[Array, Array]:
        """d and multipliers with Bd - A'multipliers = forces and Ad = gaps, on the working set."""
        n = forces.size
        right = np.concatenate((forces * self._free / self._sigma, gaps * self._rows))
        solution = self._ldl.solve(right)
        if len(self._V):
            solution -= lapack.dgetrs(*self._lu, self._V @ solution[:n])[0] @ self._W
        return solution[:n], solution[n:] * -self._sigma

    def is_convex(self, qp: Subproblem, active: Mask) -> bool:
        """By Sylvester's law: each row accounts for one negative eigenvalue, and B for the rest."""
        self.factor(qp, active, None)
        negative = np.count_nonzero(~(self._ldl.factors()[1] > 0))
        if len(self._V):
            if not np.isfinite(self._capacitance).all():
                return False
            negative += np.count_nonzero(np.linalg.eigvalsh(self._capacitance) > 0)
            negative -= np.count_nonzero(self._signs > 0)
        return bool(negative <= qp.m)

    def least_squares(self, g: Array) -> Array:
        """The multipliers that fit g best on the working set that was factored last."""
        right = np.concatenate((g * self._free, np.zeros(self._rows.size)))
        return self._ldl.solve(right)[g.size :]

    def _prepare(self, qp: Subproblem, limits: Limits | None) -> None:
        """B / sigma = W + diagonal + V' diag(signs) V, and the pattern if it has changed."""
        A, factors, W = qp.A, qp.factors, qp.factors.W
        self._qp = qp
        if W is None and limits is not None:
            self._sigma = max(factors.sigma, LEAST_SIGMA * qp.gradient_size(limits) / limits.radius)
            self._diagonal, self._entries = factors.scales**2, A.data
        else:
            self._sigma = qp.largest_curvature or qp.slope or 1.0
            self._diagonal = FLAT + (factors.sigma * factors.scales**2 + W.diagonal()) / self._sigma
            self._entries = np.concatenate((A.data, W.data / self._sigma))
        U, Q = factors.U / self._sigma**0.5, factors.Q * (factors.sigma / self._sigma) ** 0.5
        self._V = np.concatenate((U.T, Q.T * factors.scales))
        self._signs = np.repeat([1.0, -1.0], [U.shape[1], Q.shape[1]])
        known = self._patterns.get(W is None)
        if known is None or not known.fits(A, W):
            known = self._patterns[W is None] = _Pattern(A, W)
        self._pattern = known


class _Pattern:
    """The upper triangle of [W, A'; A, 0] with a full diagonal, and its symbolic factorisation."""

    def __init__(self, A: Matrix, W: Matrix) -> None:
        m, n = A.shape
        self._parts = _indices(A, W)
        rows, columns = A.indices, n + np.arange(m).repeat(np.diff(A.indptr))
        if W is not None:
            rows = np.concatenate((rows, W.indices))
            columns = np.concatenate((columns, np.arange(n).repeat(np.diff(W.indptr))))
        (self._sources,) = (rows < columns).nonzero()
        self._rows, self._columns = rows[self._sources], columns[self._sources]
        counts = np.bincount(self._columns, minlength=n + m) + 1
        indptr = np.concatenate(((0,), counts.cumsum()))
        # Each column ends with its diagonal entry.
        self._diagonal, self._places = indptr[1:] - 1, np.empty(self._rows.size, int)
        order = self._columns.argsort(kind="stable")
        self._places[order] = np.arange(order.size) + self._columns[order]
        indices = np.empty(indptr[-1], int)
        indices[self._diagonal], indices[self._places] = np.arange(n + m), self._rows
        # The analysis comes with a factorisation, which must meet no zero pivot.
        self._K = sp.csc_matrix((np.zeros(indices.size), indices, indptr), shape=(n + m, n + m))
        self._K.data[self._diagonal] = 1.0
        self._ldl = qdldl.Solver(self._K, upper=True)

    def fits(self, A: Matrix, W: Matrix) -> bool:
        return all(map(np.array_equal, _indices(A, W), self._parts))

    def factor(self, entries: Array, diagonal: Array, kept: Mask) -> Any:
        """`entries` are A's and then W's. Only the diagonal is left of what is not `kept`."""
        data = self._K.data
        data[self._places] = entries[self._sources] * (kept[self._rows] & kept[self._columns])
        data[self._diagonal] = diagonal
        with suppress(RuntimeError):  # A zero pivot spoils the answer, which the check then shows.
            self._ldl.update(self._K, upper=True)
        return self._ldl


def _indices(A: Matrix, W: Matrix) -> tuple[Array, ...]:
    return (A.indptr, A.indices) if W is None else (A.indptr, A.indices, W.indptr, W.indices)
