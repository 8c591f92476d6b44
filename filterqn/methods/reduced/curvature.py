"""The two quasi-Newton matrices: B for Z'WZ by BFGS, and S for Z'W by Broyden's method."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, qr, solve_triangular

from filterqn.arrays import Array, clamp
from filterqn.hessian.cholesky import LEAST_PIVOT, bfgs_factor
from filterqn.hessian.secant import damped
from filterqn.methods.reduced.basis import Basis

LEAST_FIRST, MOST_FIRST = 1e-3, 1e6  # how far the first step may rescale both matrices
LEAST_SHARE = 0.5  # how far one later step may scale B down


class Curvature:
    """Starts from W = I, which unlike B = I does not depend on the choice of basis."""

    def __init__(self, basis: Basis) -> None:
        self._start_from(basis.dense_Z, 1.0)
        self._guessed = True

    def forget(self, basis: Basis, sigma: float) -> None:
        """Start again from W = sigma I, if that is a usable guess."""
        if 0 < sigma < np.inf:
            self._start_from(basis.dense_Z, sigma)

    def _start_from(self, Z: Array, sigma: float) -> None:
        self.R: Array = sigma**0.5 * np.linalg.cholesky(Z.T @ Z).T  # B = R'R
        self.S: Array = np.asfortranarray(sigma * Z.T)
        self.sigma, self._first_size = sigma, float(np.linalg.norm(self.S))

    def cross_term(self, range_step: Array, growth: float) -> Array:
        """S Y pY (3.12), cut back as in (3.13) and (3.14) if S has grown by more than `growth`."""
        w = self.S @ range_step
        size, limit = np.linalg.norm(w), growth * self._first_size * np.linalg.norm(range_step)
        return w * (limit / size) if size > limit else w

    def null_step(self, reduced_gradient: Array, w: Array, allowance: float) -> Array:
        """pZ (3.43), with as much of the cross term as costs the merit function `allowance`."""
        if not w.size:
            return w
        both = np.array([reduced_gradient, w]).T
        g, w = solve_triangular(self.R, both, "T", check_finite=False).T
        return -solve_triangular(self.R, g + damping(g, w, allowance) * w, check_finite=False)

    def calibrate(self, d: Array, y: Array) -> None:
        """Replace the guess W = I by the first positive curvature that a whole step shows."""
        if self._guessed and d @ y > 0:
            self.sigma = sigma = clamp(float(d @ y / (d @ d)), LEAST_FIRST, MOST_FIRST)
            self.R, self.S = self.R * sigma**0.5, self.S * sigma
            self._first_size *= sigma
            self._guessed = False

    def update_S(self, d: Array, change: Array) -> None:
        """Broyden's update (3.9), after which S d = change.

        It corrects S along d alone, so an S that is too large everywhere, as after a steep start,
        would spoil every later y. It is scaled down first; the factor tends to 1 at a solution.
        """
        predicted = self.S @ d
        expected, found = np.linalg.norm(predicted), np.linalg.norm(change)
        if found < expected:
            self.S *= found / expected
            predicted *= found / expected
        self.S = blas.dger(1 / (d @ d), change - predicted, d, a=self.S, overwrite_a=True)

    def update_B(self, s: Array, y: Array, tangential: bool, far: bool) -> None:
        """BFGS (1.24). It is skipped if s'y <= 0, which errors in the cross term can cause.

        Along a `tangential` step they cannot, and skipping would keep the steps short for ever,
        so Powell's damping applies. While `far` from a solution B is scaled down, like S.
        """
        Bs = self.R @ s @ self.R
        if s @ y <= 0 and tangential:
            y = damped(s, y, Bs)
        elif far and 0 < s @ y < s @ Bs:
            self.R = self.R * max(float(s @ y / (s @ Bs)), LEAST_SHARE) ** 0.5
        if s @ y > 0:
            self.R = bfgs_factor(self.R, s, y)

    def change_basis(self, old: Basis, new: Basis) -> None:
        """Restate both matrices for another partition, by the T for which Z T is nearest new Z."""
        Z = old.dense_Z
        if Z.shape == new.dense_Z.shape and Z.size:
            T = np.linalg.solve(Z.T @ Z, Z.T @ new.dense_Z)
            R = qr(self.R @ T, mode="r", check_finite=False)[0]
            if np.abs(R.diagonal()).min() > LEAST_PIVOT * np.abs(R).max():
                self.R, self.S = R, np.asfortranarray(T.T @ self.S)
                return
        self._start_from(new.dense_Z, self.sigma)


def damping(g: Array, w: Array, allowance: float) -> float:
    """zeta (3.39): the largest in [0, 1] for which (3.38) holds, `allowance` being rho |c|.

    g and w are in the variables in which B = I. There cos(theta) is 1, and the test does not
    depend on the scale of Z.
    """
    linear, quadratic = 2 * abs(g @ w) + g @ w, w @ w
    if linear + quadratic <= allowance:
        return 1.0
    if not allowance > 0:
        return 0.0
    return float(2 * allowance / (linear + np.sqrt(linear**2 + 4 * quadratic * allowance)))
