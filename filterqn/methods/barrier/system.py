"""Newton's equations for the barrier problem, and their factors."""

from __future__ import annotations

from math import inf

import numpy as np
import scipy.sparse as sp

from filterqn.arrays import Array, Mask, Matrix, combine_rows, largest_in_rows, norm_2
from filterqn.linalg.kkt import Solve, SparseKKT

# Regularisation, in the place of pivoting. Too little spoils the factors, and too much the solves.
PRIMAL, LEAST_DUAL, FIRST_DUAL, MOST_DUAL = 1e-11, 1e-13, 1e-10, 2e-7
FIRST_SHIFT, LEAST_SHIFT, MOST_SHIFT = 1e-4, 1e-12, 1e12  # of W, to correct the inertia
GROWTH, FIRST_GROWTH, DECAY = 8.0, 100.0, 1 / 3
REFINEMENTS, ACCURATE, ROUGH = 8, 1e-9, 1e-5
SAMPLE = 200  # columns of W, whose median stands for all


class NewtonSystem:
    """[W + D + shift I, J'; J, -E], with the least shift for which the step goes downhill."""

    def __init__(self) -> None:
        self._kkt, self._last_shift, self.shift = SparseKKT(), 0.0, 0.0
        self._solve: Solve | None = None
        self._dual = FIRST_DUAL

    def pose(self, J: Matrix, W: Matrix, scales: Array) -> None:
        """Shifts and regularisation are relative to the variables' `scales`."""
        self.J = sp.csr_array(J) if isinstance(J, np.ndarray) else J
        self._W = sp.csr_array(W) if isinstance(W, np.ndarray) else W
        self._own = self._W.diagonal()
        self._entries = np.concatenate((self.J.data, self._W.data))
        self._kkt.fit(self.J, self._W)
        # No pivot is 0, if the diagonal gets a tiny share of each row's and column's own size.
        curvatures = largest_in_rows(self._W, scales) * scales
        curvatures = curvatures[curvatures > 0][:: 1 + scales.size // SAMPLE]
        typical = min(max(float(np.median(curvatures)), 1e-4), 1e8) if curvatures.size else 1.0
        rows, self._units = largest_in_rows(self.J, scales), 1 / (scales * scales)
        sizes = np.concatenate(
            (typical * self._units, np.where(rows > 0, rows * rows, 1) / typical)
        )
        self._sizes, self._roots = sizes, np.sqrt(sizes)

    def factor(self, D: Array, E: Array, kept: Mask) -> bool:
        """`kept` lists the variables that move, and then the rows that count. False if it fails."""
        shift, self._kept = 0.0, kept
        while shift < MOST_SHIFT:
            diagonal = np.concatenate((self._own + D + shift * self._units, -E))
            diagonal += self._sizes * np.repeat((PRIMAL, -self._dual), (D.size, E.size))
            self._solve = self._kkt.ldl(self._entries, diagonal, kept)
            negative = self._kkt.negative_eigenvalues()
            if not negative >= E.size and self._dual < MOST_DUAL:  # Only rounding can cause this.
                self._dual *= 10
                continue
            if negative == E.size:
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
        n, weights = self._own.size, self._kept / self._roots
        found, residual = np.zeros(right.size), right * weights
        enough, earlier = ACCURATE * norm_2(residual), []
        # The generalised conjugate residual method, with the factors as its preconditioner.
        for _ in range(REFINEMENTS):
            step = self._solve(residual * self._roots)
            d, w = step[:n], step[n:]
            product = np.concatenate((self._W @ d + combine_rows(w, self.J), self.J @ d))
            product = (product + self._diagonal * step) * weights
            for other, image in earlier:
                overlap = image.dot(product)
                step, product = step - overlap * other, product - overlap * image
            if not 0 < (size := norm_2(product)) < inf:
                break
            earlier.append((step / size, product / size))
            gain, last = residual.dot(product) / size**2, norm_2(residual)
            found, residual = found + gain * step, residual - gain * product
            if not enough < norm_2(residual) < 0.9 * last:
                break
        if norm_2(residual) > ROUGH / ACCURATE * enough:
            self._dual = max(self._dual / 10, LEAST_DUAL)
        return found
