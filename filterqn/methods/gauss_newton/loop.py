"""A fit's main loop."""

from __future__ import annotations

from dataclasses import replace
from math import inf

from filterqn.arrays import norm_2
from filterqn.hessian.quasi_newton import SHORT
from filterqn.methods.context import Context
from filterqn.methods.exit import Exit, Stop
from filterqn.methods.filter_sqp import steps
from filterqn.methods.filter_sqp.loop import run_phase
from filterqn.methods.filter_sqp.monitor import Monitor
from filterqn.methods.filter_sqp.restoration import restore
from filterqn.methods.filter_sqp.steps import Candidate
from filterqn.methods.gauss_newton.ending import try_to_end
from filterqn.methods.gauss_newton.run import FitRun
from filterqn.methods.start import Start
from filterqn.methods.verdict import Verdict
from filterqn.qp.solver import QPVerdict, Step
from filterqn.scaling.scaled import Point
from filterqn.termination.symptoms import Symptom

POOR, GOOD = 0.25, 0.75  # shares of its prediction: a step that gains less shrinks the radius
CORRECTIONS = 3  # of one step
WORTH = 0.03  # of the step's prediction: a correction that promises less is not tried
BEND = 0.75  # of the step's length: a longer correction shows that the model has failed


def gauss_newton(context: Context, start: Start) -> Exit:
    return run_phase(FitRun, _iterate, context, start)


def _iterate(run: FitRun, point: Point) -> Stop:
    monitor, rejected, region = Monitor(run), None, run.region
    last_length = inf
    while True:
        step = run.step_at(point)
        is_solved = step.verdict is QPVerdict.SOLVED
        if not (is_solved and step.share > steps.SHORTEST_SHARE) and not run.is_feasible(point):
            run.filter.add(point.h, point.f)
            if isinstance(restored := restore(run, point), Stop):
                return restored
            point, rejected = restored, None
            continue
        if not is_solved:
            return Stop(Symptom.QP_FAILED, point)
        if rejected is None and (ending := try_to_end(run, point, step)) is not None:
            if isinstance(ending, Stop):
                return ending
            point = ending
            continue
        # Where J is singular at the solution, only the general test can pass.
        is_free = not run.damping and last_length <= SHORT
        length = point.length(step.d)
        settled = length <= SHORT and (is_free or rejected is not None)
        if (stop := monitor.check(point, step, length, rejected, may_test=settled)) is not None:
            return stop

        candidate = _corrected(run, point, steps.attempt(run, point, step, length))
        candidate = steps.conclude(run, point, candidate)
        if not candidate.verdict.accepted:
            finite = candidate.verdict is not Verdict.NOT_FINITE
            if finite or not run.problem.learn_to_keep_off(point, candidate.uncorrected):
                region.shrink(POOR, candidate.length)
            if region.has_collapsed:
                return Stop(Symptom.STALLED if finite else Symptom.NOT_FINITE, point, step.d)
            rejected = candidate
            continue

        monitor.note(candidate)
        _advance(run, point, candidate)
        point, rejected, last_length = candidate.trial, None, candidate.length


def _corrected(run: FitRun, point: Point, first: Candidate) -> Candidate:
    """Aim again, allowing for how the residuals and the constraints have curved along the step.

    This follows a bent valley, and costs one run of the model where a Jacobian costs n.
    """
    subproblem, step, length, last = run.hessian.subproblem(point), first.step, first.length, first
    tangent, weight = subproblem.tangent, run.problem.scaling.objective
    loss, (r, J, _) = run.evaluator.loss, tangent.unweighted
    assert loss is not None
    for _ in range(CORRECTIONS if step.share == 1 and first.trial.h < inf else 0):
        trial = last.trial
        d, reached = trial.x - point.x, run.evaluator.residuals(trial.user.x)
        missed = reached - r - J @ (trial.user.x - point.user.x)
        again = subproblem.solve(run.damping, tangent.roots * missed, trial.c - point.J.dot(d))
        if again.verdict is not QPVerdict.SOLVED:
            break
        change = again.d - d
        if not run.tol / 10 < point.length(change) < BEND * length:
            break
        f = weight * loss.cost(reached + J @ (change * run.problem.scaling.variables))
        hoped = run.judge(replace(trial, f=f, h=trial.h / 10), point, step, length)
        is_worth = trial.f - f > min(WORTH * abs(step.predicted), 0.9 * trial.f)
        if not (hoped.accepted and (is_worth or not last.verdict.accepted)):
            break
        second = run.evaluate(point.x + again.d)
        verdict = run.judge(second, point, step, length)
        if (
            _merit(second, step) >= _merit(trial, step)
            and verdict.accepted <= last.verdict.accepted
        ):
            run.record(second, Verdict.OVERTAKEN, length, "corrected")
            break
        beaten = Verdict.OVERTAKEN if last.verdict.accepted else last.verdict
        run.record(trial, beaten, length, last.note)
        last = Candidate(step, length, second, verdict, first.trial, "corrected")
        if trial.f - second.f < (trial.f - f) / 2 and not second.h < trial.h / 2:
            break
    return last


def _merit(point: Point, step: Step) -> float:
    return point.f + 2 * norm_2(step.multipliers) * point.h if point.h < inf else inf


def _advance(run: FitRun, point: Point, accepted: Candidate) -> None:
    """After an accepted step: update the filter, the model and the radius."""
    step, length, trial, verdict = accepted.step, accepted.length, accepted.trial, accepted.verdict
    if verdict is Verdict.H_TYPE:
        run.filter.add(point.h, point.f)
    run.hessian.update(point, trial, step.multipliers, length)
    share = (point.f - trial.f) / step.predicted if verdict is Verdict.F_TYPE else 1.0
    if share < POOR:
        run.region.shrink(0.5, length)
    elif share > GOOD:
        run.region.reset(max(run.region.radius, steps.GROWTH * length))
    run.region.accept(length, 1.0)
