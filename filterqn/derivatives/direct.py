"""A problem's four functions for callers outside a solve, however they were stated."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from filterqn.arrays import Array, Matrix, combine_rows
from filterqn.derivatives.estimators import first_scales, form_batches
from filterqn.evaluation.calls import Calls
from filterqn.evaluation.functions import Functions
from filterqn.evaluation.landings import Landings
from filterqn.evaluation.precision import Precision
from filterqn.model.blocks import GIVEN, JOINT, MATRIX
from filterqn.model.statement import Statement
from filterqn.options import Options


class DirectCalls:
    """Nothing is counted, kept or journalled here, and x may be outside the bounds."""

    def __init__(self, problem: Statement) -> None:
        self._problem = problem  # Its parameters are read at each call.
        self.blocks, self.loss = problem._blocks, problem._loss
        self.lb, self.ub = problem.lb, problem.ub

    def objective(self, x: ArrayLike) -> float:
        values = self._values(x, 0).astype(float)
        return values.item() if self.loss is None else self.loss.cost(values)

    def constraints(self, x: ArrayLike) -> Array:
        parts = [self._values(x, k) for k in range(1, len(self.blocks))]
        return np.concatenate([np.empty(0), *parts])

    def gradient(self, x: ArrayLike) -> Array:
        row = self._derivative(x, 0)
        if self.loss is not None:
            return combine_rows(self.loss.slopes(self._values(x, 0).astype(float)), row)
        return (row.toarray() if sp.issparse(row) else row)[0].astype(float)

    def jacobian(self, x: ArrayLike) -> Matrix:
        parts = [self._derivative(x, k) for k in range(1, len(self.blocks))]
        if any(map(sp.issparse, parts)):
            return sp.vstack([sp.csr_array(part) for part in parts], format="csr", dtype=float)
        return np.vstack([np.empty((0, self.lb.size)), *parts])

    def hessian(self, x: ArrayLike, weight: float, multipliers: ArrayLike) -> Matrix | None:
        x, multipliers = np.array(x, float, ndmin=1), np.array(multipliers, float, ndmin=1)
        return self._functions().hessian(x, weight, multipliers)

    def sizes(self, x: Array) -> list[int]:
        """The size of each block of constraints."""
        return [self._values(x, k).size for k in range(1, len(self.blocks))]

    def _functions(self) -> Functions:
        return Functions(self._problem)

    def _values(self, x: ArrayLike, k: int) -> Array:
        x = np.array(x, float, ndmin=1)
        if self.blocks[k].method == MATRIX:
            return self.blocks[k].matrix @ x
        return self._functions().values(x, [k]).values[k]

    def _derivative(self, x: ArrayLike, k: int) -> Matrix:
        x = np.array(x, float, ndmin=1)
        block, functions = self.blocks[k], self._functions()
        if block.method == MATRIX:
            return block.matrix
        if block.method == GIVEN:
            return functions.derivatives(x, [k]).derivatives[k]
        outputs = functions.values(x, [k])
        if block.method == JOINT:
            return outputs.derivatives[k]
        return self._estimate(functions, x, outputs.values[k], k)

    def _estimate(self, functions: Functions, x: Array, y: Array, k: int) -> Matrix:
        """As a solve that started at x would estimate block k."""
        functions.landings = Landings(self.lb, self.ub, x, None)
        spans = [slice(0, y.size * (other == k)) for other in range(len(self.blocks))]
        precision = Precision(y.size)
        precision.relative[:] = np.finfo(y.dtype).eps
        lb, ub = np.minimum(self.lb, x), np.maximum(self.ub, x)
        with np.errstate(all="ignore"):
            calls, is_fit = Calls(functions), self.loss is not None
            for batch in form_batches(calls, spans, precision, lb, ub, Options(), is_fit=is_fit):
                sparse = self.blocks[k].pattern is not None
                return batch.estimate(x, y.astype(float), first_scales(x, lb, ub), sparse)[0][k]
        return np.empty((0, x.size))
