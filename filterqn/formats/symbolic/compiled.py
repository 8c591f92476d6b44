"""Expressions as functions of NumPy arrays, which can be pickled and shared among threads."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from filterqn.arrays import Array
from filterqn.errors import InputError, import_extra

casadi: Any = import_extra("casadi", "files", "Reading .nl and SIF files")

SX: TypeAlias = Any  # a column of CasADi scalar expressions


class Compiled:
    """An expression evaluated straight into NumPy memory, far faster than by CasADi's `call`."""

    def __init__(self, x: SX, expression: SX) -> None:
        self.function = casadi.Function("evaluate", [x], [expression])
        self._n, self._size = x.numel(), expression.nnz()
        self._idle: list[Any] = []  # workspaces; a call takes one, so threads never share

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_idle": []}

    def _evaluate(self, x: Array) -> Array:
        if np.iscomplexobj(x):
            raise InputError("a problem from a .nl or SIF file cannot be evaluated at complex x")
        x = np.array(x, dtype=float, order="C")
        if x.shape != (self._n,):
            raise InputError(f"x must have shape ({self._n},), not {x.shape}")
        values = np.empty(self._size)
        if not self._size:
            return values
        try:
            buffer, run = self._idle.pop()
        except IndexError:
            buffer, run = self.function.buffer()
        buffer.set_arg(0, x.data)
        buffer.set_res(0, values.data)
        run()
        self._idle.append((buffer, run))
        return values


class Scalar(Compiled):
    def __call__(self, x: Array) -> float:
        return float(self._evaluate(x)[0])


class Vector(Compiled):
    def __call__(self, x: Array) -> Array:
        return self._evaluate(x)


class Constraints(Compiled):
    def __init__(self, x: SX, c: SX, terms: sparse.csr_array) -> None:
        super().__init__(x, c)
        self._terms = terms

    def __call__(self, x: Array) -> Array:
        return self._evaluate(x) + self._terms @ np.asarray(x, dtype=float)


class Jacobian(Compiled):
    """The constant `terms` plus the `entries` of `pattern`, in the same places every time."""

    def __init__(
        self, x: SX, entries: SX, pattern: sparse.csr_array, terms: sparse.csr_array
    ) -> None:
        super().__init__(x, entries)
        varying, fixed = pattern.tocoo(), terms.tocoo()
        places = np.append(varying.row, fixed.row), np.append(varying.col, fixed.col)
        values = np.append(np.zeros(varying.nnz), fixed.data)
        self._constant = sparse.csr_array((values, places), pattern.shape)  # keeps the zeros
        self._varying = np.searchsorted(_flat_places(self._constant), _flat_places(pattern))

    def __call__(self, x: Array) -> sparse.csr_array:
        # The pattern is copied too, because SciPy's in-place operations would change it for good.
        matrix = self._constant.copy()
        matrix.data[self._varying] += self._evaluate(x)
        return matrix


def _flat_places(matrix: sparse.csr_array) -> Any:
    return np.ravel_multi_index(matrix.tocoo().coords, matrix.shape)
