"""Algorithm II: reduced-Hessian SQP with a cross term and a line search."""

from __future__ import annotations

from itertools import count

import numpy as np
from numpy.linalg import norm

from filterqn.arrays import Array
from filterqn.methods.reduced.basis import Basis, BasisChooser
from filterqn.methods.reduced.curvature import Curvature
from filterqn.methods.reduced.linesearch import Accepted, Direction, LineSearch
from filterqn.methods.reduced.run import Ending, Run
from filterqn.result import Status
from filterqn.scaling.scaled import Point
from filterqn.termination.diagnosis import endless_growth

GAMMA = 20.0  # in the safeguard (3.13)
GAMMA_FD = 10.0  # in the test (3.19), where the step's length stands in for the error
GAMMA_1, DECAY = 3.0, 1.1  # the summable sequence of (3.14) and (3.18) is GAMMA_1 / k^DECAY
NEAR = 1e-3  # after a longer step, differences would cost a gradient and gain no speed
EXACT, DIFFERENCED = 1e-11, 1e-7  # how small a Jacobian's singular values can be told from zero
PATIENCE = 8  # iterations in a row that may gain nothing measurable
CRAWL = 6  # steps in a row that may need shortening before the model starts afresh
LEAST_STEP = 1e-14  # over a shorter one the change in the gradient is rounding error


def reduced_sqp(run: Run, point: Point) -> Ending:
    """Iterate until the KKT test passes or no step helps. The numbers are the paper's steps."""
    accuracy = DIFFERENCED if run.problem.evaluator.differenced else EXACT
    chooser = BasisChooser(run.equalities, run.movable, accuracy)
    basis = chooser.choose(point.J)  # 2
    model, line = Curvature(basis), LineSearch(run, point)
    multipliers = basis.multipliers(point.g)
    idle, shortened, least_error = 0, 0, np.inf
    for k in count(1):
        if (status := _verdict(run, point, multipliers)) is not None:
            return Ending(status, point)
        gamma = GAMMA_1 * max(len(model.R), 1) ** 0.25 / k**DECAY
        direction = _direction(run, point, basis, model, line, multipliers, gamma)  # 3-8
        step = line.search(point, basis, direction)  # 9, 10
        if isinstance(step, Ending):
            return _last_look(run, basis, step)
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
    return _last_look(run, basis, Ending(Status.STALLED, point, d))


def _direction(
    run: Run,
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
    run: Run,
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


def _verdict(run: Run, point: Point, multipliers: Array) -> Status | None:
    residual = run.assess(point, multipliers)
    if residual.passes(run.tol):
        return Status.SOLVED
    blurred = max(residual.optimality / 2, residual.feasibility) <= residual.uncertainty
    if blurred and residual.uncertainty > run.tol:
        return Status.NOISE_LIMIT
    if endless_growth(run.problem, point):  # It proves nothing until the point is feasible.
        return Status.UNBOUNDED if residual.feasibility <= run.tol else Status.STALLED
    return None


def _last_look(run: Run, basis: Basis, ending: Ending) -> Ending:
    """Before giving up, try least-squares multipliers.

    The paper's gather the whole residual, rounding errors and all, on the few nonbasic variables.
    """
    point, Z = ending.point, basis.dense_Z
    multipliers = basis.multipliers(point.g - Z @ np.linalg.solve(Z.T @ Z, point.g @ Z))
    solved = run.assess(point, multipliers, settled=True).passes(run.tol)
    return Ending(Status.SOLVED, point) if solved else ending
