"""Looking closely at the point where a run ended, to confirm a verdict or to word it."""

from __future__ import annotations

from math import inf

import numpy as np

from filterqn.arrays import Array, combine_rows, norm_inf
from filterqn.scaling.scaled import Point, ScaledProblem

NAMED = 5  # rows or bounds in a message
SIGNIFICANT = 1e-3  # of the largest violation or force
ENDLESS = 1e15  # times a variable's start: no model is meant to go so far
BOTTOMLESS = 1e40  # times the objective at the start, which may be 0 in any units
BREAKING = 0.1  # the relative move of variables that symmetry may have held
TIGHT = 1e-6  # a row this near its side is active
SLOPE_SLACK = 1e-2  # of the terms in a slope, for the error of a derivative that is good enough


def contradicts_derivatives(problem: ScaledProblem, last: Point, point: Point) -> bool:
    """Has some function changed over the last step by more than its slopes at the ends allow?

    With a wrong gradient the KKT test can pass at a wrong point, and this shows it for free.
    """
    d = point.x - last.x
    if not (length := point.length(d)):
        return False
    before, after, change = last.g.dot(d), point.g.dot(d), point.f - last.f
    excess = abs(change - (before + after) / 2) - abs(after - before)
    if problem.m:
        rows_before, rows_after = last.J.dot(d), point.J.dot(d)
        rows = abs(point.c - last.c - (rows_before + rows_after) / 2) - abs(
            rows_after - rows_before
        )
        slack = SLOPE_SLACK + length * length
        rows -= slack * abs(point.J).dot(abs(d))
        if rows.item(rows.argmax()) > 0 and (rows > 4 * problem.row_noise(point)).any():
            return True
    excess -= (SLOPE_SLACK + length * length) * abs(point.g).dot(abs(d))
    return bool(excess > 0 and excess > 4 * problem.noise(point)[0])


def symmetry_breakers(problem: ScaledProblem, point: Point, multipliers: Array) -> list[Array]:
    """Moves of the variables that are still at their start and have no slope in f or an active row.

    Symmetry can hold a variable at a saddle or a maximum, and first derivatives never show it.
    """
    if np.count_nonzero(point.g) == problem.n:
        return []
    room = np.minimum(point.c - problem.cl, problem.cu - point.c)
    active = np.logical_or(multipliers, room <= TIGHT)
    untouched = (point.g == 0) & (point.user.x == problem.evaluator.x0) & (problem.movable > 0)
    (chosen,) = (untouched & (combine_rows(1.0 * active, abs(point.J)) == 0)).nonzero()
    moves: list[Array] = []
    for signs in (1.0, (-1.0) ** np.arange(chosen.size))[: chosen.size]:
        move = np.zeros(problem.n)
        # Unequal, since equal moves could keep the symmetry.
        move[chosen] = signs * np.linspace(1.0, 0.5, chosen.size) * BREAKING * point.scales[chosen]
        move[(point.x + move < problem.lb) | (point.x + move > problem.ub)] *= -1
        # Half way to the nearest inactive row at most, so that linear ones are kept.
        move /= max(1.0, 2 * norm_inf(abs(point.J).dot(abs(move))[~active] / room[~active]))
        if not (moves and np.array_equal(move, moves[0])):
            moves.append(move)
    return moves


def endless_growth(problem: ScaledProblem, point: Point) -> str | None:
    """Name the variable that has gone off to infinity, if one has while f improved."""
    evaluator, x = problem.evaluator, point.user.x
    gain = evaluator.f0 * problem.scaling.objective - point.f
    free = np.where(x > 0, evaluator.ub, -evaluator.lb) == inf
    growth = free * abs(x) / np.maximum(abs(evaluator.x0), 1.0)
    j = int(growth.argmax())
    if growth[j] >= ENDLESS and (
        gain > 0 or problem.violation(evaluator.c0 * problem.scaling.rows).any()
    ):
        return f"{evaluator.variable_name(j)} {'grows' if x[j] > 0 else 'falls'} past {x[j]:.1e}"
    if gain / abs(problem.scaling.objective) >= BOTTOMLESS * max(abs(evaluator.f0), 1.0):
        j = int(abs(point.g * point.scales).argmax())
        return f"{evaluator.variable_name(j)} passes {x[j]:.1e}"
    return None


def conflict(problem: ScaledProblem, point: Point, multipliers: Array | None) -> str:
    """Name the rows and bounds that hold each other back where the violation is stationary."""
    evaluator = problem.evaluator
    weights = point.violation if multipliers is None else multipliers
    violated = abs(point.violation) > SIGNIFICANT * norm_inf(point.violation)
    involved = violated | (abs(weights) > SIGNIFICANT * norm_inf(weights))
    rows = sorted(involved.nonzero()[0], key=lambda i: -abs(point.violation[i]))
    push = combine_rows(weights, point.J)
    blocked = np.where(push > 0, problem.ub - point.x, point.x - problem.lb) <= 1e-8 * point.scales
    terms = norm_inf(combine_rows(abs(weights), abs(point.J)))
    held = (blocked & (abs(push) > SIGNIFICANT * terms)).nonzero()[0]

    words = _listed([evaluator.row_name(int(i)) for i in rows[:NAMED]], len(rows))
    words += " cannot be met" if len(rows) == 1 else " conflict"
    if held.size:
        names = [evaluator.variable_name(int(j)) for j in held[:NAMED]]
        words += f" within the bounds on {_listed(names, held.size)}"
    return words


def eased_rows(problem: ScaledProblem, multipliers: Array) -> str:
    """Name the rows whose relaxation the solution makes use of, if there are any."""
    if (
        problem.relaxation is None
        or not (rows := (problem.relaxation * multipliers).nonzero()[0]).size
    ):
        return ""
    return _listed([problem.evaluator.row_name(int(i)) for i in rows[:NAMED]], rows.size)


def _listed(names: list[str], count: int) -> str:
    if count > len(names):
        names = [*names, f"{count - len(names)} more"]
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
