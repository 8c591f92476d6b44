"""Leaving a saddle point along negative curvature, which takes the problem's own Hessian."""

from __future__ import annotations

from math import inf

import numpy as np

from filterqn.arrays import Array, Mask, Matrix, largest_in_rows, norm_1, norm_inf
from filterqn.hessian.exact import explicit
from filterqn.methods.filter_sqp.run import FilterRun
from filterqn.methods.verdict import Verdict
from filterqn.qp.solver import QPSolver, QPVerdict
from filterqn.scaling.scaled import Point
from filterqn.termination.kkt import Assessment

WEAK = 10.0  # times tol: a constraint with a smaller relative multiplier may be left
FLAT = 1e-5  # of W's largest entry: less negative curvature may be the error in x
SOFTEST = 1e-12  # the least that this becomes on a large problem
ITERATIONS = 5  # each multiplies by 2 to 10 the share of the most negative curvature
SHARES = (1.0, 0.25, 0.05, 0.01)  # of the direction, whose length is up to 1
SUFFICIENT = 0.1  # of the decrease that W predicts


def leave_saddle(run: FilterRun, point: Point) -> Point | None:
    """From a KKT point to a lower one, if the second-order condition fails and values agree."""
    if run.exact is None or run.exact.is_plain or run.assessment is None:
        return None
    multipliers = run.problem.ours(run.assessment.multipliers)
    f_noise, h_noise = run.noise(point)
    noise = 10 * (f_noise + norm_inf(multipliers) * h_noise)
    if not point.f + max(noise, run.tol * abs(point.f)) < run.last_saddle:
        return None  # The way down from the last one has only led back.
    if (W := run.problem.hessian(point, multipliers)) is None:
        return None
    held = _strongly_active(run, point, multipliers, run.assessment)
    if (d := _negative_curvature(run, point, W, held)) is None:
        return None
    price = max(point.slope, norm_inf(multipliers), -float(d.dot(W @ d)))
    for share in SHARES:
        if (wanted := -SUFFICIENT * share**2 * float(d.dot(W @ d)) / 2) <= noise:
            break
        trial, length = run.evaluate(point.x + share * d), point.length(share * d)
        # The Lagrangian is what f will be once the held rows, which curve away, are met again.
        rise = trial.f - point.f - float(multipliers.dot(trial.c - point.c))
        rise += price * norm_1(trial.violation * ~held[: multipliers.size])
        lower = rise <= -wanted and trial.h <= run.filter.h_max
        if lower and (trial := run.problem.linearise(trial)).h < inf:
            run.leave_saddle(point, length)
            run.accept(trial, Verdict.F_TYPE, length, "off a saddle")
            return trial
        run.record(trial, Verdict.PROBE, length, "off a saddle")
    return None


def _strongly_active(run: FilterRun, point: Point, multipliers: Array, found: Assessment) -> Mask:
    """Rows, then variables: those whose force the KKT test could tell from none."""
    problem, r = run.problem, point.lagrangian_gradient(multipliers)
    weights = problem.movable / abs(WEAK * run.tol * found.scales.gradient * problem.gradient_unit)
    equal = np.concatenate((problem.cl == problem.cu, problem.lb == problem.ub))
    room = np.where(r > 0, point.x - problem.lb, problem.ub - point.x)
    forces = multipliers * largest_in_rows(point.J, weights), r * (room <= run.tol) * weights
    return equal | (abs(np.concatenate(forces)) > 1)


def _negative_curvature(run: FilterRun, point: Point, W: Matrix, held: Mask) -> Array | None:
    """By inverse iteration, each solve a QP, so that d also keeps the other constraints."""
    problem, m = run.problem, run.problem.m
    lower, upper = (np.where(held[:m], 0.0, each) for each in (problem.cl, problem.cu))
    qp = QPSolver(run.options.qp_solver, lower, upper, None, run.context.workspace)

    def is_convex(shift: float) -> bool:
        qp.pose(point.g, explicit(W, shift), point.J)
        return qp.is_convex(held.astype(float))

    # On a mesh, the lowest modes are softer than the largest entry by the square of its size.
    share = max(FLAT * min(1.0, (10 / problem.n) ** 2), SOFTEST)
    least = share * explicit(W).largest_diagonal()
    if least and run.assessment is not None:  # Less could not change f by tol within the scales.
        size = run.assessment.scales.objective * abs(problem.scaling.objective)
        least = max(least, 2 * run.tol * size / float(point.scales.dot(point.scales)))
    if not least or is_convex(least):
        return None
    # Bisect for the most negative eigenvalue, to a factor of 1.5.
    shift = 1.5 * float(abs(W).sum(axis=1).max())
    while shift > 1.5 * least:
        middle = (least * shift) ** 0.5
        least, shift = (least, middle) if is_convex(middle) else (middle, shift)
    limits = np.where(held, 0.0, problem.step_limits(point, 1.0, point.c + point.violation))
    start = np.random.default_rng(0).normal(size=problem.n)
    B = explicit(W, 1.1 * shift)

    def is_negative(d: Array) -> bool:
        return bool(d.dot(W @ d) < -0.25 * least * d.dot(d))

    # The inertia can be wrong on long chains of constraints, which linear solves show cheaply.
    for _ in range(ITERATIONS):
        qp.pose(start * (-0.1 * shift / point.length(start)), B, point.J)
        if is_negative(start := qp.on_null_space(held)):
            break
    else:
        return None
    for d in (start, -start):  # The other constraints may bar one of the two.
        for _ in range(ITERATIONS):
            qp.pose(d * (-0.1 * shift / point.length(d)), B, point.J)
            step = qp.solve(limits.copy())
            if step.verdict is not QPVerdict.SOLVED or point.length(d := step.d) < FLAT:
                break
            if is_negative(d):
                return d
    return None
