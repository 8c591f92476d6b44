"""Second derivatives as users state them, brought into one form: the Lagrangian's Hessian."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from filterqn.arrays import Matrix
from filterqn.errors import InputError
from filterqn.model.inputs import read_floats

ROUNDING = 1e-8  # of the largest entry: less than this does not make a triangle


def read_hessian(given: Any, n: int, name: str) -> Matrix:
    """A fresh, symmetric array of floats, or a canonical CSR one. Stored zeros stay."""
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
    if isinstance(matrix, np.ndarray):
        if not np.count_nonzero(matrix != matrix.T):
            return matrix
    else:
        matrix = sp.csr_array(matrix, dtype=float, copy=True)
        matrix.sum_duplicates()
        mirror = matrix.T.tocsr()
        parts = ("indptr", "indices", "data")
        if all(np.array_equal(getattr(matrix, each), getattr(mirror, each)) for each in parts):
            return matrix
    _refuse_triangle(sp.coo_array(matrix), name)
    return _symmetric_part(matrix)


def _refuse_triangle(entries: Matrix, name: str) -> None:
    sizes = np.abs(entries.data)
    below, above = (sizes[side] for side in (entries.row > entries.col, entries.row < entries.col))
    for side, filled, empty in (("lower", below, above), ("upper", above, below)):
        if not empty.any() and filled.max(initial=0.0) > ROUNDING * sizes.max(initial=0.0):
            raise InputError(f"{name} returned only a {side} triangle: return the whole matrix")


def _symmetric_part(matrix: Matrix) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return (matrix + matrix.T) / 2
    half = matrix.tocoo()  # A sum of sparse matrices would drop the stored zeros.
    places = np.append(half.row, half.col), np.append(half.col, half.row)
    return sp.csr_array((np.tile(half.data / 2, 2), places), matrix.shape)
