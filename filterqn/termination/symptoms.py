"""Why a phase ends, and the symptoms that show in a point's assessment."""

from __future__ import annotations

from enum import Enum, auto

import numpy as np

from filterqn.arrays import Mask, absolute, any_of
from filterqn.scaling.learning import natural_scales
from filterqn.scaling.scaled import Point, ScaledProblem
from filterqn.termination.certificate import room
from filterqn.termination.kkt import Assessment, KKTTest

SINGULAR = 1e4  # times the slope of f: a larger multiplier is taken to be growing without bound
NEARLY = 20.0  # times the tolerance: from here on, the QP cannot resolve such rows any better
VANISHING = 1e-2  # of a variable's largest magnitude
CLEAR = 1e3  # times its error: a slope that is worth a step, whatever doubt other variables leave
MISFIT = 4e3  # a scale that is off by this factor is worth a new run


class Symptom(Enum):
    """None is a verdict yet: the recovery table looks at each."""

    CONVERGED = auto()  # the KKT test has passed
    MISSCALED = auto()  # the scaling no longer suits the point
    RESTORED = auto()  # the violation is down to what the start asked for
    VANISHING = auto()  # the variables that matter seem to be on their way to 0
    SINGULAR = auto()  # the point is nearly feasible, and its multipliers grow without bound
    STALLED = auto()  # no step makes progress
    CRAWLING = auto()  # steps are accepted, but x hardly moves
    SLOW = auto()  # x moves, but many steps have left the KKT error as it was
    INEXACT = auto()  # the derivatives are too rough to go on, or to pass the test
    STATIONARY = auto()  # the violation is positive, and no short step reduces it
    NOT_FINITE = auto()  # every step gives NaN or inf
    QP_FAILED = auto()  # no back end solves the QP
    HANDED_OVER = auto()  # the barrier phase has come as near to a solution as it can
    ABANDONED = auto()  # the barrier phase has led nowhere

    __hash__ = object.__hash__  # Enum's own is slow, and every row of the table asks for it.


def symptom_at(
    test: KKTTest, problem: ScaledProblem, point: Point, found: Assessment
) -> Symptom | None:
    """The reason to end a phase at a point that has been assessed, if there is one."""
    if found.passes(test.tol):
        return Symptom.CONVERGED
    if not test.has_tried_zero and _is_vanishing(point, found):
        return Symptom.VANISHING
    if _has_far_too_large_a_scale(problem, point, found):
        return Symptom.MISSCALED
    if found.feasibility <= NEARLY * test.tol and any_of(singular_rows(problem, point, found)):
        return Symptom.SINGULAR
    lost_in_errors = test.tol < found.uncertainty >= found.optimality / 2
    if lost_in_errors and test.is_feasible(problem, point):
        return None if _has_clear_slope(problem, point, found) else Symptom.INEXACT
    return None


def singular_rows(problem: ScaledProblem, point: Point, found: Assessment) -> Mask:
    """The curved rows, not yet relaxed, whose multipliers far outweigh the slope of f."""
    sample, lengths = point.user, found.local.lengths
    if not any_of(curved := ~problem.linear):
        return curved
    sizes = absolute(sample.jacobian).dot(lengths)
    for each in found.local.near:
        sizes = np.maximum(sizes, absolute(each.jacobian).dot(lengths))
    slope = float(abs(sample.gradient).dot(lengths * problem.movable))
    singular = (abs(found.multipliers) * sizes > SINGULAR * slope) & curved
    return singular if problem.relaxation is None else singular & (problem.relaxation == 0)


def _is_vanishing(point: Point, found: Assessment) -> bool:
    """Has the variable that changes f most lost nearly all of its magnitude?"""
    sample, local = point.user, found.local
    effects = (abs(sample.gradient) + local.changes) * local.extents
    j = effects.argmax()
    return bool(abs(sample.x[j]) < VANISHING * local.reach[j] and effects[j])


def _has_far_too_large_a_scale(problem: ScaledProblem, point: Point, found: Assessment) -> bool:
    local, least = found.local, problem.scaling.variables / MISFIT
    if any_of(tiny := local.of_objective * least**2 > local.size):
        tiny &= natural_scales(point.user, found.multipliers, local) < least
    # Near a solution of 0 the lengths are only tolerances, and too short for differences.
    return any_of(tiny) and (local.zero is None or not problem.evaluator.differenced)


def _has_clear_slope(problem: ScaledProblem, point: Point, found: Assessment) -> bool:
    sample = point.user
    if found.optimality < 0.5 or (errors := sample.gradient_errors(found.multipliers)) is None:
        return False
    r = sample.lagrangian_gradient(found.multipliers)
    return any_of((abs(r) > CLEAR * errors) & (room(problem.evaluator, sample.x, r) > 0))
