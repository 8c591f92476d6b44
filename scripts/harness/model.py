"""A problem as plain functions and arrays, which every solver and the judge take alike."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from filterqn import InputError, Problem
from filterqn.arrays import Array, Mask, Matrix


@dataclass(frozen=True)
class Model:
    """Minimise f(x) subject to cl <= c(x) <= cu and lb <= x <= ub."""

    f: Callable[[Array], float]
    gradient: Callable[[Array], Array]
    c: Callable[[Array], Array]
    jacobian: Callable[[Array], Matrix]
    x0: Array
    lb: Array
    ub: Array
    cl: Array
    cu: Array
    linear: Mask
    optimum: float | None = None
    pattern: Matrix = None  # all that a sparse Jacobian can hold, for the solvers that ask
    hessian: Callable[[Array, float, Array], Matrix] | None = None  # of the Lagrangian
    hessian_pattern: Matrix = None

    @property
    def n(self) -> int:
        return self.x0.size

    @property
    def m(self) -> int:
        return self.cl.size

    @property
    def start(self) -> Array:
        """x0, moved inside the bounds."""
        return np.clip(self.x0, self.lb, self.ub)

    @classmethod
    def of(cls, problem: Problem) -> Model:
        """The problem as a minimisation, with its results in one shape."""
        sign, shape = -1.0 if problem.maximize else 1.0, (problem.m, problem.n)
        f, gradient = problem.objective, problem.gradient
        c, jacobian, hessian = problem.constraints, problem.jacobian, problem.hessian

        def matrix(x: Array) -> Matrix:
            value = jacobian(x) if shape[0] else np.empty(shape)
            return (
                sparse.csr_array(value) if sparse.issparse(value) else _flat(value).reshape(shape)
            )

        return cls(
            f=lambda x: sign * _flat(f(x)).item(),
            gradient=lambda x: sign * _flat(gradient(x)),
            c=lambda x: _flat(c(x) if shape[0] else []),
            jacobian=matrix,
            x0=problem.x0,
            lb=problem.lb,
            ub=problem.ub,
            cl=problem.cl,
            cu=problem.cu,
            linear=problem.linear,
            optimum=None if problem.optimum is None else sign * problem.optimum,
            hessian=hessian and (lambda x, weight, v: hessian(x, sign * weight, v)),
        )


def _flat(value: Any) -> Array:
    return np.array(value.toarray() if sparse.issparse(value) else value, dtype=float).ravel()


def with_pattern(model: Model) -> Model:
    return replace(model, pattern=_pattern(model, model.jacobian))


def with_hessian(model: Model) -> Model:
    """This also makes a file's reader derive the Hessian, so that no solver's time includes it."""
    hessian, weights = model.hessian, np.random.default_rng(0).uniform(1, 2, model.m)
    if hessian is None or hessian(model.start, 1.0, weights) is None:
        raise InputError("the problem has no Hessian")
    whole = _pattern(model, lambda x: hessian(x, 1.0, weights))
    return replace(model, hessian_pattern=whole)


def _pattern(model: Model, matrix_at: Callable[[Array], Matrix]) -> Matrix:
    """Full if the matrix is dense, else all that it stores at four points."""
    first = matrix_at(model.start)
    if not sparse.issparse(first):
        return sparse.csr_array(np.ones(np.shape(first)))
    rng, pattern = np.random.default_rng(0), sparse.csr_array(first.shape)
    for matrix in [first, *(matrix_at(nearby(model, 0.1, rng)) for _ in range(3))]:
        marks = sparse.csr_array(matrix, copy=True)
        marks.data[:] = 1.0
        pattern = pattern + marks
    pattern.sort_indices()
    return pattern


def nearby(model: Model, spread: float, rng: np.random.Generator) -> Array:
    """A random point within the bounds, each variable up to `spread` of its size from the start."""
    reach = spread * np.maximum(1.0, np.abs(model.start))
    low, high = model.start - reach, model.start + reach
    return rng.uniform(np.maximum(low, model.lb), np.minimum(high, model.ub))


class Tally:
    """Counts the distinct points at which a solver asks `model` for values, and for derivatives."""

    def __init__(self, model: Model) -> None:
        self.values: set[int] = set()
        self.gradients: set[int] = set()
        self.model = replace(
            model,
            f=_noting(model.f, self.values),
            c=_noting(model.c, self.values),
            gradient=_noting(model.gradient, self.gradients),
            jacobian=_noting(model.jacobian, self.gradients),
        )


def _noting(function: Callable[[Array], Any], seen: set[int]) -> Callable[[Array], Any]:
    def noted(given: Any) -> Any:
        x = np.array(given, dtype=float)
        seen.add(hash(x.tobytes()))
        return function(x)

    return noted
