"""The array types that every layer passes around, and quick operations on them.

On small problems the time goes into NumPy's overhead per call, not into arithmetic. So code that
runs in every solve has these habits:

- It uses the reductions here, since `max`, `sum` and `any` take several times as long.
- It uses `constant`, `scale` and `add_multiple`, since converting a Python float is slow.
- It imports NumPy's names, since Python caches no lookup in a module with a `__getattr__`.
- It writes `a.dot(b)` for `a @ b`, and gives BLAS no keywords.
- It keeps records in dataclasses with slots, which are quicker than named tuples.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from inspect import unwrap
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy import empty, maximum, ndarray, zeros
from numpy.typing import NDArray
from scipy.linalg.blas import daxpy, ddot, dgemv, dscal, idamax
from scipy.linalg.lapack import dlange

try:  # They are private to SciPy, so every use has a public way too.
    from scipy.sparse import _sparsetools as kernels
except ImportError:
    kernels = None

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Matrix: TypeAlias = Any  # a 2-D array, or a CSR array on the sparse path; SciPy ships no types

EPSILON = float(np.finfo(float).eps)
GOLDEN = (5**0.5 - 1) / 2
FEW = 64  # entries: beyond them, LAPACK's test of each for NaN costs more than NumPy's overhead

# Of two vectors that are not empty, in a third of NumPy's time.
dot: Callable[[Array, Array], float] = ddot
# The private ufunc behind `np.clip`, whose Python wrappers take several times as long.
_ufuncs = sys.modules.get("numpy._core.umath") or sys.modules.get("numpy.core.umath")
clip: Callable[[Array, Array | float, Array | float], Array] = getattr(_ufuncs, "clip", np.clip)
# Without the search for other libraries' arrays, which takes a third of their time.
concatenate: Callable[[Sequence[Any]], Any] = unwrap(np.concatenate)
_putmask = unwrap(np.putmask)


def constant(value: float) -> Array:
    """A number as an array without dimensions, which cannot be changed."""
    return np.broadcast_to(float(value), ())


ZERO, ONE, INFINITY = constant(0), constant(1), constant(np.inf)


def scale(v: Array, factor: float) -> Array:
    """Multiply v by a factor that is not 0, in place. The vector is contiguous, and not empty."""
    return dscal(factor, v)  # type: ignore[no-any-return]


def add_multiple(v: Array, factor: float, other: Array) -> Array:
    """Add `factor * other` to such a vector, in place."""
    return daxpy(other, v, v.size, factor)  # type: ignore[no-any-return]


def replace_where(v: Array, mask: Mask, other: Array) -> Array:
    """`np.where(mask, other, v)`, which overwrites v. `other` has v's shape, or is a number."""
    _putmask(v, mask, other)
    return v


def clamp(value: float, least: float, most: float) -> float:
    """`min(max(value, least), most)`, in a fifth of the time."""
    return least if value < least else most if value > most else value


def norm_inf(v: Array) -> float:
    """The largest magnitude: 0 if there is none, NaN if there is one."""
    if v.size <= FEW:
        return dlange("M", v)  # type: ignore[no-any-return]
    v = abs(v)
    return v.item(v.argmax())


def largest(v: Array) -> float:
    """`norm_inf` in half the time, of a vector that is not empty and holds no NaN."""
    return abs(v.item(idamax(v)))


def norm_1(v: Array) -> float:
    """The sum of a vector's magnitudes.

    Not by BLAS's dasum, whose last digit can depend on the address: a journal needs the same bits.
    """
    return dlange("1", v)  # type: ignore[no-any-return]


def norm_2(v: Array) -> float:
    return dot(v, v) ** 0.5 if v.size else 0.0  # type: ignore[no-any-return]


def any_of(mask: Mask) -> bool:
    """`mask.any()`, in a tenth of the time."""
    return 1 in mask.tobytes()


def all_of(mask: Mask) -> bool:
    return 0 not in mask.tobytes()


def ones(n: int) -> Array:
    """`np.ones(n)`, in a third of the time."""
    v = empty(n)
    v.fill(1.0)
    return v


def irregular(n: int) -> Array:
    """n numbers of size 1/2 to 1 and either sign, in no pattern that a model would share."""
    fractions = np.arange(1.0, n + 1) * GOLDEN
    fractions -= np.floor(fractions)
    return replace_where(fractions, fractions < 0.5, fractions - ONE)


def scattered(n: int) -> Array:
    """n numbers like white noise. Those of `irregular` cancel in sums with smooth weights."""
    return np.sin(np.arange(1.0, n + 1) ** 2)


def joined(first: float, rest: Array) -> Array:
    """One vector for f and the constraints."""
    both = empty(rest.size + 1)
    both[0], both[1:] = first, rest
    return both


def times(J: Matrix, v: Array) -> Array:
    """J v. SciPy's operator takes longer to reach its kernel than that does for 1,000 entries."""
    if kernels is None or type(J) is not sp.csr_array or v.shape != J.shape[1:]:
        return J.dot(v)  # type: ignore[no-any-return]
    product = zeros(J.shape[0])
    kernels.csr_matvec(product.size, v.size, J.indptr, J.indices, J.data, v, product)
    return product


def combine_rows(weights: Array, J: Matrix) -> Array:
    """J'weights, likewise."""
    if isinstance(J, ndarray):
        return weights.dot(J)
    m, n = J.shape
    if kernels is None or type(J) is not sp.csr_array or weights.shape != (m,):
        return J.T @ weights  # type: ignore[no-any-return]
    product = zeros(n)
    kernels.csc_matvec(n, m, J.indptr, J.indices, J.data, weights, product)
    return product


def subtract_rows(v: Array, weights: Array, J: Matrix) -> Array:
    """v - J'weights, which is v itself if J has no rows."""
    if not weights.size:
        return v
    if isinstance(J, ndarray):
        return dgemv(-1.0, J.T, weights, 1.0, v)  # type: ignore[no-any-return]
    return v - combine_rows(weights, J)


def rows_of_entries(J: Matrix) -> ndarray:
    return np.arange(J.shape[0]).repeat(J.indptr[1:] - J.indptr[:-1])


def same_pattern(J: Matrix, other: Matrix) -> bool:
    """Of two CSR matrices, either of which may be None."""
    if J is None or other is None:
        return J is other
    return (
        J.shape == other.shape
        and identical(J.indptr, other.indptr)
        and identical(J.indices, other.indices)
    )


def identical(a: ndarray, b: ndarray) -> bool:
    """Whether two vectors hold the same bits."""
    return a is b or (a.dtype == b.dtype and a.tobytes() == b.tobytes())


def largest_in_rows(J: Matrix, weights: Array) -> Array:
    """The largest of |J[i, j]| weights[j] in each row i."""
    if isinstance(J, ndarray):
        return maximum.reduce(abs(J) * weights, 1)
    most = zeros(J.shape[0])
    maximum.at(most, rows_of_entries(J), abs(J.data) * weights.take(J.indices))
    return most


def with_entries(J: Matrix, entries: Array) -> Matrix:
    """A CSR matrix that shares J's pattern. SciPy's constructor would check that again, slowly."""
    twin = object.__new__(type(J))
    vars(twin).update(vars(J), data=entries)
    return twin


def copy_of(J: Matrix, entries: Array | None = None) -> Matrix:
    """The same with a pattern of its own, which an operation in place may change."""
    twin = with_entries(J, J.data.copy() if entries is None else entries)
    twin.indices, twin.indptr = J.indices.copy(), J.indptr.copy()
    return twin


def column_squares(M: Array) -> Array:
    """The sum of each column's squares."""
    if M.size <= FEW * FEW:
        return ones(len(M)).dot(M * M)  # type: ignore[no-any-return]
    return np.einsum("ij,ij->j", M, M)  # type: ignore[no-any-return]


def absolute(J: Matrix) -> Matrix:
    return abs(J) if isinstance(J, ndarray) else with_entries(J, abs(J.data))


def squared(J: Matrix) -> Matrix:
    return J * J if isinstance(J, ndarray) else with_entries(J, J.data * J.data)


def is_canonical(J: Matrix) -> bool:
    """Whether a CSR matrix has sorted entries, none repeated. Its own flag may be out of date."""
    twin = with_entries(J, J.data)
    for flag in ("_has_canonical_format", "_has_sorted_indices"):
        twin.__dict__.pop(flag, None)
    return bool(twin.has_canonical_format) and J.indptr[-1] == J.data.size
