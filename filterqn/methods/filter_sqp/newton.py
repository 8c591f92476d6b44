"""Restoration's first resort: Newton's method on the constraints, with no trust region.

In a flowsheet or a discretised trajectory, a long step through a larger violation is often the
short way, where Levenberg and Marquardt's steps crawl along a curved valley. So a step also counts
if the next Newton step, with the old Jacobian, would be shorter: Deuflhard's natural monotonicity
test, which no scaling of the rows affects.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from filterqn.arrays import Array, Mask, Matrix, absolute, norm_2, norm_inf, squared
from filterqn.linalg.dense import shortest_solution
from filterqn.linalg.kkt import Workspace
from filterqn.methods.filter import objection
from filterqn.methods.linear import project
from filterqn.methods.run import Run
from filterqn.methods.verdict import Verdict
from filterqn.scaling.scaled import Point
from filterqn.scaling.scales import scale_matrix

PATIENCE = 5  # steps in a row in which neither the violation nor the step falls
HEADWAY = (0.5, 0.8)  # to these shares of its least size so far
CONVERGED = 1e-7  # a step this short leaves only rounding to mend
SETTLING = 1e-2  # after so short a step, the violation must be falling fast
SHARES = tuple(0.5**k for k in range(7))
SUFFICIENT = 0.25  # of the decrease that the linearisation promises
SETBACK = 100.0  # the most by which one step may multiply h
FRACTION_TO_BOUNDARY = 0.9  # on a bound, a variable may drop out of the equations
REWEIGHTINGS, LEAST_WEIGHT = 3, 0.03  # to spare the variables that would pass their bounds
LEFT, BROKEN = 0.1, 0.5  # of the violation, that a direction may leave, and cause in other rows
RANK_TOLERANCE = 1e-13
BALANCE, REGULARISATION = 1e-7, 1e-15  # the augmented matrix's diagonals; their product damps


class _Direction(NamedTuple):
    d: Array
    weights: Array
    solve: Callable[[Array], Array]


def newton_points(run: Run, point: Point) -> Iterator[Point]:
    """The iterates, linearised, for as long as they make headway."""
    least, idle = np.full(2, inf), 0
    while idle < PATIENCE and (found := _next_point(run, point)) is not None:
        point, step_size = found
        yield point
        if step_size < CONVERGED:  # as near to the rows as the bounds allow
            return
        sizes = np.array((norm_2(point.violation), step_size))
        # Short steps that leave the violation as it is are converging to an infeasible point.
        if step_size < SETTLING and sizes[0] > HEADWAY[1] * least[0]:
            return
        idle = 0 if (records := sizes < least * HEADWAY).any() else idle + 1
        least[records] = sizes[records]


def _next_point(run: Run, point: Point) -> tuple[Point, float] | None:
    """And the relative size of the whole Newton step."""
    problem, scales = run.problem, point.scales
    room = problem.step_limits(point, inf)[:, problem.m :] * FRACTION_TO_BOUNDARY
    if (found := _direction(run, point, scales, room)) is None:
        # A variable that starts at rounding noise looks tiny, and then the rank looks too low.
        scales = np.maximum(scales, 1 / problem.scaling.variables)
        found = _direction(run, point, scales, room) if (scales > point.scales).any() else None
    if found is None:
        return None
    d, weights, solve = found
    size = norm_2(d.clip(*room) / scales)
    for share in SHARES:
        if (move := _keeping_linear_rows(run, point, (share * d).clip(*room))) is None:
            return None
        trial, length = run.evaluate(point.x + move), point.length(move)
        verdict = Verdict.TOO_LITTLE if trial.h < inf else Verdict.NOT_FINITE
        if trial.h <= SETBACK * point.h:
            again = weights * solve(trial.violation)
            again = again.clip(problem.lb - trial.x, problem.ub - trial.x) / scales
            left = 1 - SUFFICIENT * share
            if (
                norm_2(trial.violation) < left * norm_2(point.violation)
                or norm_2(again) < left * size
            ):
                trial = problem.linearise(trial)
                verdict = objection(trial, point, length) or Verdict.H_TYPE
        run.conclude(trial, verdict, length, "Newton", restoring=True)
        if verdict.accepted:
            return trial, size
    return None


def _direction(run: Run, point: Point, scales: Array, room: Array) -> _Direction | None:
    """The shortest step that meets the linearised equalities and violated rows, if one does.

    Where there is freedom, it is used to spare the bounds and the other rows.
    """
    problem, v, J = run.problem, point.violation, point.J
    wanted = (problem.cl == problem.cu) | (v != 0)
    weights, found = scales * problem.movable, None
    for _ in range(REWEIGHTINGS + 1):
        solve = _least_norm(run.context.workspace, J, wanted, weights)
        d = weights * solve(v)
        left, reach = problem.violation(point.c + J.dot(d)), absolute(J).dot(weights)
        reach += reach == 0
        if not norm_2(left * wanted / reach) < LEFT * norm_2(v / reach):
            break
        inside, broken = d.clip(*room), left * ~wanted
        if norm_2(broken) < BROKEN * norm_2(v):
            found = _Direction(d, weights, solve)
        if np.count_nonzero(wanted) >= problem.movable.sum() or not (
            broken.any() or (inside != d).any()
        ):
            break
        weights = weights * np.where(inside == d, 1.0, np.maximum(inside / d, LEAST_WEIGHT))
        wanted = wanted | (broken != 0)
    return found


def _keeping_linear_rows(run: Run, point: Point, move: Array) -> Array | None:
    """Once they are met they stay so, which a step that is cut off at the bounds may not do."""
    if not (run.problem.linear.any() and run.test.linear_rows_hold(run.problem, point)):
        return move
    c = point.c + point.J.dot(move)
    aim = replace(point, x=point.x + move, c=c, violation=run.problem.violation(c))
    if run.test.linear_rows_hold(run.problem, aim):
        return move
    back = project(run.context, run.problem, aim, np.zeros(move.size))
    return None if back is None else move + back


def _least_norm(
    workspace: Workspace, J: Matrix, rows: Mask, weights: Array
) -> Callable[[Array], Array]:
    """From v to the shortest z with J (weights z) = v in these rows, or as near as they allow.

    The QP's factors would not do: without pivoting, they need far more regularisation.
    """
    (m, n), lengths = J.shape, np.sqrt(squared(J).dot(weights * weights))
    if not norm_inf(lengths) < inf:
        return lambda v: np.zeros(n)
    units = rows / (lengths + (lengths == 0))
    A = scale_matrix(J, units, weights)
    if isinstance(A, np.ndarray):
        return lambda v: shortest_solution(A[rows], (v * units)[rows], RANK_TOLERANCE)
    diagonal, kept = np.repeat((BALANCE, -REGULARISATION), (n, m)), np.append(weights > 0, rows)
    solve = workspace.matrix(A).pivoted_lu(A.data, diagonal, kept)
    return lambda v: solve(np.concatenate((np.zeros(n), v * units)))[:n]
