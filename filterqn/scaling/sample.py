"""What is known at one x, in the user's units."""

from __future__ import annotations

from filterqn.arrays import Array, absolute, combine_rows, joined, subtract_rows
from filterqn.derivatives.differentiator import Derivatives


class Sample:
    """It has a `gradient` and a `jacobian` only if it has `derivatives`."""

    __slots__ = ("c", "derivatives", "f", "gradient", "jacobian", "x")

    def __init__(
        self, x: Array, f: float, c: Array, derivatives: Derivatives | None = None
    ) -> None:
        self.x, self.f, self.c = x, f, c
        self.derivatives = derivatives
        if derivatives is not None:
            self.gradient, self.jacobian = derivatives.gradient, derivatives.jacobian

    @property
    def values(self) -> Array:
        """f and the constraints, as one vector."""
        return joined(self.f, self.c)

    def tangents(self, d: Array) -> Array:
        """How much their linearisations change over the move d."""
        return joined(self.gradient.dot(d), self.jacobian.dot(d))

    def terms(self, lengths: Array) -> Array:
        """For f and each constraint, the sum of its slopes' magnitudes times these lengths."""
        return joined(abs(self.gradient).dot(lengths), absolute(self.jacobian).dot(lengths))

    def lagrangian_gradient(self, multipliers: Array) -> Array:
        return subtract_rows(self.gradient, multipliers, self.jacobian)

    def gradient_terms(self, multipliers: Array) -> Array:
        """The sum of the magnitudes that make up each entry of the Lagrangian's gradient."""
        if not multipliers.size:
            return abs(self.gradient)
        return abs(self.gradient) + combine_rows(abs(multipliers), absolute(self.jacobian))

    def gradient_errors(self, multipliers: Array) -> Array | None:
        """How far the Lagrangian's slopes may be off; None with exact derivatives."""
        assert self.derivatives is not None
        of_gradient, of_jacobian = self.derivatives.gradient_error, self.derivatives.jacobian_error
        if of_jacobian is None or not multipliers.size:
            return of_gradient
        errors = combine_rows(abs(multipliers), of_jacobian)
        return errors if of_gradient is None else errors + of_gradient
