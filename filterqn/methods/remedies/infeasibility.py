"""Before a problem is called infeasible: ways out of a point where the violation is stationary.

Such a point may be a saddle, a maximum, a plateau or a shallow dip, and first derivatives cannot
tell those from the least violation there is.
"""

from __future__ import annotations

from math import inf

import numpy as np

from filterqn.arrays import norm_2
from filterqn.methods.exit import Exit, Reason
from filterqn.methods.linear import linear_rows_hold, project
from filterqn.methods.remedies.search import Answer, DeadEnd, Search
from filterqn.methods.run import MISFIT, Run
from filterqn.reporting.progress import Outcome
from filterqn.result import Status
from filterqn.scaling.scaled import Point
from filterqn.termination import infeasibility as evidence

NEARBY = (0.1, 0.3, 1.0, 1.0)  # relative perturbations of the point,
FRESH = (0.1, 1.0)  # and then of the start, in case the whole way here was a wrong turn


def note_dead_end(search: Search, stop: Exit) -> Answer:
    """Where what is left of the violation is allowed, this is a stall like any other."""
    run, least = search.run, search.dead_end
    if run.is_feasible(stop.point):
        return stop._replace(reason=Reason.STALLED)
    violation = norm_2(search.first.point(stop.point.user).violation)
    if least is None or violation < least.violation or not run.quits_plateaus:
        conflict = evidence.conflict(run.problem, stop.point, stop.multipliers)
        certified = evidence.is_least_violation(run.problem, stop.point, stop.multipliers)
        current, stationary = search.progress.current, stop.d is not None
        search.dead_end = DeadEnd(violation, current, conflict, stationary, certified)
    return None


def enlarge_scales(search: Search, stop: Exit) -> Answer:
    """The violation may still have a slope, along variables whose scale is too small to show it."""
    scales = evidence.needed_scales(search.run.problem, stop.point)
    scales = np.minimum(scales, search.evaluator.ub - search.evaluator.lb)
    scales = np.maximum(scales, search.run.problem.scaling.variables)
    return search.rescaled(stop, scales) if search.misfit(stop.point, scales) > MISFIT else None


def relax_missed_rows(search: Search, stop: Exit) -> Answer:
    run, point = search.run, stop.point
    missed = evidence.missed_at_zero(run.problem, point, run.tol)
    return search.relaxed(point, missed * abs(point.violation) / run.problem.scaling.rows)


def perturb(search: Search, stop: Exit) -> Answer:
    """Start again nearby, and keep off the bounds. Linear rows that conflict do so everywhere."""
    run, point = search.run, stop.point
    lengths = NEARBY + FRESH if linear_rows_hold(run, point) else ()
    while (k := search.perturbations) < len(lengths):
        if k >= len(NEARBY):
            run = type(run)(search.progress, search.first, search.start)
            point = run.start
        search.progress.check_limits()
        moved = _neighbour(run, point, lengths[k], seed=k)
        search.perturbations += 1
        if moved is not None and (moved := run.problem.linearise(moved)).h < inf:
            run = run.restarted(moved.user)
            run.keeps_interior = True
            run.region.reset(lengths[k])  # A longer step could undo the move.
            return run
    return None


def cross_plateau(search: Search, stop: Exit) -> Answer:
    """If restoration only gave up at the best dead end, let it go on there."""
    assert search.dead_end is not None
    if search.dead_end.stationary:
        return None
    run = search.run.restarted(search.dead_end.iterate.sample)
    run.quits_plateaus = False
    return run


def name_infeasible(search: Search, stop: Exit) -> Outcome:
    assert search.dead_end is not None
    if search.progress.best_is_feasible:
        return Outcome(Status.STALLED)
    if not search.dead_end.certified:
        cause = "no step reduces the violation, though it is not at a minimum; try another start"
        return Outcome(Status.STALLED, cause, search.dead_end.iterate)
    return Outcome(Status.INFEASIBLE, search.dead_end.conflict, search.dead_end.iterate)


def _neighbour(run: Run, point: Point, length: float, seed: int) -> Point | None:
    """A finite point about `length` away that keeps the linear rows. Seed 0 goes downhill in f."""
    problem, random = run.problem, np.random.default_rng(seed)
    signs = random.choice((-1.0, 1.0), problem.n)
    if seed == 0:
        signs = np.where(point.g, -np.sign(point.g), signs)
    move = random.uniform(0.3, 1.0, problem.n) * signs * length * point.scales
    move[(point.x + move < problem.lb) | (point.x + move > problem.ub)] *= -1
    d = project(run, point, move) if problem.evaluator.linear.any() else move
    if d is None:
        return None
    trial = problem.evaluate(point.x + d)
    return trial if trial.h < inf else None
