"""Expressions as functions of NumPy arrays, which can be pickled and shared among threads."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from filterqn.arrays import Array, copy_of, times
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
        x = np.asarray(x, dtype=float)
        if x.shape != (self._n,):
            raise InputError(f"x must have shape ({self._n},), not {x.shape}")
        if not self._size:
            return np.empty(0)
        try:
            workspace = self._idle.pop()
        except IndexError:
            workspace = self._new_workspace()
        buffer, run, arguments, values = workspace
        arguments[0][:] = x
        if p is not None:
            arguments[1][:] = p
        try:
            run()
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):  # CasADi passes every exception on as text.
                raise KeyboardInterrupt from None
            raise EvaluationError(str(error).strip().rpartition("\n")[2]) from error
        failed, values = buffer.ret(), values.copy()
        self._idle.append(workspace)
        if failed:
            raise EvaluationError("a function that the CasADi model calls has failed")
        return values  # type: ignore[no-any-return]

    def _new_workspace(self) -> tuple[Any, Any, list[Array], Array]:
        """With arrays of its own, since copying is quicker than pointing CasADi at new ones."""
        function, (buffer, run) = self.function, self.function.buffer()
        arguments = [np.zeros(function.nnz_in(k)) for k in range(function.n_in())]
        for k, argument in enumerate(arguments):
            if argument.size:
                buffer.set_arg(k, argument.data)
        buffer.set_res(0, (values := np.empty(self._size)).data)
        return buffer, run, arguments, values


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
        return (
            values + times(self._terms, np.asarray(x, dtype=float))
            if self._terms.data.size
            else values
        )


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
