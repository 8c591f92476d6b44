"""Trust-region filter SQP with a quasi-Newton Hessian: the main loop."""

from __future__ import annotations

from filterqn.arrays import Array, norm_inf
from filterqn.methods.exit import Exit, Reason
from filterqn.methods.filter_sqp import steps
from filterqn.methods.filter_sqp.monitor import Monitor
from filterqn.methods.filter_sqp.restoration import restore
from filterqn.methods.filter_sqp.run import FilterRun
from filterqn.methods.filter_sqp.steps import Candidate
from filterqn.methods.verdict import Verdict
from filterqn.qp.solver import QPVerdict
from filterqn.scaling.scaled import Point

GROWTH = 2.0  # of the radius, when it has held an accepted step back
MULTIPLIER_CAP = 3.0  # of f's gradient: the most that the rows may pull in the update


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
            return stop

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
        if candidate.verdict is Verdict.H_TYPE:
            run.filter.add(point.h, point.f)
        run.hessian.update(point, candidate.trial, _multipliers_to_learn_by(run, point, candidate))
        run.region.accept(candidate.length, GROWTH)
        point, rejected = candidate.trial, None


def _multipliers_to_learn_by(run: FilterRun, point: Point, accepted: Candidate) -> Array:
    """The QP's multipliers balance g + Bd.

    Far from feasibility they would feed on B, and B on them, so those that fit g alone serve there.
    """
    step = accepted.step
    if m := step.multipliers.size:
        r = point.lagrangian_gradient(step.multipliers)
        pull = norm_inf((point.g - r) * (step.working_set[m:] == 0))
        if pull > MULTIPLIER_CAP * max(point.slope, accepted.trial.slope):
            return run.fitted_multipliers(point, step)
    return step.multipliers
