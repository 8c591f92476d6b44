"""The barrier phase's loop, and its line search."""

from __future__ import annotations

from dataclasses import replace
from math import inf

import numpy as np

from filterqn.arrays import largest_in_rows, norm_1, norm_inf
from filterqn.methods.barrier.crossover import cross_over
from filterqn.methods.barrier.run import MARGIN, NOTE, BarrierRun, Direction
from filterqn.methods.context import Context
from filterqn.methods.exit import Exit, Stop
from filterqn.methods.start import Start
from filterqn.methods.verdict import Verdict
from filterqn.scaling.scaled import Point, ScaledProblem
from filterqn.scaling.scales import Scaling
from filterqn.termination.symptoms import Symptom

NEAR = 1e-6  # the scaled error from which the KKT test is tried
ROUNDED = 1e-15  # a scaled error this small is rounding, so the phase ends
STEEP = 100.0  # a function with a larger slope is scaled down to this
MOST_STEPS = 300  # then the phase gives up, and filter SQP takes over
MOST_SHIFTED = 60  # steps with negative curvature, which filter SQP follows better
MOST_CUT = 4  # steps in a row that the line search cuts back; then one is forced
SHORT, MOST_SHORT = 0.01, 15  # so many steps in a row of a smaller share: the phase gives up
JAMMED = 1e-7  # after so small a share it gives up at once: the bounds bar the linearised rows
TINY = 1e-3  # a smaller share of a step passes if h does not grow: it still moves the multipliers
MOST_IDLE = 25  # steps near the end that fail to halve the error
CROSSINGS = 3  # tries at the exact active set, which each further step shows more clearly
HALVINGS = 14  # step lengths that one line search tries
CORRECTIONS = 2  # second-order corrections of its first trial
# Wächter and Biegler's: the margin of Armijo's rule, and the switching powers.
ARMIJO, SLOPE_POWER, H_POWER = 1e-8, 2.3, 1.1


def pays(problem: ScaledProblem) -> bool:
    """Whether a cold start should begin with this phase."""
    equalities = np.count_nonzero(problem.cl == problem.cu)
    is_square = equalities >= max(problem.movable.sum(), problem.m)
    bounded = np.count_nonzero(np.isfinite(problem.lb) | np.isfinite(problem.ub))
    # In a simulation, bounds only guard the functions, and Newton's method is quicker without them.
    is_simulation = is_square and 2 * bounded > problem.n
    return problem.evaluator.structure.factored_hessian and not is_simulation


def barrier(context: Context, start: Start) -> Exit:
    start = replace(start, problem=start.problem.rescaled(_scaling(start)))
    run = BarrierRun(context, start)
    point = _first_point(run)
    if point is None:
        return run.exit(Stop(Symptom.ABANDONED, run.first))
    return run.exit(_iterate(run, point))


def _scaling(start: Start) -> Scaling:
    """The variables' own scales, with a function scaled only down, and only if it is steep.

    That is Wächter and Biegler's rule, for which their constants were chosen.
    """
    sample, variables = start.sample, start.problem.scaling.variables
    slopes = np.append(
        norm_inf(sample.gradient * variables), largest_in_rows(sample.jacobian, variables)
    )
    factors = np.exp2(np.round(np.log2(STEEP / np.maximum(slopes, STEEP))))
    return Scaling(variables, start.problem.evaluator.sign * float(factors[0]), factors[1:])


def _first_point(run: BarrierRun) -> Point | None:
    point = run.first
    if (W := run.problem.hessian(point, np.ones(run.problem.m))) is None:
        W = run.problem.hessian(point, np.zeros(run.problem.m))
    if W is None or (x := run.inner_start(W)) is None:
        return None
    if (x != point.x).any():
        point = run.evaluate(x)
        if not (point.h < inf and (point := run.problem.linearise(point)).h < inf):
            return None
        run.accept(point, Verdict.RESTART, 0.0, NOTE)
    run.start_at(point, W)
    return point


def _iterate(run: BarrierRun, point: Point) -> Stop:
    short, cut, shifted, idle, crossings, least = 0, 0, 0, 0, 0, inf
    for _ in range(MOST_STEPS):
        error = run.lower_mu(point)
        run.estimate(error, run.y)
        if error <= NEAR and run.assess(point, run.multipliers_at(point)).passes(run.tol):
            crossed, crossings = cross_over(run, point), crossings + 1
            if crossed is not None or crossings >= CROSSINGS:
                return Stop(Symptom.HANDED_OVER, crossed or point)
        if run.mu <= 10 * NEAR:
            idle, least = (0, error) if error < least / 2 else (idle + 1, least)
        if error <= ROUNDED or idle >= MOST_IDLE or shifted >= MOST_SHIFTED:
            break
        if (W := run.problem.hessian(point, run.y)) is None:
            break
        run.system.pose(point.J, W, point.scales)
        if not run.factor():
            break
        if (found := _search(run, point, cut >= MOST_CUT)) is None and run.filter.entries:
            run.filter.clear()  # in the place of restoration
            found = _search(run, point, False)
        if found is None:
            break
        point, share, was_cut = found
        run.follow_linear_rows(point)
        short, cut = (short + 1) * (share < SHORT), (cut + 1) * was_cut
        if share < JAMMED or short >= MOST_SHORT:
            break
        shifted += run.system.shift > 0
    is_useful = run.mu < NEAR**0.5 or run.is_feasible(point)
    return Stop(Symptom.HANDED_OVER if is_useful else Symptom.ABANDONED, point)


def _search(run: BarrierRun, point: Point, is_forced: bool) -> tuple[Point, float, bool] | None:
    """The next point, the share of Newton's step that led there, and whether that was cut back.

    A forced step is taken whatever the filter says, which ends a crawl along curved constraints.
    """
    slopes, residuals = run.slopes(point), run.residuals(point, run.v)
    newton = run.direction(point, slopes, residuals)
    h, merit, slope = (
        norm_1(residuals),
        run.merit(point, run.gaps),
        float(slopes.dot(newton.v)),
    )
    if not abs(slope) < inf:
        return None
    f_noise, h_noise = run.noise(point)
    noise, h_noise = f_noise + 1e-15 * abs(merit), max(h_noise, 1e-15 * norm_1(run.v[run.n :]))

    def attempt(step: Direction, share: float, promised: float) -> tuple[Point, Verdict, float]:
        v = run.v + share * step.v
        trial = run.evaluate(v[: run.n])
        if not trial.h < inf:
            return trial, Verdict.NOT_FINITE, inf
        new_h = max(norm_1(run.residuals(trial, v)) - h_noise, 0.0)
        new_merit = run.merit(trial, run.gaps + share * step.gaps) - noise
        is_descent = slope < 0 and promised * (-slope) ** SLOPE_POWER > h**H_POWER
        if new_h > run.filter.h_max or not run.filter.accepts(new_h, new_merit, 0.0):
            verdict = Verdict.BLOCKED
        elif is_descent and h <= 1e-8 * run.filter.h_max:
            passes = new_merit <= merit + ARMIJO * promised * slope
            verdict = Verdict.MERIT if passes else Verdict.TOO_LITTLE
        elif new_h <= (1 - MARGIN) * h or new_merit <= merit - ARMIJO * h:
            verdict = Verdict.MERIT if is_descent and new_merit < merit else Verdict.H_TYPE
        else:
            verdict = Verdict.WORSE
        if (is_forced and new_h <= run.filter.h_max) or (share < TINY and new_h <= h):
            verdict = verdict if verdict.accepted else Verdict.H_TYPE
        if verdict.accepted and not (trial := run.problem.linearise(trial)).h < inf:
            verdict = Verdict.NOT_FINITE
        run.conclude(trial, verdict, point.length(trial.x - point.x), NOTE)
        return trial, verdict, new_h

    for k in range(HALVINGS):
        step, share = newton, newton.longest / 2**k
        trial, verdict, new_h = attempt(step, share, share)
        missed, last_h = residuals, inf
        for _ in range(CORRECTIONS if k == 0 and h <= new_h < inf and new_h > 0 else 0):
            if verdict.accepted or new_h > 0.99 * last_h:
                break
            missed = share * missed + run.residuals(trial, run.v + share * step.v)
            step, last_h = run.direction(point, slopes, missed), new_h
            trial, verdict, new_h = attempt(step, share := step.longest, newton.longest)
        if verdict.accepted:
            if verdict is Verdict.H_TYPE:
                run.filter.add(h, merit)
            run.advance(step, share)
            if is_forced:
                run.filter.clear()
            return trial, share, k > 0
    return None
