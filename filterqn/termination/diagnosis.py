"""Looking closely at the point where a run ended, to confirm a verdict or to word it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from filterqn.arrays import ZERO, Array, absolute, all_of, any_of, combine_rows, norm_inf
from filterqn.derivatives.differentiator import Differentiator
from filterqn.scaling.sample import Sample
from filterqn.scaling.scaled import ROUNDING, Point, ScaledProblem
from filterqn.termination import certificate
from filterqn.termination.kkt import Assessment

NAMED = 5  # rows or bounds in a message
BREAKING = 0.1  # the relative move of variables that symmetry may have held
TIGHT = 1e-6  # a row this near its side is active
VANISHED = 1e-9  # a share that counts as nothing
BENT = 1e-6  # of its terms: a row that leaves its tangent by more is not linear


def bent_linear_row(evaluator: Differentiator, start: Sample, sample: Sample) -> str | None:
    """Name a row that is marked linear, but has not been so between the start and here."""
    if not any_of(evaluator.linear):
        return None
    assert sample.derivatives is not None
    d, J, errors = sample.x - start.x, sample.jacobian, sample.derivatives.jacobian_error
    missed, allowed = abs(sample.c - start.c - J.dot(d)), BENT * abs(J).dot(abs(d))
    if not any_of((missed > allowed) & evaluator.linear):
        return None
    terms = abs(sample.c) + abs(start.c) + abs(J).dot(abs(sample.x) + abs(start.x))
    allowed += 100 * evaluator.noise[1:] * terms
    allowed += 10 * (evaluator.absolute_noise[1:] + (0.0 if errors is None else errors.dot(abs(d))))
    bent = (missed > allowed) & evaluator.linear
    for i in bent.nonzero()[0].tolist():
        now, then = (
            np.ravel(each.jacobian.T @ np.eye(1, evaluator.m, i)[0]) for each in (sample, start)
        )
        if (j := int(abs((now - then) * d).argmax())) >= 0 and abs((now - then) @ d) > allowed[i]:
            return (
                f"{evaluator.row_name(i)} is marked linear, but its derivative with respect to "
                f"{evaluator.variable_name(j)} is {then[j]:.6g} at the start and {now[j]:.6g} here"
            )
    return None


def lower_point(
    problem: ScaledProblem, sample: Sample, found: Assessment, seen: list[Sample], tol: float
) -> Sample | None:
    """The best of these feasible points, if it beats `sample` by more than the test allows."""
    evaluator, best = problem.evaluator, None
    target, slack = evaluator.sign * sample.f, tol * max(found.local.size, found.scales.objective)
    if not (seen := [other for other in seen if evaluator.sign * other.f < target - slack]):
        return None
    scales = np.maximum(abs(sample.x), problem.scaling.variables * (found.local.extents > 0))
    terms = abs(sample.f) + abs(sample.gradient).dot(scales * problem.movable)
    target -= slack + ROUNDING * evaluator.noise[0] * terms + 10 * evaluator.absolute_noise[0]
    for other in seen:
        if (f := evaluator.sign * other.f) < target:
            violation = certificate.violation(evaluator, other.c)
            f += 10 * float(abs(found.multipliers).dot(violation))  # what that may have bought
            if f < target and (violation <= tol * found.scales.constraints).all():
                best, target = other, f
    return best


def symmetry_breakers(problem: ScaledProblem, point: Point, multipliers: Array) -> list[Array]:
    """Moves of the variables that are still at their start and have no slope in f or an active row.

    Symmetry can hold a variable at a saddle or a maximum, and first derivatives never show it.
    The multipliers may be in any units.
    """
    if all_of(is_sloped := point.g != ZERO):
        return []
    untouched = ~is_sloped & (point.user.x == problem.evaluator.x0) & (problem.movable > 0)
    if not any_of(untouched):
        return []
    room = np.minimum(point.c - problem.cl, problem.cu - point.c)
    active = np.logical_or(multipliers, room <= TIGHT)
    (chosen,) = (untouched & (combine_rows(1.0 * active, absolute(point.J)) == 0)).nonzero()
    moves: list[Array] = []
    for signs in (1.0, (-1.0) ** np.arange(chosen.size))[: chosen.size]:
        move = np.zeros(problem.n)
        # Unequal, since equal moves could keep the symmetry.
        move[chosen] = signs * np.linspace(1.0, 0.5, chosen.size) * BREAKING * point.scales[chosen]
        move[(point.x + move < problem.lb) | (point.x + move > problem.ub)] *= -1
        # Half way to the nearest inactive row at most, so that linear ones are kept.
        move /= max(1.0, 2 * norm_inf(absolute(point.J).dot(abs(move))[~active] / room[~active]))
        if not (moves and np.array_equal(move, moves[0])):
            moves.append(move)
    return moves


def corner_moves(problem: ScaledProblem, point: Point, found: Assessment) -> list[Array]:
    """Moves of single variables off 0, where only equations whose terms have vanished hold them.

    At the corner of x y = 0, or the tip of a cone, multipliers exist although f can still fall.
    """
    sample, multipliers = point.user, found.multipliers
    if not any_of(rows := (multipliers != ZERO) & (problem.cl == problem.cu) & ~problem.linear):
        return []
    sizes = np.maximum(found.local.reach, problem.scaling.variables)
    if not any_of(at_zero := abs(sample.x) <= TIGHT * sizes):
        return []
    J = absolute(sample.jacobian)
    rows &= J.dot(abs(sample.x)) <= TIGHT * J.dot(sizes)
    steps = -np.sign(point.g) * BREAKING**3 * sizes / problem.scaling.variables
    in_corner = at_zero & (combine_rows(1.0 * rows, J) > 0)
    held = (
        in_corner & (steps != 0) & (point.x + steps >= problem.lb) & (point.x + steps <= problem.ub)
    )
    held &= combine_rows(1.0 * (~rows & (multipliers != 0)), J) == 0
    order = np.argsort(point.g * steps * held, kind="stable")[: min(held.sum(), NAMED)]
    return [np.where(np.arange(problem.n) == j, steps, -point.x * in_corner) for j in order]


def moves_along(problem: ScaledProblem, point: Point, directions: Array) -> Iterator[Array]:
    """Moves each way along these columns, which are in the user's units, that keep the constraints.

    A short one finds the way off a saddle, and a long one the edge of a plateau.
    """
    for direction in directions.T / problem.scaling.variables:
        for length in (BREAKING, -BREAKING, 1 - BREAKING, BREAKING - 1):
            move = direction * (length / point.length(direction))
            move = np.clip(point.x + move, problem.lb, problem.ub) - point.x
            if norm_inf(problem.violation(point.c + point.J.dot(move))) <= point.h + TIGHT**2:
                yield move


def relaxed_rows(problem: ScaledProblem, multipliers: Array) -> str:
    """Name the rows whose relaxation the solution makes use of, if there are any."""
    if (
        problem.relaxation is None
        or not (rows := (problem.relaxation * multipliers).nonzero()[0]).size
    ):
        return ""
    return listed([problem.evaluator.row_name(int(i)) for i in rows[:NAMED]], rows.size)


def listed(names: list[str], count: int) -> str:
    if count > len(names):
        names = [*names, f"{count - len(names)} more"]
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
