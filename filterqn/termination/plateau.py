"""Variables that have lost the effect that they had, as in the tail of an exponential.

Their slopes pass any test. The point is a local solution only if f rises at the plateau's edge.
"""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np

from filterqn.arrays import Array, any_of, dot
from filterqn.scaling.sample import Sample
from filterqn.termination import certificate
from filterqn.termination.probing import MOST_DOUBTED, Neighbourhood

FADED = 1e-4  # of f, and of a variable's earlier slope: with less, it may be on a plateau
CLOSE = 1e-2  # a relative move, or its share that is not quadratic, over which curvature holds
NEAR = 0.1  # of the way back: the move that shows whether a variable is flat
EDGE = 100.0  # times the least change that counts: a smaller rise is where the plateau ends
MOST_HALVINGS = 20


class Way(NamedTuple):
    """The move that takes a variable back to where its slope was largest."""

    variable: int
    move: float
    least: float  # a smaller change in the Lagrangian is none


class Plateau:
    """Making one costs a value for each variable that has faded. Most solutions have none."""

    def __init__(self, nearby: Neighbourhood) -> None:
        self._nearby, self._sample = nearby, nearby.sample
        self._multipliers = nearby.assessment.multipliers
        ways = self._ways_back()
        self._ways = [way for way in ways if self._rise(way, NEAR)[0] <= way.least]

    @property
    def variables(self) -> list[int]:
        return sorted(way.variable for way in self._ways)

    def lower_edge(self) -> Sample | None:
        """A point that is lower than the plateau, if one of the ways back leads through one."""
        for way in self._ways:
            if not self._is_uphill(way) and (lower := self._bisect(way)):
                return lower
        return None

    def _is_uphill(self, way: Way) -> bool:
        """However small it is, a slope that is clear of its error has the right sign."""
        slope = self._sample.lagrangian_gradient(self._multipliers)[way.variable]
        errors = self._sample.gradient_errors(self._multipliers)
        error = 0.0 if errors is None else errors[way.variable]
        return bool(self._nearby.evaluator.sign * slope * np.sign(way.move) > error)

    def _bisect(self, way: Way) -> Sample | None:
        flat, higher, share = 0.0, 1.0, 1.0
        for _ in range(MOST_HALVINGS):
            rise, trial = self._rise(way, share)
            if rise < -way.least:
                return trial
            flat, higher = (share, higher) if rise <= way.least else (flat, share)
            if flat == higher or way.least < rise < EDGE * way.least:
                break
            share = (flat + higher) / 2
        return None

    def _rise(self, way: Way, share: float) -> tuple[float, Sample | None]:
        """Of the Lagrangian. It is inf where that cannot tell, since a constraint is in the way."""
        nearby, sample, multipliers = self._nearby, self._sample, self._multipliers
        wanted = np.zeros(sample.x.size)
        wanted[way.variable] = share * way.move
        d = nearby.probes.admitted(wanted, np.maximum(nearby.local.lengths, abs(wanted)))
        if not d[way.variable] / wanted[way.variable] > NEAR:
            return inf, None
        trial = nearby.probes.values(d)
        allowed = nearby.test.tol * nearby.assessment.scales.constraints
        broken = (certificate.violation(nearby.evaluator, trial.c) > allowed) & (multipliers == 0)
        rise = nearby.evaluator.sign * (trial.f - sample.f - multipliers.dot(trial.c - sample.c))
        return (rise if abs(rise) < inf and not any_of(broken) else inf), trial

    def _ways_back(self) -> list[Way]:
        """For the variables that have faded, the flattest first."""
        sample, multipliers, nearby = self._sample, self._multipliers, self._nearby
        # A scale that was measured on the plateau may be far longer than the way back.
        lengths, size = np.minimum(nearby.local.lengths, nearby.local.reach), abs(sample.f)
        slopes, most = sample.gradient_terms(multipliers), FADED * size / lengths
        if not any_of(slopes < most):
            return []
        earlier = nearby.test.earlier()
        moves = np.array([each.x for each in earlier]) - sample.x
        slopes += self._change_in_slopes(earlier, np.fmax.reduce(abs(moves) / lengths, axis=1))
        if not any_of(slopes < most):
            return []
        terms = np.array([each.gradient_terms(multipliers) for each in earlier])
        steepest = terms.argmax(axis=0), np.arange(sample.x.size)
        then, back = terms[steepest], moves[steepest]
        (faded,) = (
            (slopes < np.minimum(most, FADED * then)) & (abs(back) > CLOSE * lengths)
        ).nonzero()
        faded = faded[np.argsort(slopes[faded] / then[faded], kind="stable")[:MOST_DOUBTED]]
        least = nearby.test.tol * np.minimum(then * abs(back), size) + 10 * nearby.lagrangian_noise
        return [Way(j, back[j], least[j]) for j in faded.tolist()]

    def _change_in_slopes(self, earlier: list[Sample], distances: Array) -> Array | float:
        """Over the lengths, from the furthest point that is close, or else from the last one."""
        sample, multipliers = self._sample, self._multipliers
        close = distances * (distances <= CLOSE)
        i = close.argmax() if any_of(close > 0) else -1
        other, r = earlier[i], earlier[i].lagrangian_gradient(multipliers)
        d, y = sample.x - other.x, sample.lagrangian_gradient(multipliers) - r
        if distances[i] > CLOSE:
            rise = sample.f - other.f - multipliers.dot(sample.c - other.c) - dot(r, d)
            if abs(2 * rise - dot(y, d)) > CLOSE * abs(rise):
                return 0.0  # The step's curvature may all lie at its other end.
        return abs(y) / distances[i] if distances[i] else 0.0
