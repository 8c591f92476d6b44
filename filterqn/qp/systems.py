"""The linear system of a QP on one working set, factored in one of three ways.

Each solves Bd - A'y = forces for the free variables, with Ad + elastic_weights y = gaps for the
active constraints. All are slightly regularised, so that dependent constraints and flat directions
do not break them; the caller's iterative refinement takes the regularisation out again.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from filterqn.arrays import Array, Mask
from filterqn.linalg.kkt import SparseKKT
from filterqn.qp.subproblem import Subproblem

DENSE_SHIFT = 1e-13  # as small as pivoted LU allows
SPARSE_SHIFT = 1e-11  # LDL' without pivoting loses eps / shift of its accuracy
FLAT = 1e-8  # of the largest curvature: less is none, and the Woodbury formula divides by it
FAINT = 1e-12  # likewise, for curvature that a model has stated
# For ill-conditioned constraints. With B this small beside them, pivoted LU factors them first, and
# its error goes with their condition number and not with the square (Bjorck's scaling).
CAREFUL_SCALE, CAREFUL_SHIFT = 1e-5, 1e-16


class System(Protocol):
    compliance: float  # the elastic weight that the regularisation gives every constraint

    def solve(self, forces: Array, gaps: Array) -> tuple[Array, Array]:
        """d and y, with zeros outside the working set's free variables and active constraints."""


class DenseSystem:
    """Cholesky's factorisation if only bounds are active, else LU."""

    def __init__(self, qp: Subproblem, active: Mask, curvature: float, careful: bool) -> None:
        self._rows, self._free = active[: qp.m].nonzero()[0], (~active[qp.m :]).nonzero()[0]
        rows, free, f = self._rows, self._free, self._free.size
        self._scale = scale = curvature / CAREFUL_SCALE if careful else curvature
        self.compliance = (CAREFUL_SHIFT if careful else DENSE_SHIFT) / scale
        B = qp.dense_B if f == qp.n else qp.dense_B.take(free, 0).take(free, 1)
        K = np.zeros((f + rows.size,) * 2)
        np.divide(B, scale, out=K[:f, :f])
        diagonal = K.ravel()[:: len(K) + 1]
        diagonal[:f] += DENSE_SHIFT * curvature / scale
        self._factors: tuple[Array, ...] = ()
        if rows.size:
            K[f:, :f] = normals = qp.normals(rows).take(free, 1)
            K[:f, f:] = normals.T
            diagonal[f:] = -scale * np.maximum(qp.elasticity[rows], self.compliance)
        elif not f:
            return
        elif not (cholesky := lapack.dpotrf(K.T, lower=True, clean=False))[1]:
            self._factors = cholesky[:1]
            return
        self._factors = lapack.dgetrf(K.T, overwrite_a=True)[:2]

    def solve(self, forces: Array, gaps: Array) -> tuple[Array, Array]:
        d, y, f = np.zeros(forces.size), np.zeros(gaps.size), self._free.size
        right = forces[self._free] / self._scale
        if len(self._factors) == 1:
            d[self._free] = lapack.dpotrs(*self._factors, right, lower=True)[0]
        elif self._factors:
            solution = lapack.dgetrs(*self._factors, np.concatenate((right, gaps[self._rows])))[0]
            d[self._free], y[self._rows] = solution[:f], solution[f:] * -self._scale
        return d, y


class Split(NamedTuple):
    """B / scale = diag(diagonal) + W / scale + V' diag(signs) V, but for W's own diagonal."""

    scale: float
    diagonal: Array
    V: Array
    signs: Array

    @classmethod
    def of(cls, qp: Subproblem, curvature: float) -> Split:
        U, Q, sigma, scales, W = qp.factors
        if W is None:
            scale = max(sigma, FAINT * curvature) if sigma else FLAT * curvature
            diagonal = np.full(qp.n, scales**2)
        else:
            scale = qp.largest_curvature or curvature
            diagonal = FLAT + (sigma * scales**2 + W.diagonal()) / scale
        r, k = U.shape[1], Q.shape[1] if sigma else 0
        V, signs = np.empty((r + k, qp.n)), np.ones(r + k)
        np.multiply(U.T, scale**-0.5, out=V[:r])
        np.multiply(Q.T[:k], (sigma / scale) ** 0.5 * scales, out=V[r:])
        signs[r:] = -1.0
        return cls(scale, diagonal, V, signs)


class RangeSpaceSystem:
    """For a diagonal plus low rank, and few active constraints: Woodbury's formula takes in both.

    `last` is a system of the same QP. Only the variables that it held otherwise are then paid for.
    """

    def __init__(
        self, qp: Subproblem, active: Mask, split: Split, last: RangeSpaceSystem | None
    ) -> None:
        self._rows, self._free = active[: qp.m].nonzero()[0], ~active[qp.m :]
        self._scale, self.compliance = split.scale, SPARSE_SHIFT / split.scale
        self._inverse = self._free / split.diagonal
        self._V, corner = split.V, split.signs
        if self._rows.size:
            self._V = np.concatenate((split.V, qp.normals(self._rows)))
            weights = np.maximum(split.scale * qp.elasticity[self._rows], SPARSE_SHIFT)
            corner = np.concatenate((corner, weights))
        if not corner.size:
            return
        self._gram: Array
        if last is not None and last._is_near(self):
            self._gram = last._gram + self._gram_of(self._free & ~last._free, split.diagonal)
            self._gram -= self._gram_of(last._free & ~self._free, split.diagonal)
        else:
            self._gram = self._gram_of(self._free, split.diagonal)
        capacitance = self._gram.copy()
        capacitance.ravel()[:: corner.size + 1] += corner
        self._lu = lapack.dgetrf(capacitance.T, overwrite_a=True)[:2]

    def solve(self, forces: Array, gaps: Array) -> tuple[Array, Array]:
        d, y = forces * self._inverse / self._scale, np.zeros(gaps.size)
        if len(self._V):
            right, k = self._V.dot(d), len(self._V) - self._rows.size
            right[k:] -= gaps[self._rows]
            weights = lapack.dgetrs(*self._lu, right)[0]
            d -= weights.dot(self._V) * self._inverse
            y[self._rows] = weights[k:] * -self._scale
        return d, y

    def _is_near(self, other: RangeSpaceSystem) -> bool:
        near = np.count_nonzero(self._free != other._free) < np.count_nonzero(other._free)
        return bool(near) and np.array_equal(self._rows, other._rows)

    def _gram_of(self, variables: Mask, diagonal: Array) -> Array:
        (chosen,) = variables.nonzero()
        if not chosen.size:
            return np.zeros((len(self._V),) * 2)
        if 2 * chosen.size > variables.size:  # A pass over all is quicker than picking these.
            V = self._V * (variables / np.sqrt(diagonal))
        else:
            V = self._V.take(chosen, 1) / np.sqrt(diagonal[chosen])
        return V.dot(V.T)


class SparseSystem:
    """A sparse factorisation without B's low-rank part, which Woodbury's formula brings in."""

    def __init__(
        self, qp: Subproblem, active: Mask, split: Split, matrix: SparseKKT, careful: bool
    ) -> None:
        m, n, W = qp.m, qp.n, qp.factors.W
        self._kept = kept = np.concatenate((~active[m:], active[:m]))
        shrink = CAREFUL_SCALE if careful else 1.0
        self._scale = scale = split.scale / shrink
        self._V, self._signs, self.matrix = split.V, split.signs, matrix
        entries = qp.sparse_A.data
        if W is not None:
            entries = np.concatenate((entries, qp.sparse_W.data / scale))
        shift = CAREFUL_SHIFT if careful else SPARSE_SHIFT if W is None else FLAT
        self.compliance = shift / scale
        diagonal = np.concatenate(
            (split.diagonal * shrink, -np.maximum(scale * qp.elasticity, shift))
        )
        factor = matrix.pivoted_lu if careful else matrix.ldl
        self._solve = factor(entries, diagonal, kept)
        self._version = matrix.version
        if len(self._V):
            self._images = np.zeros((len(self._V), n + m))
            np.multiply(self._V, kept[:n] * shrink, out=self._images[:, :n])
            for image in self._images:
                image[:] = self._solve(image)
            self._capacitance = self._V @ self._images[:, :n].T + np.diag(self._signs)
            self._lu = lapack.dgetrf(self._capacitance)[:2]

    @property
    def is_stale(self) -> bool:
        """Whether some other system has taken over the matrix."""
        return self._version != self.matrix.version

    def solve(self, forces: Array, gaps: Array) -> tuple[Array, Array]:
        n = forces.size
        solution = self._solve(np.concatenate((forces / self._scale, gaps)) * self._kept)
        if len(self._V):
            solution -= lapack.dgetrs(*self._lu, self._V.dot(solution[:n]))[0].dot(self._images)
        return solution[:n], solution[n:] * -self._scale

    def negative_eigenvalues(self) -> float:
        """Of the whole matrix, by Sylvester's law and Haynsworth's. NaN after a zero pivot."""
        count = self.matrix.negative_eigenvalues()
        if len(self._V):
            if not np.isfinite(self._capacitance).all():
                return np.nan
            count += int(np.count_nonzero(np.linalg.eigvalsh(self._capacitance) > 0))
            count -= int(np.count_nonzero(self._signs > 0))
        return count
