"""Reading a user's arguments into clean arrays, or saying what is wrong with them."""

from __future__ import annotations

import reprlib
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy import maximum, minimum, ndarray

from filterqn.arrays import (
    INFINITY,
    Array,
    Mask,
    Matrix,
    all_of,
    constant,
    copy_of,
    is_canonical,
    replace_where,
)
from filterqn.errors import InputError, warn

INFINITE_BOUND = 1e20  # modelling languages write this, or more, for "no bound"
_LOWEST, _HIGHEST = constant(-INFINITE_BOUND), constant(INFINITE_BOUND)


def plain(given: Any) -> Any:
    """PyTorch's tensors as NumPy's or SciPy's arrays, and a pandas Series as a list."""
    if isinstance(given, ndarray):
        return given
    if (torch := sys.modules.get("torch")) is not None:
        if isinstance(given, torch.Tensor):
            return _from_tensor(torch, given.detach().cpu())
        if isinstance(given, list | tuple):
            return [plain(item) for item in given]
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(given, pandas.Series | pandas.Index):
        if isinstance(given.dtype, np.dtype) and not given.dtype.hasobject:
            return given.to_numpy()
        return [None if item is pandas.NA else item for item in given.tolist()]
    return given


def _from_tensor(torch: Any, tensor: Any) -> Any:
    if tensor.layout != torch.strided:
        entries = tensor.to_sparse_coo().coalesce()
        if entries.ndim == 2 == entries.sparse_dim():
            places = tuple(entries.indices().numpy())
            return sp.coo_array((entries.values().numpy(), places), tuple(entries.shape))
        tensor = tensor.to_dense()
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)


def read_floats(given: Any, name: str) -> Array:
    """A fresh float64 array. NumPy alone would take text, and None as NaN."""
    try:
        array = np.asarray(plain(given))
        kind = array.dtype.kind
        if kind in "fiub" or (kind == "O" and not any(item is None for item in array.flat)):
            return array.astype(float, "C")
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name} must hold real numbers, not {reprlib.repr(given)}")


def read_point(given: Any, name: str, n: int | None = None) -> Array:
    """A finite vector; a lone number is a vector of one."""
    x = read_floats(given, name)
    if x.ndim == 0:
        x = x.reshape(1)
    if x.ndim != 1 or x.size == 0:
        raise InputError(f"{name} must be a vector of one or more numbers, not of shape {x.shape}")
    if n is not None and x.size != n:
        raise InputError(f"{name} has {x.size} entries, but the problem has {n} variables")
    if not all_of(finite := np.isfinite(x)):
        j = finite.argmin()
        raise InputError(f"{name}[{j}] is {x[j]}, but must be finite")
    return x


def read_parameters(given: Any, count: int | None = None) -> Array:
    """A vector without NaN; a lone number is a vector of one. Infinity may stand for no limit."""
    p = read_floats(given, "parameters")
    if p.ndim > 1 and p.size not in (0, max(p.shape)):
        raise InputError(f"parameters must be a number or a vector, not of shape {p.shape}")
    p = p.reshape(-1)
    if count is not None and p.size != count:
        raise InputError(f"parameters has {p.size} entries, but the problem was made with {count}")
    if (missing := np.isnan(p)).any():
        raise InputError(f"parameters[{missing.argmax()}] is nan, but must be a number")
    return p


def read_side(given: Any, name: str, missing: float) -> Array:
    """One side of a range, as a number or a vector. None stands for `missing`."""
    if given is None:
        return np.array(missing)
    is_array = isinstance(given := plain(given), ndarray)
    if isinstance(given, list | tuple) or (is_array and given.dtype.hasobject and given.ndim):
        given = [missing if item is None else item for item in given]
    side = read_floats(given, name)
    if side.ndim > 1:
        if side.size != max(side.shape):
            raise InputError(f"{name} must be a number or a vector, not of shape {side.shape}")
        side = side.ravel()
    return side


def fit_range(lower: Array, upper: Array, size: int, names: tuple[str, str]) -> tuple[Array, Array]:
    """Both sides as fresh vectors of `size` entries, with some number between each pair."""
    sides = np.empty((2, size))
    fill_range(sides, lower, upper, names)
    if not settle_range(sides):
        refuse_range(sides[0], sides[1], names)
    return sides[0], sides[1]


def fill_range(sides: Array, lower: Array, upper: Array, names: tuple[str, str]) -> None:
    size = sides.shape[1]
    for row, side in enumerate((lower, upper)):
        if side.ndim and side.size != size:
            raise InputError(f"{names[row]} has {side.size} entries, but must have {size}")
        sides[row] = side


def settle_range(sides: Array) -> bool:
    """Make huge sides infinite, and say whether each pair has some number between them."""
    replace_where(sides, abs(sides) >= _HIGHEST, np.copysign(INFINITY, sides))
    return all_of(_has_room(sides[0], sides[1]))


def _has_room(low: Array, high: Array) -> Mask:
    # The caps catch a side that is infinite in the wrong direction.
    return maximum(low, _LOWEST) <= minimum(high, _HIGHEST)


def refuse_range(low: Array, high: Array, names: tuple[str, str]) -> None:
    """Raise an error for the first pair that has no number between them, if there is one."""
    for i in np.flatnonzero(~_has_room(low, high))[:1]:
        cause = "the bounds are crossed" if low[i] > high[i] else "no number lies between them"
        raise InputError(f"{names[0]}[{i}] is {low[i]} and {names[1]}[{i}] is {high[i]}: {cause}")


def read_lower(given: Any, size: int, names: tuple[str, str]) -> Array:
    """A lower side alone, since a range that is moved side by side may cross on the way."""
    return fit_range(read_side(given, names[0], -np.inf), np.array(np.inf), size, names)[0]


def read_upper(given: Any, size: int, names: tuple[str, str]) -> Array:
    """An upper side alone."""
    return fit_range(np.array(-np.inf), read_side(given, names[1], np.inf), size, names)[1]


def check_range(lower: Array, upper: Array, names: tuple[str, str]) -> None:
    """A quick look at sides that were read once, but may have been edited in place since."""
    if not all_of(lower <= upper):
        refuse_range(lower, upper, names)


def read_steps(given: Any, n: int, name: str) -> Array:
    """A difference step for each variable; zeros if none is given."""
    if given is None:
        return np.zeros(n)
    steps = read_floats(given, name).ravel()
    if steps.size not in (1, n) or not ((steps > 0) & (steps < np.inf)).all():
        raise InputError(f"{name} must be a positive number or {n}, not {reprlib.repr(given)}")
    return np.broadcast_to(steps, n)


def read_mask(given: Any, size: int, name: str) -> Mask:
    """A mask from a mask, from indices, or from True or False for all."""
    if given is None or isinstance(given, bool | np.bool_):
        return np.full(size, bool(given))
    is_set = isinstance(given, set | frozenset | range)
    chosen = np.array(sorted(given) if is_set else plain(given), ndmin=1)
    if chosen.dtype == bool and chosen.shape == (size,):
        return chosen
    mask = np.zeros(size, bool)
    if chosen.size == 0:
        return mask
    if chosen.dtype.kind in "iu" and chosen.ndim == 1 and all(-size <= i < size for i in chosen):
        if chosen.size == size and set(chosen.tolist()) <= {0, 1} and not is_set:
            warn(
                f"{name}={reprlib.repr(given)} could be a mask, but is read as indices: write True "
                "and False for a mask, or a set of indices",
                UserWarning,
            )
        mask[chosen] = True
        return mask
    raise InputError(
        f"{name} must be True, {size} booleans, or indices below {size}, not {reprlib.repr(given)}"
    )


def read_names(given: Any, size: int | None, name: str) -> list[str] | None:
    """A list of `size` names, or None."""
    if given is None:
        return None
    if isinstance(given, str) or not np.iterable(given):
        raise InputError(f"{name} must be a list of names, not {reprlib.repr(given)}")
    names = [str(item) for item in given]
    if size is not None and len(names) != size:
        raise InputError(f"{name} has {len(names)} entries, but must have {size}")
    return names


def read_function(given: Any, name: str) -> Callable[..., Any]:
    """`given`, if it can be called."""
    if not callable(given):
        raise InputError(f"{name} must be a function of x, not {reprlib.repr(given)}")
    return given


def read_pattern(given: Any, n: int, name: str) -> Any:
    """A sparsity pattern as a canonical CSR array of ones. A stored zero counts as an entry."""
    if given is None:
        return None
    if sp.issparse(given):
        pattern = sp.csr_array(given.reshape(1, -1) if given.ndim == 1 else given, copy=True)
    else:
        dense = np.atleast_2d(read_floats(given, name))
        if dense.ndim != 2:
            raise InputError(f"{name} must be a matrix, not of shape {dense.shape}")
        pattern = sp.csr_array(dense)
    if pattern.shape[1] != n:
        raise InputError(f"{name} has {pattern.shape[1]} columns, but there are {n} variables")
    pattern.sum_duplicates()
    return sp.csr_array((np.ones(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape)


def canonical_copy(matrix: Matrix, keeps_single: bool = False) -> Matrix:
    """A fresh CSR array of floats with sorted entries, none repeated. Stored zeros stay."""
    if type(matrix) is sp.csr_array and matrix.dtype == float and is_canonical(matrix):
        return copy_of(matrix)
    dtype = np.float32 if keeps_single and matrix.dtype == np.float32 else float
    fresh = sp.csr_array(matrix, dtype=dtype, copy=True)
    fresh.sum_duplicates()
    return fresh
