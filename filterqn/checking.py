"""`check_derivatives`: compare the derivatives that a user states with differences."""

from __future__ import annotations

from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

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
) -> list[WrongEntry]:
    """The entries of the gradient and the Jacobian that differences show to be wrong.

    They are checked at `x`; by default at the start and at a point near it, since zeros and ones
    hide many mistakes. Each entry has `row` (None for the gradient), `column`, `given`, `estimate`
    and `x`, and prints as a sentence. The search ends after `limit` of them. The complex step and
    sparsity patterns are checked too. No function is called outside the bounds.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, as load() returns, not {problem!r}")
    if not (limit is None or (isinstance(limit, int | np.integer) and limit >= 1)):
        raise InputError(f"limit must be None or a whole number, at least 1, not {limit!r}")
    start = None if x is None else inputs.read_point(x, "x", problem.n)
    found: dict[tuple[int, int], WrongEntry] = {}
    with Differentiator(problem, Options(), start) as evaluator, np.errstate(all="ignore"):
        if not evaluator.stated_blocks():
            return []
        points = [evaluator.x0]
        if x is None:
            d = inward_direction(points[0], evaluator.scales, problem.lb, problem.ub)
            points.append(points[0] + NEARBY * d)
        inspections = [Inspection(evaluator, point) for point in points]
        if not any(inspection.is_finite for inspection in inspections):
            raise InputError("the functions are not finite just inside the bounds: give another x")
        for inspection in inspections:
            if inspection.is_finite and len(found) != limit:
                for entry in islice(inspection.wrong_entries(inspection.every_direction()), limit):
                    found.setdefault((-1 if entry.row is None else entry.row, entry.column), entry)
    return [found[key] for key in sorted(found)][:limit]
