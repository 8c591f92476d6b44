"""Dense linear least squares under equalities, without squaring the matrix's condition."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from filterqn.arrays import Array, Mask

DEPENDENT = 1e-12  # a singular value of unit normals that is this small shows dependence


class Triangle:
    """J = QR, so that |Jd + r| differs from |Rd + project(r)| by a constant."""

    def __init__(self, J: Array) -> None:
        self._factors, self._tau, *_ = lapack.dgeqrf(J, lwork=64 * J.shape[1])
        self.R: Array = np.triu(self._factors[: self._tau.size])

    def project(self, r: Array) -> Array:
        k = self._tau.size
        reflected = lapack.dormqr("L", "T", self._factors[:, :k], self._tau, r[:, None], 1)[0]
        return reflected[:k, 0].copy()  # type: ignore[no-any-return]


class Face:
    """|Rd + q| over the steps that meet `normals @ d = b` and move only the free variables.

    The SVD is taken in the variables d / units. Singular values up to `least` count as 0.
    """

    def __init__(self, R: Array, normals: Array, free: Mask, units: Array, least: float = 0.0):
        self._R, self._normals = R, normals
        basis, self._inverse = np.diag(units)[:, free], np.zeros((units.size, len(normals)))
        if len(normals) and basis.size:
            A = normals @ basis
            lengths = np.linalg.norm(A, axis=1)
            lengths += lengths == 0
            u, s, vt = np.linalg.svd(A / lengths[:, None])
            rank = int(np.count_nonzero(s > DEPENDENT))
            self._inverse = (basis @ vt[:rank].T / s[:rank]) @ (u[:, :rank].T / lengths)
            basis = basis @ vt[rank:].T
        u, s, vt = np.linalg.svd(R @ basis, full_matrices=len(R) < basis.shape[1])
        self.rank = rank = int(np.count_nonzero(s > least))
        directions = basis @ vt.T
        self._u, self._s, self._v = u[:, :rank], s[:rank], directions[:, :rank]
        self.flat: Array = directions[:, rank:]  # the directions, as columns, that R does not see

    def solve(self, q: Array, b: Array, fixed: Array, damping: float = 0.0) -> Array:
        """The best step, with damping |d / units|^2 added. `fixed` is 0 for the free variables."""
        d = fixed + self._inverse @ (b - self._normals @ fixed) if b.size else fixed
        s = self._s
        return d - self._v @ ((self._R @ d + q) @ self._u * s / (s * s + damping))

    def multipliers(self, gradient: Array) -> Array:
        """Of the normals, where the objective has this gradient."""
        return gradient @ self._inverse

    def covariance_root(self) -> Array:
        """L, with LL' = Z (Z'R'RZ)^-1 Z' for a basis Z of the face without its flat directions."""
        return self._v / self._s
