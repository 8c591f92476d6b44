"""Trust-region filter SQP with a quasi-Newton Hessian: the main loop."""

from __future__ import annotations

from typing import NoReturn

from filterqn.arrays import Array, norm_inf
from filterqn.methods.filter_sqp import steps
from filterqn.methods.filter_sqp.filter import Verdict
from filterqn.methods.filter_sqp.monitor import Monitor
from filterqn.methods.filter_sqp.restoration import restore
from filterqn.methods.filter_sqp.run import SHORT, Run
from filterqn.methods.filter_sqp.steps import Candidate
from filterqn.qp.solver import QPVerdict
from filterqn.scaling.scaled import Point

GROWTH = 2.0  # of the radius, when it has held an accepted step back
MULTIPLIER_CAP = 3.0  # of f's gradient: the most that the rows may pull in the update
CUBIC_RANGE = (0.2, 5.0)  # how far the values of f may correct the measured curvature


def filter_sqp(run: Run, point: Point) -> NoReturn:
    """Iterate from `point` until `Ended` is raised, by the monitor or by a phase that is stuck."""
    monitor, rejected = Monitor(run), None
    while True:
        # Minimise g'd + d'Bd/2 on the linearised constraints, within the trust region.
        step = steps.propose(run, point, rejected)
        if step.verdict is not QPVerdict.SOLVED:
            run.filter.add(point.h, point.f)
            point, rejected = restore(run, point), None
            continue
        monitor.check(point, step, rejected)

        candidate = steps.attempt(run, point, step)
        if not candidate.verdict.accepted:
            candidate = steps.second_order_correction(run, point, candidate)
        elif rejected is None:
            candidate = steps.refine(run, point, candidate)
        candidate = steps.conclude(run, point, candidate)
        if not candidate.verdict.accepted:
            rejected = candidate if steps.retreat(run, point, candidate) else None
            continue

        monitor.note(candidate)
        if candidate.verdict is Verdict.H_TYPE:
            run.filter.add(point.h, point.f)
        run.hessian.update(*secant_pair(run, point, candidate))
        run.grow_radius(candidate.length, GROWTH)
        point, rejected = candidate.trial, None


def secant_pair(run: Run, point: Point, accepted: Candidate) -> tuple[Array, Array]:
    """The step d, and the change y in the Lagrangian's gradient with the new multipliers."""
    trial, multipliers = accepted.trial, accepted.step.multipliers
    r = point.lagrangian_gradient(multipliers)
    if multipliers.size:
        # The QP's multipliers balance g + Bd. Far from feasibility they would feed on B, and B on
        # them, so those that fit g alone take their place.
        pull = norm_inf((point.g - r) * (accepted.step.sides[multipliers.size :] == 0))
        if pull > MULTIPLIER_CAP * max(point.slope, trial.slope):
            multipliers = run.fitted_multipliers(point, accepted.step)
            r = point.lagrangian_gradient(multipliers)
    d = trial.x - point.x
    y = (trial.lagrangian_gradient(multipliers) - r) * run.problem.movable
    dy = float(d.dot(y))
    if accepted.length > SHORT and dy > run.resolution(point):
        # d'y is the mean curvature over the step. The cubic through both values and slopes gives
        # that at its end, and is the same on a quadratic.
        least, most = CUBIC_RANGE
        y *= min(max(4 - 6 * steps.rise(point, trial, multipliers) / dy, least), most)
    return d, y
