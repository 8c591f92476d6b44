"""What a CasADi graph shows of itself: which rows are linear, and what it calls."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from filterqn.arrays import Mask
from filterqn.formats.symbolic.compiled import casadi
from filterqn.model.statement import Statement

# Steps, branches and look-ups. CasADi gives them a derivative of 0, but they are not constant.
_JUMPS = {
    getattr(casadi, f"OP_{name}")
    for name in (
        *("FLOOR", "CEIL", "SIGN", "FMOD", "REMAINDER", "COPYSIGN", "IF_ELSE_ZERO"),
        *("LT", "LE", "EQ", "NE", "NOT", "AND", "OR", "FIND", "LOW", "BSPLINE"),
        *("GETNONZEROS_PARAM", "SETNONZEROS_PARAM", "ADDNONZEROS_PARAM"),
    )
}
_USERS = {"CallbackInternal", "External", "GenericExternal", "FmuFunction"}
_ITERATIVE = {"CvodesInterface", "IdasInterface", "KinsolInterface", "Newton", "FastNewton"}


def linear_rows(c: Any, x: Any, owners: np.ndarray, stack: Callable[[list[int]], Any]) -> Mask:
    """Row i belongs to the part `owners[i]` of c, and `stack` gives the column of some parts."""
    try:
        linear = ~np.array(casadi.which_depends(c, x, 2, True), dtype=bool)
    except RuntimeError:
        return np.zeros(c.numel(), bool)
    suspects, crooked = [np.unique(owners[linear])], []
    while suspects:  # Bisection finds the parts with a jump.
        parts = suspects.pop()
        if parts.size and not _is_plain(stack(parts.tolist())):
            if parts.size == 1:
                crooked.append(parts[0])
            else:
                suspects += np.array_split(parts, 2)
    return linear & ~np.isin(owners, crooked)


def note_origin(problem: Statement, functions: Iterable[Any]) -> None:
    """Tell the problem how far the derivatives of these CasADi functions can be trusted."""
    called = [inner for function in functions for inner in function.find_functions()]
    # The derivatives of the user's own code are the user's too.
    problem._automatic = _USERS.isdisjoint(inner.class_name() for inner in called)
    problem._iterates = any(each.class_name() in _ITERATIVE for each in called)


def _is_plain(expression: Any) -> bool:
    """Is it algebra without a jump? A table or an integrator is linear at best to a tolerance."""
    whole = casadi.Function("rows", casadi.symvar(expression), [expression])
    if isinstance(expression, casadi.SX) and not whole.find_functions():
        return bool(expression.is_smooth())
    for function in (whole, *whole.find_functions()):
        if function.is_a("SXFunction") or function.is_a("MXFunction"):
            operations = map(function.instruction_id, range(function.n_instructions()))
            if not _JUMPS.isdisjoint(operations):
                return False
        elif not function.class_name().endswith(("Map", "MapSum")):
            return False
    return True
