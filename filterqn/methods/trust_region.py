"""The trust region's radius, and every rule that changes it."""

from __future__ import annotations

from math import inf

from filterqn.arrays import clamp

LEAST, MOST = 1e-4, 1e3  # after an accepted step
SMALLEST = 1e-14  # a step this short changes nothing but the last digits of x
WIDENING = 4.0  # before a QP counts as infeasible, and when a good step is extended
CAUTIOUS = 0.1  # for a run that follows trouble
MOST_OVERSHOOTS = 3  # a few only show that the first radius was too wide
RELAXATION = 0.2  # of the damping, after a whole step
NEGLIGIBLE = 1e-3  # of the model's own curvature: less damping is none


class TrustRegion:
    """A box of relative changes: variable j may move by `radius` times `point.scales[j]`.

    Once it is `open`, each point begins with the `full` radius, and `damping` is what remembers
    rejected steps.
    """

    def __init__(self, radius: float) -> None:
        self.radius = self.full = radius
        self.is_open, self.damping, self._overshoots = False, 0.0, 0

    @property
    def wider(self) -> float:
        """The radius that `widen` would give."""
        return WIDENING * self.radius

    @property
    def is_widest(self) -> bool:
        return self.radius >= MOST

    @property
    def has_collapsed(self) -> bool:
        return self.radius < SMALLEST

    def holds_back(self, length: float) -> bool:
        return length >= 0.99 * self.radius

    def accept(self, length: float, growth: float) -> None:
        """After an accepted step: grow if the region held it back."""
        radius = self.radius * growth if self.holds_back(length) else self.radius
        self.radius = clamp(radius, LEAST, MOST)

    def shrink(self, share: float, length: float = inf) -> None:
        """After a rejected step of this length, or a QP that failed."""
        self.radius = share * min(self.radius, length)

    def widen(self) -> None:
        """The step in the wider region has proved the better one, or the only one."""
        self.radius *= WIDENING

    def open(self) -> None:
        """The box does more harm than good, as when the constraints cannot be met within it."""
        self.is_open = True

    def note_overshoot(self) -> None:
        """A whole step has ended far from the constraints."""
        self._overshoots += 1
        self.is_open |= self._overshoots >= MOST_OVERSHOOTS

    def damp(self, more: float = 0.0) -> None:
        """In an open region: take the full radius again, with this much more damping."""
        self.radius = max(self.radius, self.full)
        self.damping += more

    def relax(self, curvature: float) -> None:
        """After a whole step, along which the model has this curvature."""
        self.damping *= RELAXATION
        if self.damping < NEGLIGIBLE * curvature:
            self.damping = 0.0

    def reset(self, radius: float) -> None:
        """At the start of a run that knows how far its answer may be."""
        self.radius = radius
