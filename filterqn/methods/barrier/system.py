"""Newton's equations for the barrier problem, and their factors."""

from __future__ import annotations

from math import inf

import numpy as np
import scipy.sparse as sp

from filterqn.arrays import Array, Mask, Matrix, combine_rows, norm_2, squared, times
from filterqn.linalg.kkt import Workspace

# A share of each row's own size is added to the diagonal, so that LDL' needs no pivoting. It grows
# where rounding still spoils the factors. A solve that stays rough tries more of it, and then less.
STATIC, MOST_STATIC, RETRIES = 1e-10, 1e-7, (1e2, 1e-3)
PIVOTED = 1e-15  # the share that is added for LU, where it only guards against dependent rows
STIFFNESS = (1.0, 1e8)  # the least and most force per length of a step that `pose` allows for
FIRST_SHIFT, LEAST_SHIFT, MOST_SHIFT = 1e-4, 1e-12, 1e12  # of W, to correct the inertia
# Wächter and Biegler's factors: the shift grows until the inertia is right, faster if none has
# been needed before, and the next step starts from a smaller one.
GROWTH, FIRST_GROWTH, DECAY = 8.0, 100.0, 1 / 3
REFINEMENTS, ACCURATE = 6, 1e-9  # iterative refinement ends at this count or relative residual
SMALL = 2000  # unknowns up to which LU costs about as much as the Python of an iteration
ROUGH = 1e-5  # the residual that a large system may keep


class NewtonSystem:
    """[W + D + shift I, J'; J, -E], with the least shift for which the step goes downhill."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self._static, self._stiffness = workspace, STATIC, 1.0
        self.shift = self._last_shift = 0.0

    def pose(self, J: Matrix, W: Matrix, scales: Array) -> None:
        """Shifts and regularisation are relative to the variables' `scales`.

        Stability only asks that the product of the two blocks' regularisations be large enough.
        They do equal harm when balanced by the last step's stiffness: its force over its length.
        """
        self._J = J = sp.csr_array(J) if isinstance(J, np.ndarray) else J
        self._W = W = sp.csr_array(W) if isinstance(W, np.ndarray) else W
        self._own = np.concatenate((W.diagonal(), np.zeros(J.shape[0])))
        self._entries = np.concatenate((J.data, W.data))
        self._kkt = self._workspace.matrix(J, W)
        squares, stiffness = scales * scales, self._stiffness
        self._rows, self._units = rows, units = times(squared(J), squares), 1 / squares
        self._sizes = np.concatenate((stiffness * units, (rows + (rows == 0)) / -stiffness))

    def factor(self, D: Array, E: Array, kept: Mask) -> bool:
        """`kept` lists the variables that move, and then the rows that count. False if it fails."""
        shift, self._kept, self._may_refactor = 0.0, kept, True
        self._static = max(STATIC, self._static / 2)
        while shift < MOST_SHIFT:
            self._diagonal = np.concatenate((D + shift * self._units if shift else D, -E))
            self._solve = self._kkt.ldl(self._entries, self._regularised(self._static), kept)
            negative = self._kkt.negative_eigenvalues()
            if negative == E.size:
                self.shift, self._last_shift = shift, shift or self._last_shift
                self._roots = np.sqrt(abs(self._sizes + self._diagonal))
                return True
            if not negative > E.size and self._static < MOST_STATIC:  # Only rounding causes that.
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
        n, squares = self._units.size, found * found
        if (length := float(squares[:n].dot(self._units))) > 0:
            stiffness = (float(squares[n:].dot(self._rows)) / length) ** 0.5
            self._stiffness = min(STIFFNESS[1], max(STIFFNESS[0], stiffness))
        if self._may_refactor and error > (ACCURATE if right.size <= SMALL else ROUGH):
            self._may_refactor = False
            return self._by_better_factors(right, found, error)
        return found

    def _by_better_factors(self, right: Array, found: Array, error: float) -> Array:
        """A small system is pivoted, and a large one regularised anew. The best factors stay."""
        kkt, static = self._kkt, self._static
        best, ways = (kkt.ldl, static), [(kkt.ldl, factor * static) for factor in RETRIES]
        for way in [(kkt.pivoted_lu, PIVOTED)] if right.size <= SMALL else ways:
            self._solve = way[0](self._entries, self._regularised(way[1]), self._kept)
            other, other_error = self._refined(right)
            if other_error < error:
                best, found, error = way, other, other_error
            if error <= ROUGH:
                break
        if best is not way:
            self._solve = best[0](self._entries, self._regularised(best[1]), self._kept)
        self._static = max(static, min(best[1], MOST_STATIC))
        return found

    def _regularised(self, share: float) -> Array:
        return self._own + self._diagonal + share * self._sizes

    def _refined(self, right: Array) -> tuple[Array, float]:
        """By the generalised conjugate residual method. Also the relative error that is left."""
        n, weights = self._units.size, self._kept / self._roots
        found, residual = np.zeros(right.size), right * weights
        earlier: list[tuple[Array, Array, float]] = []
        error = first = norm_2(residual)
        for _ in range(REFINEMENTS):
            step = self._solve(residual * self._roots)
            d, product = step[:n], self._diagonal * step
            product[:n] += times(self._W, d) + combine_rows(step[n:], self._J)
            product[n:] += times(self._J, d)
            product *= weights
            for other, image, size in earlier:
                overlap = image.dot(product) / size
                step, product = step - overlap * other, product - overlap * image
            if not 0 < (size := product.dot(product)) < inf:
                break
            earlier.append((step, product, size))
            gain = residual.dot(product) / size
            found, residual = found + gain * step, residual - gain * product
            error, last = norm_2(residual), error
            if not ACCURATE * first < error < last / 2:
                break
        return found, error / first if first else 0.0
