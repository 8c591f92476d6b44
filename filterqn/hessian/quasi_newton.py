"""A secant update as a model of the Hessian: which pairs (d, y) it learns from."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from filterqn.arrays import Array, clamp, dot, norm_1, scale
from filterqn.hessian.protocol import Hessian, Iterate, SecantUpdate

SHORT = 1e-4  # over a shorter step, rounding and noise can hide the curvature in the values
CUBIC_RANGE = (0.2, 5.0)  # how far the values of f may correct the measured curvature
MOST_DIRECTIONS = 100  # of B that are carried over from an earlier solve


class QuasiNewton:
    """`movable` is 0 for a fixed variable. `resolution` is the least change in f that counts."""

    def __init__(
        self, secant: SecantUpdate, movable: Array, resolution: Callable[[Any], float]
    ) -> None:
        self.secant, self._movable, self._resolution = secant, movable, resolution
        self._has_fixed = norm_1(movable) < movable.size

    def update(self, old: Iterate, new: Iterate, multipliers: Array, length: float) -> None:
        d = new.x - old.x
        y = new.lagrangian_gradient(multipliers) - old.lagrangian_gradient(multipliers)
        if self._has_fixed:
            y *= self._movable
        dy = dot(d, y)
        if length > SHORT and dy > self._resolution(old):
            # d'y is the mean curvature over the step. The cubic through both values and slopes
            # gives that at its end, and is the same on a quadratic.
            y = scale(y, clamp(4 - 6 * old.rise_to(new, multipliers) / dy, *CUBIC_RANGE))
        self.secant.update(d, y)

    def at(self, point: Iterate, normals: Callable[[], Array]) -> Hessian:
        return self.secant.factors(normals)

    def recall(self, B: Hessian) -> None:
        """By updates along conjugate directions, which keep one another's secant conditions.

        So any model can take over from any other.
        """
        if not B.U.size:
            return
        if B.sigma and 0 < B.Q.shape[1] < len(B.Q) <= MOST_DIRECTIONS:
            # The completion comes too. A new one would be guessed from a few short steps.
            rest = np.linalg.qr(B.Q, "complete")[0][:, B.Q.shape[1] :]
            columns = B.sigma**0.5 * (rest.T * B.scales).T
            B = B._replace(U=np.hstack((B.U, columns)), Q=np.hstack((B.Q, rest)))
        known = (B.Q.T / B.scales).T if B.Q.size else np.linalg.pinv(B.U).T
        known = known[:, :MOST_DIRECTIONS]
        # With U'known = orthogonal times triangle, dividing by the triangle makes them conjugate.
        orthogonal, triangle = np.linalg.qr(B.U.T @ known)
        pivots = abs(triangle.diagonal())
        rank = int(np.logical_and.accumulate(pivots > 1e-12 * pivots.max()).sum())
        steps = solve_triangular(
            triangle[:rank, :rank], known[:, :rank].T, trans="T", check_finite=False
        )
        changes = (B.U @ orthogonal[:, :rank]).T
        for d, y in zip(steps[::-1], changes[::-1], strict=True):  # The newest comes last.
            self.secant.update(d.copy(), y.copy())
