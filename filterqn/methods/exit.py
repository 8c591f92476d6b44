"""Why a method stopped iterating, and where."""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple

from filterqn.arrays import Array
from filterqn.scaling.scaled import Point


class Reason(Enum):
    """None is a verdict yet: the recovery table looks at each."""

    CONVERGED = auto()  # the KKT test has passed
    OUTGROWN = auto()  # x has left its scale far behind
    VANISHING = auto()  # the variables that matter seem to be on their way to 0
    SINGULAR = auto()  # the point is all but feasible, and its multipliers grow without bound
    STALLED = auto()  # no step makes progress
    CRAWLING = auto()  # steps are accepted, but lead nowhere
    SLOW = auto()  # they lead somewhere, but many have left the KKT error as it was
    INEXACT = auto()  # the derivatives are too rough to go on, or to pass the test
    STATIONARY = auto()  # the violation is positive, and no short step reduces it
    NOT_FINITE = auto()
    QP_FAILED = auto()


class Exit(NamedTuple):
    reason: Reason
    point: Point
    d: Array | None = None  # the last step that was proposed there, if any was
    multipliers: Array | None = None  # and that step's
