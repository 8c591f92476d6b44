"""Finding wrong second derivatives: a Hessian is the Jacobian of the Lagrangian's gradient."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from filterqn.arrays import Array, Matrix, combine_rows, irregular, largest_in_rows
from filterqn.derivatives.differentiator import Differentiator
from filterqn.derivatives.inspection import Inspection, WrongEntry
from filterqn.errors import EvaluationError
from filterqn.model.statement import Statement
from filterqn.options import Options

MOST_NAMED = 10  # constraints; each takes a search of its own


class WrongCurvature(NamedTuple):
    """A second derivative, by `column` and `second_column`. `row` is None for the objective."""

    row: int | None
    column: int
    second_column: int
    given: float
    estimate: float
    x: Array
    description: str

    def __str__(self) -> str:
        return self.description


class HessianInspection:
    """The Hessian near x, against differences of first derivatives that are taken to be right."""

    def __init__(self, evaluator: Differentiator, x: Array) -> None:
        self.evaluator, self.x = evaluator, x

    def wrong_entries(self) -> Iterator[WrongCurvature]:
        evaluator, nothing = self.evaluator, np.zeros(self.evaluator.m)
        # A term that lacks its weight would otherwise be blamed on every function in turn.
        if next(self._mismatches(0.0, nothing), None) is not None:
            yield from self._search(0.0, nothing, None, "with weight and multipliers all 0, ")
            return
        yield from self._search(1.0, nothing, None, "of the objective ")
        if evaluator.m:
            jacobian = self._gradients(self.x)[1]
            sizes = largest_in_rows(jacobian, np.maximum(abs(self.x), evaluator.scales))
            # So that no row's mistake drowns in a larger row, or cancels another's.
            weights = irregular(evaluator.m) / np.where((sizes > 0) & (sizes < np.inf), sizes, 1.0)
            for i in islice(self._suspects(np.arange(evaluator.m), weights), MOST_NAMED):
                alone = 1.0 * (np.arange(evaluator.m) == i)
                yield from self._search(0.0, alone, i, f"of {evaluator.row_name(i)} ")

    def _suspects(self, rows: np.ndarray, weights: Array) -> Iterator[int]:
        """By bisection, so that a right Hessian costs one search for all the constraints."""
        multipliers = np.zeros(weights.size)
        multipliers[rows] = weights[rows]
        if next(self._mismatches(0.0, multipliers), None) is None:
            return
        if rows.size == 1:
            yield rows.item()
        else:
            for half in np.array_split(rows, 2):
                yield from self._suspects(half, weights)

    def _search(
        self, weight: float, multipliers: Array, row: int | None, whose: str
    ) -> Iterator[WrongCurvature]:
        name = self.evaluator.variable_name
        for entry in self._mismatches(weight, multipliers):
            assert entry.row is not None
            j, k = sorted((entry.row, entry.column))
            given, estimate = entry.given + 0.0, entry.estimate + 0.0  # no negative zeros
            description = (
                f"hessian gives {given:.6g} for the second derivative {whose}with "
                f"respect to {name(j)} and {name(k)}, but differences give {estimate:.6g}"
            )
            yield WrongCurvature(row, j, k, given, estimate, entry.x, description)

    def _mismatches(self, weight: float, multipliers: Array) -> Iterator[WrongEntry]:
        evaluator, missing = self.evaluator, []

        def gradient(x: Array) -> Array:
            if not (weight or multipliers.any()):
                return np.zeros(x.size)
            g, J = self._gradients(x)
            return (weight * g if weight else 0.0) + combine_rows(multipliers, J)

        def hessian(x: Array) -> Matrix:
            if (matrix := evaluator.hessian(x, weight, multipliers)) is None:
                missing.append(x)
                raise EvaluationError
            return matrix

        lb, ub = evaluator.lb, evaluator.ub
        stated = Statement(_zero, self.x, np.zeros_like, gradient, hessian, lb, ub, 0.0, 0.0)
        if not np.isfinite(gradient(self.x)).all():
            return
        inspection = Inspection(Differentiator(stated, Options()), self.x)
        if inspection.is_finite and not missing:
            yield from inspection.wrong_entries(inspection.every_direction())

    def _gradients(self, x: Array) -> tuple[Array, Matrix]:
        found = self.evaluator.derivatives(x, *self.evaluator.values(x))
        return found.gradient, found.jacobian


def _zero(x: Array) -> float:
    return 0.0
