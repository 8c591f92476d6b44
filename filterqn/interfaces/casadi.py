"""CasADi's models as problems: `to_problem` for an `Opti` or for `nlpsol`'s arguments."""

from __future__ import annotations

import functools
import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from filterqn.arrays import Array, Mask
from filterqn.errors import EvaluationError, InputError
from filterqn.interfaces.extras import require_extra
from filterqn.model.inputs import fit_range, read_floats
from filterqn.problem import Problem
from filterqn.result import Result, Status

with require_extra("casadi", "3.7"):
    import casadi

    from filterqn.formats import symbolic

__all__ = ["Solution", "to_problem"]

# Operations with a step in them. Their derivative is constant, but they are not linear.
_STEPS = {
    getattr(casadi, f"OP_{name}")
    for name in (
        *("FLOOR", "CEIL", "SIGN", "FMOD", "REMAINDER", "COPYSIGN", "IF_ELSE_ZERO"),
        *("LT", "LE", "EQ", "NE", "NOT", "AND", "OR"),
    )
}
_MOST_HESSIAN_ENTRIES = 1_000_000  # and as many again for each thousand variables


def to_problem(
    model: Any,
    *,
    x0: Any = None,
    p: Any = None,
    lbx: Any = None,
    ubx: Any = None,
    lbg: Any = None,
    ubg: Any = None,
    lam_x0: Any = None,
    lam_g0: Any = None,
) -> Problem:
    """The problem of an `Opti`, or of `nlpsol`'s dict and the arguments of its solver's call.

    Variables and constraints keep the order of `x` and `g`. Parameters are fixed at their present
    values. Starts for the multipliers are ignored. Our multipliers are CasADi's negated.
    """
    given = {"x0": x0, "p": p, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
    if isinstance(model, casadi.Opti):
        if stated := [name for name, value in given.items() if value is not None]:
            raise InputError(f"{stated[0]} is for nlpsol's dict: an Opti holds its own")
        return _from_opti(model)
    if isinstance(model, casadi.Function) and (model.n_in(), model.n_out()) == (2, 2):
        x, p = model.sx_in() if model.is_a("SXFunction") else model.mx_in()
        model = dict(zip("xpfg", (x, p, *model(x, p)), strict=True))
    if not isinstance(model, Mapping) or "x" not in model or not set(model) <= set("xpfg"):
        found = f"the keys {list(model)}" if isinstance(model, Mapping) else type(model).__name__
        raise InputError(f"model must be an Opti or a dict of x, f, g and p, not {found}")
    return _from_nlp(model, given)


class Solution:
    """A result for an `Opti`, to stand where the answer of `opti.solve()` did."""

    def __init__(self, opti: Any, result: Result) -> None:
        if (result.x.size, result.multipliers.size) != (opti.nx, opti.ng):
            raise InputError("result is not of this Opti: their sizes differ")
        if not result.success:  # `opti.solve()` would raise, so a script may not look.
            warnings.warn(f"this is no solution: {result.message}", stacklevel=2)
        self.result = result
        self._opti = opti.copy()  # The user's may go on to other parameters.
        self._opti.set_initial(opti.x, result.x)
        if opti.ng:
            self._opti.set_initial(opti.lam_g, -result.multipliers)

    def value(self, expression: Any) -> Any:
        """The value of an expression in variables, parameters and `opti.dual(constraint)`."""
        return self._opti.value(expression, self._opti.initial())

    def stats(self) -> dict[str, Any]:
        """The outcome, under the keys that CasADi's solvers have in common."""
        result = self.result
        status = Status(result.status).name
        return {"success": result.success, "return_status": status, "iter_count": result.nit}

    def value_variables(self) -> list[Any]:
        """What `opti.set_initial` takes, to start the next solve from this answer."""
        symbols = casadi.symvar(self._opti.x)
        return [symbol == casadi.reshape(self.value(symbol), symbol.shape) for symbol in symbols]


def _from_opti(opti: Any) -> Problem:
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
    for symbol in casadi.symvar(opti.x):
        if (meta := inside.get_meta(symbol)).domain != casadi.OPTI_DOMAIN_REAL:
            raise InputError(f"integer variables are not supported{_place(meta)}")
    try:
        given = {"x0": opti.x, "p": opti.p, "lbg": opti.lbg, "ubg": opti.ubg}
        given = {name: opti.value(item, opti.initial()) for name, item in given.items()}
    except RuntimeError as error:  # It names the parameter that has no value, and its line.
        raise InputError(str(error)) from None
    return _from_nlp({"x": opti.x, "p": opti.p, "f": opti.f, "g": opti.g}, given, names)


def _place(meta: Any) -> str:
    """The line of the user's script that made this part of an Opti, which has no other name."""
    frames = meta.extra.get("stacktrace") or [{}]
    frame = frames if isinstance(frames, Mapping) else frames[0]
    return f" ({os.path.basename(frame['file'])}:{frame['line']})" if "line" in frame else ""


def _from_nlp(nlp: Mapping[str, Any], given: Mapping[str, Any], names: Any = None) -> Problem:
    kind: Any = casadi.SX if isinstance(_plain(nlp["x"]), casadi.SX) else casadi.MX
    try:
        parts = [kind(_plain(nlp.get(key, kind(0, 1)))) for key in "xpfg"]
        whole: Any = casadi.Function("nlp", parts[:2], parts[2:])
    except (RuntimeError, TypeError, NotImplementedError) as error:
        raise InputError(
            f"x and p must be symbols, all SX or all MX, and f and g may hold no others: {error}"
        ) from None
    n, parameters, m = whole.nnz_in(0), whole.nnz_in(1), whole.numel_out(1)
    if whole.numel_out(0) > 1:
        raise InputError(f"f must be one number, not of shape {whole.size_out(0)}")
    if given["p"] is None and parameters:
        raise InputError("the model has parameters: give their values as p")

    # A fresh symbol, since the user's may be a matrix or a stack of several.
    x, values = kind.sym("x", n), casadi.DM(_vector(given, "p", parameters, 0.0))
    p = casadi.DM(whole.sparsity_in(1), values)
    f, g = whole.call([casadi.sparsity_cast(x, whole.sparsity_in(0)), kind(p)], True)
    f, g = casadi.densify(casadi.sum1(casadi.vec(f))), casadi.densify(casadi.vec(g))
    keywords: dict[str, Any] = {
        "x0": _vector(given, "x0", n, 0.0),
        "variable_names": _variable_names(parts[0]) if names is None else None,
        "constraint_names": names or [f"g[{i}]" for i in range(m)],
    }
    keywords["lb"], keywords["ub"] = _range(given, "lbx", "ubx", n)
    keywords["cl"], keywords["cu"] = _range(given, "lbg", "ubg", m)
    if kind is casadi.SX:
        return symbolic.to_problem(x, f, g, **keywords)
    return _from_graph(x, f, g, keywords)


def _plain(item: Any) -> Any:
    """The column behind a structure from `casadi.tools`."""
    return getattr(item, "cat", item)


def _vector(given: Mapping[str, Any], name: str, size: int, default: float) -> Array:
    """An argument as `nlpsol` reads it: by columns, and with one number standing for all."""
    value = _plain(given.get(name))
    if isinstance(value, list | tuple) and any(isinstance(item, casadi.DM) for item in value):
        value = casadi.veccat(*value)
    values = read_floats(default if value is None else value, name).ravel(order="F")
    if values.size not in (0, 1, size):
        raise InputError(f"{name} has {values.size} entries, but must have {size}")
    return np.broadcast_to(values if values.size else default, size).copy()


def _range(given: Mapping[str, Any], lower: str, upper: str, size: int) -> tuple[Array, Array]:
    sides = _vector(given, lower, size, -np.inf), _vector(given, upper, size, np.inf)
    return fit_range(*sides, size, (lower, upper))


def _variable_names(x: Any) -> list[str]:
    if isinstance(x, casadi.SX):
        return [str(entry) for entry in x.nonzeros()]
    return [
        symbol.name() + f"[{i}]" * (symbol.nnz() > 1)
        for symbol in x.primitives()
        for i in range(symbol.nnz())
    ]


def _from_graph(x: Any, f: Any, g: Any, keywords: dict[str, Any]) -> Problem:
    """MX stays MX: as SX, a product of matrices is huge, and an integrator cannot be had."""
    values = _Call([x], [f, g])
    with suppress(RuntimeError):  # A Callback without derivatives is left to finite differences.
        keywords |= {
            "gradient": _Call([x], [casadi.densify(casadi.gradient(f, x))]).vector,
            "jacobian": _Call([x], [casadi.jacobian(g, x).T]).transposed,
            "hessian": _Hessian(values.function),
            "linear": _linear_rows(x, g),
        }
    if g.numel():
        return Problem.from_model(values, **keywords)
    keywords.pop("jacobian", None)
    return Problem(values.vector, **keywords)


def _linear_rows(x: Any, g: Any) -> Mask | None:
    if not g.numel():
        return None
    try:
        linear = ~np.array(casadi.which_depends(g, x, 2, True), bool)
    except RuntimeError:
        return None
    rows = casadi.Function("rows", [x], [g[np.flatnonzero(linear).tolist()]])
    for function in (rows, *rows.find_functions()):
        if function.is_a("SXFunction") or function.is_a("MXFunction"):
            operations = map(function.instruction_id, range(function.n_instructions()))
            if not _STEPS.isdisjoint(operations):
                return None
    return linear


class _Call:
    """Outputs as their nonzeros. A failure, such as an integrator's, rejects the point."""

    def __init__(self, inputs: list[Any], outputs: list[Any]) -> None:
        self.function = casadi.Function("nlp", inputs, outputs)
        pattern = self.function.sparsity_out(0)
        self._places = np.array(pattern.row(), np.int32), np.array(pattern.colind(), np.int32)

    def __call__(self, *arguments: Any) -> list[Array]:
        try:
            outputs = self.function.call([np.asarray(item, float) for item in arguments])
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):  # CasADi passes every exception on as text.
                raise KeyboardInterrupt from None
            raise EvaluationError(str(error).strip().rpartition("\n")[2]) from error
        return [np.array(output.nonzeros()) for output in outputs]

    def vector(self, x: Array) -> Array:
        return self(x)[0]

    def transposed(self, *arguments: Any) -> sp.csr_array:
        """CasADi stores by columns, which are the rows of the transpose."""
        entries = self(*arguments)[0], *self._places
        return sp.csr_array(entries, self.function.size_out(0)[::-1], copy=True)


class _Hessian:
    """Derived at its first use. It gives None if CasADi has none, or if it is large and dense."""

    def __init__(self, values: Any) -> None:
        self._values = values

    def __call__(self, x: Array, weight: float, multipliers: Array) -> sp.csr_array | None:
        return self._call and self._call.transposed(x, np.append(weight, multipliers))

    @functools.cached_property
    def _call(self) -> Any:
        x = self._values.mx_in(0)
        values = casadi.vertcat(*self._values.call([x], True))
        weights = casadi.MX.sym("weights", values.numel())
        try:
            gradient = casadi.gradient(casadi.dot(weights, values), x)
            entries = casadi.jacobian_sparsity(gradient, x).nnz()
            if entries > _MOST_HESSIAN_ENTRIES * (1 + x.numel() / 1000):
                return None
            return _Call([x, weights], [casadi.jacobian(gradient, x, {"symmetric": True})])
        except RuntimeError:
            return None
