"""Steps for a large problem whose constraints cannot be met within a small radius.

Shrinking the box would only send it through restoration, again and again, by QPs that are slow
with so many variables on the box's sides. So the box stays wide, and a line search shortens the
step. What it had to cut off becomes damping on B's diagonal, which shortens the next step along the
constraints and lets it go on towards them.
"""

from __future__ import annotations

from filterqn.arrays import Array, norm_2
from filterqn.methods.filter_sqp.run import FilterRun, damping_scales
from filterqn.qp.solver import QPVerdict, Step
from filterqn.scaling.scaled import Point

DAMPED_BELOW = 0.2  # this share of a step, the QP is solved again with more damping,
SHORTER = 0.7  # which must cut the step to this share
SHORTEST_SHARE = 0.01  # below it, restoration takes over


def backtrack(run: FilterRun, point: Point, rejected: Step, length: float) -> Step:
    """The step to try after one of this length was rejected."""
    region = run.region
    shorter = rejected.shortened(point.g, region.radius / length)
    # A step that predicts no decrease is all for feasibility, and no damping would shorten it.
    dampable = shorter.share < DAMPED_BELOW and rejected.predicted > 0
    if dampable and (more := _damping_for(run, point, shorter)) > region.damping:
        run.pose(point, run.factors, region.damping + more)
        step = run.solve_qp(point, region.full)
        solved = step.verdict is QPVerdict.SOLVED
        if solved and point.length(step.d) < SHORTER * length / rejected.share:
            region.damp(more)
            return step
    if shorter.share < SHORTEST_SHARE and not run.is_feasible(point):
        return Step(QPVerdict.INFEASIBLE)
    return shorter


def learn(run: FilterRun, point: Point, accepted: Step) -> None:
    d = accepted.d
    if accepted.share < 1:
        run.region.damp(_damping_for(run, point, accepted))
    elif run.region.damping:
        run.region.relax(float(d.dot(run.factors.dot(d))) / _size(run, d))


def _damping_for(run: FilterRun, point: Point, step: Step) -> float:
    """What would have shortened the QP's step as much, if only the slope of f had driven it."""
    return (1 - step.share) * max(-float(point.g.dot(step.d)), 0.0) / _size(run, step.d)


def _size(run: FilterRun, d: Array) -> float:
    return norm_2(d * damping_scales(run.factors)) ** 2
