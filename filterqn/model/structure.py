"""What a problem's size decides. Each question has an answer of its own."""

from __future__ import annotations

from typing import NamedTuple

MOST_DENSE_VARIABLES, MOST_DENSE_ENTRIES = 100, 100_000
RANK, LARGE_RANK = 100, 20


class Structure(NamedTuple):
    sparse_jacobian: bool
    factored_hessian: bool  # B stays in its parts, and no n x n matrix is formed
    rank: int  # the most columns of U
    first_radius: float
    first_curvature: float  # B is this times I until a step has measured some

    @classmethod
    def of(cls, n: int, m: int, rmax: int | None) -> Structure:
        large = n > MOST_DENSE_VARIABLES or m * n > MOST_DENSE_ENTRIES
        # A small problem starts as the paper's does, with B = 0, which solves a linear one at once.
        # On a large one that step would put most variables on the trust region's edge.
        return cls(
            sparse_jacobian=large,
            factored_hessian=large,
            rank=rmax or min(n, LARGE_RANK if large else RANK),
            first_radius=10.0 if large else 1.0,
            first_curvature=1.0 if large else 0.0,
        )
