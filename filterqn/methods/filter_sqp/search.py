"""Steps for a large problem whose constraints cannot be met within a small radius.

Shrinking the box further would only send it through restoration, again and again. So the QP keeps
a wide box, and a line search shortens its step. What the search had to cut off becomes damping,
B + damping I, which shortens the next step along the constraints and lets it go on towards them.
"""

from __future__ import annotations

from filterqn.methods.filter_sqp.run import FilterRun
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
    if dampable and (more := _damping_for(point, shorter)) > region.damping:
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
        run.region.damp(_damping_for(point, accepted))
    elif run.region.damping:
        run.region.relax(float(d.dot(run.factors.dot(d)) / d.dot(d)))


def _damping_for(point: Point, step: Step) -> float:
    """What would have shortened the QP's step as much, if only the slope of f had driven it."""
    return (1 - step.share) * max(-float(point.g.dot(step.d)), 0.0) / float(step.d.dot(step.d))
