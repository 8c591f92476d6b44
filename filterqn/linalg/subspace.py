"""KKT equations whose W is known only by its products, solved on a growing subspace.

The subspace lies in the null space of the constraints, and serves every right-hand side. It grows
by preconditioned residuals, as in conjugate gradients, so W itself as the model needs one product.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from filterqn.arrays import Array, Mask, Matrix, norm_2
from filterqn.linalg.kkt import SparseKKT

REGULARISATION = 1e-13  # lets the scaled KKT matrix be factored when its rows are dependent
ACCURATE = 1e-8  # of a right-hand side
MOST_DIRECTIONS = 600  # each costs a product with the Hessian, and two vectors of memory
EXPLORED = 30  # directions that are added to look for a flat one


class ReducedSolver:
    """For the `rows` of J and the `free` variables, which are measured in their `sizes`."""

    def __init__(
        self,
        product: Callable[[Array], Array],
        model: Matrix,
        J: Matrix,
        rows: Mask,
        free: Mask,
        sizes: Array,
    ) -> None:
        self._product, self._sizes, n = product, sizes, sizes.size
        units = sp.diags_array(sizes)
        A = sp.csr_array(J)[rows.nonzero()[0]] @ units
        lengths = np.sqrt((A * A) @ (1.0 * free))
        self._lengths = lengths + (lengths == 0)
        self._A = sp.csr_array(sp.diags_array(1 / self._lengths) @ A)
        M = (
            sp.eye_array(n, format="csr")
            if model is None
            else sp.csr_array(units @ sp.csr_array(model) @ units)
        )
        self._has_model, self._unit = model is not None, abs(M.data).max(initial=0.0) or 1.0
        self._M, kkt = M / self._unit, SparseKKT()
        kkt.fit(self._A, self._M)
        self._kept = np.append(free, np.ones(lengths.size, bool))
        diagonal = np.append(
            self._M.diagonal() + REGULARISATION, np.full(lengths.size, -REGULARISATION)
        )
        self._factors = kkt.pivoted_lu(np.append(self._A.data, self._M.data), diagonal, self._kept)
        self._V, self._WV = np.empty((0, n)), np.empty((0, n))
        self._freedom = min(int(free.sum()) - lengths.size, MOST_DIRECTIONS)
        self.has_converged = True

    def solve(self, force: Array, aims: Array, held: Array) -> tuple[Array, Array, Array]:
        """d, y and W d + force, which is J'y for the free variables.

        The rows have J d = aims, and the other variables d = held.
        """
        n, d = force.size, held / self._sizes
        d = d + self._precondition(np.zeros(n), aims / self._lengths - self._A @ d)[0]
        pull = self._scaled_product(d) + force * self._sizes
        first = 0.0
        while True:
            H = self._V @ self._WV.T
            weights = np.linalg.lstsq((H + H.T) / 2, -self._V @ pull, rcond=1e-14)[0]
            left = pull + weights @ self._WV
            direction, y = self._precondition(left, np.zeros(aims.size))
            first = first or norm_2(direction)
            if norm_2(direction) <= ACCURATE * first or not self._extend(direction):
                self.has_converged &= len(self._V) < MOST_DIRECTIONS
                return (d + weights @ self._V) * self._sizes, y / self._lengths, left / self._sizes

    def is_positive_definite(self, precision: float) -> bool:
        """On the null space, beyond this relative precision of W."""
        random = np.random.default_rng(0)
        for _ in range(3 if self._has_model and self._freedom > EXPLORED else EXPLORED):
            right = random.normal(size=self._sizes.size)
            if not self._extend(self._precondition(right, np.zeros(self._lengths.size))[0]):
                break
        H = self._V @ self._WV.T
        largest = max(abs(self._WV).max(initial=0.0), self._unit * self._has_model)
        return bool(
            np.isfinite(H).all() and (np.linalg.eigvalsh(H + H.T) > precision * largest).all()
        )

    def _precondition(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        n, right = top.size, np.append(top, bottom) * self._kept
        found = self._factors(right)
        for _ in range(2):  # Refinement removes the regularisation, so that the constraints hold.
            d, y = found[:n], found[n:]
            product = np.append(self._M @ d + REGULARISATION * d + self._A.T @ y, self._A @ d)
            found = found + self._factors((right - product) * self._kept)
        return found[:n], found[n:]

    def _extend(self, direction: Array) -> bool:
        size = norm_2(direction)
        for _ in range(2):
            direction = direction - (self._V @ direction) @ self._V
        if len(self._V) >= self._freedom or not norm_2(direction) > 1e-10 * size:
            return False
        direction /= norm_2(direction)
        image = np.nan_to_num(self._scaled_product(direction))
        self._V, self._WV = np.vstack((self._V, direction)), np.vstack((self._WV, image))
        return True

    def _scaled_product(self, d: Array) -> Array:
        return self._product(d * self._sizes) * self._sizes
