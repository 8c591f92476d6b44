"""Finding variables whose unit is far too small. Steps neglect them, and so does the KKT test."""

from __future__ import annotations

from math import inf

import numpy as np

from filterqn.arrays import Array
from filterqn.methods.linear import project
from filterqn.methods.run import Run
from filterqn.methods.verdict import Verdict
from filterqn.scaling.scaled import Point
from filterqn.scaling.scales import Scaling

UNDERSCALED = 1e4  # a unit that is too small by this factor is worth a restart
PROBE = 0.1  # the relative move that tests whether a faint slope stays faint
STRAIGHT = 10.0  # times the slopes' prediction: the most that such a move may change a function


def larger_scales(run: Run, point: Point, passed: Array | None = None) -> Scaling | None:
    """Units that suit the point, if the run's are too small for some variable.

    `passed` are the multipliers with which the point has passed the KKT test, if it has.
    """
    problem, units = run.problem, run.problem.scaling.variables
    large = _large_scales(run, point, passed)
    if large is None and UNDERSCALED * units.item(units.argmin()) >= 1:
        return None
    scaling = problem.scaling_for(point.user, large)
    return scaling if (scaling.variables > UNDERSCALED * units * point.scales).any() else None


def _large_scales(run: Run, point: Point, passed: Array | None) -> Array | None:
    """The scales that variables need if every function barely feels them, or 0 for the rest.

    That is how a large variable looks when it starts at 0. But so does any other at its own
    minimum, and it takes one more point to tell them apart.
    """
    problem = run.problem
    scales = point.scales * problem.scaling.variables
    if (wanted := problem.influential_scales(point.user, scales, UNDERSCALED)) is None:
        return None
    if passed is not None and run.test.is_stationary(
        point, passed, wanted / problem.scaling.variables
    ):
        return None
    d = (wanted > 0) * point.scales * np.linspace(PROBE, PROBE / 2, problem.n)
    d[point.x + d > problem.ub] *= -1
    kept = project(run, point, d) if problem.evaluator.linear.any() else d
    if kept is None:
        return None
    trial = problem.evaluate(point.x + kept)
    d = abs(trial.x - point.x)
    run.record(trial, Verdict.PROBE, point.length(d))
    f_limit = STRAIGHT * (abs(point.g).dot(d) + run.noise(point)[0])
    row_limits = STRAIGHT * (abs(point.J).dot(d) + problem.row_noise(point))
    straight = abs(trial.f - point.f) <= f_limit and (abs(trial.c - point.c) <= row_limits).all()
    return wanted if straight and trial.h < inf else None
