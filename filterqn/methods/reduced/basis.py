"""Coordinate bases (2.2): A = [C N], Y = [I; 0] and Z = [-inv(C) N; I], by a sparse LU of C."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import NDArray

from filterqn.arrays import Array, Mask, Matrix
from filterqn.methods.reduced.augmented import Augmented, SparseLU

Indices = NDArray[np.intp]

GROWTH = 3.0  # Z may grow by this factor before the basic variables are chosen again
PROBES = 4  # random vectors that estimate the size of Z


class Partition(NamedTuple):
    """Fixed variables are neither basic nor nonbasic, so no step moves them."""

    rows: Indices  # the equalities that are independent
    dependent: Indices  # the other equalities
    basic: Indices
    nonbasic: Indices


class Basis:
    """Y and Z at one point, as operators. Raises RuntimeError if C is singular."""

    def __init__(self, J: Matrix, partition: Partition) -> None:
        self.partition = partition
        self.m, self.n = J.shape
        self._J = sp.csr_array(J)
        rows = self._J[partition.rows].tocsc()
        self._C, self._N = SparseLU(rows[:, partition.basic]), rows[:, partition.nonbasic]

    def range_step(self, violation: Array) -> Array:
        """Y pY (3.42): the move of the basic variables that changes the rows by `violation`."""
        d = np.zeros(self.n)
        d[self.partition.basic] = self._C.solve(violation[self.partition.rows])
        return d

    def Z(self, p: Array) -> Array:
        """Z p, for a vector or for columns."""
        d = np.zeros((self.n, *p.shape[1:]))
        d[self.partition.nonbasic] = p
        d[self.partition.basic] = -self._C.solve(self._N @ p)
        return d

    def Zt(self, g: Array) -> Array:
        """Z'g."""
        _, _, basic, nonbasic = self.partition
        return g[nonbasic] - self._N.T @ self._C.solve_transposed(g[basic])

    def multipliers(self, g: Array) -> Array:
        """(3.47), with our sign: they leave nothing of g - J'multipliers on the basic variables."""
        multipliers = np.zeros(self.m)
        multipliers[self.partition.rows] = self._C.solve_transposed(g[self.partition.basic])
        return multipliers

    @cached_property
    def dense_Z(self) -> Array:
        return self.Z(np.eye(self.partition.nonbasic.size))

    @cached_property
    def size(self) -> float:
        """About the length of Z's longest row, which is large when C is a poor choice."""
        return float(np.linalg.norm(self._probes, axis=1).max())

    def misses_rows(self, accuracy: float) -> bool:
        """Has a row that was dependent become independent?"""
        if not self.partition.dependent.size:
            return False
        rows = self._J[self.partition.dependent]
        changes, scales = np.abs(rows @ self._probes), abs(rows) @ np.abs(self._probes)
        return bool((changes.sum(axis=1) > 100 * accuracy * scales.sum(axis=1)).any())

    @cached_property
    def _probes(self) -> Array:
        freedom = self.partition.nonbasic.size
        if freedom <= PROBES:
            return self.dense_Z
        return self.Z(np.random.default_rng(0).normal(size=(freedom, PROBES)) / PROBES**0.5)


class BasisChooser:
    """Keeps a partition from point to point while it stays well conditioned."""

    def __init__(self, equalities: Mask, movable: Mask, accuracy: float) -> None:
        """`accuracy` is the Jacobian's: unit rows that are dependent to within it count as such."""
        self._rows, self._columns = equalities.nonzero()[0], movable.nonzero()[0]
        self._accuracy = accuracy
        self._largest = np.inf

    def follow(self, J: Matrix, last: Basis) -> Basis:
        """The basis at the next point: on the same partition, if that still serves."""
        try:
            basis = Basis(J, last.partition)
        except RuntimeError:
            return self.choose(J)
        sound = basis.size <= self._largest and not basis.misses_rows(self._accuracy)
        return basis if sound else self.choose(J)

    def choose(self, J: Matrix) -> Basis:
        """A basis on a new partition."""
        accuracy = self._accuracy
        while True:
            try:
                basis = Basis(J, self._partition(J, accuracy))
                break
            except RuntimeError:  # rounding hid a dependency. At worst every row is left out
                accuracy *= 100
        self._largest = GROWTH * basis.size
        return basis

    def _partition(self, J: Matrix, accuracy: float) -> Partition:
        """The nonbasic variables are those that best describe the null space.

        They come from a pivoted QR of an orthonormal basis of it, which is a small matrix when
        there are few degrees of freedom. That keeps the entries of Z near 1 or below, so C is
        about as well conditioned as the Jacobian itself; pivoting within J would not ensure it.
        """
        A = sp.csr_array(J)[self._rows][:, self._columns]
        lengths = np.sqrt(A.multiply(A).sum(axis=1))
        rows, columns = self._rows[lengths > 0], self._columns
        if not rows.size:
            return Partition(rows, self._rows, columns[:0], columns)
        system = Augmented(sp.diags_array(1 / lengths[lengths > 0]) @ A[lengths > 0], accuracy)
        rows = rows[~_pivots(system.dependencies())]
        nonbasic = _pivots(system.null_space(columns.size - rows.size))
        dependent = np.setdiff1d(self._rows, rows)
        return Partition(rows, dependent, columns[~nonbasic], columns[nonbasic])


def _pivots(vectors: Array) -> Mask:
    """As many rows of `vectors` as it has columns, as independent as can be."""
    size, count = vectors.shape
    chosen = np.zeros(size, bool)
    if count:
        chosen[scipy.linalg.qr(vectors.T, mode="r", pivoting=True)[1][:count]] = True
    return chosen
