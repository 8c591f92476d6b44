"""The first point of a solve."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from filterqn.arrays import Array
from filterqn.errors import InputError
from filterqn.model.statement import Statement

PUSH = 1e-2  # of a variable's size or its range, as Ipopt moves a start off its bounds


def moved_inside(x: Array, lb: Array, ub: Array) -> Array | None:
    """x with every variable that sits on a bound moved off it; None if there is none.

    A model with log x or sqrt x and the bound x >= 0 is often started at 0.
    """
    direction = 1.0 * (x <= lb) - 1.0 * (x >= ub)
    if not direction.any():
        return None
    return x + direction * PUSH * np.minimum(np.maximum(abs(x), 1.0), ub - lb)


def warm_point(result: Any, problem: Statement) -> Array | None:
    """The point of the option `warm_start`."""
    if result is None:
        return None
    if not isinstance(result, Mapping) or "x" not in result:
        raise InputError(
            f"option warm_start must be an earlier result, not a {type(result).__name__}; "
            "a point alone goes in as x0"
        )
    x = np.array(result["x"], float, ndmin=1)
    if x.shape != (problem.n,):
        raise InputError(
            f"option warm_start is a result with {x.size} variables, "
            f"but this problem has {problem.n}"
        )
    if not np.isfinite(x).all():
        raise InputError("option warm_start is a result whose x is not finite")
    return x
