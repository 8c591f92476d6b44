"""Linear inequalities that hold at every call of a function: SciPy's `keep_feasible`.

Steps keep linear rows anyway, but differences and probes cannot always: at a vertex, a variable
may have no room either way. The values just outside are extrapolated from three points inside, and
those further out are NaN. No method gets derivatives outside, so no iterate lies there.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeWarning, linprog

from filterqn.arrays import EPSILON, Array, Mask, Matrix
from filterqn.errors import warn
from filterqn.model.blocks import Block

ROUNDING = 16 * EPSILON  # of a row's terms
REACH = 0.3  # of the variables' scales: how far off the centre is sought
LEAST_DEPTH = 1e-4  # of that reach, for a centre to count as inside
LEAST_ROOM = 1e-3  # of a variable's scale, for one side to be worth keeping to
NOISE_GAIN = 7.0  # of an extrapolated value: the sum of its weights' magnitudes


def extrapolated(values: Sequence[Any]) -> Any:
    """A parabola's value at 0, from those at 1, 2 and 3."""
    near, middle, far = values
    return 3 * (near - middle) + far


class KeptRows:
    """The rows A x <= b. One that the start breaks is kept from the first iterate that meets it."""

    def __init__(self, A: Matrix, b: Array, lb: Array, ub: Array, x0: Array) -> None:
        self.A, self.b, self.lb, self.ub = A, b, lb, ub
        self._sizes = abs(A)
        self._waiting = np.ones(b.size, bool)
        self._warned = False
        self.move_to(x0, np.maximum(abs(x0), 1.0))
        if self._waiting.any():
            self._give_way("does not hold at the start (x0), and is honoured once it does")

    @classmethod
    def of(cls, blocks: Sequence[Block], lb: Array, ub: Array, x0: Array) -> KeptRows | None:
        if not (kept := [block.kept for block in blocks if block.kept is not None]):
            return None
        matrices, sides = zip(*kept, strict=True)
        return cls(sp.vstack(matrices, format="csr"), np.concatenate(sides), lb, ub, x0)

    def move_to(self, x: Array, scales: Array) -> None:
        """Note the point that differences are about to be taken at."""
        self._x, self._scales = x, np.maximum(abs(x), scales)
        self._centre: Array | None = None
        self._waiting &= self._broken(x)

    def admits(self, x: Array) -> bool:
        return not (self._broken(x) & ~self._waiting).any()

    def touched(self, x: Array, slack: Array) -> Mask:
        return abs(self.b - self.A @ x) <= self._sizes @ slack + self._rounding(x)

    def box(self, x: Array) -> tuple[Array, Array]:
        """How far each variable can go alone; to its bounds, if the rows leave it no room."""
        entries = self.A.tocoo()
        moves = np.maximum(self._room(x), 0.0)[entries.row] / entries.data
        lower, upper, rising = self.lb - x, self.ub - x, entries.data > 0
        np.maximum.at(lower, entries.col[~rising], moves[~rising])
        np.minimum.at(upper, entries.col[rising], moves[rising])
        free = upper - lower > LEAST_ROOM * self._scales
        lb, ub = np.maximum(x + lower, self.lb), np.minimum(x + upper, self.ub)
        return np.where(free, lb, self.lb), np.where(free, ub, self.ub)

    def points_for_difference(self, point: Any) -> list[Any]:
        """The point itself if it may be evaluated, or must be; else its stand-ins."""
        if not self.admits(point.real):
            if (stand_ins := self.stand_ins(point)) is not None:
                return stand_ins
            self._give_way("leaves no room for differences, which step outside it")
        return [point]

    def stand_ins(self, point: Any) -> list[Any] | None:
        """Three points to extrapolate from; none if it is far out, and None with no inside."""
        if (centre := self._find_centre()) is None:
            return None
        outside, inside = self._room(point.real), self._room(centre)
        broken = outside < 0
        entry = (outside[broken] / (outside[broken] - inside[broken])).max()
        if not 0 < entry <= 1 / 3:
            return []
        step = entry * (centre - point.real)
        return [point + k * step for k in (1, 2, 3)]

    def _find_centre(self) -> Array | None:
        """The point near x that is deepest inside the rows, by a linear program."""
        if self._centre is None:
            x, reach, rows = self._x, REACH * self._scales, ~self._waiting
            reach = np.minimum(reach, self.ub - self.lb)
            spans = (self._sizes @ reach)[rows]
            spans[spans == 0] = np.inf  # Fixed variables can do nothing for a row.
            A = sp.diags_array(1 / spans) @ self.A[rows] @ sp.diags_array(reach)
            # Half the room, as for any difference, keeps off a bound that guards a pole.
            room = (
                np.array([self.lb - x, self.ub - x]).T / np.where(reach > 0, 2 * reach, 1)[:, None]
            )
            found = linprog(
                np.append(np.zeros(x.size), -1.0),
                sp.hstack([A, sp.csr_array(1.0 * np.isfinite(spans)[:, None])]),
                self._room(x)[rows] / spans,
                bounds=np.vstack([np.clip(room, -1, 1), [0, 1]]),
            )
            deep = found.success and found.x[-1] > LEAST_DEPTH
            self._centre = np.clip(x + reach * found.x[:-1], self.lb, self.ub) if deep else x
        return None if self._centre is self._x else self._centre

    def _room(self, x: Array) -> Array:
        return np.where(self._waiting, np.inf, self.b - self.A @ x)

    def _broken(self, x: Array) -> Mask:
        return self.A @ x - self.b > self._rounding(x)

    def _rounding(self, x: Array) -> Array:
        return ROUNDING * (self._sizes @ np.maximum(abs(x), abs(self._x)) + abs(self.b))

    def _give_way(self, reason: str) -> None:
        if not self._warned:
            self._warned = True
            warn(f"a linear constraint with keep_feasible {reason}", OptimizeWarning)
