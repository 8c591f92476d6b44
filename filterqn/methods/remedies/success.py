"""The challenge: ruling out what could make the KKT test pass at a wrong point."""

from __future__ import annotations

from math import inf

import numpy as np

from filterqn.arrays import norm_2
from filterqn.methods.exit import Exit
from filterqn.methods.remedies import stalls
from filterqn.methods.remedies.search import Answer, Search
from filterqn.methods.run import MISFIT
from filterqn.methods.verdict import Verdict
from filterqn.reporting.progress import Outcome
from filterqn.result import Status
from filterqn.scaling.learning import LEAST_ZERO
from filterqn.scaling.sample import Sample
from filterqn.scaling.variables import TRUSTED
from filterqn.termination import certificate, diagnosis
from filterqn.termination.challenge import BORROWED

MOST_BORROWERS = 8  # that are probed, however large the problem


def refine_if_rough(search: Search, stop: Exit) -> Answer:
    """Have the errors of differences loosened the test?"""
    if not search.assessment.is_rough:
        return None
    return stalls.rescale_differences(search, stop) or stalls.refine_differences(search, stop)


def compare_with_values(search: Search, stop: Exit) -> Answer:
    """Do values near the point agree with the derivatives, and with the curvature?"""
    run, point, challenge = search.run, stop.point, search.challenge(stop.point)
    if (d := challenge.contradicted_direction(run.early_challenge)) is not None:
        order = np.argsort(-abs(point.user.gradient * d), kind="stable")
        if (wrong := search.wrong_derivative(point, d)) or not search.evaluator.differenced:
            return wrong
        return _remeasured(search, stop, order[d[order] != 0])
    if (most := challenge.curvature_limit()) is None:
        return None
    run.problem.learner.limit(point.user.x, most)
    return _unless_it_still_passes(search, stop)


def compare_with_zero(search: Search, stop: Exit) -> Answer:
    """An answer of 0 has no scale, so the test goes by where x came from. But it may be 1e-9."""
    learner, zero, x = search.run.problem.learner, search.assessment.local.zero, stop.point.user.x
    if zero is None or learner.zero == LEAST_ZERO:
        return None
    if search.challenge(stop.point).toward_zero(abs(x) <= zero, 1e-3):
        return None
    learner.zero = LEAST_ZERO
    return _unless_it_still_passes(search, stop)


def measure_borrowers(search: Search, stop: Exit) -> Answer:
    """Has some variable passed by the scale of others, and would fail in its own?"""
    columns = search.challenge(stop.point).borrowers(search.run.tol)
    return _remeasured(search, stop, columns[:MOST_BORROWERS]) if columns.size else None


def break_symmetry(search: Search, stop: Exit) -> Answer:
    """Where the derivatives show no slope, values may show a saddle."""
    run, point = search.run, stop.point
    multipliers = run.problem.ours(search.assessment.multipliers)
    for move in diagnosis.symmetry_breakers(run.problem, point, multipliers):
        trial = run.problem.evaluate(point.x + move)
        run.record(trial, Verdict.PROBE, point.length(move))
        f_noise, h_noise = run.noise(point)
        gain = point.f - trial.f + multipliers.dot(trial.c - point.c)
        if 10 * (f_noise + norm_2(multipliers) * h_noise) < gain < inf:
            return search.restarted_at(trial)
    return None


def leave_for_lower(search: Search, stop: Exit) -> Answer:
    lower = _lower_point(search, stop)
    return lower and search.restarted_at(search.run.problem.point(lower))


def succeed(search: Search, stop: Exit) -> Outcome:
    if _lower_point(search, stop) is not None:
        return Outcome(Status.STALLED, "a better feasible point was seen, but leads to no solution")
    relaxed = diagnosis.relaxed_rows(search.run.problem, search.assessment.multipliers)
    return Outcome(Status.SOLVED, relaxed)


def _unless_it_still_passes(search: Search, stop: Exit) -> Answer:
    run, found = search.run, search.assessment
    again = run.assess(stop.point, [lambda: run.problem.ours(found.multipliers)], found.acceptable)
    return None if again.passes(run.tol) and not again.is_rough > found.is_rough else stop.point


def _lower_point(search: Search, stop: Exit) -> Sample | None:
    run, seen = search.run, search.progress.feasible
    return diagnosis.lower_point(run.problem, stop.point.user, search.assessment, seen, run.tol)


def _remeasured(search: Search, stop: Exit, columns: np.ndarray) -> Answer:
    """Go on, if one of these variables is not solved in the scale that values show for it."""
    sample, found, scales_now = stop.point.user, search.assessment, search.run.problem.scaling[0]
    scales, curvatures, felt = search.measured_scales(stop.point, columns)
    r = sample.lagrangian_gradient(found.multipliers)
    errors = sample.gradient_errors(found.multipliers)
    doubts = (abs(r) if errors is None else abs(r) + errors) * felt
    unsolved = doubts > BORROWED * search.run.tol * curvatures * found.local.lengths
    unsolved &= certificate.room(search.evaluator, sample.x, r) > 0
    if errors is not None:  # Steps that were far too long may have missed a slope altogether.
        unsolved |= np.maximum(scales, abs(sample.x)) * MISFIT < scales_now
    if not unsolved.any():
        return None
    learner = search.run.problem.learner
    learner.alone = unsolved if learner.alone is None else unsolved | learner.alone
    if search.misfit(stop.point, scales) > TRUSTED:
        return search.rescaled(stop, scales)
    return _unless_it_still_passes(search, stop)
