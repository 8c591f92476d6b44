"""What a problem's size decides. Each question has an answer of its own.

The QP layer chooses its own algebra, since that also depends on the density and the working set.
"""

from __future__ import annotations

from math import log
from typing import NamedTuple

from filterqn.arrays import clamp

MOST_DENSE_VARIABLES = 100  # up to here a QP costs little beside the rest of an iteration
FEW_ENTRIES, MOST_DENSE_ENTRIES = 10_000, 100_000  # of a Jacobian
FULL_RANK, LEAST_RANK = 1000, 20  # variables up to which no curvature is dropped, and columns
FEW, MANY = 30, 120  # variables, between which the first step changes its kind


class Structure(NamedTuple):
    sparse_jacobian: bool
    factored_hessian: bool  # B stays in its parts unless forming it is cheaper, and QPs are dear
    rank: int  # the most columns of U
    first_radius: float
    first_curvature: float  # B is this times I until a step has measured some

    @classmethod
    def of(cls, n: int, m: int, rmax: int | None) -> Structure:
        large = n > MOST_DENSE_VARIABLES or m * n > MOST_DENSE_ENTRIES
        # A small problem starts as the paper's does, with B = 0, which solves a linear one at once.
        # With many variables, that step would put most of them on the trust region's edge.
        many = clamp(log(n / FEW) / log(MANY / FEW), 0.0, 1.0)
        return cls(
            sparse_jacobian=large and m * n > FEW_ENTRIES,
            factored_hessian=large,
            rank=rmax or affordable_rank(n),
            first_radius=10.0**many,
            first_curvature=many,
        )


def affordable_rank(n: int) -> int:
    """Full rank while an iteration's n r^2 operations are bearable, and then ever less.

    U gains one column an iteration, so only a long solve pays for a high rank. The more variables
    there are, the less likely it is to last the n iterations in which that rank pays back.
    """
    return min(n, max(round(FULL_RANK * (FULL_RANK / n) ** 4), LEAST_RANK))
