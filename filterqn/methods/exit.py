"""Why a phase ended, and where."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from filterqn.arrays import Array
from filterqn.scaling.scaled import Point
from filterqn.termination.kkt import Assessment
from filterqn.termination.symptoms import Symptom

if TYPE_CHECKING:
    from filterqn.methods.run import Run


class Stop(NamedTuple):
    """What a loop returns to its phase."""

    symptom: Symptom
    point: Point
    d: Array | None = None  # the last step that was proposed there, if any was
    weights: Array | None = None  # restoration's multipliers, where the violation is stationary


class Exit(NamedTuple):
    """A `Stop`, with all that the run knows of its point."""

    symptom: Symptom
    point: Point
    d: Array | None
    weights: Array | None
    multipliers: Array | None  # the latest estimate at the point, in the user's units
    assessment: Assessment | None  # if the KKT test has been made there
    blames_hessian: bool  # the run was stuck while it used the problem's own Hessian
    run: Run  # to be asked for its model, or resumed; only its own phase changes it
