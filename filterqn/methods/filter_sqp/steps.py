"""From the QP's step to the point that is judged in the end.

Derivatives cost more than values, so a step is improved by values alone before it is linearised.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import inf

from filterqn.arrays import ZERO, Array, any_of, clamp, dot, largest, norm_inf
from filterqn.hessian.protocol import Hessian
from filterqn.hessian.quasi_newton import SHORT
from filterqn.methods.exit import Stop
from filterqn.methods.filter import objection
from filterqn.methods.filter_sqp import linesearch
from filterqn.methods.filter_sqp.run import FilterRun
from filterqn.methods.verdict import Verdict
from filterqn.qp.solver import QPVerdict, Step
from filterqn.scaling.scaled import Point
from filterqn.termination.symptoms import Symptom

GROWTH = 2.0  # of the radius, when it has held an accepted step back
MULTIPLIER_CAP = 3.0  # times the slope of f, or the last multipliers: more is not learnt from
CORRECTIONS = 3  # of one step on a large problem
MARATOS = 0.01  # the longest step that is corrected on a small problem
HOPELESS = 10.0  # times h_max: on a large problem, a trial this bad is not corrected
SHORTEST_SHARE = 0.1  # of a QP's step; below it, backtracking gives way to restoration
SHRINK_RANGE = (0.1, 0.5)  # of a rejected step, for the next radius
MOST_CURVATURE_GROWTH = 10.0  # of B, by one trial's values
GOOD = 0.7  # a step that gains this share of its prediction at the radius is extended
POOR = 0.6  # one that loses this share of its slope to curvature is tried again with a larger B
ORDINARY = 0.5  # of its scale: a smaller variable is near 0 already, and may pass it freely
DIFFERENT = 0.2  # a second step is only tried if it differs from the first by this share
LEAST_QP_RADIUS = 1e-8  # back ends that fail at every radius down to here are given up


@dataclass(slots=True, eq=False)
class Candidate:
    step: Step
    length: float  # in the radius's units
    trial: Point  # at the step's end, or where a correction moved it
    verdict: Verdict
    uncorrected: Point
    note: str = ""


def propose(run: FilterRun, point: Point, rejected: Candidate | None) -> Step | Stop:
    """The next step to try. Unless it is solved, the rows' linearisation is of no use here."""
    region = run.region
    if rejected is not None and region.is_open:
        return linesearch.backtrack(run, point, rejected.step, rejected.length)
    may_backtrack = rejected is not None and rejected.step.share > SHORTEST_SHARE
    if rejected is not None and may_backtrack and run.is_large:
        # A large QP in a tight box is slow, and its answer is no better.
        return rejected.step.shortened(point.g, region.radius / rejected.length)
    step = run.solve_qp(point, region.radius)
    if step.verdict is QPVerdict.SOLVED:
        return step
    if rejected is not None and may_backtrack:
        return rejected.step.shortened(point.g, region.radius / rejected.length)
    if rejected is None and step.verdict is QPVerdict.INFEASIBLE:
        step = run.solve_qp(point, region.wider)
        if step.verdict is QPVerdict.SOLVED:
            region.widen()
    too_tight = step.verdict is QPVerdict.INFEASIBLE and region.wider < region.full
    if too_tight and run.is_large and not (run.start.keeps_interior or run.is_feasible(point)):
        region.open()
        if rejected is None:
            region.damp()
        return propose(run, point, rejected)
    # At a feasible point d = 0 would do, so the fault is the back end's.
    while step.verdict is not QPVerdict.SOLVED and run.is_feasible(point):
        run.region.shrink(SHRINK_RANGE[0])
        if run.region.radius < LEAST_QP_RADIUS:
            if rejected is None:
                return Stop(Symptom.QP_FAILED, point)
            return Stop(Symptom.STALLED, point, rejected.step.d)
        step = run.solve_qp(point, run.region.radius)
    return step


def attempt(run: FilterRun, point: Point, step: Step, length: float) -> Candidate:
    """Compute the values at the step's end, and judge them."""
    trial = run.evaluate(point.x + step.d)
    verdict = run.judge(trial, point, step, length)
    return Candidate(step, length, trial, verdict, trial, "" if step.share == 1 else "shortened")


def second_order_correction(run: FilterRun, point: Point, rejected: Candidate) -> Candidate:
    """Curved rows can spoil a good step (the Maratos effect): aim again, allowing for that.

    A large problem gets several corrections, since they reuse the factors of its QP.
    """
    step, length, trial = rejected.step, rejected.length, rejected.trial
    if step.share < 1 or not run.noise(point)[1] < trial.h < inf:
        return rejected
    if run.is_large and trial.h > HOPELESS * run.filter.h_max:
        return rejected  # The QP is likely to be infeasible, which is slow to prove.
    if not run.is_large and length > MARATOS:
        return rejected  # Where QPs are cheap, a shorter step does better.
    last, d = rejected, step.d
    for left in range(CORRECTIONS if run.is_large else 1, 0, -1):
        missed = last.trial
        corrected = run.solve_qp(point, run.region.radius, missed.c - point.J.dot(d))
        if corrected.verdict is not QPVerdict.SOLVED:
            break
        if run.is_large and point.length(corrected.d - d) > length:
            break
        # No evaluation is spent on a correction that would fail even if it met the constraints.
        f = missed.f + float(point.g.dot(corrected.d - d))
        if not run.judge(
            replace(missed, f=f, h=0.1**left * missed.h), point, step, length
        ).accepted:
            break
        _record(run, last)
        second, d = run.evaluate(point.x + corrected.d), corrected.d
        verdict = run.judge(second, point, step, length)
        last = Candidate(step, length, second, verdict, trial, "corrected")
        if verdict.accepted or not second.h < missed.h / 2:
            break
    return last


def improve(run: FilterRun, point: Point, accepted: Candidate) -> Candidate:
    """Look for a better point if an acceptable step has overshot, or was held back."""
    if accepted.length > 10 * SHORT:
        slope = lagrangian_slope(point, accepted.step)
        curved = point.rise_to(accepted.trial, accepted.step.multipliers)
        if curved > POOR * slope > 0:
            if accepted.verdict is Verdict.F_TYPE and _zeroes_a_variable(point, accepted.trial):
                return replace(accepted, verdict=Verdict.TOO_LITTLE)
            return _with_more_curvature(run, point, accepted, curved)
    while (
        run.region.holds_back(accepted.length)
        and accepted.verdict is Verdict.F_TYPE
        and point.f - accepted.trial.f >= GOOD * accepted.step.predicted
        and accepted.trial.h <= max(0.1 * point.h, run.tol)
        and not run.region.is_widest
    ):
        if (longer := _extended(run, point, accepted)) is accepted:
            break
        accepted = longer
        run.region.widen()
    return accepted


def conclude(run: FilterRun, point: Point, candidate: Candidate) -> Candidate:
    """Linearise an accepted point, which its derivatives may still reject."""
    if candidate.verdict.accepted:
        trial, length = run.problem.linearise(candidate.trial), candidate.length
        verdict = objection(trial, point, length) or candidate.verdict
        candidate = Candidate(
            candidate.step, length, trial, verdict, candidate.uncorrected, candidate.note
        )
    _record(run, candidate)
    return candidate


def retreat(run: FilterRun, point: Point, rejected: Candidate) -> bool:
    """After a rejection: shrink the radius, and let the trial's values correct B for a while.

    False if the bounds were to blame instead, and the radius stays.
    """
    step, length, trial = rejected.step, rejected.length, rejected.uncorrected
    if rejected.verdict is Verdict.NOT_FINITE and run.problem.learn_to_keep_off(point, trial):
        return False
    if run.is_large and step.share == 1 and trial.h > run.filter.h_max:
        run.region.note_overshoot()
    curved, slope = point.rise_to(trial, step.multipliers), lagrangian_slope(point, step)
    least, share = SHRINK_RANGE
    if 0 < curved < inf:
        raised = length > SHORT and _raise_curvature(run, point, step.d, curved)
        if slope > 0 and not raised:  # to the minimum of the parabola along the step
            share = clamp(slope / (2 * curved), least, share)
    run.region.shrink(share, length)
    return True


def advance(run: FilterRun, point: Point, accepted: Candidate) -> None:
    """After an accepted step: update the filter, B and the trust region."""
    if accepted.verdict is Verdict.H_TYPE:
        run.filter.add(point.h, point.f)
    multipliers = _multipliers_to_learn_by(run, point, accepted)
    run.hessian.update(point, accepted.trial, multipliers, accepted.length)
    if run.region.is_open:
        linesearch.learn(run, point, accepted.step)
    run.region.accept(accepted.length, GROWTH)


def lagrangian_slope(point: Point, step: Step) -> float:
    """The decrease in the Lagrangian's tangent over the step."""
    return -dot(point.lagrangian_gradient(step.multipliers), step.d)


def _multipliers_to_learn_by(run: FilterRun, point: Point, accepted: Candidate) -> Array:
    """The QP's multipliers balance g + Bd.

    Far from feasibility, large multipliers give a large B, which gives larger multipliers. So where
    they grow quickly, the least-squares multipliers replace them. With an exact Hessian they move
    only by the step's share, so that a row keeps its curvature while the working set changes.
    """
    step, exact = accepted.step, run.exact
    if not (m := step.multipliers.size):
        return step.multipliers
    if exact and not exact.is_set_aside and not run.problem.linear.all():
        last = exact.multipliers
        if last is not None and step.share < 1:
            return last + step.share * (step.multipliers - last)
        if last is None or norm_inf(step.multipliers) > MULTIPLIER_CAP * norm_inf(last):
            return min(step.multipliers, run.fitted_multipliers(point, step), key=norm_inf)
    r = point.lagrangian_gradient(step.multipliers)
    most = MULTIPLIER_CAP * max(point.slope, accepted.trial.slope)
    if point.slope + largest(r) <= most:
        return step.multipliers
    pull = (point.g - r) * (step.working_set[m:] == ZERO)
    return run.fitted_multipliers(point, step) if largest(pull) > most else step.multipliers


def _zeroes_a_variable(point: Point, trial: Point) -> bool:
    """Does a variable of ordinary size reach or pass 0?

    That often switches a part of the model off, or mirrors it, and a poor gain is not worth that.
    """
    return any_of((point.x * trial.x <= ZERO) & (abs(point.x) > ORDINARY))


def _raise_curvature(run: FilterRun, point: Point, d: Array, curved: float) -> bool:
    """Scale B, at this point only, to the curvature that values have shown along d.

    An exact Hessian is right as it is, and the step was too long for it.
    """
    if (B := run.factors).W is not None:
        return False
    if (dBd := dot(d, B.dot(d))) > 0:
        if 2 * curved < (1 + 2 * DIFFERENT) * dBd:
            return False
        run.pose(point, B.times(min(2 * curved / dBd, MOST_CURVATURE_GROWTH)))
    else:
        most = MOST_CURVATURE_GROWTH * point.slope / norm_inf(d)
        run.pose(point, Hessian.of(B.U, min(2 * curved / dot(d, d), most)))
    return True


def _with_more_curvature(
    run: FilterRun, point: Point, first: Candidate, curved: float
) -> Candidate:
    if not _raise_curvature(run, point, first.step.d, curved):
        return first
    step = run.solve_qp(point, run.region.radius)
    if step.verdict is not QPVerdict.SOLVED:
        return first
    if point.length(step.d - first.step.d) < DIFFERENT * first.length:
        return first
    second, price = attempt(run, point, step, point.length(step.d)), norm_inf(step.multipliers)
    better = second.trial.f + price * second.trial.h < first.trial.f + price * first.trial.h
    return _keep(run, first, second, second.verdict.accepted and better)


def _extended(run: FilterRun, point: Point, first: Candidate) -> Candidate:
    step = run.solve_qp(point, run.region.wider)
    if step.verdict is not QPVerdict.SOLVED:
        return first
    if step.predicted < (1 + DIFFERENT) * first.step.predicted:
        return first
    second = attempt(run, point, step, point.length(step.d))
    better = second.trial.f < first.trial.f and second.trial.h <= max(first.trial.h, run.tol)
    return _keep(run, first, second, second.verdict is Verdict.F_TYPE and better)


def _keep(run: FilterRun, first: Candidate, second: Candidate, second_wins: bool) -> Candidate:
    kept, other = (second, first) if second_wins else (first, second)
    _record(run, replace(other, verdict=Verdict.OVERTAKEN) if other.verdict.accepted else other)
    return kept


def _record(run: FilterRun, candidate: Candidate) -> None:
    run.conclude(candidate.trial, candidate.verdict, candidate.length, candidate.note)
