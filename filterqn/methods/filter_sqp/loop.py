"""Trust-region filter SQP: the main loop."""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from typing import TypeVar

from filterqn.methods.context import Context
from filterqn.methods.exit import Exit, Stop
from filterqn.methods.filter_sqp import steps
from filterqn.methods.filter_sqp.monitor import Monitor
from filterqn.methods.filter_sqp.restoration import restore
from filterqn.methods.filter_sqp.run import FilterRun
from filterqn.methods.filter_sqp.saddle import leave_saddle
from filterqn.methods.start import Start
from filterqn.methods.verdict import Verdict
from filterqn.qp.solver import QPVerdict
from filterqn.scaling.scaled import Point
from filterqn.termination.symptoms import Symptom

Kind = TypeVar("Kind", bound=FilterRun)


def filter_sqp(context: Context, start: Start) -> Exit:
    """The phase: iterate until the KKT test passes, or going on would be futile."""
    return run_phase(FilterRun, _iterate, context, start)


def run_phase(
    kind: type[Kind], iterate: Callable[[Kind, Point], Stop], context: Context, start: Start
) -> Exit:
    """Begin or resume a run of this kind, do what its start asks for, and iterate."""
    if isinstance(run := start.resumes, kind):
        point = run.problem.point(start.sample)
        if start.radius is not None:
            run.region.reset(start.radius)
    else:
        run = kind(context, start)
        point = _first_point(run)
    if point.h > run.filter.h_max:  # The start asks for a feasible point, and no more.
        found = restore(run, point)
        return run.exit(found if isinstance(found, Stop) else Stop(Symptom.RESTORED, found))
    if start.multipliers is not None:
        multipliers = run.problem.ours(start.multipliers)
        test = start.assessment or run.test.assess_best(
            run.problem, point.user, [lambda: multipliers]
        )
        if run.note_test(test).passes(run.tol):
            if (lower := leave_saddle(run, point)) is None:
                return run.exit(Stop(Symptom.CONVERGED, point))
            point = lower
    return run.exit(iterate(run, point))


def _first_point(run: FilterRun) -> Point:
    """The predicted solution, if there is one and it is no worse than the start."""
    first, x = run.first, run.start.predicted
    if x is None:
        return first
    trial = run.evaluate(x)
    length = first.length(trial.x - first.x)
    if trial.h < first.h or (trial.f < first.f and trial.h <= max(first.h, length**2)):
        trial = run.problem.linearise(trial)
        if trial.slope + trial.steepness < inf:
            run.accept(trial, Verdict.START, length, "predicted")
            return trial
    return first


def _iterate(run: FilterRun, point: Point) -> Stop:
    monitor, rejected = Monitor(run), None
    while True:
        # Minimise g'd + d'Bd/2 on the linearised constraints, within the trust region.
        step = steps.propose(run, point, rejected)
        if isinstance(step, Stop):
            return step
        if step.verdict is not QPVerdict.SOLVED:
            run.filter.add(point.h, point.f)
            if isinstance(restored := restore(run, point), Stop):
                return restored
            point, rejected = restored, None
            continue
        length = point.length(step.d)
        if (stop := monitor.check(point, step, length, rejected)) is not None:
            if stop.symptom is not Symptom.CONVERGED or (lower := leave_saddle(run, point)) is None:
                return stop
            point, monitor, rejected = lower, Monitor(run), None
            continue

        candidate = steps.attempt(run, point, step, length)
        if not candidate.verdict.accepted:
            candidate = steps.second_order_correction(run, point, candidate)
        elif rejected is None:
            candidate = steps.improve(run, point, candidate)
        candidate = steps.conclude(run, point, candidate)
        if not candidate.verdict.accepted:
            rejected = candidate if steps.retreat(run, point, candidate) else None
            if run.region.has_collapsed:
                finite = candidate.verdict is not Verdict.NOT_FINITE
                return Stop(Symptom.STALLED if finite else Symptom.NOT_FINITE, point, step.d)
            continue

        monitor.note(candidate)
        steps.advance(run, point, candidate)
        point, rejected = candidate.trial, None
