"""From `nlpsol`'s dict of expressions, and the arguments of its solver's call, to a problem."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi
import numpy as np

from filterqn.arrays import Array
from filterqn.errors import InputError
from filterqn.formats import symbolic
from filterqn.interfaces.casadi import graph
from filterqn.model.inputs import fit_range, read_floats
from filterqn.problem import Problem


class Expressions(NamedTuple):
    """A model in dense columns, all SX or all MX. x and p are single symbols."""

    x: Any
    p: Any  # None if there are no parameters
    f: Any
    g: Any
    variable_names: list[str] | None


def read_model(model: Any, expand: bool = False) -> Expressions:
    """Of a dict of x, p, f and g, or a Function from (x, p) to (f, g). `expand` turns MX to SX."""
    if isinstance(model, casadi.Function) and (model.n_in(), model.n_out()) == (2, 2):
        symbols: Any = model.sx_in() if model.is_a("SXFunction") else model.mx_in()
        model = dict(zip("xpfg", (*symbols, *model(*symbols)), strict=True))
    if not isinstance(model, Mapping) or "x" not in model or not set(model) <= set("xpfg"):
        found = f"the keys {list(model)}" if isinstance(model, Mapping) else type(model).__name__
        raise InputError(f"model must be an Opti or a dict of x, f, g and p, not {found}")
    kind: Any = casadi.SX if isinstance(_plain(model["x"]), casadi.SX) else casadi.MX
    try:
        parts = [kind(_plain(model.get(key, kind(0, 1)))) for key in "xpfg"]
        whole: Any = casadi.Function("nlp", parts[:2], parts[2:])
    except (RuntimeError, TypeError, NotImplementedError) as error:
        raise InputError(
            f"x and p must be symbols, all SX or all MX, and f and g may hold no others: {error}"
        ) from None
    if whole.numel_out(0) > 1:
        raise InputError(f"f must be one number, not of shape {whole.size_out(0)}")
    if expand:
        whole, kind = whole.expand(), casadi.SX
    # Fresh symbols, since the user's may be matrices or stacks of several.
    x, p = kind.sym("x", whole.nnz_in(0)), kind.sym("p", whole.nnz_in(1))
    shaped = [casadi.sparsity_cast(each, whole.sparsity_in(k)) for k, each in enumerate((x, p))]
    f, g = whole.call(shaped, True)
    f, g = casadi.densify(casadi.sum1(casadi.vec(f))), casadi.densify(casadi.vec(g))
    return Expressions(x, p if p.numel() else None, f, g, _variable_names(parts[0]))


def derive(model: Expressions, constraint_names: list[str] | None = None) -> Problem:
    """The model with its derivatives, but without a start, bounds or values for its parameters."""
    x, p, f, g, variable_names = model
    m = g.numel()
    keywords: dict[str, Any] = {
        "x0": np.zeros(x.numel()),
        "parameters": None if p is None else np.zeros(p.numel()),
        "cl": np.full(m, -np.inf),
        "variable_names": variable_names,
        "constraint_names": constraint_names or [f"g[{i}]" for i in range(m)],
    }
    if isinstance(x, casadi.SX):
        return symbolic.to_problem(x, f, g, p=p, **keywords)
    return graph.to_problem(x, f, g, p, keywords)


def with_arguments(derived: Problem, given: Mapping[str, Any]) -> Problem:
    """A problem of its own, which shares the derivatives. Its data are `nlpsol`'s arguments."""
    problem, n, m = copy.copy(derived), derived.n, derived.m
    problem.x0 = read_vector(given, "x0", n, 0.0)
    problem.lb, problem.ub = _range(given, "lbx", "ubx", n)
    problem._set_sides(*_range(given, "lbg", "ubg", m))
    count = 0 if derived.parameters is None else derived.parameters.size
    if (values := read_vector(given, "p", count, 0.0)).size:
        problem.parameters = values
    return problem


def read_vector(given: Mapping[str, Any], name: str, size: int, default: float) -> Array:
    """An argument as `nlpsol` reads it: by columns, and with one number standing for all."""
    if (value := _plain(given.get(name))) is None:
        return np.full(size, default)
    if isinstance(value, casadi.SX | casadi.MX):
        raise InputError(f"{name} must be numbers: this solver cannot be part of an expression")
    if isinstance(value, list | tuple) and casadi.DM in set(map(type, value)):
        value = casadi.veccat(*value)
    if isinstance(value, casadi.DM):
        value = np.array(value.nonzeros()) if value.is_dense() else value.full()
    values = read_floats(value, name).ravel(order="F")
    if values.size == size:
        return values
    if values.size > 1:
        raise InputError(f"{name} has {values.size} entries, but must have {size}")
    return np.full(size, values[0] if values.size else default)


def _range(given: Mapping[str, Any], lower: str, upper: str, size: int) -> tuple[Array, Array]:
    sides = read_vector(given, lower, size, -np.inf), read_vector(given, upper, size, np.inf)
    return fit_range(*sides, size, (lower, upper))


def _plain(item: Any) -> Any:
    """The column behind a structure from `casadi.tools`."""
    return item if isinstance(item, casadi.DM) else getattr(item, "cat", item)


def _variable_names(x: Any) -> list[str]:
    if isinstance(x, casadi.SX):
        return [str(entry) for entry in x.nonzeros()]
    return [
        symbol.name() + f"[{i}]" * (symbol.nnz() > 1)
        for symbol in x.primitives()
        for i in range(symbol.nnz())
    ]
