"""What the solver asks of a Hessian model, and the form in which a model answers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from filterqn.arrays import Array, Matrix, add_multiple, column_squares, norm_inf, subtract_rows


class Hessian(NamedTuple):
    """B = W + U U' + sigma S (I - Q Q') S: a sparse symmetric part, and a signed low-rank part.

    Q has orthonormal columns, and S is the diagonal matrix of `scales`. Without W, which may be
    indefinite, B is positive semi-definite.
    """

    U: Array
    Q: Array
    sigma: float
    scales: Array | float = 1.0
    W: Matrix = None

    @classmethod
    def of(cls, U: Array, sigma: float = 0.0) -> Hessian:
        """B = U U' + sigma I."""
        return cls(U, U[:, :0], sigma)

    def dot(self, d: Array) -> Array:
        # U may be a view, which `dot` would copy.
        product = self.U @ (d @ self.U) if self.U.size else np.zeros(d.size)
        if self.sigma:
            product = add_multiple(product, self.sigma, self.outside(d) * self.scales)
        return product if self.W is None else product + self.W @ d

    def outside(self, d: Array) -> Array:
        """(I - Q Q') S d: the part of d on which sigma acts."""
        d = self.scales * d
        return subtract_rows(d, d.dot(self.Q), self.Q.T)

    def __matmul__(self, d: Array) -> Array:
        return self.dot(d)

    def dense(self) -> Array:
        columns = self.U.T.copy()  # `dot` would copy a view twice, and lose the symmetry.
        B = columns.T.dot(columns)
        if self.sigma:
            roots = self.sigma**0.5 * self.scales
            V = self.Q.T * roots
            B -= V.T.dot(V)
            diagonal = B.ravel()[:: len(B) + 1]
            diagonal += roots * roots
        return B if self.W is None else B + self.W

    def times(self, factor: float) -> Hessian:
        W = None if self.W is None else self.W * factor
        return Hessian(self.U * factor**0.5, self.Q, self.sigma * factor, self.scales, W)

    def largest_diagonal(self) -> float:
        """About the largest entry of B."""
        diagonal = column_squares(self.U.T) if self.U.size else np.zeros(1)
        if self.W is not None:  # An indefinite one may have nothing on its diagonal.
            diagonal += norm_inf(self.W.ravel() if isinstance(self.W, np.ndarray) else self.W.data)
        return norm_inf(np.maximum(diagonal, self.sigma * self.scales**2))


Factors = Hessian  # the name by which users' models know it


class Iterate(Protocol):
    """What a model may read of a point. `scaling.scaled.Point` is one."""

    @property
    def x(self) -> Array: ...

    def lagrangian_gradient(self, multipliers: Array) -> Array: ...

    def rise_to(self, other: Any, multipliers: Array) -> float: ...


class HessianModel(Protocol):
    """A model of the Lagrangian's Hessian, in the solver's scaled variables."""

    def update(self, old: Iterate, new: Iterate, multipliers: Array, length: float) -> None:
        """Learn from an accepted step of this relative length."""

    def at(self, point: Iterate, normals: Callable[[], Array]) -> Hessian:
        """B for the QP at this point.

        `normals()` gives the active constraints' gradients as dense rows, for a model that has
        to be made convex; the others need not call it.
        """

    def recall(self, B: Hessian) -> None:
        """Start from what an earlier solve has learnt."""


class SecantUpdate(Protocol):
    """A matrix that learns from pairs (d, y) alone. `QuasiNewton` makes a model of one."""

    def update(self, d: Array, y: Array) -> None:
        """Learn from a step d and the change y in the Lagrangian's gradient. d'y may be <= 0."""

    def factors(self, normals: Callable[[], Array]) -> Hessian:
        """The convex B for the next QP."""
