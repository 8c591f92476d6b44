"""The challenge: ruling out what could make the KKT test pass at a wrong point.

The test believes the derivatives and the learnt scales. A few values near the point can contradict
either. Each step below returns a start or a verdict if it finds a fault, and None if not.
"""

from __future__ import annotations

from collections.abc import Iterable
from math import inf

import numpy as np

from filterqn.arrays import EPSILON, Array, any_of, norm_2
from filterqn.methods.remedies import restarts
from filterqn.methods.remedies.case import Case
from filterqn.methods.start import Start
from filterqn.reporting.progress import Outcome
from filterqn.result import Status
from filterqn.scaling.sample import Sample
from filterqn.scaling.variables import TRUSTED
from filterqn.termination import certificate, diagnosis
from filterqn.termination.feasibility import sizes_in, unresolved
from filterqn.termination.plateau import Plateau, off_idle_bounds
from filterqn.termination.probing import DOUBTFUL, MOST_DOUBTED
from filterqn.termination.roughness import roughness
from filterqn.termination.symptoms import MISFIT

# Why a solve goes on after the test has passed, and how often it may for that cause.
TINY = "the solution is tiny, but not 0"
EQUATIONS, MOST_EQUATIONS = "some equations are not solved to the size of their variables", 5
ROUGH, MOST_ROUGH = "the differences were too rough to confirm this", 12
FLATTER = "values show less curvature than the test assumed"
UNSOLVED, MOST_UNSOLVED = "a variable is not solved in its own scale", 5
SADDLE, MOST_SADDLES = "values show a lower point beside this one", 3
CORNER = "a variable can leave a corner where the constraints are not smooth, or singular"
EDGE = "a variable is on a plateau, and values show a lower point at its edge"
RANK = "the data may not determine every parameter, which needs better differences to tell"
MOST_FLAT_MOVES = 3  # directions that are probed in a fit, and times that it may go on from there
LOWER, MOST_LOWER = "an earlier feasible point was lower", 3


def challenge(case: Case) -> Start | Outcome:
    """Success, unless some doubt about the point proves true."""
    uses = case.uses
    if case.assessment.flat is not None:
        return _challenge_fit(case, case.assessment.flat)

    # A solution of 0 has no scale, so the test goes by where x came from. But it may be 1e-9.
    if _is_worse_at_zero(case):
        case.test.rule_out_zero()
        if (retested := _retested(case)) is None:
            return restarts.resumed(case, TINY)
        case = retested

    # Are the equations solved in x, and not only in their residuals?
    if uses[EQUATIONS] < MOST_EQUATIONS and (start := _unresolved_equations(case)):
        return start

    # Have the errors of differences loosened the test?
    if case.assessment.is_rough and uses[ROUGH] < MOST_ROUGH:
        start = restarts.with_shorter_differences(case, ROUGH)
        if start := start or restarts.with_better_differences(case, ROUGH):
            return start

    # Do values agree with the derivatives, and with the curvature that the test has counted on?
    nearby = case.neighbourhood()
    if (d := nearby.contradicted_direction(case.run.early_check)) is not None:
        if wrong := case.wrong_derivative(d):
            return wrong
        if case.evaluator.problem._automatic:  # Then the cause is a kink, or an integrator's error.
            rough = roughness(case.problem, case.point, d / case.scales, case.probes())
            if rough and not rough.is_noise and not rough.jump:
                return Outcome(Status.STALLED, rough.description)
        if case.evaluator.differenced:
            order = np.argsort(-abs(case.sample.gradient * d), kind="stable")
            if isinstance(answer := _in_own_scales(case, order[d[order] != 0]), Start):
                return answer
            case = answer
    elif (most := nearby.curvature_limit()) is not None:
        case.test.limit_curvature(case.sample.x, most)
        if (retested := _retested(case)) is None:
            return restarts.resumed(case, FLATTER)
        case = retested

    # Is some variable on a plateau, at whose edge f is lower?
    nearby = case.neighbourhood()
    doubted = nearby.doubted()
    plateau = Plateau(nearby, doubted)
    if (way_on := _off_plateau(case, plateau)) is not None:
        return way_on

    # Has some variable passed by the scale of the others, and would fail in its own?
    if uses[UNSOLVED] < MOST_UNSOLVED and doubted.size:
        if isinstance(answer := _in_own_scales(case, doubted[:MOST_DOUBTED]), Start):
            return answer
        case = answer

    # Is there a lower point: beside this one where no slope shows, or among those seen?
    if uses[SADDLE] < MOST_SADDLES and (start := _off_saddle(case)):
        return start
    if uses[CORNER] < MOST_DOUBTED and (start := _out_of_corner(case)):
        return start
    if (lower := _lower_point(case)) is not None:
        point = case.problem.point(lower)
        if uses[LOWER] < MOST_LOWER and (start := restarts.moved(case, LOWER, point)):
            return start
        return Outcome(Status.STALLED, "a better feasible point was seen, but leads to no solution")

    relaxed = diagnosis.relaxed_rows(case.problem, case.assessment.multipliers)
    return Outcome(Status.SOLVED, relaxed, flat=plateau.variables)


def _challenge_fit(case: Case, flat: Array) -> Start | Outcome:
    """The Gauss-Newton test rests on no scales. It believes J, and is blind where J is 0."""
    if case.evaluator.stated_blocks() and case.sample.f:
        d = case.neighbourhood().contradicted_direction()
        if d is not None and (wrong := case.wrong_derivative(d)):
            return wrong
    if flat.size and case.sample.f:
        may_refine = case.evaluator.differenced and not case.uses[RANK]
        if may_refine and (start := restarts.with_better_differences(case, RANK)):
            return start
        if case.uses[SADDLE] < MOST_FLAT_MOVES:
            moves = diagnosis.moves_along(case.problem, case.point, flat[:, :MOST_FLAT_MOVES])
            if start := _to_lower_neighbour(case, moves):
                return start
        leading = np.unique(abs(flat.T / case.scales).argmax(axis=1))
        if (way_on := _off_plateau(case, Plateau(case.neighbourhood(), leading))) is not None:
            return way_on
    return Outcome(Status.SOLVED)


def _is_worse_at_zero(case: Case) -> bool:
    """Has the test taken the solution for 0, though values nearer to 0 are worse?"""
    if (zero := case.assessment.local.zero) is None or case.test.zero_is_ruled_out:
        return False
    return not case.neighbourhood().toward_zero(abs(case.sample.x) <= zero, 1e-3)


def _unresolved_equations(case: Case) -> Start | None:
    """A start in the variables' own sizes, unless the equations hold with the tiny ones at 0."""
    evaluator, sample, scales = case.evaluator, case.sample, case.scales
    if not (case.point.h and any_of(evaluator.cl == evaluator.cu)):
        return None
    # Beside an objective, a correction below the rounding of the scales cannot affect the answer.
    least = EPSILON * scales * (case.point.slope > 0)
    if not any_of(rows := unresolved(evaluator, sample, case.test.tol, least)):
        return None
    sizes = sizes_in(evaluator, sample, rows)
    if not any_of(tiny := sizes * TRUSTED < scales):
        return None
    at_zero = case.probes().point_at(-case.point.x * tiny)
    if not at_zero.violation[rows].any():
        return None
    return restarts.rescaled(case, EQUATIONS, np.where(tiny, sizes, scales))


def _retested(case: Case) -> Case | None:
    """The case, if it still passes after what the test has just learnt."""
    before, problem = case.assessment, case.problem
    case = case.assessed([lambda: problem.ours(before.multipliers)], before.acceptable)
    after = case.assessment
    return case if after.passes(case.test.tol) and after.is_rough <= before.is_rough else None


def _in_own_scales(case: Case, columns: np.ndarray) -> Start | Case:
    """A start, if one of these variables is not solved in the scale that values show for it."""
    sample, found = case.sample, case.assessment
    scales, curvatures, has_effect = restarts.measured_scales(case, columns)
    r = sample.lagrangian_gradient(found.multipliers)
    errors = sample.gradient_errors(found.multipliers)
    slopes = (abs(r) if errors is None else abs(r) + errors) * has_effect
    unsolved = slopes > DOUBTFUL * case.test.tol * curvatures * found.local.lengths
    unsolved &= certificate.room(case.evaluator, sample.x, r) > 0
    if errors is not None:  # Steps that were far too long may have missed a slope altogether.
        unsolved |= np.maximum(scales, abs(sample.x)) * MISFIT < case.scales
    if not unsolved.any():
        return case
    case.test.require_own_scales(unsolved)
    if case.misfit(scales) > TRUSTED:
        return restarts.rescaled(case, UNSOLVED, scales)
    return _retested(case) or restarts.resumed(case, UNSOLVED)


def _off_plateau(case: Case, plateau: Plateau) -> Start | Outcome | None:
    # A solve that has had to return to an earlier point would only be led away from it again.
    if case.uses[LOWER] or (edge := plateau.lower_edge()) is None:
        return None
    if case.uses[EDGE] >= MOST_DOUBTED:
        return Outcome(Status.STALLED, "the steps keep returning to a plateau; try another start")
    return restarts.moved(case, EDGE, case.problem.point(edge))


def _off_saddle(case: Case) -> Start | None:
    """Where the derivatives show no slope, values may show a saddle."""
    moves = diagnosis.symmetry_breakers(case.problem, case.point, case.assessment.multipliers)
    if (d := off_idle_bounds(case.neighbourhood())) is not None:
        # If the last move has only led back here, it may have left curved constraints too far.
        moves.append(d / case.scales / 10 ** case.uses[SADDLE])
    return _to_lower_neighbour(case, moves) if moves else None


def _to_lower_neighbour(case: Case, moves: Iterable[Array]) -> Start | None:
    problem, point = case.problem, case.point
    multipliers = problem.ours(case.assessment.multipliers)
    for move in moves:
        trial = case.probes().point_at(move)
        f_noise, h_noise = problem.noise(point)
        gain = point.f - trial.f + multipliers.dot(trial.c - point.c)
        if 10 * (f_noise + norm_2(multipliers) * h_noise) < gain < inf:
            # A step as long as the move could undo it.
            return restarts.moved(case, SADDLE, trial, radius=point.length(move) / 2)
    return None


def _out_of_corner(case: Case) -> Start | None:
    problem, point = case.problem, case.point
    for move in diagnosis.corner_moves(problem, point, case.assessment):
        trial = case.probes().point_at(move)
        is_met = trial.h <= point.h + diagnosis.VANISHED * point.length(move) ** 2
        if is_met and trial.f < point.f - 10 * problem.noise(point)[0]:
            return restarts.moved(case, CORNER, trial)
    return None


def _lower_point(case: Case) -> Sample | None:
    seen, tol = case.progress.feasible, case.test.tol
    return diagnosis.lower_point(case.problem, case.sample, case.assessment, seen, tol)
