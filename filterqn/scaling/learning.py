"""Learning each variable's scale from the curvature that the steps have shown near a point.

All is in the user's units, and none of it depends on them, nor on a constant in f. With d a move
and y the change in the Lagrangian's gradient, both y[j]^2 / d'y and |y[j]| / |d| err low as
measures of variable j's curvature. So what the steps have missed can only make the test stricter.
"""

from __future__ import annotations

from math import floor, inf, log10
from typing import NamedTuple

import numpy as np

from filterqn.arrays import Array, Mask, combine_rows, norm_inf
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
        self._lb, self._ub, self._movable, self.start = lb, ub, (lb < ub).astype(float), start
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
        return np.maximum.reduce(np.abs([x, *[each.x for each in self.earlier()]]))

    def local(self, sample: Sample, multipliers: Array, prior: Array) -> Local:
        """`prior` are the scales so far, which stand for a variable that has shown no curvature."""
        x, others = sample.x, list(self._ladder.values())
        X = np.array([each.x for each in (self.start, sample, *others)])
        magnitudes, reach = abs(x), np.maximum.reduce(abs(X))
        slopes, room = abs(sample.gradient) * self._movable, np.minimum(x - self._lb, self._ub - x)
        extents, prior = np.minimum(magnitudes, room), np.maximum(magnitudes, prior)
        has_moved, known = reach > RESIDUE * prior, self._known_curvatures(x, prior)

        # A row for each other point. Y's first layer is for the Lagrangian, and its last for f.
        D, Y = abs(X[2:] - x), self._gradient_changes(sample, multipliers, others)
        seen = _curvatures(np.maximum(D, SHORTEST * magnitudes), Y) * has_moved

        # Which points are near depends on the lengths, and they on the points. Curvature from afar
        # could vouch for itself, so it all grows from the last point.
        near = [len(others) - 1] if others else []
        while True:
            most = np.maximum.reduce(seen.take(near, axis=1), axis=1, initial=0.0)
            curvatures, of_f = np.maximum(known, most[0]), most[-1]
            size, zero = norm_inf((slopes + curvatures * extents) * extents), None
            if size < (gained := self.zero * abs(self.start.f - sample.f)):
                small = reach * (self.zero * has_moved * (room > 0))
                floors = (slopes + np.maximum(curvatures, of_f) * small) * small
                least = float(np.minimum.reduce(floors, initial=inf, where=floors > 0))
                if size < least < inf:
                    size, zero = min(least, gained), small
            lengths = prior
            if size:
                lengths = np.maximum(np.minimum(prior, np.sqrt(size / curvatures)), magnitudes)
            distances = np.maximum.reduce(D / lengths, axis=1).tolist()
            if not (more := [i for i, far in enumerate(distances) if far <= 1 and i not in near]):
                break
            near = sorted(near + more)

        changes = known * lengths
        if near:
            steepest = _steepest(Y.take(near, axis=1), [distances[i] for i in near])
            changes = np.maximum(changes, steepest[0])
            size = max(size, norm_inf((slopes + changes) * extents))
            if multipliers.size:  # Singular constraints' curvature says nothing of f's size.
                size = min(size, BENT * norm_inf((slopes + steepest[-1]) * prior) or inf)
        if self._limit and norm_inf((x - self._limit[0]) / lengths) <= 0.1:
            changes = np.minimum(changes, self._limit[1] / lengths)
            moves = np.maximum(extents, reach * (self.zero * has_moved * (room > 0)))
            size = min(size, self._limit[1] + norm_inf(slopes * moves))
        kept = [others[i] for i in near]
        return Local(lengths, curvatures, changes, extents, size, kept, of_f, reach, zero)

    def _known_curvatures(self, x: Array, scales: Array) -> Array:
        if self._measured and norm_inf((x - self._measured[0]) / scales) <= 0.1:
            return self._measured[1]
        return np.zeros(x.size)

    def _gradient_changes(self, sample: Sample, multipliers: Array, others: list[Sample]) -> Array:
        """A row of magnitudes for each other point, less what the derivatives' errors explain.

        With constraints there are two layers of rows: the Lagrangian's, and then f's.
        """
        samples = sample, *others
        G = np.array([[each.gradient for each in samples]] * (2 if multipliers.size else 1))
        if multipliers.size:
            G[0] -= np.array([combine_rows(multipliers, each.jacobian) for each in samples])
        Y = abs(G[:, 1:] - G[:, :1])
        for layer, weights in enumerate((multipliers, multipliers[:0])[: len(Y)]):
            if (errors := sample.gradient_errors(weights)) is not None:
                for row, each in zip(Y[layer], others, strict=True):
                    theirs = each.gradient_errors(weights)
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
    energies = np.add.reduce(D * Y, axis=-1, keepdims=True)
    return Y * (Y / np.where(energies > 0, energies, inf))


def _steepest(Y: Array, distances: list[float]) -> Array:
    """The largest changes in the gradient, had these moves been of distance 1."""
    weight = 1.0 if min(distances) <= CLOSE else UNCONFIRMED
    weights = np.array([[1 / max(far, SHORTEST) * weight] for far in distances])
    return np.maximum.reduce(Y * weights, axis=1)  # type: ignore[no-any-return]
