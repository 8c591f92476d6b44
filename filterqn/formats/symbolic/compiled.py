"""Expressions as functions of NumPy arrays, which can be pickled and shared among threads."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from filterqn.arrays import Array, copy_of
from filterqn.errors import EvaluationError, InputError, import_extra

casadi: Any = import_extra("casadi", "files", "Reading .nl and SIF files")

SX: TypeAlias = Any  # a column of CasADi scalar expressions


class Compiled:
    """An expression evaluated straight into NumPy memory, far faster than by CasADi's `call`.

    It is a function of the symbols x, and of the parameters p unless they are None.
    """

    def __init__(self, x: SX, expression: SX, p: SX = None) -> None:
        self.function = casadi.Function("evaluate", [x] if p is None else [x, p], [expression])
        self._n, self._size = x.numel(), expression.nnz()
        self._idle: list[Any] = []  # workspaces; a call takes one, so threads never share

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_idle": []}

    def evaluate(self, x: Array, p: Array | None = None) -> Array:
        """The expression's nonzeros. A failure, such as an integrator's, rejects the point."""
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
        if self._n:
            buffer.set_arg(0, x.data)
        if p is not None:
            p = np.array(p, dtype=float)
            buffer.set_arg(1, p.data)
        buffer.set_res(0, values.data)
        try:
            run()
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):  # CasADi passes every exception on as text.
                raise KeyboardInterrupt from None
            raise EvaluationError(str(error).strip().rpartition("\n")[2]) from error
        failed = buffer.ret()
        self._idle.append((buffer, run))
        if failed:
            raise EvaluationError("a function that the CasADi model calls has failed")
        return values


class Scalar(Compiled):
    def __call__(self, x: Array, p: Array | None = None) -> float:
        return float(self.evaluate(x, p)[0])


class Vector(Compiled):
    def __call__(self, x: Array, p: Array | None = None) -> Array:
        return self.evaluate(x, p)


class Constraints(Compiled):
    def __init__(self, x: SX, c: SX, terms: sparse.csr_array, p: SX = None) -> None:
        super().__init__(x, c, p)
        self._terms = terms

    def __call__(self, x: Array, p: Array | None = None) -> Array:
        values = self.evaluate(x, p)
        return values + self._terms @ np.asarray(x, dtype=float) if self._terms.nnz else values


class Jacobian(Compiled):
    """The constant `terms` plus the `entries` of `pattern`, in the same places every time."""

    def __init__(
        self, x: SX, entries: SX, pattern: sparse.csr_array, terms: sparse.csr_array, p: SX = None
    ) -> None:
        super().__init__(x, entries, p)
        varying, fixed = pattern.tocoo(), terms.tocoo()
        places = np.append(varying.row, fixed.row), np.append(varying.col, fixed.col)
        values = np.append(np.zeros(varying.nnz), fixed.data)
        self._constant = sparse.csr_array((values, places), pattern.shape)  # keeps the zeros
        self._varying = np.searchsorted(_flat_places(self._constant), _flat_places(pattern))

    def __call__(self, x: Array, p: Array | None = None) -> sparse.csr_array:
        # The pattern is copied too, because SciPy's in-place operations would change it for good.
        matrix = copy_of(self._constant)
        matrix.data[self._varying] += self.evaluate(x, p)
        return matrix


def _flat_places(matrix: sparse.csr_array) -> Any:
    return np.ravel_multi_index(matrix.tocoo().coords, matrix.shape)
