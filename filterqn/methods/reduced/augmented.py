"""The sparse system [a I, A'; A, -a I], which serves for any A, whatever its rank."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from filterqn.arrays import Array, Matrix

CROWDED = 10.0  # a row with more than this many times sqrt(n) entries is dense
DEFERRED = 2.0**-30  # the weight of a dense row in the choice of pivots
FIRST_BLOCK = 4  # vectors with which to start looking for dependent rows
MOST_VECTORS, MOST_ENTRIES = 2000, 25_000_000  # of a dense basis: it costs O(n k^2) to find


class TooManyVectors(Exception):
    """A null space is too large to keep as a dense matrix."""


def most_vectors(n: int) -> int:
    return min(MOST_VECTORS, MOST_ENTRIES // n)


class SparseLU:
    """SuperLU, kept from pivoting early on a dense row, which would fill the factors completely.

    Raises RuntimeError if the matrix is singular.
    """

    def __init__(self, matrix: Matrix) -> None:
        matrix = sp.csc_array(matrix, copy=True)
        size = matrix.shape[0]
        dense = np.bincount(matrix.indices, minlength=size) > CROWDED * size**0.5
        self._weights = np.where(dense, DEFERRED, 1.0)
        matrix.data[:] *= self._weights[matrix.indices]
        self._lu = splu(matrix) if size else None

    def solve(self, right: Array) -> Array:
        return right if self._lu is None else self._lu.solve((right.T * self._weights).T)

    def solve_transposed(self, right: Array) -> Array:
        return right if self._lu is None else (self._lu.solve(right, "T").T * self._weights).T


class Augmented:
    """Singular values of A below `a` count as zero. A'A, which would square them, is not formed."""

    def __init__(self, A: Matrix, a: float) -> None:
        self.m, self.n = A.shape
        self._a = a
        diagonal = sp.diags_array(np.repeat([a, -a], [self.n, self.m]))
        self._lu = SparseLU(sp.block_array([[None, A.T], [A, None]]) + diagonal)

    def least_squares(self, target: Array) -> Array:
        """The d that minimises |A d - target|^2 + a^2 |d|^2."""
        return self._lu.solve(np.concatenate((np.zeros(self.n), target)))[: self.n]

    def null_space(self, dimension: int) -> Array:
        """An orthonormal basis of the vectors that A maps to zero, given how many there are."""
        return self._filtered(slice(0, self.n), dimension)

    def dependencies(self) -> Array:
        """An orthonormal basis of the combinations of rows that vanish."""
        block = max(self.m - self.n, 0) + FIRST_BLOCK
        while True:
            vectors = self._filtered(slice(self.n, None), min(block, self.m))
            images = self._a * self._lu.solve(np.pad(vectors, ((self.n, 0), (0, 0))))[self.n :]
            survival, rotation = np.linalg.eigh(-vectors.T @ images)
            if block >= self.m or survival[0] < 0.5:
                return vectors @ rotation[:, survival >= 0.5]
            block *= 4

    def _filtered(self, part: slice, count: int) -> Array:
        """Orthonormal vectors after two steps of inverse iteration from random ones.

        Up to its sign, a step multiplies each singular vector by a^2 / (a^2 + s^2).
        """
        if count > most_vectors(self.n):
            raise TooManyVectors
        right = np.zeros((self.n + self.m, count), order="F")
        right[part] = np.random.default_rng(0).normal(size=right[part].shape)
        for _ in range(2):
            right[part] = self._a * self._lu.solve(right)[part]
        return np.linalg.qr(right[part])[0]
