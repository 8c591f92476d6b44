"""Newton's equations for the barrier problem, and their factors."""

from __future__ import annotations

from math import inf

import numpy as np
import scipy.sparse as sp

from filterqn.arrays import Array, Mask, Matrix, largest_in_rows, norm_inf
from filterqn.linalg.kkt import Solve, SparseKKT

STATIC = 1e-9  # on the diagonal, so that no pivoting is needed; refinement removes its effect
FIRST_SHIFT, LEAST_SHIFT, MOST_SHIFT = 1e-4, 1e-12, 1e12  # of W, to correct the inertia
GROWTH, FIRST_GROWTH, DECAY = 8.0, 100.0, 1 / 3
REFINEMENTS, ACCURATE = 5, 1e-10


class NewtonSystem:
    """[W + D + shift I, J'; J, -E], with the least shift for which the step goes downhill."""

    def __init__(self) -> None:
        self._kkt, self._last_shift, self.shift = SparseKKT(), 0.0, 0.0
        self._solve: Solve | None = None

    def pose(self, J: Matrix, W: Matrix, scales: Array) -> None:
        """Shifts and regularisation are relative to the variables' `scales`."""
        self.J = sp.csr_array(J) if isinstance(J, np.ndarray) else J
        self._W = sp.csr_array(W) if isinstance(W, np.ndarray) else W
        self.J_transposed, self._own = self.J.T, self._W.diagonal()
        self._entries = np.concatenate((self.J.data, self._W.data))
        self._kkt.fit(self.J, self._W)
        rows = largest_in_rows(self.J, scales)
        self._units = scales**-2
        self._static = STATIC * np.concatenate((self._units, -np.where(rows > 0, rows * rows, 1.0)))

    def factor(self, D: Array, E: Array, kept: Mask) -> bool:
        """`kept` lists the variables that move, and then the rows that count. False if it fails."""
        shift, self._kept = 0.0, kept
        while shift < MOST_SHIFT:
            diagonal = np.concatenate((self._own + D + shift * self._units, -E)) + self._static
            self._solve = self._kkt.ldl(self._entries, diagonal, kept)
            if self._kkt.negative_eigenvalues() == E.size:
                self.shift, self._last_shift = shift, shift or self._last_shift
                self._diagonal = np.concatenate((D + shift * self._units, -E))
                return True
            if shift:
                shift *= GROWTH if self._last_shift else FIRST_GROWTH
            else:
                shift = (
                    max(DECAY * self._last_shift, LEAST_SHIFT) if self._last_shift else FIRST_SHIFT
                )
        return False

    def solve(self, right: Array) -> Array:
        assert self._solve is not None
        n, right = self._own.size, right * self._kept
        found, residual, error = np.zeros(right.size), right, inf
        enough = ACCURATE * norm_inf(right)
        for _ in range(REFINEMENTS):
            better = found + self._solve(residual)
            d, w = better[:n], better[n:]
            product = np.concatenate((self._W @ d + self.J_transposed @ w, self.J @ d))
            residual = (right - product - self._diagonal * better) * self._kept
            error, last = norm_inf(residual), error
            if error < last:
                found = better
            if not enough < error < last / 2:
                break
        return found
