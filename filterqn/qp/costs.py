"""What each way of solving a QP costs: estimates in microseconds, from sizes alone.

A choice changes where two costs are equal, so time has no jump at any size or rank. Only their
ratios matter. No clock is read, since solves must repeat exactly.
"""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np

from filterqn.arrays import Mask
from filterqn.qp.subproblem import Subproblem

BLOCKED, SCALAR = 4e-5, 1e-3  # an operation in LAPACK, and one in a sparse factorisation
COPY, GATHER = 2e-3, 1e-2  # moving a dense matrix's entry, and a sparse one's
CALL = 5.0  # of a library's function
FILL = 4.0  # the typical work of a sparse factorisation, over the least for that many entries
PIVOTING = 10.0  # sparse LU's cost over that of LDL'
ITERATIONS = 18  # that an interior-point method typically takes


class Factoring(NamedTuple):
    dense: float
    range_space: float
    sparse: float


def factoring(qp: Subproblem, active: Mask) -> Factoring:
    """The linear system on one working set."""
    m, n, rank = qp.m, qp.n, qp.rank
    rows = int(np.count_nonzero(active[:m]))
    free = n - int(np.count_nonzero(active[m:]))
    size, border = free + rows, rank + rows
    dense = 6 * CALL + (BLOCKED * rank + COPY) * n * n / 2 + COPY * rows * n
    dense += (BLOCKED * size * (2 if rows else 1) / 3 + COPY) * size**2
    range_space = 10 * CALL + 2 * COPY * border * n
    range_space += BLOCKED * border**2 * (free + 2 * border / 3)
    solve = CALL + GATHER * (m + n) + 3 * SCALAR * qp.entries
    sparse = 20 * CALL + GATHER * qp.entries + (rank + 2) * solve + 2 * BLOCKED * rank**2 * n
    return Factoring(dense, range_space if qp.factors.W is None else inf, sparse + _ldl(qp))


def sweep(qp: Subproblem) -> float:
    """One solve with the factors, and the products around it."""
    return 20 * CALL + 2 * GATHER * (qp.m + qp.n) + COPY * (4 * qp.entries + qp.rank * qp.n)


def back_end(qp: Subproblem) -> float:
    return 200 * CALL + min(dense_back_end(qp), lifted_back_end(qp))


def dense_back_end(qp: Subproblem) -> float:
    width = qp.n + int(np.count_nonzero(qp.elasticity))
    return SCALAR * width**2 * (width + 2 * qp.m)


def lifted_back_end(qp: Subproblem) -> float:
    size = qp.m + qp.n
    products = 15 * GATHER * size + 5 * COPY * (qp.entries + qp.rank * size)
    return ITERATIONS * (_ldl(qp) + SCALAR * qp.rank**2 * size / 2 + products)


def _ldl(qp: Subproblem) -> float:
    size = qp.m + qp.n
    return SCALAR * qp.entries * min(FILL * qp.entries / size, size / 2, qp.n)
