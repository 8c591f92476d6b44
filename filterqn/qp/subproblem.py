"""The QP of one iteration, and the check that every answer to it must pass.

    minimise g'd + d'Bd/2   subject to   lower <= (Ad, d) <= upper

Limits, duals and working sets are stacked in that order: m constraints, then n variables. A dual
is positive at a lower bound. A constraint with an elastic weight mu > 0 may be violated by v at a
cost of v^2 / (2 mu).
"""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from filterqn.arrays import (
    Array,
    Matrix,
    absolute,
    clip,
    column_squares,
    combine_rows,
    dot,
    norm_inf,
    rows_of_entries,
    times,
    with_entries,
)
from filterqn.hessian.protocol import Hessian

SHORTEST_STEP = 1e-4  # of the radius: a shorter step is checked as if it were this long
ACCURATE = 1e-8  # an answer with a smaller error is not improved on
CONSISTENT = 1e-9  # of the radius: constraints that disagree by less are taken to agree


class Limits(NamedTuple):
    lower: Array
    upper: Array
    radius: float  # no variable's limit is further from 0


class Answer(NamedTuple):
    d: Array
    duals: Array
    working_set: Array  # +1 at a lower bound, -1 at an upper one, 0 if inactive
    error: float  # the relative KKT residual; inf for anything that is not finite
    curvature: float  # d'Bd


class QPVerdict(Enum):
    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    FAILED = "failed"  # says nothing about feasibility


@dataclass(slots=True, eq=False)
class Step:
    verdict: QPVerdict
    d: Array = field(default_factory=lambda: np.zeros(0))
    multipliers: Array = field(default_factory=lambda: np.zeros(0))
    working_set: Array = field(default_factory=lambda: np.zeros(0))
    predicted: float = 0.0  # the decrease in g'd + d'Bd/2
    share: float = 1.0  # of the QP's step, if it has been shortened

    def shortened(self, g: Array, share: float) -> Step:
        slope = -float(g.dot(self.d))
        predicted = share * slope - share * share * (slope - self.predicted)
        d, share = share * self.d, share * self.share
        return Step(self.verdict, d, self.multipliers, self.working_set, predicted, share)


class Subproblem:
    """All of a QP but its limits, which change with the radius and a second-order correction."""

    def __init__(
        self,
        g: Array,
        factors: Hessian,
        A: Matrix,
        elastic_weights: Array | None,
        dense_B: Array | None = None,
    ) -> None:
        """`A` has rows of unit length, or zero. `dense_B` saves forming B again."""
        self.g, self.factors, self.A, self.elastic_weights = g, factors, A, elastic_weights
        self.m, self.n = A.shape
        self.elasticity = np.zeros(self.m) if elastic_weights is None else elastic_weights
        self.rank = factors.U.shape[1] + factors.Q.shape[1]  # of B's signed low-rank part
        self.slope = norm_inf(g)
        self.certificate: Array | None = None  # the last weights that passed Farkas's test
        self.B: Matrix = factors if dense_B is None else dense_B  # for products
        self.largest_curvature = (
            factors.largest_diagonal() if dense_B is None else norm_inf(dense_B.ravel())
        )

    @cached_property
    def entries(self) -> int:
        """The nonzeros of A and of W's triangle."""
        return _entries(self.A) + (0 if self.factors.W is None else _entries(self.factors.W) // 2)

    @property
    def dense_B(self) -> Array:
        if isinstance(self.B, Hessian):
            self.B = self.B.dense()
        return self.B  # type: ignore[no-any-return]

    @cached_property
    def sparse_A(self) -> Matrix:
        return sp.csr_array(self.A) if isinstance(self.A, np.ndarray) else self.A

    @cached_property
    def sparse_W(self) -> Matrix:
        W = self.factors.W
        return W if sp.issparse(W) and W.format == "csr" else sp.csr_array(W)

    def normals(self, rows: np.ndarray) -> Array:
        """These rows of A, dense."""
        if isinstance(self.A, np.ndarray):
            return self.A.take(rows, 0)
        if self.m <= 10 * (rows.size + 10):  # SciPy takes longer to pick rows than to fill them in
            return self._dense_A.take(rows, 0)
        return self.A[rows].toarray()  # type: ignore[no-any-return]

    @cached_property
    def _dense_A(self) -> Array:
        return self.A.toarray()  # type: ignore[no-any-return]

    def gradient_size(self, limits: Limits) -> float:
        """How large the objective's gradient gets within the trust region."""
        size = max(self.slope, self.largest_curvature * limits.radius)
        if self.elastic_weights is not None:
            gaps = np.maximum(limits.lower[: self.m], -limits.upper[: self.m])
            elastic = self.elastic_weights > 0
            size = max(
                size, float((gaps[elastic] / self.elastic_weights[elastic]).max(initial=0.0))
            )
        return size or 1.0

    def check(self, d: Array, multipliers: Array, limits: Limits) -> Answer:
        """Measure feasibility, stationarity, signs and complementarity in one number.

        All of them hold exactly when each dual, clipped between its constraint's distances from
        its two bounds, is zero. What is clipped marks the working set.
        """
        Bd = self.B.dot(d)
        values, duals = d, self.g + Bd
        length = max(norm_inf(d), SHORTEST_STEP * limits.radius)
        force, slope = self.largest_curvature * length, self.slope
        if self.m:
            rows, reaction = times(self.A, d), combine_rows(multipliers, self.A)
            if self.elastic_weights is not None:
                rows += self.elastic_weights * multipliers
                length = max(length, SHORTEST_STEP * norm_inf(rows))
                slope = max(slope, norm_inf(Bd), norm_inf(reaction))
            values = np.concatenate((rows, d))
            duals = np.concatenate((multipliers, duals - reaction))
            force += norm_inf(multipliers)
        force = max(slope, SHORTEST_STEP * force)
        pull = duals * (length / force if force else 0.0)
        above, below = values - limits.lower, values - limits.upper
        clipped = clip(pull, below, above)
        error = norm_inf(clipped) / length
        working_set = np.sign(pull - clipped)
        return Answer(d, duals, working_set, error if error < inf else inf, dot(d, Bd))

    def infeasibility(self, answer: Answer, limits: Limits) -> float:
        """By how much the answer breaks a hard limit, relative to its length."""
        values = np.concatenate((self.A @ answer.d, answer.d))
        excess = np.maximum(limits.lower - values, values - limits.upper)
        if self.elastic_weights is not None:
            excess[: self.m][self.elastic_weights > 0] = 0.0
        return float(excess.max()) / max(norm_inf(answer.d), SHORTEST_STEP * limits.radius)

    def refutes(self, weights: Array, limits: Limits, margin: float) -> bool:
        """Farkas's test: in the box, does this sum of constraints miss by more than `margin`?"""
        m = self.m
        bounds = np.where(weights > 0, limits.lower[:m], limits.upper[:m])
        usable = np.isfinite(bounds) & (
            True if self.elastic_weights is None else self.elastic_weights == 0
        )
        weights = np.where(usable, weights, 0.0)
        normal = combine_rows(weights, self.A)
        reach = normal @ np.where(normal > 0, limits.upper[m:], limits.lower[m:])
        if not weights[usable] @ bounds[usable] - reach > margin * np.abs(weights).sum():
            return False
        self.certificate = weights
        return True

    def is_out_of_reach(self, limits: Limits, margin: float) -> bool:
        """In the box, does some hard constraint miss by more than `margin` even on its own?"""
        m = self.m
        lower, upper = limits.lower[m:], limits.upper[m:]
        middle = self.A @ (0.5 * (lower + upper))
        spread = absolute(self.A) @ (0.5 * (upper - lower))
        short = np.maximum(limits.lower[:m] - middle, middle - limits.upper[:m]) - spread
        if self.elastic_weights is not None:
            short = short[self.elastic_weights == 0]
        return bool(short.max(initial=0.0) > margin)


def unit_rows(A: Matrix) -> tuple[Matrix, Array]:
    """`A` with rows of unit length, and the lengths. A zero row stays, with length 1."""
    if isinstance(A, np.ndarray):
        lengths = np.sqrt(column_squares(A.T))
        lengths[lengths == 0] = 1.0
        return A / lengths[:, None], lengths
    rows = rows_of_entries(A)
    lengths = np.sqrt(np.bincount(rows, A.data * A.data, A.shape[0]))
    lengths += lengths == 0
    return with_entries(A, A.data / lengths[rows]), lengths


def _entries(M: Matrix) -> int:
    return int(np.count_nonzero(M) if isinstance(M, np.ndarray) else M.nnz)
