"""Newton's equations for the barrier problem, and their factors."""

from __future__ import annotations

from math import inf

import numpy as np
import scipy.sparse as sp

from filterqn.arrays import Array, Mask, Matrix, combine_rows, largest_in_rows, norm_2
from filterqn.linalg.kkt import Workspace

# A share of each row's own size is added to the diagonal, so that LDL' needs no pivoting. It grows
# where rounding still spoils the factors, and shrinks where it spoils the solves.
STATIC, SAFER, SHARPER = 1e-10, 1e-7, 1e-3
FIRST_SHIFT, LEAST_SHIFT, MOST_SHIFT = 1e-4, 1e-12, 1e12  # of W, to correct the inertia
# Wächter and Biegler's factors: the shift grows until the inertia is right, faster if none has
# been needed before, and the next step starts from a smaller one.
GROWTH, FIRST_GROWTH, DECAY = 8.0, 100.0, 1 / 3
REFINEMENTS, ACCURATE = 6, 1e-9  # iterative refinement ends at this count or relative residual
ROUGH = 1e-5  # a solve with a larger error is repeated with less regularisation
SAMPLE = 200  # columns of W, whose median stands for all


class NewtonSystem:
    """[W + D + shift I, J'; J, -E], with the least shift for which the step goes downhill."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self._static = workspace, STATIC
        self.shift = self._last_shift = 0.0

    def pose(self, J: Matrix, W: Matrix, scales: Array) -> None:
        """Shifts and regularisation are relative to the variables' `scales`."""
        self.J = sp.csr_array(J) if isinstance(J, np.ndarray) else J
        self._W = sp.csr_array(W) if isinstance(W, np.ndarray) else W
        self._own = np.append(self._W.diagonal(), np.zeros(J.shape[0]))
        self._entries = np.concatenate((self.J.data, self._W.data))
        self._kkt = self._workspace.matrix(self.J, self._W)
        curvatures = largest_in_rows(self._W, scales) * scales
        curvatures = np.sort(curvatures[curvatures > 0][:: 1 + scales.size // SAMPLE])
        typical = min(max(curvatures[curvatures.size // 2], 1e-4), 1e8) if curvatures.size else 1.0
        rows, self._units = largest_in_rows(self.J, scales), 1 / (scales * scales)
        self._sizes = np.append(typical * self._units, np.where(rows, rows * rows, 1) / -typical)

    def factor(self, D: Array, E: Array, kept: Mask) -> bool:
        """`kept` lists the variables that move, and then the rows that count. False if it fails."""
        shift, self._kept, self._may_sharpen = 0.0, kept, True
        self._static = max(STATIC, self._static / 2)
        while shift < MOST_SHIFT:
            self._diagonal = np.concatenate((D + shift * self._units, -E))
            self._solve = self._kkt.ldl(self._entries, self._regularised(self._static), kept)
            negative = self._kkt.negative_eigenvalues()
            if negative == E.size:
                self.shift, self._last_shift = shift, shift or self._last_shift
                self._roots = np.sqrt(abs(self._sizes + self._diagonal))
                return True
            if not negative > E.size and self._static < SAFER:  # Only rounding can cause that.
                self._static *= 30
            elif shift:
                shift *= GROWTH if self._last_shift else FIRST_GROWTH
            else:
                shift = (
                    max(DECAY * self._last_shift, LEAST_SHIFT) if self._last_shift else FIRST_SHIFT
                )
        return False

    def solve(self, right: Array) -> Array:
        found, error = self._refined(right)
        if error > ROUGH and self._may_sharpen:
            self._may_sharpen = False
            self._solve = self._kkt.ldl(
                self._entries, self._regularised(SHARPER * self._static), self._kept
            )
            better, better_error = self._refined(right)
            if better_error < error:
                return better
            self._solve = self._kkt.ldl(self._entries, self._regularised(self._static), self._kept)
        return found

    def _regularised(self, share: float) -> Array:
        return self._own + self._diagonal + share * self._sizes

    def _refined(self, right: Array) -> tuple[Array, float]:
        """By the generalised conjugate residual method. Also the relative error that is left."""
        n, weights = self._units.size, self._kept / self._roots
        found, residual = np.zeros(right.size), right * weights
        earlier: list[tuple[Array, Array]] = []
        error = first = norm_2(residual)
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
            gain = residual.dot(product) / size**2
            found, residual = found + gain * step, residual - gain * product
            error, last = norm_2(residual), error
            if not ACCURATE * first < error < last / 2:
                break
        return found, error / first if first else 0.0
