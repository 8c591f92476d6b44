"""Learning the problem's own sizes from the curvature that the steps have shown near a point.

All is in the user's units, and none of it depends on them, nor on a constant in f. With d a move
and y the change in the Lagrangian's gradient, both y[j]^2 / d'y and |y[j]| / |d| underestimate
variable j's curvature. So what the steps have missed can only make the KKT test stricter.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import floor, inf, log10

import numpy as np
from numpy import array, maximum, minimum, sqrt, zeros

from filterqn.arrays import (
    INFINITY,
    ZERO,
    Array,
    all_of,
    clamp,
    clip,
    combine_rows,
    constant,
    norm_1,
    norm_inf,
    replace_where,
    scale,
)
from filterqn.scaling.sample import Sample

SHORTEST = 1e-5  # a relative move: over a shorter one, a kink looks like any curvature at all
CLOSE, UNCONFIRMED = 0.3, 1e-3  # if no earlier point is this close, curvature gets this weight
SAME_PLACE = 0.1  # a relative distance within which a measurement still holds
NEAR_ZERO = 1e-3  # of a variable's largest magnitude: its least extent, when the solution is 0
LEAST_ZERO = 1e-7  # the same, once values have shown that the solution is tiny, and not 0
RESIDUE = constant(1e-14)  # of its scale: what has never been larger is a rounded zero
BENT = 10.0  # times the variation of f itself: the most that the constraints' curvature counts for


@dataclass(slots=True, eq=False)
class Local:
    """The problem's own sizes at a point."""

    size: float  # of f: the most that one variable changes it over its extent
    extents: Array  # |x|, or the distance to a bound if that is less
    lengths: Array  # |x|, or near 0 the move that changes f by `size`
    curvatures: Array  # of the Lagrangian along each variable; 0 where none has been seen
    of_objective: Array  # the curvatures of f alone
    changes: Array  # in each entry of the Lagrangian's gradient, over moves of `lengths`
    near: list[Sample]  # the earlier points that all this rests on
    reach: Array  # the largest magnitude that each variable has had
    zero: Array | None  # the least extents, if `size` rests on them since the solution seems 0

    @property
    def bend(self) -> float:
        """The most that curvature adds to the Lagrangian over one free variable's length."""
        return norm_inf(self.changes * self.lengths * (self.extents > 0))


class Learner:
    """Keeps the last point, and one more for each power of ten in the length of the steps."""

    def __init__(self, lb: Array, ub: Array, start: Sample) -> None:
        self._lb, self._ub, self._movable, self.start = lb, ub, (lb < ub).astype(float), start
        self._has_fixed = norm_1(self._movable) < lb.size
        self.zero = NEAR_ZERO
        self._points: dict[int, Sample] = {}  # by the step's power of ten; the latest comes last
        self._measured: tuple[Array, Array] | None = None  # an x, and curvatures there
        self._limit: tuple[Array, float] | None = None  # an x, and the most curvature there

    def note_step(self, origin: Sample, length: float) -> None:
        """An accepted step of this relative length began at `origin`."""
        decade = floor(log10(clamp(length, SHORTEST, 1.0)))
        self._points.pop(decade, None)
        self._points[decade] = origin

    def note_curvatures(self, x: Array, curvatures: Array) -> None:
        """Values have shown these curvatures along single variables. NaN is unknown."""
        known = self._measured[1] if self._measured and self._measured[0] is x else 0.0
        self._measured = x, np.where(np.isnan(curvatures), known, curvatures)

    def limit_curvature(self, x: Array, most: float) -> None:
        """Values have shown that near x, curvature adds no more than this to the Lagrangian."""
        self._limit = x, most

    def rule_out_zero(self) -> None:
        """Values have shown that the solution is tiny, and not 0."""
        self.zero = LEAST_ZERO

    def earlier(self) -> list[Sample]:
        return [self.start, *self._points.values()]

    def reach(self, x: Array) -> Array:
        """The largest magnitude that each variable is known to have had."""
        return maximum.reduce(np.abs([x, *[each.x for each in self.earlier()]]))

    def local(self, sample: Sample, multipliers: Array, prior: Array) -> Local:
        """`prior` are the scales so far, which stand for a variable that has shown no curvature."""
        x, others = sample.x, list(self._points.values())
        X = array([each.x for each in (self.start, sample, *others)])
        magnitudes, reach = abs(x), maximum.reduce(abs(X))
        slopes, room = self._masked(abs(sample.gradient)), minimum(x - self._lb, self._ub - x)
        extents, prior = minimum(magnitudes, room), maximum(magnitudes, prior)
        has_moved, measured = reach > RESIDUE * prior, self._measured_near(x, prior)
        most_at_zero = self.zero * abs(self.start.f - sample.f)

        def least_extents() -> Array:
            return scale(np.sign(room) * reach * has_moved, self.zero)

        # A row for each other point. Y's first layer is for the Lagrangian, and its last for f.
        D, Y = abs(X[2:] - x), self._gradient_changes(sample, multipliers, others)
        seen = _curvatures(maximum(D, scale(magnitudes.copy(), SHORTEST)), Y)
        if not all_of(has_moved):
            seen *= has_moved

        # A point is near if it is within the lengths, which depend on the near points' curvature.
        # The set grows from the last point, so that curvature far away cannot admit itself.
        near = [len(others) - 1] if others else []
        most = seen[:, -1] if others else zeros((1, x.size))
        while True:
            curvatures = most[0] if measured is None else maximum(measured, most[0])
            of_f = most[-1]
            size, zero = _size(slopes, curvatures * extents, extents), None
            if size < most_at_zero:
                tiny = least_extents()
                if size < (least := _size_at_zero(slopes, maximum(curvatures, of_f), tiny)) < inf:
                    size, zero = min(least, most_at_zero), tiny
            lengths = _lengths(size, curvatures, magnitudes, prior)
            distances = maximum.reduce(D / lengths, 1).tolist()
            if not (more := [i for i, far in enumerate(distances) if far <= 1 and i not in near]):
                break
            near = sorted(near + more)
            most = maximum.reduce(seen.take(near, 1), 1)

        changes = zeros(x.size) if measured is None else measured * lengths
        if near:
            layers = _changes(Y.take(near, 1), [distances[i] for i in near])
            changes = maximum(changes, layers[0])
            size = max(size, _size(slopes, changes, extents))
            if multipliers.size:  # The curvature of singular constraints says nothing of f.
                size = min(size, BENT * _size(slopes, layers[-1], prior) or inf)
        kept = [others[i] for i in near]
        local = Local(size, extents, lengths, curvatures, of_f, changes, kept, reach, zero)
        if self._limit and norm_inf((x - self._limit[0]) / lengths) <= SAME_PLACE:
            return _limited(local, self._limit[1], slopes * maximum(extents, least_extents()))
        return local

    def _measured_near(self, x: Array, scales: Array) -> Array | None:
        if self._measured and norm_inf((x - self._measured[0]) / scales) <= SAME_PLACE:
            return self._measured[1]
        return None

    def _masked(self, slopes: Array) -> Array:
        return slopes * self._movable if self._has_fixed else slopes

    def _gradient_changes(self, sample: Sample, multipliers: Array, others: list[Sample]) -> Array:
        """A row of magnitudes for each other point, less what the derivatives' errors explain.

        With constraints there are two layers of rows: the Lagrangian's, and then f's.
        """
        samples = sample, *others
        pulls = [combine_rows(multipliers, each.jacobian) for each in samples if multipliers.size]
        G = array(pulls + [each.gradient for each in samples]).reshape(
            -1, len(samples), sample.x.size
        )
        if pulls:
            G[0] -= G[1]  # The sign makes no difference.
        Y = abs(G[:, 1:] - G[:, :1])
        for layer, weights in enumerate((multipliers, multipliers[:0])[: len(Y)]):
            if (errors := sample.gradient_errors(weights)) is not None:
                for row, each in zip(Y[layer], others, strict=True):
                    theirs = each.gradient_errors(weights)
                    row -= minimum(errors if theirs is None else errors + theirs, row)
        return self._masked(Y)


def _curvatures(D: Array, Y: Array) -> Array:
    """y[j]^2 / |d|'|y| for each of these moves."""
    energies = np.add.reduce(D * Y, -1, keepdims=True)
    return Y * (Y / replace_where(energies, energies == ZERO, INFINITY))


def _size(slopes: Array, changes: Array, extents: Array) -> float:
    """The most that one variable changes f over its extent, by its slope and its curvature."""
    return norm_inf((slopes + changes) * extents)


def _size_at_zero(slopes: Array, curvatures: Array, least_extents: Array) -> float:
    """The least that any variable changes f over its least extent, since x = 0 has no extents."""
    sizes = (slopes + curvatures * least_extents) * least_extents
    sizes = replace_where(sizes, ~(sizes > ZERO), INFINITY)
    return sizes.item(sizes.argmin())


def _lengths(size: float, curvatures: Array, magnitudes: Array, prior: Array) -> Array:
    """sqrt(size / curvature), but at least |x| and at most the scale so far."""
    return clip(sqrt(size / curvatures), magnitudes, prior) if size else prior


def _changes(Y: Array, distances: list[float]) -> Array:
    """The largest changes in the gradient, had these moves been of distance 1."""
    weight = 1.0 if min(distances) <= CLOSE else UNCONFIRMED
    weights = array([weight / clamp(far, SHORTEST, inf) for far in distances])
    return maximum.reduce(Y * weights[:, None], 1)  # type: ignore[no-any-return]


def _limited(local: Local, most: float, linear_changes: Array) -> Local:
    """The sizes, if curvature adds no more than `most` to these changes in f.

    All changes fall by one factor, since a steeper region has inflated the small ones too.
    """
    bend = local.bend
    changes = local.changes * (most / bend) if most < bend else local.changes
    return replace(local, changes=changes, size=min(local.size, most + norm_inf(linear_changes)))


def natural_scales(sample: Sample, multipliers: Array, local: Local) -> Array:
    """The scales to solve in: the lengths, but never so short that x only happens to be near 0.

    A scale is at least the distance to the variable's own minimum, and a move whose effect the
    rounding of f does not hide.
    """
    curvatures = local.curvatures
    way = abs(sample.lagrangian_gradient(multipliers)) / curvatures
    return np.fmax(local.lengths, np.fmax(way, sqrt(1e-8 * abs(sample.f) / curvatures)))
