"""How a solution moves with the parameters, by the implicit function theorem.

With the active constraints held, the slopes dx and dy by one parameter solve

    W dx - A'dy = -(the slope of the Lagrangian's gradient),    A dx = -(that of the constraints).

Slopes by a parameter are central differences at the solution. W is only needed as products along
the directions that the constraints leave free: with the Hessian, or by differences of gradients.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from filterqn.analysis.conditions import Conditions, State
from filterqn.arrays import Array, combine_rows
from filterqn.errors import InputError
from filterqn.linalg.subspace import ReducedSolver
from filterqn.problem import Problem

SOON = 0.1  # of a parameter's difference step: an active set that changes within it is a corner


class Slopes(NamedTuple):
    """Derivatives of a solution, with a column for each parameter."""

    x: Array
    fun: Array
    multipliers: Array
    is_smooth: bool  # if not, these hold on one side at most
    message: str  # why not


def sensitivity(problem: Problem, result: Any) -> Slopes:
    """The slopes of x, f and the multipliers by each parameter, without solving again.

    `is_smooth` is False where the active set is about to change, or the answer is not isolated.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, as load() returns, not {problem!r}")
    if problem.parameters is None:
        raise InputError("problem has no parameters: make it with Problem(..., parameters=p)")
    if not isinstance(result, dict) or "multipliers" not in result:
        raise InputError(f"result must be what filterqn.solve returns, not {type(result).__name__}")

    def problem_at(p: Array) -> Problem:
        other = copy.copy(problem)
        other._limits_at, other._parameters = None, p
        other._follow_parameters()
        return other

    p = vars(result).get("_parameters")  # The problem's may have moved on.
    if p is None or p.size != problem.parameters.size or result["x"].size != problem.n:
        raise InputError("result is not of this problem: their sizes differ")
    return slopes_of(problem_at, p, result)


def slopes_of(problem_at: Callable[[Array], Problem], p: Array, result: Any) -> Slopes:
    """The same, where a problem is made anew for each value of the parameters."""
    if not result["success"]:
        raise InputError(f"result is no solution, so it has no slopes: {result['message']}")
    with np.errstate(all="ignore"):
        return _slopes(Conditions(problem_at, p, result), result)


def _slopes(conditions: Conditions, result: Any) -> Slopes:
    state, y, z = conditions.state, result["multipliers"], result["bound_multipliers"]
    m, k = y.size, conditions.p.size
    # As elsewhere, constraints and then variables. A side is 0 for the lower, and 1 for the upper.
    duals = np.nan_to_num(np.append(y, z)) * conditions.sign
    is_fixed = state.sides[0] == state.sides[1]
    active, side = is_fixed | (duals != 0), (duals < 0).astype(int)
    rows, free = active[:m], ~active[m:]
    solver = ReducedSolver(
        conditions.product, conditions.model, conditions.J, rows, free, conditions.sizes
    )
    dx, df, dy = np.zeros((z.size, k)), np.zeros(k), np.zeros((m, k))
    corners: list[str] = []
    for i in range(k):
        slope, step = conditions.by_parameter(i)
        aims = np.where(
            active, slope.sides[side, np.arange(side.size)] - np.append(slope.c, 0 * z), 0
        )
        force = conditions.sign * slope.gradient
        dx[:, i], prices, pull = solver.solve(force, aims[:m][rows], aims[m:])
        dy[rows, i] = conditions.sign * prices
        df[i] = slope.f + conditions.sign * duals.dot(aims)
        changes = np.append(
            conditions.sign * dy[:, i],
            pull - conditions.sign * combine_rows(dy[:, i], conditions.J),
        )
        leaves = active & ~is_fixed & (abs(duals) < SOON * step * abs(changes))
        corners += [
            conditions.name(j)
            for j in (leaves | _arrives(conditions, slope, dx[:, i], step) & ~active).nonzero()[0]
        ]
    if corners:
        message = f"{corners[0]} is about to become active or inactive"
    elif result.get("dependent"):
        message = "some active constraints repeat each other, so the multipliers are not unique"
    elif not solver.is_positive_definite(conditions.precision):
        message = "the solution is not isolated: the objective is flat in some direction"
    elif not solver.has_converged:
        message = "there are too many free directions for differences: give the Hessian"
    else:
        message = "" if np.isfinite(dx).all() else "the functions are not finite near the solution"
    return Slopes(dx + 0.0, df + 0.0, dy + 0.0, not message, message)


def _arrives(conditions: Conditions, slope: State, dx: Array, step: float) -> Any:
    """Which of (c, x) would reach a side within a small change of the parameter."""
    values = np.append(conditions.state.c, conditions.x)
    moves = np.append(slope.c + conditions.J @ dx, dx)
    gaps = abs(conditions.state.sides - values)
    return (gaps < SOON * step * abs(slope.sides - moves)).any(axis=0)
