"""Difference formulas of order 1, 2 and 4 at one point, for steps that the caller chooses."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from filterqn.arrays import Array, Mask, clip
from filterqn.derivatives.patterns import Pattern

Sampler = Callable[[Iterable[Any], int], Iterator[Any]]  # (points, their number) -> values

# Nodes in units of the step, by order. Doubling the step reuses all but the outermost.
ONE_SIDED = {1: np.array([1.0]), 2: np.array([1.0, 2]), 4: np.array([1.0, 2, 4, 8])}
CENTRAL = {2: np.array([1.0, -1]), 4: np.array([1.0, -1, 2, -2])}
LEAST_SPACINGS = 4  # a step spans at least this many floating-point numbers
RETREAT = 2.0**-10  # of the step, where neither side of x gives finite values


class Quotients(NamedTuple):
    """What a formula gave. `slopes` and `curvatures` are by entry, the rest by column."""

    slopes: Array
    curvatures: Array  # second derivatives along each variable; zeros at order 1
    gains: Array  # error in a slope per unit of noise in the values; 0 where x cannot move
    nodes: Array  # the offsets from x, a row for each node


class Stencil:
    """Differences about x, where the values are y. No point is evaluated twice."""

    def __init__(
        self, sample: Sampler, pattern: Pattern, x: Array, y: Array, lb: Array, ub: Array
    ) -> None:
        self.sample, self.pattern = sample, pattern
        self.x, self.y, self.lb, self.ub = x, y, lb, ub
        # Half the room: a step can then be doubled, and keeps off a bound that guards a pole.
        self._below, self._above = (x - lb) / 2, (ub - x) / 2
        self._least = LEAST_SPACINGS * np.spacing(np.abs(x))
        self._changes: dict[tuple[int, bytes], Array] = {}

    def differentiate(self, steps: Array, order: int, chosen: Mask) -> Quotients:
        """The chosen columns, and zeros for the rest.

        A column that meets NaN or inf is tried on each side alone, and then closer in.
        """
        below, above, columns = self._below, self._above, self.pattern.columns
        best = self.apply(self._nodes(steps, order, below, above) * chosen)
        if np.isfinite(best.slopes).all():
            return best
        for shrink in (1.0, RETREAT, RETREAT**2):
            for room in ((0 * steps, above), (below, 0 * steps)):
                failed = self.pattern.column_sums(1.0 * ~np.isfinite(best.slopes)) > 0
                retry = self.apply(self._nodes(shrink * steps, order, *room) * failed)
                best = merge(best, retry, retry.gains > 0, columns)
        return best

    def _nodes(self, steps: Array, order: int, below: Array, above: Array) -> Array:
        """Central where the bounds allow, else inward, and shortened if even that does not fit."""
        steps = np.maximum(steps, 2 * self._least)
        reach = ONE_SIDED[order][-1]
        upward = (above >= reach * steps) | (above >= below)
        inward = np.minimum(steps, np.where(upward, above, below) / reach)
        inward[inward < self._least] = 0.0
        nodes = ONE_SIDED[order][:, None] * np.where(upward, inward, -inward)
        if order == 1:
            return nodes
        around = np.minimum(steps, np.minimum(below, above) / CENTRAL[order].max())
        # A one-sided formula is the worse by more, the higher its order.
        central = (around >= inward / (2 * order)) & (around >= self._least)
        return np.where(central, CENTRAL[order][:, None] * around, nodes)

    def apply(self, nodes: Array) -> Quotients:
        """The slopes at x of the polynomials through x and the nodes."""
        x, columns = self.x, self.pattern.columns
        moved = clip(x + nodes, self.lb, self.ub)
        moving = nodes[0] != 0
        changes = self._changes_at(moved, moving)
        # The offsets that rounding really gave; any distinct ones for a column that stays.
        offsets = np.where(moving, moved - x, ONE_SIDED[len(nodes)][:, None])
        weights = moving / offsets
        chords = np.where(moving[columns], changes, 0.0) * weights[:, columns]
        if len(nodes) == 1:
            return Quotients(chords[0], np.zeros(columns.size), 2**0.5 * np.abs(weights[0]), nodes)
        shares = np.ones_like(offsets)  # Lagrange's, to extrapolate the chords' slopes to x
        for a, b in zip(*np.nonzero(~np.eye(len(nodes), dtype=bool)), strict=True):
            shares[a] *= offsets[b] / (offsets[b] - offsets[a])
        weights *= shares
        gains = np.hypot(np.hypot.reduce(weights), weights.sum(axis=0))
        curvatures = 2 * (chords[0] - chords[1]) / (offsets[0] - offsets[1])[columns]
        return Quotients((chords * shares[:, columns]).sum(axis=0), curvatures, gains, nodes)

    def _changes_at(self, moved: Array, moving: Mask) -> Array:
        """For each node, the change in each entry's row when its group moves there."""
        pattern, known = self.pattern, self._changes
        tasks = [
            (node, group, (group, row[pattern.members[group]].tobytes()))
            for group in pattern.groups_with(moving)
            for node, row in enumerate(moved)
        ]
        if fresh := [task for task in tasks if task[2] not in known]:
            points = (self._point(moved[node], group) for node, group, _ in fresh)
            for values, (_, group, key) in zip(self.sample(points, len(fresh)), fresh, strict=True):
                known[key] = (values - self.y)[pattern.rows[pattern.entries[group]]]
        changes = np.zeros((len(moved), pattern.rows.size))
        for node, group, key in tasks:
            changes[node, pattern.entries[group]] = known[key]
        return changes

    def _point(self, moved: Array, group: int) -> Array:
        point, members = self.x.copy(), self.pattern.members[group]
        point[members] = moved[members]
        return point


def has_room(x: Array, lb: Array, ub: Array) -> Mask:
    """Which variables have bounds far enough apart for a difference."""
    return np.maximum(x - lb, ub - x) / 2 >= LEAST_SPACINGS * np.spacing(np.abs(x))


def merge(old: Quotients, new: Quotients, taken: Mask, columns: Any) -> Quotients:
    """`old`, with the `taken` columns from `new`. `columns` gives each entry's."""
    masks = (taken[columns], taken[columns], taken, taken)
    return Quotients(*map(np.where, masks, new, old))
