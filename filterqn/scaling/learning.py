"""Learning each variable's scale from the curvature that the steps have shown near a point.

All is in the user's units, and none of it depends on them, nor on a constant in f. With d a move
and y the change in the Lagrangian's gradient, both y[j]^2 / d'y and |y[j]| / |d| err low as
measures of variable j's curvature. So what the steps have missed can only make the test stricter.
"""

from __future__ import annotations

from math import floor, inf, log10
from typing import NamedTuple

import numpy as np

from filterqn.arrays import Array, Mask, norm_inf
from filterqn.scaling.sample import Sample

SHORTEST = 1e-5  # a relative move: over a shorter one, a kink would pass for any curvature at all
CLOSE, UNCONFIRMED = 0.3, 1e-3  # the weight of curvature, if no point is so close
ZERO = 1e-3  # if every variable ends nearer to 0 than this share of its largest value, that is 0
LEAST_ZERO = 1e-7  # or this, once values have shown that the answer is tiny, and not 0
RESIDUE = 1e-14  # of its scale: a variable that has never been larger is a rounded zero
BENT = 10.0  # times f's own variation: the most that the constraints' curvature counts for
TINY = 1e-300


class Local(NamedTuple):
    """The problem's own sizes at a point."""

    lengths: Array  # each variable's scale: |x|, or near 0 the move that changes f by `size`
    curvatures: Array  # of the Lagrangian along each variable; 0 where none has been seen
    changes: Array  # in each entry of the Lagrangian's gradient, over moves of `lengths`
    extents: Array  # |x|, or the distance to a bound if that is less
    size: float  # of f: the most that one variable changes it over its extent
    near: list[Sample]  # the earlier points that all this rests on
    of_objective: Array  # the curvatures of f alone
    reach: Array  # the largest magnitude that each variable has had
    zero: Array | None  # if all that matters has come this near to 0, which then stands for a scale


class Learner:
    """Keeps the last point, and one more for each power of ten in the length of the steps."""

    def __init__(self, lb: Array, ub: Array, start: Sample) -> None:
        self._lb, self._ub, self._movable, self.start = lb, ub, lb < ub, start
        self.zero, self.has_tried_zero = ZERO, False
        self.alone: Mask | None = None  # the variables that may borrow no scale from the others
        self._ladder: dict[int, Sample] = {}  # the latest comes last
        self._measured: tuple[Array, Array] | None = None  # an x, and curvatures there
        self._limit: tuple[Array, float] | None = None  # an x, and the most curvature there

    def left(self, sample: Sample, length: float) -> None:
        """Note that a step of this relative length began at `sample`."""
        rung = floor(log10(min(max(length, SHORTEST), 1.0)))
        self._ladder.pop(rung, None)
        self._ladder[rung] = sample

    def measured(self, x: Array, curvatures: Array) -> None:
        """Take in what values have shown along single variables. NaN is unknown."""
        known = self._measured[1] if self._measured and self._measured[0] is x else 0.0
        self._measured = x, np.where(np.isnan(curvatures), known, curvatures)

    def limit(self, x: Array, most: float) -> None:
        """Values have shown that near x, curvature adds no more than this to the Lagrangian."""
        self._limit = x, most

    def earlier(self) -> list[Sample]:
        return [self.start, *self._ladder.values()]

    def reach(self, x: Array) -> Array:
        """The largest magnitude that each variable is known to have had."""
        return np.maximum.reduce(np.abs([x, *(each.x for each in self.earlier())]))

    def local(self, sample: Sample, multipliers: Array, prior: Array) -> Local:
        """`prior` are the scales so far, which stand for a variable that has shown no curvature."""
        x, others = sample.x, list(self._ladder.values())
        magnitudes, slopes, reach = abs(x), abs(sample.gradient) * self._movable, self.reach(x)
        room = np.minimum(x - self._lb, self._ub - x)
        extents, prior = np.minimum(magnitudes, room), np.maximum(magnitudes, prior)
        has_moved = reach > RESIDUE * prior
        zero = reach * (self.zero * has_moved * (room > 0))
        known = np.zeros(x.size)
        if self._measured and norm_inf((x - self._measured[0]) / prior) <= 0.1:
            known = self._measured[1]

        # A row for each other point. Those of `own` are for f alone.
        D = abs(np.array([each.x for each in others]).reshape(-1, x.size) - x)
        own = Y = self._gradient_changes(sample, multipliers, others)
        moves = np.maximum(D, SHORTEST * magnitudes)
        seen_of_f = seen = _curvatures(moves, Y) * has_moved
        if multipliers.size:
            own = self._gradient_changes(sample, multipliers[:0], others)
            seen_of_f = _curvatures(moves, own) * has_moved

        # Which points are near depends on the lengths, and they on the points. Curvature from afar
        # could vouch for itself, so it all grows from the last point.
        near = np.arange(len(others)) == len(others) - 1
        while True:
            curvatures = np.maximum(known, np.maximum.reduce(seen[near], initial=0.0))
            of_f = np.maximum.reduce(seen_of_f[near], initial=0.0)
            size = norm_inf((slopes + curvatures * extents) * extents)
            floors = (slopes + np.maximum(curvatures, of_f) * zero) * zero
            least = float(np.minimum.reduce(floors, initial=inf, where=floors > 0))
            least = min(least, self.zero * abs(self.start.f - sample.f)) if least < inf else 0.0
            size, is_zero = max(size, least), least > size
            lengths = prior
            if size:
                lengths = np.maximum(np.minimum(prior, np.sqrt(size / curvatures)), magnitudes)
            distances = np.maximum.reduce(D / lengths, axis=1)
            if not np.count_nonzero(more := (distances <= 1) > near):
                break
            near |= more

        changes = known * lengths
        if others:
            weights = (near / np.maximum(distances, SHORTEST))[:, None]
            if distances[near].min() > CLOSE:
                weights *= UNCONFIRMED
            changes = np.maximum(changes, np.maximum.reduce(Y * weights))
            size = max(size, norm_inf((slopes + changes) * extents))
            if multipliers.size:  # Singular constraints' curvature says nothing of f's size.
                variation = norm_inf((slopes + np.maximum.reduce(own * weights)) * prior)
                size = min(size, BENT * variation or inf)
        if self._limit and norm_inf((x - self._limit[0]) / lengths) <= 0.1:
            changes = np.minimum(changes, self._limit[1] / lengths)
            size = min(size, self._limit[1] + norm_inf(slopes * np.maximum(extents, zero)))
        kept = [each for each, is_near in zip(others, near.tolist(), strict=True) if is_near]
        found = lengths, curvatures, changes, extents, size, kept, of_f, reach
        return Local(*found, zero if is_zero else None)

    def _gradient_changes(self, sample: Sample, multipliers: Array, others: list[Sample]) -> Array:
        """A row of magnitudes for each other point, less what the derivatives' errors explain."""
        gradients = np.array([each.lagrangian_gradient(multipliers) for each in others])
        Y = abs(gradients.reshape(-1, sample.x.size) - sample.lagrangian_gradient(multipliers))
        if (errors := sample.gradient_errors(multipliers)) is not None:
            for row, each in zip(Y, others, strict=True):
                theirs = each.gradient_errors(multipliers)
                row -= np.minimum(errors if theirs is None else errors + theirs, row)
        return Y * self._movable


def natural_scales(sample: Sample, multipliers: Array, local: Local) -> Array:
    """The scales to solve in: the lengths, but never so short that x only happens to be near 0.

    A variable needs the way to its own minimum, and a move that f's rounding does not hide.
    """
    curvatures = local.curvatures
    way = abs(sample.lagrangian_gradient(multipliers)) / curvatures
    return np.fmax(local.lengths, np.fmax(way, np.sqrt(1e-8 * abs(sample.f) / curvatures)))


def _curvatures(D: Array, Y: Array) -> Array:
    """y[j]^2 / |d|'|y| for each of these moves."""
    energies = np.add.reduce(D * Y, axis=1)[:, None]
    return Y * (Y / (energies + TINY)) * (energies > 0)
