"""Trust-region filter SQP: the main loop."""

from __future__ import annotations

from filterqn.methods.exit import Exit, Reason
from filterqn.methods.filter_sqp import steps
from filterqn.methods.filter_sqp.monitor import Monitor
from filterqn.methods.filter_sqp.restoration import restore
from filterqn.methods.filter_sqp.run import FilterRun
from filterqn.methods.filter_sqp.saddle import leave_saddle
from filterqn.methods.verdict import Verdict
from filterqn.qp.solver import QPVerdict
from filterqn.scaling.scaled import Point


def filter_sqp(run: FilterRun, point: Point) -> Exit:
    """Iterate from `point` until the KKT test passes, or going on would be futile."""
    if point.h > run.filter.h_max:  # The recovery table wants a feasible point, and no more.
        restored = restore(run, point)
        return restored if isinstance(restored, Exit) else Exit(Reason.OUTGROWN, restored)
    monitor, rejected = Monitor(run), None
    while True:
        # Minimise g'd + d'Bd/2 on the linearised constraints, within the trust region.
        step = steps.propose(run, point, rejected)
        if isinstance(step, Exit):
            return step
        if step.verdict is not QPVerdict.SOLVED:
            run.filter.add(point.h, point.f)
            if isinstance(restored := restore(run, point), Exit):
                return restored
            point, rejected = restored, None
            continue
        if (stop := monitor.check(point, step, rejected)) is not None:
            if stop.reason is not Reason.CONVERGED or (lower := leave_saddle(run, point)) is None:
                return stop
            point, monitor, rejected = lower, Monitor(run), None
            continue

        candidate = steps.attempt(run, point, step)
        if not candidate.verdict.accepted:
            candidate = steps.second_order_correction(run, point, candidate)
        elif rejected is None:
            candidate = steps.improve(run, point, candidate)
        candidate = steps.conclude(run, point, candidate)
        if not candidate.verdict.accepted:
            rejected = candidate if steps.retreat(run, point, candidate) else None
            if run.region.has_collapsed:
                finite = candidate.verdict is not Verdict.NOT_FINITE
                return Exit(Reason.STALLED if finite else Reason.NOT_FINITE, point, step.d)
            continue

        monitor.note(candidate)
        steps.advance(run, point, candidate)
        point, rejected = candidate.trial, None
