"""Second derivatives as users state them, brought into one form: the Lagrangian's Hessian."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from filterqn.arrays import Array, Matrix, combine_rows, times
from filterqn.errors import InputError
from filterqn.model.blocks import Block
from filterqn.model.inputs import canonical_copy, plain, read_floats

NEGLIGIBLE = 1e-4  # of the largest entry: the asymmetry that differences may leave
MOST_PRODUCTS = 1000  # that are spent to turn an operator into a matrix


def sum_of_hessians(
    blocks: Sequence[Block], spans: Sequence[slice], x: Array, weight: float, multipliers: Array
) -> Matrix | None:
    """From SciPy's `hess(x, *args)` of the objective, and `hess(x, v)` of each constraint.

    `spans` are the constraints' rows. Each part is read before the next, which may share its array.
    """
    parts = []
    for block, span in zip(blocks, [None, *spans], strict=True):
        if block.hessian is None:
            continue
        extra, name = block.args, "hess"
        if span is not None:
            extra, name = (multipliers[span].copy(),), f"{block.label}.hess"
        if (part := read_hessian(block.hessian(x.copy(), *extra), x.size, name)) is None:
            return None
        parts.append(weight * part if span is None else part)
    return sum(parts[1:], parts[0])


def read_hessian(given: Any, n: int, name: str) -> Matrix | None:
    """A fresh, symmetric array of floats, or a canonical CSR one. Stored zeros stay.

    None for an operator too large to be worth its matrix.
    """
    if isinstance(given := plain(given), LinearOperator):
        if given.shape != (n, n):
            raise InputError(f"{name} returned shape {given.shape}, not {(n, n)}")
        if n > MOST_PRODUCTS:
            return None
        given = np.array([given.matvec(column).copy() for column in np.eye(n)]).T
    if sp.issparse(given):
        if given.dtype.kind == "c":
            raise InputError(f"{name} must return real numbers, not complex ones")
        matrix = given
    else:
        matrix = read_floats(given, f"the result of {name}")
    if matrix.shape != (n, n):
        if n > 1 or np.prod(matrix.shape) != 1:
            raise InputError(f"{name} returned shape {matrix.shape}, not {(n, n)}")
        matrix = matrix.reshape(1, 1)
    if not isinstance(matrix, np.ndarray):
        matrix = canonical_copy(matrix)
    if is_symmetric(matrix):
        return matrix
    _refuse_triangle(sp.coo_array(matrix), name)
    return _symmetric_part(matrix)


def is_symmetric(matrix: Matrix) -> bool:
    if isinstance(matrix, np.ndarray):
        return not np.count_nonzero(matrix != matrix.T)
    # Products with one irregular vector show any asymmetry, faster than a transpose does.
    v = np.sqrt(np.arange(2.0, matrix.shape[0] + 2))
    return not np.count_nonzero(times(matrix, v) != combine_rows(v, matrix))


def _refuse_triangle(entries: Matrix, name: str) -> None:
    sizes = np.abs(entries.data)
    below, above = (sizes[side] for side in (entries.row > entries.col, entries.row < entries.col))
    for side, filled, empty in (("lower", below, above), ("upper", above, below)):
        if not empty.any() and filled.max(initial=0.0) > NEGLIGIBLE * sizes.max(initial=0.0):
            raise InputError(f"{name} returned only its {side} triangle: return the whole matrix")


def _symmetric_part(matrix: Matrix) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return (matrix + matrix.T) / 2
    half = matrix.tocoo()  # A sum of sparse matrices would drop the stored zeros.
    places = np.append(half.row, half.col), np.append(half.col, half.row)
    return sp.csr_array((np.tile(half.data / 2, 2), places), matrix.shape)
