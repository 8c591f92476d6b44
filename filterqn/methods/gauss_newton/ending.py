"""Ending a fit: the Gauss-Newton test, and one last step that confirms it by values."""

from __future__ import annotations

from dataclasses import replace
from math import inf

import numpy as np

from filterqn.arrays import Array, norm_2
from filterqn.linalg.least_squares import Face
from filterqn.methods.exit import Stop
from filterqn.methods.gauss_newton.run import FitRun
from filterqn.methods.gauss_newton.subproblem import BOX, Subproblem
from filterqn.methods.verdict import Verdict
from filterqn.qp.solver import QPVerdict, Step
from filterqn.scaling.sample import Sample
from filterqn.scaling.scaled import Point
from filterqn.termination import fit
from filterqn.termination.symptoms import Symptom

NEAR = 1e-2  # a longer step that gains more than this share of the cost is far from the end
TOO_LARGE = 1e4  # times a parameter's natural scale: its differences cannot be trusted
FLAT = 0.1  # of the model's curvature: where values show less, the solution is further off
POLISHES = 3  # further steps with the same Jacobian, while each halves the cost


def try_to_end(run: FitRun, point: Point, step: Step) -> Stop | Point | None:
    """The stop; or a point to go on from, if the last step has shown that it is too early."""
    if point.length(step.d) > NEAR and step.predicted > NEAR * point.f:
        return None
    subproblem, variables = run.hessian.subproblem(point), run.problem.scaling.variables
    tangent = subproblem.tangent
    newton, face = _gauss_newton_step(run, subproblem, step)
    if newton.verdict is not QPVerdict.SOLVED:
        return None
    sizes = point.scales * variables
    found = fit.judge(tangent, newton.d * variables, sizes, face, run.tol)
    if found.is_rough and run.is_feasible(point):
        return Stop(Symptom.INEXACT, point, step.d)
    if not found.passes:
        return None
    if run.evaluator.differenced and (sizes > TOO_LARGE * tangent.natural_scales()).any():
        return Stop(Symptom.MISSCALED, point, step.d)

    if not run.damping and point.length(step.d) < point.length(newton.d):
        newton = replace(newton, d=step.d)  # It allows for the curvature that J'J misses.
    last, is_confirmed = _last_step(run, subproblem, newton)
    if is_confirmed:
        flat = np.empty((point.x.size, 0)) if face is None else face.flat
        if run.assess_fit(last, newton.multipliers, fit.Passed(found.allowed, tangent.norms, flat)):
            return Stop(Symptom.CONVERGED, last, step.d)
    return None if last is point else run.problem.linearise(last)


def _gauss_newton_step(run: FitRun, subproblem: Subproblem, step: Step) -> tuple[Step, Face | None]:
    """Undamped and with J'J alone, on the working set of `step`."""
    problem, point, tangent = run.problem, subproblem.point, subproblem.tangent
    if not tangent.is_dense:
        if run.damping or subproblem.extra.size:
            step = Subproblem(problem, point, tangent, subproblem.extra[:, :0], run.qp).solve(0.0)
        return step, None
    (variables, _, row_units), m = problem.scaling, problem.m
    sides, rows, free = subproblem.held(step.working_set)
    targets = np.where(sides > 0, *problem.step_limits(point, BOX))
    fixed = np.where(free, 0.0, targets[m:] * variables)
    face, q = tangent.face(rows, free), tangent.triangle.project(tangent.r)
    d = face.solve(q, (targets[:m] / row_units)[rows], fixed)
    multipliers = np.zeros(m)
    multipliers[rows] = face.multipliers((tangent.triangle.R @ d + q) @ tangent.triangle.R)
    return replace(step, d=d / variables, multipliers=problem.ours(multipliers)), face


def _last_step(run: FitRun, subproblem: Subproblem, step: Step) -> tuple[Point, bool]:
    """The better end of the step, and whether values show the curvature that was assumed."""
    problem, point, tangent = run.problem, subproblem.point, subproblem.tangent
    f_noise, h_noise = run.noise(point)
    price = 2 * norm_2(step.multipliers)
    if np.array_equal(point.x + step.d, point.x):
        return point, True
    trial, length = run.evaluate(point.x + step.d), point.length(step.d)
    assumed = problem.scaling.objective * norm_2(tangent.J @ (trial.user.x - point.user.x)) ** 2 / 2
    noise = f_noise + price * h_noise
    is_confirmed = not point.rise_to(trial, step.multipliers) < FLAT * assumed - 10 * noise
    is_better = trial.f + price * trial.h <= point.f + price * point.h + noise
    if not (is_better and trial.h <= max(point.h, run.tol * length)):
        run.record(trial, Verdict.PROBE, length, "final step")
        return point, is_confirmed
    if trial.f < point.f / 2 and not problem.m:
        trial = _polished(run, subproblem, trial)
    if not (trial := _linearised(run, point, trial)).h < inf:
        return point, is_confirmed
    verdict = Verdict.F_TYPE if trial.f < point.f else Verdict.FLAT
    run.accept(trial, verdict, length, "final step")
    return trial, is_confirmed


def _polished(run: FitRun, subproblem: Subproblem, trial: Point) -> Point:
    """Where the residuals vanish, each further run of the model gains many digits."""
    point, tangent = subproblem.point, subproblem.tangent
    r, J, _ = tangent.unweighted
    for _ in range(POLISHES):
        reached = run.evaluator.residuals(trial.user.x)
        if norm_2(reached) <= 10 * tangent.noise:
            break
        missed = reached - r - J @ (trial.user.x - point.user.x)
        again = subproblem.solve(0.0, tangent.roots * missed)
        change: Array = point.x + again.d - trial.x
        if not point.length(change) < point.length(trial.x - point.x):
            break
        if norm_2(reached + J @ (change * run.problem.scaling.variables)) > norm_2(reached) / 2:
            break
        second = run.evaluate(trial.x + change)
        trial, other = (second, trial) if second.f < trial.f else (trial, second)
        run.record(other, Verdict.OVERTAKEN, point.length(other.x - point.x), "final step")
        if other is second:
            break
    return trial


def _linearised(run: FitRun, point: Point, trial: Point) -> Point:
    """Differences are not taken again after so short a step: those of `point` stand."""
    if not run.evaluator.differenced:
        return run.problem.linearise(trial)
    new, old = trial.user, point.user.derivatives
    assert old is not None and old.residuals is not None
    residuals = old.residuals._replace(values=run.evaluator.residuals(new.x))
    derivatives = run.evaluator.of_fit(residuals, old.jacobian, old.jacobian_error)
    return run.problem.point(Sample(new.x, new.f, new.c, derivatives))
