"""The linear system of a QP on one working set, factored: dense, or sparse plus low rank.

Both are slightly regularised, so that dependent rows and flat directions do not break them; the
caller's iterative refinement takes the regularisation out again.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import lapack

from filterqn.arrays import Array, Mask, Matrix
from filterqn.qp.subproblem import Limits, Subproblem

DENSE_SHIFT = 1e-13  # as small as pivoted LU allows
SPARSE_SHIFT = 1e-11  # LDL' without pivoting loses eps / shift of its accuracy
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


class SparseSystem:
    """LDL' of [I, A'; A, -shift], with B - sigma I brought in by the Woodbury formula.

    Inactive rows and fixed variables stay in the pattern as zeros, so that one ordering and one
    symbolic factorisation serve the whole solve.
    """

    def __init__(self) -> None:
        self._pattern: Matrix = None
        self._ldl: Any = None
        self._qp: Subproblem | None = None
        self._active: Mask = np.zeros(0, bool)

    def factor(self, qp: Subproblem, active: Mask, limits: Limits) -> None:
        if qp is self._qp and np.array_equal(active, self._active):
            return
        if qp is not self._qp:
            self._prepare(qp, limits)
        self._active = active
        self._rows, self._free = active[: qp.m], ~active[qp.m :]
        data = self._K.data
        data[self._entries] = qp.A.data * (self._rows[self._row_of] & self._free[qp.A.indices])
        data[: qp.n] = self._diagonal
        elastic_weights = 0.0 if qp.elastic_weights is None else qp.elastic_weights * self._sigma
        data[self._K.indptr[qp.n + 1 :] - 1] = np.where(
            self._rows, -SPARSE_SHIFT - elastic_weights, -1.0
        )
        if self._ldl is None:
            self._ldl = qdldl.Solver(self._K, upper=True)
        else:
            self._ldl.update(self._K, upper=True)
        self._W = np.zeros((len(self._V), qp.n + qp.m))
        if len(self._V):
            np.multiply(self._V, self._free, out=self._W[:, : qp.n])
            if self._rows.any():
                for column in self._W:
                    column[:] = self._ldl.solve(column)
            capacitance = self._V @ self._W[:, : qp.n].T + np.diag(self._signs)
            self._capacitance = lapack.dgetrf(capacitance)[:2]

    def solve(self, forces: Array, gaps: Array) -> tuple[Array, Array]:
        """d and multipliers with Bd - A'multipliers = forces and Ad = gaps, on the working set."""
        n = forces.size
        right = np.concatenate((forces * self._free / self._sigma, gaps * self._rows))
        solution = self._ldl.solve(right)
        if len(self._V):
            solution -= lapack.dgetrs(*self._capacitance, self._V @ solution[:n])[0] @ self._W
        return solution[:n], solution[n:] * -self._sigma

    def least_squares(self, g: Array) -> Array:
        """The multipliers that fit g best on the working set that was factored last."""
        right = np.concatenate((g * self._free, np.zeros(self._rows.size)))
        return self._ldl.solve(right)[g.size :]

    def _prepare(self, qp: Subproblem, limits: Limits) -> None:
        """B / sigma = I + V' diag(signs) V, and the pattern if it has changed."""
        A, known, factors = qp.A, self._pattern, qp.factors
        self._qp = qp
        self._sigma = max(factors.sigma, LEAST_SIGMA * qp.gradient_size(limits) / limits.radius)
        U, Q = factors.U / self._sigma**0.5, factors.Q * (factors.sigma / self._sigma) ** 0.5
        self._V = np.concatenate((U.T, Q.T * factors.scales))
        self._diagonal = factors.scales**2
        self._signs = np.repeat([1.0, -1.0], [U.shape[1], Q.shape[1]])
        if known and np.array_equal(A.indptr, known[0]) and np.array_equal(A.indices, known[1]):
            return
        # The upper triangle by columns: the identity, then each row of A with its diagonal entry.
        m, n = A.shape
        self._pattern, self._ldl = (A.indptr, A.indices), None
        self._row_of = np.repeat(np.arange(m), np.diff(A.indptr))
        self._entries = n + np.arange(A.nnz) + self._row_of
        indptr = np.concatenate((np.arange(n), n + A.indptr + np.arange(m + 1)))
        indices = np.empty(indptr[-1], int)
        indices[indptr[1:] - 1] = np.arange(n + m)
        indices[self._entries] = A.indices
        self._K = sp.csc_matrix((np.ones(indices.size), indices, indptr), shape=(n + m, n + m))
