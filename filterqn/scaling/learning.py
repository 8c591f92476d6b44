"""Learning each variable's scale from the curvature that the steps have shown near a point.

All is in the user's units, and none of it depends on them, nor on a constant in f. With d a move
and y the change in the Lagrangian's gradient, both y[j]^2 / d'y and |y[j]| / |d| err low as
measures of variable j's curvature. So what the steps have missed can only make the test stricter.
"""

from __future__ import annotations

from math import floor, inf, log10
from typing import NamedTuple

import numpy as np

from filterqn.arrays import Array, norm_inf
from filterqn.scaling.sample import Sample

SHORTEST = 1e-5  # a relative move: over a shorter one, a kink would pass for any curvature at all
ZERO = 1e-3  # if every variable ends nearer to 0 than this share of its largest value, that is 0
BENT = 10.0  # times f's own variation: the most that the constraints' curvature counts for
RESIDUE = 1e-14  # of its scale: a variable that has never been larger is a rounded zero
TINY = 1e-300


class Local(NamedTuple):
    """The problem's own sizes at a point."""

    lengths: Array  # each variable's scale: |x|, or near 0 the move that changes f by `size`
    curvatures: Array  # of f along each variable; 0 where none has been seen
    changes: Array  # in each entry of the Lagrangian's gradient, over moves of `lengths`
    extents: Array  # |x|, or the distance to a bound if that is less
    size: float  # of f: the most that one variable changes it over its extent
    near: list[Sample]  # the earlier points that all this rests on


class Learner:
    """Keeps the last point, and one more for each power of ten in the length of the steps."""

    def __init__(self, lb: Array, ub: Array, start: Sample) -> None:
        self._lb, self._ub, self.start = lb, ub, start
        self._ladder: dict[int, Sample] = {}
        self._last: Sample | None = None
        self._measured: tuple[Array, Array] | None = None  # an x, and curvatures there
        self._limit: tuple[Array, float] | None = None  # an x, and the most curvature there

    def left(self, sample: Sample, length: float) -> None:
        """Note that a step of this relative length began at `sample`."""
        self._last = self._ladder[floor(log10(min(max(length, SHORTEST), 1.0)))] = sample

    def measured(self, x: Array, curvatures: Array) -> None:
        """Take in what values have shown along single variables. NaN is unknown."""
        if self._measured is not None and self._measured[0] is x:
            curvatures = np.where(np.isnan(curvatures), self._measured[1], curvatures)
        self._measured = x, curvatures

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
        x, near = sample.x, list(self._ladder.values())
        magnitudes, slopes = abs(x), abs(sample.gradient)
        extents = np.minimum(magnitudes, np.minimum(x - self._lb, self._ub - x))
        lengths = prior = np.maximum(magnitudes, prior)
        curvatures = known = changes = np.zeros(x.size)
        if self._measured and norm_inf((x - self._measured[0]) / prior) <= 0.1:
            curvatures = known = np.nan_to_num(self._measured[1])
        D = np.abs(np.reshape([each.x for each in near], (-1, x.size)) - x)
        Y = self._gradient_changes(sample, multipliers, near)
        # Singular constraints have huge multipliers, whose curvature says nothing of f's size.
        own = self._gradient_changes(sample, multipliers[:0], near) if multipliers.size else Y
        reach = self.reach(x)
        zero, has_moved = ZERO * reach * (x > self._lb) * (x < self._ub), reach > RESIDUE * prior
        most_floor, of_f = ZERO * abs(self.start.f - sample.f), known
        while True:  # Which points are near depends on the lengths, and they on the points.
            if near:
                moves = np.maximum(D, SHORTEST * magnitudes)
                of_f = curvatures = np.maximum(known, _curvatures(moves, Y) * has_moved)
                if multipliers.size:
                    of_f = _curvatures(moves, own) * has_moved
            size = norm_inf((slopes + curvatures * extents) * extents)
            floors = (slopes + np.maximum(curvatures, of_f) * zero) * zero * has_moved
            if floors.any():
                size = max(size, min(floors.min(initial=inf, where=floors > 0), most_floor))
            if size:
                lengths = np.maximum(np.minimum(prior, np.sqrt(size / curvatures)), magnitudes)
            distances = np.maximum.reduce(D / lengths, axis=1)
            kept = [
                k for k, far in enumerate(distances.tolist()) if far <= 1 or near[k] is self._last
            ]
            if len(kept) == len(near):
                break
            near, D, Y, own = [near[k] for k in kept], D[kept], Y[kept], own[kept]

        changes = known * lengths
        if near:
            distances = np.maximum(distances, SHORTEST)[:, None]
            changes = np.maximum(changes, np.maximum.reduce(Y / distances))
        size = max(size, norm_inf((slopes + changes) * extents))
        if multipliers.size and near:
            variation = norm_inf(
                (slopes + np.maximum.reduce(own / distances)) * prior * (self._lb < self._ub)
            )
            size = min(size, BENT * variation or inf)
        if self._limit and norm_inf((x - self._limit[0]) / lengths) <= 0.1:
            changes = np.minimum(changes, self._limit[1] / lengths)
            size = min(size, self._limit[1] + norm_inf(slopes * np.maximum(extents, zero)))
        return Local(lengths, of_f, changes, extents, size, near)

    def _gradient_changes(self, sample: Sample, multipliers: Array, others: list[Sample]) -> Array:
        """A row of magnitudes for each other point, less what the derivatives' errors explain."""
        gradients = [each.lagrangian_gradient(multipliers) for each in others]
        Y = abs(
            np.reshape(gradients, (-1, sample.x.size)) - sample.lagrangian_gradient(multipliers)
        )
        if (errors := sample.gradient_errors(multipliers)) is not None:
            for row, each in zip(Y, others, strict=True):
                theirs = each.gradient_errors(multipliers)
                row -= np.minimum(errors if theirs is None else errors + theirs, row)
        return Y * (self._lb < self._ub)


def _curvatures(D: Array, Y: Array) -> Array:
    """The largest y[j]^2 / |d|'|y| among these moves."""
    energies = np.add.reduce(D * Y, axis=1)[:, None]
    return np.maximum.reduce(Y * (Y / (energies + TINY)) * (energies > 0))
