"""`check_derivatives`: compare the derivatives that a user states with differences."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from filterqn.arrays import Array
from filterqn.derivatives.curvature import HessianInspection, WrongCurvature
from filterqn.derivatives.differentiator import Differentiator
from filterqn.derivatives.inspection import Inspection, WrongEntry
from filterqn.derivatives.noise import inward_direction
from filterqn.errors import InputError
from filterqn.model import inputs
from filterqn.options import Options
from filterqn.problem import Problem

NEARBY = 0.05  # relative to the variables' sizes


def check_derivatives(
    problem: Problem, x: ArrayLike | None = None, *, limit: int | None = 1000
) -> list[WrongEntry | WrongCurvature]:
    """The entries of the gradient and the Jacobian that differences show to be wrong.

    They are checked at `x`; by default at the start and at a point near it, since zeros and ones
    hide many mistakes. Each entry has `row` (None for the gradient), `column`, `given`, `estimate`
    and `x`, and prints as a sentence. The search ends after `limit` of them. The complex step and
    sparsity patterns are checked too, and a fit's entries have the index of their `residual`. No
    function is called outside the bounds.

    If they are right, the Hessian is checked against them. Its entries have a `second_column`.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, as load() returns, not {problem!r}")
    if not (limit is None or (isinstance(limit, int | np.integer) and limit >= 1)):
        raise InputError(f"limit must be None or a whole number, at least 1, not {limit!r}")
    start = None if x is None else inputs.read_point(x, "x", problem.n)
    with Differentiator(problem, Options(), start) as evaluator, np.errstate(all="ignore"):
        if not (evaluator.stated_blocks() or evaluator.has_hessian):
            return []
        points = [evaluator.x0]
        if x is None:
            d = inward_direction(points[0], evaluator.scales, problem.lb, problem.ub)
            points.append(points[0] + NEARBY * d)
        found = _distinct(_first_order(evaluator, points), limit)
        if found or not evaluator.has_hessian:
            return found
        entries = (e for at in points for e in HessianInspection(evaluator, at).wrong_entries())
        return _distinct(entries, limit)


def _first_order(evaluator: Differentiator, points: list[Array]) -> Iterator[WrongEntry]:
    if not evaluator.stated_blocks():
        return
    inspections = [each for at in points if (each := Inspection(evaluator, at)).is_finite]
    if not inspections:
        raise InputError("the functions are not finite just inside the bounds: give another x")
    for inspection in inspections:
        yield from inspection.wrong_entries(inspection.every_direction())


def _distinct(
    entries: Iterable[WrongEntry | WrongCurvature], limit: int | None
) -> list[WrongEntry | WrongCurvature]:
    """In order of their places, each as it was first found."""
    found: dict[tuple[int, ...], WrongEntry | WrongCurvature] = {}
    for entry in entries:
        row = -1 if entry.row is None else entry.row
        residual, second = getattr(entry, "residual", 0) or 0, getattr(entry, "second_column", 0)
        found.setdefault((row, residual, entry.column, second), entry)
        if len(found) == limit:
            break
    return [found[key] for key in sorted(found)]
