"""The filter of Fletcher, Leyffer and Toint (SIAM J. Optim. 13, 2002), and its rules.

The published margins compare f with h directly. Here h is weighed by the slope of f, up to 1, so
that they still make sense after f has fallen by many powers of ten.
"""

from __future__ import annotations

from math import inf
from typing import Protocol

from filterqn.arrays import Array, absolute, clamp, combine_rows, norm_inf
from filterqn.methods.verdict import Verdict
from filterqn.scaling.scaled import Point

ENVELOPE = 1e-3  # a point must beat an entry by this share of the violation
SWITCHING = 1e-4  # a step that predicts more than this times h^2 is there to reduce f
SUFFICIENT = 0.1  # and from a feasible point it must gain this share of the prediction
SETBACK = 2.0  # one that predicts less is there to reduce h, and may not multiply it by more
FAR = 1.5  # a longer step for feasibility must halve h, to be worth going so far from x
PRICE = 100.0  # of the largest multiplier or slope: the most that f may rise for a unit of h
LONG = 0.1  # a longer step may have left the region that the model knows
VANISHED = 1e-8  # of a gradient
HEADROOM = 1.25  # times the violation of a point that must be admitted: the least h_max


class Step(Protocol):
    """What the rules read of a step."""

    @property
    def predicted(self) -> float: ...

    @property
    def share(self) -> float: ...

    @property
    def multipliers(self) -> Array: ...


class Filter:
    """Pairs (h, f), none of which dominates another, and a limit on h."""

    def __init__(self, h_max: float, envelope: float = ENVELOPE) -> None:
        self._envelope = envelope
        self.h_max = h_max
        self.entries: list[tuple[float, float]] = []

    def make_room_for(self, h: float) -> None:
        self.h_max = max(self.h_max, HEADROOM * h)

    def clear(self) -> None:
        self.entries = []

    def accepts(self, h: float, f: float, weight: float = 1.0) -> bool:
        if not h <= self.h_max:
            return False
        h_margin, f_margin = h / (1 - self._envelope), f + self._envelope * weight * h
        for hj, fj in self.entries:  # noqa: SIM110, since a generator takes longer than the loop
            if not (h_margin <= hj or f_margin <= fj):
                return False
        return True

    def add(self, h: float, f: float) -> None:
        """A feasible point stays out: as an entry it would block all others with a larger f."""
        kept = []
        for hj, fj in self.entries:
            if hj <= h and fj <= f:
                return
            if hj < h or fj < f:
                kept.append((hj, fj))
        if h > 0:
            self.entries = [*kept, (h, f)]

    def judge(
        self,
        trial: Point,
        point: Point,
        step: Step,
        length: float,
        f_noise: float = 0.0,
        h_noise: float = 0.0,
    ) -> Verdict:
        """Say whether the step from `point` to `trial` is accepted, and why. Changes nothing."""
        if not trial.h < inf:
            return Verdict.NOT_FINITE
        if trial.h > self.h_max:
            return Verdict.ABOVE_H_MAX
        h, f, weight = clamp(trial.h - h_noise, 0.0, inf), trial.f - f_noise, weight_at(point)
        if not (h <= (1 - ENVELOPE) * point.h or f + ENVELOPE * weight * h <= point.f):
            return Verdict.WORSE
        if not self.accepts(h, f, weight):
            return Verdict.BLOCKED

        infeasible, halved = point.h > h_noise, (1 - step.share / 2) * point.h
        if not (infeasible and step.predicted <= SWITCHING * weight * point.h * point.h):
            wanted = 0.0 if infeasible else SUFFICIENT * step.predicted
            if point.f - trial.f > max(wanted, f_noise):
                return Verdict.F_TYPE
            if not (infeasible and trial.h <= halved):
                return Verdict.FLAT if point.f - f >= wanted else Verdict.TOO_LITTLE
        elif h > (halved if length > FAR else SETBACK * point.h):
            # Where f falls just as h grows, the filter would let Newton's method wander for ever.
            return Verdict.TOO_LITTLE
        if (unforeseen := f - point.f + 2 * min(step.predicted, 0.0)) > 0:
            # A filter alone would give up any amount of f for the last trace of a violation.
            rate = max(norm_inf(step.multipliers), point.slope)
            if unforeseen > PRICE * rate * point.h:
                return Verdict.TOO_LITTLE
        return Verdict.H_TYPE


def weight_at(point: Point) -> float:
    """Of h against f. Without an objective it must not be 0, or every step would pass by its f."""
    return point.slope if 0 < point.slope < 1 else 1.0


def objection(trial: Point, point: Point, length: float) -> Verdict | None:
    """What the derivatives at an accepted point have against it, if anything."""
    if not trial.h < inf:
        return Verdict.NOT_FINITE
    if length <= LONG:
        return None
    # Nothing would show the way back from a worse f without a slope, or a violation without one.
    if trial.f > point.f and trial.slope < VANISHED * point.slope:
        return Verdict.PLATEAU
    if trial.h <= VANISHED * point.h:
        return None
    if trial.h <= point.h / 2:  # Then slopes that only cancel, as on a fine grid, are no objection.
        pull = norm_inf(combine_rows(abs(trial.violation), absolute(trial.J)))
    else:
        pull = norm_inf(combine_rows(trial.violation, trial.J))
    expected = norm_inf(trial.violation) * point.steepness / trial.violation.size
    return Verdict.PLATEAU if pull < VANISHED * expected else None
