"""Algorithm II: reduced-Hessian SQP with a cross term and a line search."""

from __future__ import annotations

from itertools import count

import numpy as np
from numpy.linalg import norm

from filterqn.arrays import Array
from filterqn.methods.context import Context
from filterqn.methods.exit import Exit, Stop
from filterqn.methods.probes import Probes
from filterqn.methods.reduced.augmented import TooManyVectors
from filterqn.methods.reduced.basis import Basis, BasisChooser
from filterqn.methods.reduced.curvature import Curvature
from filterqn.methods.reduced.linesearch import Accepted, Direction, LineSearch
from filterqn.methods.reduced.restoration import restore
from filterqn.methods.reduced.run import ReducedRun
from filterqn.methods.reduced.scope import too_large
from filterqn.methods.start import Start
from filterqn.scaling.scaled import Point
from filterqn.termination.symptoms import Symptom
from filterqn.termination.unbounded import endless_growth

GAMMA = 20.0  # in the safeguard (3.13)
GAMMA_FD = 10.0  # in the test (3.19), where the step's length stands in for the error
GAMMA_1, DECAY = 3.0, 1.1  # the summable sequence of (3.14) and (3.18) is GAMMA_1 / k^DECAY
NEAR = 1e-3  # after a longer step, differences would cost a gradient and gain no speed
EXACT, DIFFERENCED = 1e-11, 1e-7  # how small a Jacobian's singular values can be told from zero
PATIENCE = 8  # iterations in a row that may gain nothing measurable
CRAWL = 6  # steps in a row that may need shortening before the model starts afresh
RESTORED = 0.1  # the share of the violation that a restoration may leave
LEAST_STEP = 1e-14  # over a shorter one the change in the gradient is rounding error


def reduced_sqp(context: Context, start: Start) -> Exit:
    """The phase. It takes no model from its start."""
    run = start.resumes if isinstance(start.resumes, ReducedRun) else ReducedRun(context, start)
    return run.exit(_iterate(run, run.problem.point(start.sample)))


def _iterate(run: ReducedRun, point: Point) -> Stop:
    """Algorithm II, with a restoration wherever it is stuck at an infeasible point."""
    if point.h > run.h_max:  # The start asks for a feasible point, and no more.
        restored = restore(run, point, 0.0)
        return restored if isinstance(restored, Stop) else Stop(Symptom.RESTORED, restored)
    goal = np.inf
    while True:
        try:
            stop = _algorithm_2(run, point)
        except TooManyVectors:
            stop = Stop(Symptom.STALLED, run.problem.point(run.progress.current.sample))
            if run.is_feasible(stop.point):
                raise too_large(point.x.size, "here too many equalities are dependent") from None
        if stop.symptom not in (Symptom.STALLED, Symptom.NOT_FINITE) or run.is_feasible(stop.point):
            return stop
        # Each restoration must beat the last, or the loop could undo its work for ever.
        goal = RESTORED * min(goal, float(norm(stop.point.violation)))
        if isinstance(restored := restore(run, stop.point, goal), Stop):
            return restored
        point = restored


def _algorithm_2(run: ReducedRun, point: Point) -> Stop:
    """Iterate until the KKT test passes or no step helps. The numbers are the paper's steps."""
    accuracy = DIFFERENCED if run.evaluator.differenced else EXACT
    chooser = BasisChooser(run.equalities, run.movable, accuracy)
    basis = chooser.choose(point.J)  # 2
    model, line = Curvature(basis), LineSearch(run, point)
    multipliers = basis.multipliers(point.g)
    idle, shortened, least_error = 0, 0, np.inf
    for k in count(1):
        run.note_basis(point, basis)
        if (symptom := _symptom(run, point, multipliers)) is not None:
            return Stop(symptom, point)
        gamma = GAMMA_1 * max(len(model.R), 1) ** 0.25 / k**DECAY
        direction = _direction(run, point, basis, model, line, multipliers, gamma)  # 3-8
        step = line.search(point, basis, direction)  # 9, 10
        if isinstance(step, Stop):
            return step
        following = chooser.follow(step.point.J, basis)  # 11
        multipliers = following.multipliers(step.point.g)  # 12
        _learn(run, point, basis, model, direction, step, multipliers, gamma)  # 13, 14
        if following.partition is not basis.partition:
            model.change_basis(basis, following)
        shortened = shortened + 1 if step.alpha < 1 or direction.cut else 0
        if shortened >= CRAWL:  # B is nearly flat in some direction, which dominates every step
            model.forget(following, _curvature_shown(point, direction, step.alpha))
            shortened = 0
        point, basis = step.point, following

        error = float(norm(basis.Zt(point.g))) + point.h
        if step.gained or error < 0.9 * least_error:
            idle, least_error = 0, error
        elif (idle := idle + 1) >= PATIENCE:
            break
    d = direction.range_step + direction.null_step
    run.note_basis(point, basis)
    return Stop(Symptom.STALLED, point, d)


def _direction(
    run: ReducedRun,
    point: Point,
    basis: Basis,
    model: Curvature,
    line: LineSearch,
    multipliers: Array,
    gamma: float,
) -> Direction:
    """Steps 3 to 8: the cross term by Broyden's method, or by differences in the region R2."""
    range_step, reduced_gradient = basis.range_step(point.violation), basis.Zt(point.g)
    rho = line.update_penalty(point, multipliers, model.sigma * float(range_step @ range_step) / 2)

    def with_cross_term(w: Array, probe: Point | None = None) -> Direction:
        pZ = model.null_step(reduced_gradient, w, rho * point.h)
        null_step = basis.Z(pZ)
        # Left to the line search, a wild null step would shorten a good range step with it.
        share = line.reach / max(point.length(null_step), line.reach)
        return Direction(range_step, share * null_step, share * pZ, probe, share < 1)

    range_length = point.length(range_step)
    direction = with_cross_term(model.cross_term(range_step, GAMMA / np.sqrt(range_length)))
    if (
        point.length(range_step + direction.null_step) < NEAR
        and _shows_curvature(point, direction)
        and norm(range_step) > gamma**2 * norm(direction.null_step)  # not (3.18)
        and point.h > run.problem.noise(point)[1]
    ):
        probe = run.problem.evaluate(point.x + range_step)
        if probe.h < np.inf and (probe := run.problem.linearise(probe)).h < np.inf:
            w = basis.Zt(_change(point, probe, multipliers))  # (3.1)
            return with_cross_term(w, probe)
    return direction


def _learn(
    run: ReducedRun,
    point: Point,
    basis: Basis,
    model: Curvature,
    direction: Direction,
    step: Accepted,
    multipliers: Array,
    gamma: float,
) -> None:
    """Steps 13 and 14: update S, and B if the step lay near enough to the null space."""
    range_step, null_step, pZ, probe, _ = direction
    alpha, d = step.alpha, step.point.x - point.x
    if not (pZ.size and point.length(d) > LEAST_STEP):
        return
    y = _change(point, step.point, multipliers) * run.movable
    model.calibrate(d, y)
    reduced_y = basis.Zt(y)
    model.update_S(d, reduced_y)
    if not (pZ.any() and _shows_curvature(point, direction)):
        return
    across = d - alpha * null_step  # alpha Y pY, and any second-order correction
    if probe is None:
        w = model.cross_term(across, GAMMA / gamma)
    else:  # (3.2), by proportion where it would need another gradient
        w = alpha * basis.Zt(_change(point, probe, multipliers))
        w += model.S @ (across - alpha * range_step)
    tangential = bool(norm(range_step) <= norm(null_step))
    model.update_B(alpha * pZ, reduced_y - w, tangential, point.length(d) > NEAR)


def _shows_curvature(point: Point, direction: Direction) -> bool:
    """(3.19): is the null step large enough, beside the range step, to tell something of B?"""
    range_step, null_step = direction.range_step, direction.null_step
    error = min(point.length(range_step + null_step), 1.0)
    return bool(norm(range_step) * error**0.5 <= GAMMA_FD * norm(null_step))


def _curvature_shown(point: Point, direction: Direction, alpha: float) -> float:
    """The sigma for which W = sigma I would have given a null step as long as the one accepted."""
    null_step = direction.null_step
    return float(abs(point.g @ null_step) / (alpha * null_step @ null_step))


def _change(point: Point, other: Point, multipliers: Array) -> Array:
    return other.lagrangian_gradient(multipliers) - point.lagrangian_gradient(multipliers)


def _symptom(run: ReducedRun, point: Point, multipliers: Array) -> Symptom | None:
    if (symptom := run.symptom_at(point, run.assess(point, [lambda: multipliers]))) is not None:
        return symptom
    return (
        Symptom.MISSCALED
        if endless_growth(run.problem, point, Probes(run, point).point_at, run.tol)
        else None
    )
