"""Variables that have next to no effect, as in the tail of an exponential.

Their slopes pass any test. The point is a local solution only if f rises at the plateau's edge.
"""

from __future__ import annotations

from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np

from filterqn.arrays import Array, any_of, dot
from filterqn.scaling.sample import Sample
from filterqn.termination import certificate
from filterqn.termination.probing import MOST_DOUBTED, Neighbourhood

SLIGHT = 1e-4  # of f, and of a variable's earlier slope: with less effect, it may be on a plateau
CLOSE = 1e-2  # a relative move: a point this close shows the curvature here
QUADRATIC = 1e-2  # so does a longer step, if f departs from a parabola by less than this share
NEAR = 0.1  # of the way to the edge: the move that shows whether a variable is flat
ONSET = 100.0  # times the least change that counts: a smaller rise shows that the edge goes up
ALMOST = 0.999  # of the way to a bound or to 0, since many functions fail exactly there
MOST_HALVINGS = 20  # in the search for the edge, which finds it to a millionth of the way
IDLE = 1e-6  # a share that counts as 0: of a variable's largest magnitude, or of its largest slope


class Way(NamedTuple):
    """A move of one variable that should take it past the edge of its plateau."""

    variable: int
    move: float
    least: float  # a smaller change in the Lagrangian is none


class Plateau:
    """Making one costs a value for each variable that seems flat. Most solutions have none.

    `doubted` are variables that may be flat although they have never had a larger slope.
    """

    def __init__(self, nearby: Neighbourhood, doubted: np.ndarray) -> None:
        self._nearby, self._sample = nearby, nearby.sample
        self._multipliers = nearby.assessment.multipliers
        ways = self._ways_out(doubted)
        self._ways = [way for way in ways if self._rise(way, NEAR)[0] <= way.least]

    @property
    def variables(self) -> list[int]:
        return sorted(way.variable for way in self._ways)

    def lower_edge(self) -> Sample | None:
        """A point that is lower than the plateau, if one of the ways out leads through one."""
        for way in self._ways:
            if self._signs[way.variable] * way.move <= 0 and (lower := self._bisect(way)):
                return lower
        return None

    @cached_property
    def _signs(self) -> Array:
        """Of the slopes, or 0 within their errors. However small, a slope has the right sign."""
        r = self._nearby.evaluator.sign * self._sample.lagrangian_gradient(self._multipliers)
        errors = self._sample.gradient_errors(self._multipliers)
        return np.sign(r) * (errors is None or abs(r) > errors)  # type: ignore[no-any-return]

    def _downhill(self, lengths: Array) -> Array:
        """Each variable's move. One with no slope goes towards 0, as functions saturate far out."""
        x, evaluator = self._sample.x, self._nearby.evaluator
        ends = np.where(self._signs, x - self._signs * lengths, 0.0)
        return ALMOST * (np.clip(ends, evaluator.lb, evaluator.ub) - x)  # type: ignore[no-any-return]

    def _bisect(self, way: Way) -> Sample | None:
        flat, higher, share = 0.0, 1.0, 1.0
        for _ in range(MOST_HALVINGS):
            rise, trial = self._rise(way, share)
            if rise < -way.least:
                return trial
            flat, higher = (share, higher) if rise <= way.least else (flat, share)
            if flat == higher or way.least < rise < ONSET * way.least:
                break
            share = (flat + higher) / 2
        return None

    def _rise(self, way: Way, share: float) -> tuple[float, Sample | None]:
        """Of the Lagrangian. It is inf where that cannot tell, since a constraint is in the way."""
        nearby, sample = self._nearby, self._sample
        wanted = np.zeros(sample.x.size)
        wanted[way.variable] = share * way.move
        d = nearby.probes.admitted(wanted, np.maximum(nearby.local.lengths, abs(wanted)))
        is_held = not d[way.variable] / wanted[way.variable] > NEAR
        if is_held or self._is_broken(sample.c + sample.jacobian.dot(d)):
            return inf, None
        trial = nearby.probes.values(d)
        rise = nearby.evaluator.sign * self._lagrangian_change(sample, trial)
        return (rise if abs(rise) < inf and not self._is_broken(trial.c) else inf), trial

    def _is_broken(self, c: Array) -> bool:
        """Do these values break a constraint that has no weight in the Lagrangian?"""
        nearby, tol = self._nearby, self._nearby.test.tol
        allowed = tol * nearby.assessment.scales.constraints
        broken = certificate.violation(nearby.evaluator, c) > allowed
        return any_of(broken & (nearby.worth <= tol * abs(self._sample.f)))

    def _lagrangian_change(self, old: Sample, new: Sample) -> float:
        return float(new.f - old.f - self._multipliers.dot(new.c - old.c))

    def _ways_out(self, doubted: np.ndarray) -> list[Way]:
        """Back to where a variable's slope was largest; or downhill, if it was never large."""
        sample, multipliers, nearby = self._sample, self._multipliers, self._nearby
        # A scale that was measured on the plateau may be far longer than the way out.
        lengths, size = np.minimum(nearby.local.lengths, nearby.local.reach), abs(sample.f)
        slopes = sample.gradient_terms(multipliers)
        if not any_of(slopes * lengths < SLIGHT * size):
            return []
        earlier = nearby.test.earlier()
        moves = np.array([each.x for each in earlier]) - sample.x
        slopes += self._change_in_slopes(earlier, np.fmax.reduce(abs(moves) / lengths, axis=1))
        if not any_of(is_flat := slopes * lengths < SLIGHT * size):
            return []

        terms = nearby.earlier_terms()
        steepest = terms.argmax(axis=0), np.arange(sample.x.size)
        then, back = terms[steepest], moves[steepest]
        has_faded = (slopes < SLIGHT * then) & (abs(back) > CLOSE * lengths)
        out = np.zeros(sample.x.size)
        out[doubted] = self._downhill(lengths)[doubted]
        out = np.where(has_faded, back, out) * is_flat
        effects = np.where(has_faded, np.minimum(then * abs(back), size), size)
        least = nearby.test.tol * effects + 10 * nearby.lagrangian_noise
        chosen = sorted(out.nonzero()[0].tolist(), key=lambda j: slopes[j] * lengths[j])
        return [Way(j, out[j], least[j]) for j in chosen[:MOST_DOUBTED]]

    def _change_in_slopes(self, earlier: list[Sample], distances: Array) -> Array | float:
        """Over the lengths, from the furthest point that is close, or else from the last one."""
        sample, multipliers = self._sample, self._multipliers
        close = distances * (distances <= CLOSE)
        i = close.argmax() if any_of(close > 0) else -1
        other, r = earlier[i], earlier[i].lagrangian_gradient(multipliers)
        d, y = sample.x - other.x, sample.lagrangian_gradient(multipliers) - r
        if distances[i] > CLOSE:
            rise = self._lagrangian_change(other, sample) - dot(r, d)
            if abs(2 * rise - dot(y, d)) > QUADRATIC * abs(rise):
                return 0.0  # The step's curvature may all lie at its other end.
        return abs(y) / distances[i] if distances[i] > 0 else 0.0


def off_idle_bounds(nearby: Neighbourhood) -> Array | None:
    """A feasible move off their bounds, of all the variables that have lost their slope there.

    Two factors of a product that are both 0 hide each other's slope, so they must move together.
    """
    sample, evaluator = nearby.sample, nearby.evaluator
    x, earlier = sample.x, nearby.test.earlier()
    room = np.minimum(x - evaluator.lb, evaluator.ub - x)
    if not any_of(idle := room < IDLE * nearby.local.reach):
        return None
    then = np.maximum.reduce(np.abs([each.gradient for each in earlier]))
    idle &= sample.gradient_terms(nearby.assessment.multipliers) < IDLE * then
    if not any_of(idle):
        return None
    moves = np.array([each.x for each in earlier]) - x
    wanted = moves[abs(moves).argmax(axis=0), np.arange(x.size)] * idle * IDLE
    # In so short a move the other variables make all the room that the constraints need.
    d = nearby.probes.along_constraints(wanted, np.maximum(abs(x), abs(wanted)))
    # It is stretched to a close point, but no further than changes one of them by half.
    share = max(IDLE / CLOSE, 2 * float(np.fmax.reduce(abs(d / x) * ~idle)))
    return d / share if np.count_nonzero(d) else None
