"""Before a problem is called infeasible: ways out of a point where the violation is stationary.

Such a point may be a saddle, a maximum, a plateau or a shallow dip, and first derivatives cannot
tell those from the least violation there is.
"""

from __future__ import annotations

from collections.abc import Iterator
from math import inf

import numpy as np

from filterqn.analysis.conflict import describe, find_conflict
from filterqn.arrays import Array, absolute, norm_2
from filterqn.methods.linear import project
from filterqn.methods.remedies import restarts
from filterqn.methods.remedies.case import Answer, Case, DeadEnd
from filterqn.methods.start import Start
from filterqn.reporting.progress import Outcome
from filterqn.result import Status
from filterqn.scaling.scaled import Point, ScaledProblem
from filterqn.scaling.variables import TRUSTED
from filterqn.termination import infeasibility as evidence
from filterqn.termination.feasibility import excused
from filterqn.termination.symptoms import MISFIT, Symptom

TANGENT = 1e-9  # of the linear terms: a smaller excess over the tangent is rounding
NEARBY = (0.1, 0.3, 1.0)  # relative perturbations of the point,
FRESH = (0.1, 1.0)  # and then of the start, in case the first steps went the wrong way
SHRUNK = 0.1  # the last try is at this share of the start, as functions saturate far from 0


def note_dead_end(case: Case) -> Answer:
    """Keep the least infeasible one. If its violation is allowed, this is an ordinary stall."""
    if case.is_feasible:
        return case.with_symptom(Symptom.STALLED)
    problem, point, stop, least = case.problem, case.point, case.exit, case.findings.dead_end
    violation = norm_2(case.first.point(case.sample).violation)
    if least is not None and violation >= least.violation:
        return None
    certified = evidence.is_least_violation(problem, point, stop.weights, case.test.earlier())
    found = DeadEnd(violation, case.progress.current, stop, certified)
    return case.with_findings(dead_end=found)


def relax_missed_rows(case: Case) -> Answer:
    problem, point = case.problem, case.point
    missed = evidence.missed_at_zero(problem, point, case.test.reach(case.sample.x), case.test.tol)
    amounts = missed * abs(point.violation) / problem.scaling.rows
    return restarts.relaxed(case, "constraints that miss by less than tol are relaxed", amounts)


def relax_excused_rows(case: Case) -> Answer:
    """If every violation that is left is one that the data's last digits explain."""
    if case.findings.roughness:  # The kink is why the run is stuck.
        return None
    if not (abs(case.point.violation) > case.problem.row_noise(case.point)).any():
        return None
    amounts = 2 * excused(case.evaluator, case.test.start, case.sample, case.test.tol)
    if ((amounts == 0) & (case.point.violation != 0)).any():
        return None
    return restarts.relaxed(case, "constraints that disagree only by rounding are relaxed", amounts)


def enlarge_scales(case: Case) -> Answer:
    """The violation may still have a slope, along variables whose scale is too small to show it."""
    scales = evidence.needed_scales(case.problem, case.point, case.test.start)
    scales = np.maximum(np.minimum(scales, case.evaluator.ub - case.evaluator.lb), case.scales)
    if case.misfit(scales) > MISFIT:
        return restarts.rescaled(case, "the violation may fall in larger scales", scales)
    return None


def perturb(case: Case) -> Answer:
    """Start again nearby, and keep off the bounds. Linear rows that conflict do so everywhere."""
    if not case.test.linear_rows_hold(case.problem, case.point):
        return None
    trials = _trials(case)
    if case.evaluator.structure.factored_hessian and not case.uses[perturb]:
        trials = iter(seen := list(trials))
        if all(_agrees_with_conflict(case, trial) for _, trial, _ in seen):
            return None
    for problem, moved, length in trials:
        if (moved := problem.linearise(moved)).h < inf:
            problem = problem.rescaled(problem.scaling_for(moved.user))
            cause = "the violation may be lower from another start"
            # A step longer than the move could undo it.
            return Start(problem, moved.user, cause, radius=length, keeps_interior=True)
    return None


def name_infeasible(case: Case) -> Outcome:
    dead_end = case.findings.dead_end
    assert dead_end is not None
    least_seen = norm_2(case.first.point(case.progress.best.sample).violation)
    if case.progress.best_is_feasible and TRUSTED * least_seen < dead_end.violation:
        return Outcome(Status.STALLED)
    if not dead_end.certified:
        cause = "no step reduces the violation, though it is not at a minimum; try another start"
        return Outcome(Status.STALLED, cause, dead_end.iterate)
    stop = dead_end.exit
    conflict = find_conflict(stop.run.problem, stop.point, stop.weights)
    return Outcome(
        Status.INFEASIBLE, describe(conflict, case.evaluator), dead_end.iterate, conflict
    )


def _trials(case: Case) -> Iterator[tuple[ScaledProblem, Point, float]]:
    """The starts that are still to be tried, each with its scaling and its distance.

    They are finite, and keep the linear rows.
    """
    for k, length in list(enumerate((*NEARBY, *FRESH, 1 - SHRUNK)))[case.uses[perturb] :]:
        problem, point = case.problem, case.point
        if k >= len(NEARBY):
            problem, point = case.first, case.first.point(case.test.start)
        case.progress.check_limits()
        if k == len(NEARBY + FRESH) and point.x.any():
            move = np.clip(SHRUNK * point.x, problem.lb, problem.ub) - point.x
        else:
            move = _random_move(problem, point, length, seed=k)
        d = project(case.context, problem, point, move) if problem.linear.any() else move
        if d is not None and (moved := problem.evaluate(point.x + d)).h < inf:
            yield problem, moved, length


def _agrees_with_conflict(case: Case, trial: Point) -> bool:
    """A conflict is global if the constraints, weighted by violation, never beat their tangent.

    A large problem is spared its restarts if no trial point suggests otherwise.
    """
    point, d = case.point, trial.user.x - case.sample.x
    weights = point.violation if case.exit.weights is None else case.exit.weights
    weights, J = weights * case.problem.scaling.rows, case.sample.jacobian
    above = weights.dot(trial.user.c - case.sample.c - J.dot(d))
    return bool(above <= TANGENT * abs(weights).dot(absolute(J).dot(abs(d))))


def _random_move(problem: ScaledProblem, point: Point, length: float, seed: int) -> Array:
    """Of about this length, and away from near bounds. Seed 0 goes downhill in f."""
    random = np.random.default_rng(seed)
    signs = random.choice((-1.0, 1.0), problem.n)
    if seed == 0:
        signs = np.where(point.g, -np.sign(point.g), signs)
    move = random.uniform(0.3, 1.0, problem.n) * signs * length * point.scales
    move[(point.x + move < problem.lb) | (point.x + move > problem.ub)] *= -1
    return move  # type: ignore[no-any-return]
