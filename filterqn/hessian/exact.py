"""The problem's own Hessian W as the model, and what stands in where W will not do."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from filterqn.arrays import Array, Matrix, norm_2
from filterqn.hessian.protocol import Hessian, HessianModel, Iterate

# The curvature across the constraints that are held, as a share of W's largest entry.
LEAST_PENALTY, FIRST_PENALTY, MOST_PENALTY, PENALTY_GROWTH = 1e-6, 1e-2, 500.0, 10.0
FIRST_SHIFT, SHIFT_GROWTH = 1 / 64, 4.0  # as a share of what Gershgorin's circles ask for
MARGIN = 1.5  # on a shift that is just enough, and so would leave a direction flat
MISMATCH, ROUNDING = 0.05, 1e-9  # of y and of the gradient: by more, W has missed y
MOST_MISSES = 3  # in a row; then W is taken to be wrong
PARALLEL, ALIKE = 0.95, (0.7, 1.5)  # the cosine of two steps that creep, and their lengths' ratio


class Source(Protocol):
    """What the model asks of the method that uses it."""

    def evaluate(self, point: Any, multipliers: Array) -> Matrix | None:
        """W, zero for fixed variables; None unless it can be had and is finite."""

    def is_convex(self, point: Any, B: Hessian, held: bool = False) -> bool:
        """On the null space of the equalities, or also of the inequalities that are held."""

    def held_normals(self, point: Any) -> Matrix:
        """The unit gradients, as rows, of the inequalities and bounds that the last QP held."""


class Exact:
    """W where that makes the QP convex. Elsewhere the fallback and a shifted W take turns.

    A shift damps the directions of small curvature, which the fallback explores; the fallback is
    slow on the stiff ones, which the shifted W settles. It learns from every step. It also gets
    a turn when two steps are nearly the same, which shows that B overstates the curvature there.
    """

    def __init__(
        self,
        source: Source,
        fallback: HessianModel,
        movable: Array,
        multipliers: Array | None = None,
        is_set_aside: bool = False,
    ) -> None:
        self._source, self._fallback, self._movable = source, fallback, movable
        self.multipliers = multipliers  # for the next W; without them there is none
        self.is_plain = False  # whether the last B was W as it is
        self.is_set_aside = is_set_aside  # for good, in favour of the fallback
        self._point: Iterate | None = None
        self._W: Matrix = None
        self._last: tuple[Array, Array, Array] | None = None  # d, y and Wd
        self._d: Array | None = None
        self._misses, self._shift, self._penalty = 0, 0.0, 0.0
        self._shifts_next = self._creeps = False

    def update(self, old: Iterate, new: Iterate, multipliers: Array, length: float) -> None:
        self._fallback.update(old, new, multipliers, length)
        d, used, self.multipliers, self._last = new.x - old.x, self.multipliers, multipliers, None
        if old is self._point and self._W is not None and used is not None:
            y = new.lagrangian_gradient(used) - old.lagrangian_gradient(used)
            self._last = d, y * self._movable, self._W @ d
        self._creeps = not self._creeps and self._d is not None and _repeats(d, self._d)
        self._d = d

    def recall(self, B: Hessian) -> None:
        self._fallback.recall(B)

    def at(self, point: Iterate, normals: Callable[[], Array]) -> Hessian:
        self.is_plain = False
        if point is not self._point:
            self._point, self._W = point, self._evaluate(point)
        B = None if self._W is None or self._creeps else self._convex(point, self._W)
        return self._fallback.at(point, normals) if B is None else B

    def _evaluate(self, point: Iterate) -> Matrix | None:
        if self.multipliers is None or self.is_set_aside:
            return None
        W, last, self._last = self._source.evaluate(point, self.multipliers), self._last, None
        if W is not None and last is not None:
            # y is the mean of Wd along the step, so it is off by about as much as Wd has changed.
            d, y, Wd = last
            allowed = 2 * norm_2(W @ d - Wd) + MISMATCH * norm_2(y)
            allowed += ROUNDING * norm_2(point.lagrangian_gradient(0 * self.multipliers))
            self._misses = self._misses + 1 if norm_2(y - Wd) > allowed else 0
            self.is_set_aside = self._misses >= MOST_MISSES
        return W

    def _convex(self, point: Iterate, W: Matrix) -> Hessian | None:
        source, penalty, self._penalty = self._source, self._penalty, 0.0
        N = source.held_normals(point) if penalty else None
        # While a penalty is needed, W as it is would only cost another factorisation.
        if (N is None or not N.shape[0]) and source.is_convex(point, B := explicit(W)):
            self.is_plain = True
            return B
        stiffened, N = W, source.held_normals(point) if N is None else N
        if N.shape[0]:
            across = explicit(W).largest_diagonal() * (N.T @ N)
            if (penalised := self._penalised(point, W, across, penalty)) is not None:
                return penalised
            stiffened = W + across
        shifts, self._shifts_next = self._shifts_next, not self._shifts_next
        return self._shifted(point, stiffened, _lack_of_dominance(W)) if shifts else None

    def _penalised(self, point: Iterate, W: Matrix, across: Matrix, last: float) -> Hessian | None:
        """Curvature across the constraints that stay held leaves the step as it is.

        It slows the release of the others, so each point first tries less than the last needed.
        """
        source, penalty = self._source, last / PENALTY_GROWTH or FIRST_PENALTY
        if not (last or source.is_convex(point, explicit(W), held=True)):
            return None
        while penalty < MOST_PENALTY:
            if source.is_convex(point, B := explicit(W + penalty * across)):
                self._penalty = penalty if penalty > LEAST_PENALTY else 0.0
                return B
            penalty *= PENALTY_GROWTH
        return None

    def _shifted(self, point: Iterate, W: Matrix, D: Matrix) -> Hessian:
        """W + shift D. Unlike a multiple of I, D spares the variables that are not to blame."""
        shift = self._shift / SHIFT_GROWTH or FIRST_SHIFT
        while shift < 1 and not self._source.is_convex(point, explicit(W + shift * D)):
            shift *= SHIFT_GROWTH
        self._shift = shift
        return explicit(W + MARGIN * shift * D)


def explicit(W: Matrix, shift: float = 0.0) -> Hessian:
    """B = W + shift I."""
    none = np.empty((W.shape[0], 0))
    return Hessian(none, none, shift, W=W)


def _repeats(d: Array, last: Array) -> bool:
    size, last_size = norm_2(d), norm_2(last)
    alike = ALIKE[0] * last_size < size < ALIKE[1] * last_size
    return alike and float(d.dot(last)) > PARALLEL * size * last_size


def _lack_of_dominance(W: Matrix) -> Matrix:
    """The least diagonal D that makes W + D diagonally dominant, and so semi-definite."""
    diagonal = W.diagonal()
    lack = np.maximum(abs(W).sum(axis=1) - abs(diagonal) - diagonal, 0.0)
    return np.diag(lack) if isinstance(W, np.ndarray) else sp.diags_array(lack, format="csr")
