"""BFGS kept as a Cholesky factor: Goldfarb's product form, (18) in Sima's survey."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import qr_update

from filterqn.arrays import Array
from filterqn.hessian.protocol import Hessian
from filterqn.hessian.secant import damped

LEAST_PIVOT = 1e-14  # of R's largest entry: a pivot lost to rounding is raised to this


def bfgs_factor(R: Array, d: Array, y: Array) -> Array:
    """The triangular factor of the BFGS update of R'R, in O(n^2). Needs d'y > 0.

    The update is M'M for an M that differs from R by rank one, and plane rotations make M
    triangular again. Nothing is downdated, so there is no square root of a difference to fail.
    """
    w = R @ d
    w /= np.linalg.norm(w)
    z = y / np.sqrt(d @ y) - w @ R
    if not np.isfinite(z).all():
        return R
    updated: Array = qr_update(np.eye(d.size), R, w, z, check_finite=False)[1]
    least = LEAST_PIVOT * np.abs(updated).max()
    lost = (np.abs(updated.diagonal()) < least).nonzero()[0]
    updated[lost, lost] = least
    return updated


class CholeskyBFGS:
    """B = R'R under Powell's damped BFGS update, from B = I. B itself is never formed."""

    def __init__(self, n: int) -> None:
        self.R: Array = np.eye(n)

    def update(self, d: Array, y: Array) -> None:
        if d @ d > 0:
            self.R = bfgs_factor(self.R, d, damped(d, y, self.R @ d @ self.R))

    def factors(self, normals: Callable[[], Array] | None = None) -> Hessian:
        return Hessian.of(self.R.T)
