"""Keep a type's derivatives finite where the function has them and the chain rule loses them.

X * SQRT(X) has slope 0 at 0, which is often a bound, but the chain rule gives 0 * inf. And in
reverse mode, a branch that is not taken, such as LOG(X) for X < 0, can add 0 * NaN. The careful
form that avoids both is several times larger, so it is built only when a derivative first fails.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from filterqn.arrays import Array
from filterqn.formats.sif.cards import SifError
from filterqn.formats.symbolic import SX, casadi
from filterqn.problem import Problem

# The operations that can have a finite value and pass on a slope that is not finite.
_HAZARDS = {
    getattr(casadi, f"OP_{name}")
    for name in ("SQRT", "POW", "CONSTPOW", "ASIN", "ACOS", "ACOSH", "ATAN2", "IF_ELSE_ZERO")
}


def with_fallback(plain: Problem, build_careful: Callable[[], Problem]) -> Problem:
    """The same problem, whose careful form replaces any derivative that is not finite."""
    mended = _Mended(plain, build_careful)
    # The careful form has no curvature, so a Hessian that is not finite stays so.
    kept = ("lb", "ub", "name", "variable_names", "hessian")
    keywords = {name: getattr(plain, name) for name in kept}
    if plain.m:
        kept_for_rows = ("constraints", "cl", "cu", "linear", "constraint_names")
        keywords |= {name: getattr(plain, name) for name in kept_for_rows}
        keywords["jacobian"] = mended.jacobian
    return Problem(plain.objective, plain.x0, mended.gradient, **keywords)


class _Mended:
    def __init__(self, plain: Problem, build_careful: Callable[[], Problem]) -> None:
        self._plain, self._build_careful = plain, build_careful

    @cached_property
    def _careful(self) -> Problem:
        try:
            return self._build_careful()
        except SifError:  # the careful form alone passes the limit on operations
            return self._plain

    def gradient(self, x: Array) -> Array:
        gradient = self._plain.gradient(x)
        return gradient if np.isfinite(gradient).all() else self._careful.gradient(x)

    def jacobian(self, x: Array) -> sparse.csr_array:
        matrix = self._plain.jacobian(x)
        if (failed := ~np.isfinite(matrix.data)).any():
            rows, columns = matrix.tocoo().coords
            matrix.data[failed] = self._careful.jacobian(x)[rows[failed], columns[failed]]
        return matrix


def careful_form(value: SX, arguments: SX, stated: dict[int, SX]) -> SX:
    """The same value, as a tangent plane that is rebuilt at each point.

    Its slopes come from CasADi's forward mode, which follows only the branches that are taken.
    One that is not finite gives way to the slope that the file states, if there is one.
    """
    found = casadi.jacobian(value, arguments, {"allow_reverse": False})
    tangent = _frozen(value)
    for i in range(arguments.numel()):
        if found[i].nnz():
            slope = casadi.if_else(_is_finite(found[i]), found[i], stated.get(i, found[i]))
            tangent += _frozen(slope) * (arguments[i] - _frozen(arguments[i]))
    usable = _is_finite(tangent)
    # Where the plane is used, this gate keeps the plain form's NaN from reaching the arguments.
    gated = casadi.if_else(usable, 0, arguments)
    return casadi.if_else(usable, tangent, casadi.substitute(value, arguments, gated))


def has_hazard(value: SX) -> bool:
    function = casadi.Function("value", [casadi.vertcat(*casadi.symvar(value))], [value])
    return any(function.instruction_id(k) in _HAZARDS for k in range(function.n_instructions()))


def _is_finite(value: SX) -> SX:
    return casadi.fabs(value) < math.inf


def _frozen(value: SX) -> SX:
    """The value as a constant to CasADi: it is scaled to a whole number, and floor has no slope."""
    scale = casadi.if_else(casadi.fabs(value) < 2.0**-100, 2.0**537, 2.0**80)
    return casadi.floor(value * scale * scale) / scale / scale
