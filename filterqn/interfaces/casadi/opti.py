"""CasADi's `Opti` as a problem, and a result as the `Opti`'s solution."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import casadi
import numpy as np

from filterqn.arrays import Array
from filterqn.errors import InputError
from filterqn.formats.symbolic.compiled import Compiled
from filterqn.interfaces.casadi import graph, nlp
from filterqn.model.inputs import fit_range
from filterqn.model.limits import Limits
from filterqn.problem import Problem
from filterqn.result import Result, Status


class _Derived(NamedTuple):
    """Kept on the `Opti`, so that new values and a new start derive nothing again."""

    expressions: list[Any]  # its objective and constraints, held so that their hashes stay theirs
    problem: Problem
    x: Any
    p: Any


def to_problem(opti: Any) -> Problem:
    inside = opti.advanced
    expressions = [opti.f, *inside.constraints()]
    derived = getattr(opti, "_filterqn", None)
    if derived is None or list(map(hash, derived.expressions)) != list(map(hash, expressions)):
        derived = opti._filterqn = _Derived(expressions, _derive(opti), opti.x, opti.p)
    for symbol in casadi.symvar(derived.x):
        if (meta := inside.get_meta(symbol)).domain != casadi.OPTI_DOMAIN_REAL:
            raise InputError(f"integer variables are not supported{_place(meta)}")
    try:
        initial = opti.initial()
        given = {"x0": opti.value(derived.x, initial), "p": opti.value(derived.p, initial)}
    except RuntimeError as error:  # It names the parameter that has no value, and its line.
        raise InputError(str(error)) from None
    problem = nlp.with_arguments(derived.problem, given)
    problem._follow_parameters()
    return problem


def _derive(opti: Any) -> Problem:
    inside = opti.advanced
    inside.bake()
    if not opti.nx:
        raise InputError("no variable appears in the Opti's objective or constraints")
    names = [f"g[{i}]" for i in range(opti.ng)]
    for constraint in inside.constraints():
        meta = inside.get_meta_con(constraint)
        if meta.type == casadi.OPTI_PSD:
            raise InputError(f"semidefinite constraints are not supported{_place(meta)}")
        for i in range(meta.start, meta.stop):
            names[i] = f"g[{i}]{_place(meta)}"
    model = nlp.read_model({"x": opti.x, "p": opti.p, "f": opti.f, "g": opti.g})
    problem = nlp.derive(model._replace(variable_names=None), names)
    if opti.ng:
        problem._sides_at = _Sides(opti)
        problem._limits_at = _Limits(model, problem.linear) if problem.linear.any() else None
    return problem


def _place(meta: Any) -> str:
    """The line of the user's script that made this part of an Opti, which has no other name."""
    frames = meta.extra.get("stacktrace") or [{}]
    frame = frames if isinstance(frames, Mapping) else frames[0]
    return f" ({os.path.basename(frame['file'])}:{frame['line']})" if "line" in frame else ""


class _Sides:
    """`Opti` moves what does not depend on x to the constraints' sides, parameters included."""

    def __init__(self, opti: Any) -> None:
        self._sides = Compiled(opti.p, casadi.densify(casadi.vertcat(opti.lbg, opti.ubg)))

    def __call__(self, p: Array | None) -> tuple[Array, Array]:
        lower, upper = self._sides.evaluate(np.empty(0) if p is None else p).reshape(2, -1)
        return fit_range(lower, upper, lower.size, ("lbg", "ubg"))


class _Limits:
    """The linear rows that hold one variable each. `Opti` has no other way to state a bound."""

    def __init__(self, model: nlp.Expressions, linear: np.ndarray) -> None:
        parts = graph.parts_of(model.g)
        rows = np.split(np.arange(linear.size), np.cumsum([part.numel() for part in parts])[:-1])
        chosen = [k for k, own in enumerate(rows) if linear[own].any()]
        values = casadi.vertcat(*(parts[k] for k in chosen))
        among = np.concatenate([rows[k] for k in chosen])
        slopes = casadi.jacobian(values, model.x).T
        starts, self._size = np.array(slopes.colind()), among.size
        (self._singles,) = ((np.diff(starts) == 1) & linear[among]).nonzero()
        self._entries = starts[self._singles]
        self._rows = among[self._singles]
        self._columns = np.array(slopes.row(), int)[self._entries]
        self._zero = np.zeros(model.x.numel())
        self._lines = Compiled(model.x, casadi.vertcat(values, casadi.vec(slopes.nz[:])), model.p)

    def __call__(self, p: Array | None) -> Limits:
        offsets, slopes = np.split(self._lines.evaluate(self._zero, p), [self._size])
        return Limits(self._rows, self._columns, slopes[self._entries], offsets[self._singles])


class Solution:
    """A result for an `Opti`, to stand where the answer of `opti.solve()` did."""

    def __init__(self, opti: Any, result: Result) -> None:
        if (result.x.size, result.multipliers.size) != (opti.nx, opti.ng):
            raise InputError("result is not of this Opti: their sizes differ")
        if not result.success:  # `opti.solve()` would raise, so a script may not look.
            warnings.warn(f"this is no solution: {result.message}", stacklevel=2)
        self.result = result
        self.opti = opti.copy()  # The user's may go on to other parameters.
        self.opti.set_initial(opti.x, result.x)
        if opti.ng:
            self.opti.set_initial(opti.lam_g, -result.multipliers)

    def value(self, expression: Any, values: Sequence[Any] = ()) -> Any:
        """The value of an expression in variables, parameters and `opti.dual(constraint)`.

        `values` are assignments such as `p == 10`, which replace the solution's own.
        """
        return self.opti.value(expression, [*self.opti.initial(), *values])

    def stats(self) -> dict[str, Any]:
        """The outcome, under the keys that CasADi's solvers have in common."""
        result = self.result
        status = Status(result.status).name
        return {"success": result.success, "return_status": status, "iter_count": result.nit}

    def value_variables(self) -> list[Any]:
        """What `opti.set_initial` takes, to start the next solve from this answer."""
        symbols = casadi.symvar(self.opti.x)
        return [symbol == casadi.reshape(self.value(symbol), symbol.shape) for symbol in symbols]

    def value_parameters(self) -> list[Any]:
        """What `opti.set_value` takes, to restore the parameters of this solve."""
        return list(self.opti.value_parameters())

    def __str__(self) -> str:
        return f"Solution of an Opti. {self.result.message}"

    def str(self, more: bool = False) -> Any:
        return f"{self}"

    def disp(self, more: bool = False) -> None:
        print(self)
