"""Running the user's functions, and reading what they return."""

from __future__ import annotations

import copy
import reprlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy import ndarray, zeros
from scipy.sparse.linalg import LinearOperator

from filterqn.arrays import Array, Matrix, concatenate, norm_1, same_pattern, with_entries
from filterqn.errors import EvaluationError, InputError
from filterqn.evaluation.error_state import ErrorState
from filterqn.evaluation.landings import Landings
from filterqn.model.blocks import JOINT, Block
from filterqn.model.inputs import canonical_copy, plain, read_floats
from filterqn.model.second import is_symmetric, read_hessian
from filterqn.model.statement import Function, Statement
from filterqn.model.structure import MOST_DENSE_VARIABLES

FLOAT = np.dtype(float)
COLUMNS_AT_ONCE = 32  # of an operator, so that no dense matrix of its size is formed


class Outputs(NamedTuple):
    """What the functions gave at one point, by the index of their block. Arrays are fresh.

    Values are vectors and derivatives are matrices; each keeps its dtype if that is a shorter
    float, since it shows the function's precision.
    """

    values: dict[int, Any]
    derivatives: dict[int, Matrix]

    @property
    def are_finite(self) -> bool:
        return all(norm_1(part) < np.inf for part in self.values.values())


class Functions:
    """The user's functions. Each call gets its own copy of x and of the parameters.

    Where one raises `EvaluationError`, or an error that `landings` excuses, all that was asked for
    is NaN, and the rest are not called. Outside a solve, with no `landings`, every error arrives.
    """

    def __init__(self, problem: Statement) -> None:
        self.blocks, self.model, self.n = problem._blocks, problem._model, problem.n
        self.second = problem._hessian  # the Lagrangian's Hessian
        # A copy, so that a solve keeps the parameters with which it began.
        self.parameters = None if problem.parameters is None else problem.parameters.copy()
        self.sizes = [block.size for block in self.blocks]
        self._as_caller = ErrorState()
        self.dense = False  # whether a sparse derivative may as well be made dense at once
        self._last_sparse: dict[int, Matrix] = {}  # by block, and at -1 the Hessian
        self.landings: Landings | None = None
        self.failure: Exception | None = None  # the latest error that rejected a point

    def only(self, wanted: Sequence[int]) -> Functions:
        """A copy for workers, which holds nothing but what the wanted values need."""
        light = copy.copy(self)
        light.second = light.failure = None
        light._last_sparse = {}
        light.landings = self.landings and self.landings.for_workers()
        light.blocks = [
            replace(block, derivative=None, hessian=None, pattern=None)
            if k in wanted
            else Block(block.name, block.derivative_name, block.method)
            for k, block in enumerate(self.blocks)
        ]
        return light

    def values(self, x: Any, wanted: Sequence[int]) -> Outputs:
        """The values of the wanted blocks, and whatever else comes with them."""
        before = self._as_caller.enter()
        try:
            if self.model is not None:
                return self._run_model(self.model, x)
            values, derivatives = {}, {}
            for k in wanted:
                block = self.blocks[k]
                given = self._call(block.function, x, block.args)
                if block.method == JOINT:
                    given, slopes = _unpack(given, ["value", block.derivative_name], block.name)
                    values[k] = self._read_values(given, k, x)
                    derivatives[k] = self._read_derivative(slopes, k)
                else:
                    values[k] = self._read_values(given, k, x)
            return Outputs(values, derivatives)
        except Exception as error:
            self._excuse(error, x)
            return self.rejected(x, wanted)
        finally:
            self._as_caller.leave(before)

    def derivatives(self, x: Array, wanted: Sequence[int]) -> Outputs:
        """The derivatives of blocks that have a function for them."""
        before = self._as_caller.enter()
        try:
            derivatives = {}
            for k in wanted:
                block = self.blocks[k]
                given = self._call(block.derivative, x, block.args)
                derivatives[k] = self._read_derivative(given, k)
            return Outputs({}, derivatives)
        except Exception as error:
            self._excuse(error, x)
            return self.no_derivatives(wanted)
        finally:
            self._as_caller.leave(before)

    def hessian(self, x: Array, weight: float, multipliers: Array) -> Matrix | None:
        """The Lagrangian's Hessian, or None if it cannot be had here."""
        assert self.second is not None
        before = self._as_caller.enter()
        try:
            parameters = () if self.parameters is None else (self.parameters.copy(),)
            given = self.second(x.copy(), weight, multipliers.copy(), *parameters)
        except Exception as error:  # x**1.5 has a value and a slope at 0, but no curvature.
            self._excuse(error, x, resting=True)
            return None
        finally:
            self._as_caller.leave(before)
        if type(given) is sp.csr_array and self.n <= MOST_DENSE_VARIABLES:
            given = given.toarray()  # It is used so, and is quicker to check.
        if (known := self._in_last_pattern(given, -1)) is not None and is_symmetric(known):
            return known
        matrix = None if given is None else read_hessian(_from_casadi(given), self.n, "hessian")
        return self._noted(matrix, -1)

    def rejected(self, x: Any, wanted: Sequence[int]) -> Outputs:
        """NaN for all that `values` would give. A block of unknown size gets one."""
        wanted = wanted if self.model is None else (0, 1)
        nan = complex(np.nan, np.nan) if x.dtype.kind == "c" else np.nan
        heights = {k: 1 if (size := self.sizes[k]) is None else size for k in wanted}
        joint = [k for k in wanted if self.blocks[k].method == JOINT]
        values = {k: np.full(height, nan) for k, height in heights.items()}
        return Outputs(values, self.no_derivatives(joint).derivatives)

    def no_derivatives(self, wanted: Sequence[int]) -> Outputs:
        return Outputs({}, {k: self._no_derivative(k) for k in wanted})

    def _call(self, function: Any, x: Any, args: tuple[Any, ...] = ()) -> Any:
        if self.parameters is not None:
            return function(x.copy(), self.parameters.copy(), *args)
        return function(x.copy(), *args) if args else function(x.copy())  # Unpacking is slow.

    def _excuse(self, error: Exception, x: Any, resting: bool = False) -> None:
        """Raise, unless the error only rejects the point."""
        if self.landings is None:
            raise error
        if not isinstance(error, EvaluationError):
            with np.errstate(all="ignore"):
                self.landings.excuse(error, x.real, resting)
        self.failure = error

    def _is_objective(self, k: int) -> bool:
        """The first block gives one number, unless it gives a fit's residuals."""
        return k == 0 and self.blocks[0].size == 1

    def _no_derivative(self, k: int) -> Matrix:
        height = self.sizes[k] or 0
        if self._is_objective(k) or (self.dense and k):
            return np.full((height, self.n), np.nan)
        entries = np.full(height, np.nan), zeros(height, int), np.arange(height + 1)
        return sp.csr_array(entries, (height, self.n))

    def _run_model(self, model: Function, x: Any) -> Outputs:
        joint = [k for k, block in enumerate(self.blocks) if block.method == JOINT]
        expected = ["f", "c", *(self.blocks[k].derivative_name for k in joint)]
        items = _unpack(self._call(model, x), expected, "model")
        values = {k: self._read_values(items[k], k, x) for k in (0, 1)}
        if x.dtype.kind == "c":
            return Outputs(values, {})
        pairs = zip(joint, items[2:], strict=True)
        return Outputs(values, {k: self._read_derivative(item, k) for k, item in pairs})

    def _read_values(self, given: Any, k: int, x: Any) -> Any:
        size = self.sizes[k]
        if size == 1 and isinstance(given, float):  # the commonest result, so the quickest
            return np.array((given,))
        if type(given) is ndarray and given.dtype is FLOAT and given.shape == (size,):
            return given.copy()
        name = self.blocks[k].name
        if self._is_objective(k) and isinstance(given, tuple) and len(given) == 2:
            raise InputError(
                f"{name} returned a pair: if that is its value and its gradient, "
                f"say {self.blocks[0].derivative_name}=True"
            )
        if _holds_truth(given := plain(given)):
            raise InputError(
                f"{name} returned True or False, which has no slope: return a number that says by "
                "how much, such as b - a for a <= b"
            )
        values = _as_array(given, name, allow_complex=x.dtype.kind == "c").ravel()
        if k == 0 and not values.size:
            raise InputError(f"{name} returned no values")
        if size is None:
            self.sizes[k] = values.size
        elif values.size != size:
            expected = "one number" if size == 1 else f"{size} values"
            if self.blocks[k].size is None:
                expected += ", as it did at first"
            raise InputError(f"{name} returned {values.size} values, but must return {expected}")
        return values

    def _read_derivative(self, given: Any, k: int) -> Matrix:
        n, size = self.n, self.sizes[k]
        if (is_array := type(given) is ndarray) and given.dtype is FLOAT:
            rows = given[None] if given.ndim == 1 else given
            if rows.shape == (size, n):
                return rows.copy()
        is_vector = self._is_objective(k)
        if not self.dense and (known := self._in_last_pattern(given, k)) is not None:
            return known
        name, given = self.blocks[k].derivative_name, _from_operator(_from_casadi(plain(given)))
        is_sparse = not is_array and sp.issparse(given)
        if is_sparse and self.dense and (k or is_vector):
            given, is_sparse = given.toarray(), False
        matrix = given if is_sparse else _as_array(given, name)
        shape = (matrix.shape[0] if matrix.ndim == 2 else 1, n) if size is None else (size, n)
        if matrix.shape != shape:
            # A single row or column is the same in any orientation.
            if [d for d in matrix.shape if d != 1] != [d for d in shape if d != 1] and (
                size != 0 or matrix.size
            ):
                expected = f"({n},)" if is_vector else shape
                hint = ": is it transposed?" if matrix.shape == shape[::-1] else ""
                raise InputError(f"{name} returned shape {matrix.shape}, not {expected}{hint}")
            matrix = matrix.reshape(shape)
        return self._noted(canonical_csr(matrix, name), k) if is_sparse else matrix

    def _in_last_pattern(self, given: Any, k: int) -> Matrix | None:
        """A copy that shares the last one's pattern, which needs no checks, if it has the same."""
        if type(given) is not sp.csr_array or given.data.dtype is not FLOAT:
            return None
        last = self._last_sparse.get(k)
        is_same = same_pattern(given, last) and given.data.shape == given.indices.shape
        return with_entries(last, given.data.copy()) if is_same else None

    def _noted(self, matrix: Matrix, k: int) -> Matrix:
        if type(matrix) is sp.csr_array:
            self._last_sparse[k] = matrix
        return matrix


def canonical_csr(matrix: Matrix, name: str) -> Matrix:
    """A canonical copy of a sparse result, which must be real."""
    if matrix.dtype.kind == "c":
        raise InputError(f"{name} must hold real numbers, not complex ones")
    return canonical_copy(matrix, keeps_single=True)


def _from_casadi(given: Any) -> Any:
    """CasADi's sparse `DM` as SciPy's matrix, since NumPy would fill it. All else is unchanged."""
    if type(given).__name__ != "DM" or not hasattr(given, "colind") or given.is_dense():
        return given
    return sp.csc_array((given.nonzeros(), given.row(), given.colind()), given.shape, float)


def _from_operator(given: Any) -> Any:
    """A `LinearOperator` as a sparse matrix, by a product for each column."""
    if not isinstance(given, LinearOperator):
        return given
    n = given.shape[1]
    units = (np.eye(n, min(n - j, COLUMNS_AT_ONCE), -j) for j in range(0, n, COLUMNS_AT_ONCE))
    return sp.hstack([sp.csc_array(given.matmat(columns)) for columns in units])


def _as_array(given: Any, name: str, allow_complex: bool = False) -> Any:
    try:
        array = np.array(given, order="C")
    except ValueError:
        array = _join_ragged(given, name)
    if array.dtype is FLOAT:
        return array
    kind = array.dtype.kind
    if kind == "f":
        return array if array.itemsize < FLOAT.itemsize else array.astype(float)
    if kind == "c":
        # A power of a negative Python float is complex: that is a point outside the domain.
        return array if allow_complex else np.where(array.imag == 0, array.real, np.nan)
    if given is None:
        raise InputError(f"{name} returned None: is a return statement missing?")
    if sp.issparse(given):
        return _as_array(given.toarray(), name, allow_complex)
    return read_floats(array if kind in "iub" else given, f"the result of {name}")


def _holds_truth(given: Any) -> bool:
    """NumPy would turn a comparison among numbers into 0 or 1, and leave no trace of it."""
    if isinstance(given, list | tuple):
        kinds = set(map(type, given))
        return not kinds <= {float, np.float64} and any(map(_holds_truth, given))
    kind = getattr(getattr(given, "dtype", None), "kind", "")
    if kind == "O":
        return _holds_truth(list(np.ravel(given)))
    return kind == "b" or isinstance(given, bool)


def _join_ragged(given: Any, name: str) -> Any:
    """A list that mixes numbers with arrays, such as `[x[0], x[1:]]`, as one vector."""
    try:
        return concatenate([np.ravel(item) for item in given])
    except (TypeError, ValueError):
        raise InputError(f"{name} returned {reprlib.repr(given)}, which is no array") from None


def _unpack(given: Any, expected: list[str], name: str) -> Sequence[Any]:
    if not isinstance(given, tuple | list) or len(given) != len(expected):
        hint = "; state derivatives that it returns by gradient=True and jacobian=True"
        raise InputError(
            f"{name} must return ({', '.join(expected)}), not {reprlib.repr(given)}"
            + (hint if name == "model" else "")
        )
    return given
