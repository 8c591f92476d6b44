"""A problem from MX expressions. They stay MX, since as SX a product of matrices is huge."""

from __future__ import annotations

import functools
from contextlib import suppress
from typing import Any

import casadi
import numpy as np
import scipy.sparse as sp

from filterqn.arrays import Array, Mask, copy_of
from filterqn.formats.symbolic.compiled import Compiled
from filterqn.formats.symbolic.inspection import linear_rows, note_origin
from filterqn.problem import Problem

_MOST_HESSIAN_ENTRIES = 1_000_000  # and as many again for each thousand variables


def to_problem(x: Any, f: Any, g: Any, p: Any, keywords: dict[str, Any]) -> Problem:
    values = _Values(x, casadi.vertcat(f, g), p)
    with suppress(RuntimeError):  # A Callback without derivatives is left to finite differences.
        keywords = keywords | {
            "gradient": _Gradient(x, casadi.densify(casadi.gradient(f, x)), p),
            "jacobian": _Transposed(x, casadi.jacobian(g, x).T, p),
            "hessian": _Hessian(values.compiled.function),
            "linear": _linear_rows(g, x),
        }
    if g.numel():
        problem = Problem.from_model(values, **keywords)
    else:
        keywords = keywords | {"jacobian": None}
        problem = Problem(values.objective, **keywords)
    note_origin(problem, [values.compiled.function])
    return problem


def parts_of(column: Any) -> list[Any]:
    """The expressions that were stacked to make it, in order."""
    parts, pending = [], [column]
    while pending:
        if (part := pending.pop()).is_op(casadi.OP_VERTCAT):
            pending += [part.dep(k) for k in reversed(range(part.n_dep()))]
        else:
            parts.append(part)
    return parts


def _linear_rows(g: Any, x: Any) -> Mask | None:
    if not g.numel():
        return None
    parts = parts_of(g)
    owners = np.repeat(np.arange(len(parts)), [part.numel() for part in parts])
    return linear_rows(g, x, owners, lambda chosen: casadi.vertcat(*(parts[k] for k in chosen)))


class _Graph:
    def __init__(self, x: Any, expression: Any, p: Any) -> None:
        self.compiled = Compiled(x, expression, p)


class _Values(_Graph):
    def __call__(self, x: Array, p: Array | None = None) -> tuple[float, Array]:
        values = self.compiled.evaluate(x, p)
        return float(values[0]), values[1:]

    def objective(self, x: Array, p: Array | None = None) -> float:
        return self(x, p)[0]


class _Gradient(_Graph):
    def __call__(self, x: Array, p: Array | None = None) -> Array:
        return self.compiled.evaluate(x, p)


class _Transposed(_Graph):
    """CasADi stores a matrix by columns, which are the rows of its transpose."""

    def __init__(self, x: Any, expression: Any, p: Any) -> None:
        super().__init__(x, expression, p)
        pattern = expression.sparsity()
        places = np.array(pattern.row(), np.int32), np.array(pattern.colind(), np.int32)
        self._pattern = sp.csr_array((np.ones(pattern.nnz()), *places), pattern.shape[::-1])

    def __call__(self, x: Array, p: Array | None = None) -> sp.csr_array:
        return copy_of(self._pattern, self.compiled.evaluate(x, p))


class _Hessian:
    """Derived at its first use. It gives None if CasADi has none, or if it is large and dense."""

    def __init__(self, values: Any) -> None:
        self._of = values

    def __call__(
        self, x: Array, weight: float, multipliers: Array, p: Array | None = None
    ) -> sp.csr_array | None:
        matrix = self._matrix
        return None if matrix is None else matrix(np.concatenate((x, [weight], multipliers)), p)

    @functools.cached_property
    def _matrix(self) -> _Transposed | None:
        x, *p = symbols = self._of.mx_in()
        (values,) = self._of.call(symbols, True)
        weights = casadi.MX.sym("weights", values.numel())
        try:
            gradient = casadi.gradient(casadi.dot(weights, values), x)
            entries = casadi.jacobian_sparsity(gradient, x).nnz()
            if entries > _MOST_HESSIAN_ENTRIES * (1 + x.numel() / 1000):
                return None
            matrix = casadi.jacobian(gradient, x, {"symmetric": True})
            return _Transposed(casadi.vertcat(x, weights), matrix, p[0] if p else None)
        except RuntimeError:
            return None
