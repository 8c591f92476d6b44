"""A convex copy of a symmetric matrix, changed least where the step is free to move."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from filterqn.arrays import Array
from filterqn.hessian.protocol import Hessian

INDEPENDENT = 1e-10  # the least singular value of unit normals that counts towards their rank
MOST_ADDED = 100.0  # keeping a cross term may add this multiple of B's largest entry, at most


def convexified(B: Array, normals: Callable[[], Array]) -> Hessian:
    """B itself if it is positive definite; else a semi-definite matrix that gives nearly its step.

    With Z and Y orthonormal bases of the null space and the span of the active `normals()`, the
    step depends on Z'BZ and Z'BY alone. So Z'BZ loses only its negative eigenvalues, which is the
    least change possible, and Y'BY is raised until the whole is convex.
    """
    L, failed = lapack.dpotrf(B, lower=True)
    if not failed:
        return Hessian.of(L)
    Y, Z = _range_and_null_space(normals())
    curvatures, directions = _positive_part(Z.T @ B @ Z)
    Z, roots = Z @ directions, np.sqrt(curvatures)
    cross = Y.T @ B @ Z / roots
    # Beside a nearly flat direction, the whole cross term would need a huge Y'BY, which would
    # spoil the multipliers and hold the step to constraints that it should leave.
    longest = np.sqrt(MOST_ADDED * np.abs(B).max())
    cross *= longest / np.maximum(np.linalg.norm(cross, axis=0), longest)
    remainders, directions = _positive_part(Y.T @ B @ Y - cross @ cross.T)
    return Hessian.of(np.hstack((Z * roots + Y @ cross, Y @ directions * np.sqrt(remainders))))


def _range_and_null_space(normals: Array) -> tuple[Array, Array]:
    lengths = np.linalg.norm(normals, axis=1)
    unit = normals[lengths > 0] / lengths[lengths > 0, None]
    _, singular, basis = np.linalg.svd(unit, full_matrices=len(unit) < unit.shape[1])
    rank = np.count_nonzero(singular > INDEPENDENT)
    return basis[:rank].T, basis[rank:].T


def _positive_part(matrix: Array) -> tuple[Array, Array]:
    """The positive eigenvalues and their vectors."""
    values, vectors = np.linalg.eigh(matrix)
    return values[values > 0], vectors[:, values > 0]
