"""The evidence for calling a problem unbounded: a ray along which f goes on improving."""

from __future__ import annotations

from collections.abc import Callable
from math import inf

import numpy as np

from filterqn.arrays import Array, absolute
from filterqn.scaling.scaled import Point, ScaledProblem

SUSPECT = 1e15  # times a variable's start: from here on, the ray through x is followed
RAY = (1e1, 1e3, 1e6, 1e12, 1e25)  # the factors at which it is tried
ENDLESS = 1e40  # times a variable's start, or the objective's: the iterates themselves are the ray


def endless_growth(
    problem: ScaledProblem, point: Point, point_at: Callable[[Array], Point], tol: float
) -> str | None:
    """Name the variable that goes off to infinity, if one does. `point_at` evaluates a move."""
    evaluator, x = problem.evaluator, point.user.x
    gain = evaluator.f0 * problem.scaling.objective - point.f
    free = np.where(x > 0, evaluator.ub, -evaluator.lb) == inf
    growth = free * abs(x) / np.maximum(abs(evaluator.x0), 1.0)
    j = int(growth.argmax())
    has_gained = gain > 0 or problem.violation(evaluator.c0 * problem.scaling.rows).any()
    if growth[j] >= SUSPECT and has_gained:
        ray = point.x * (growth >= growth[j] ** 0.25)
        if growth[j] >= ENDLESS or _goes_on(point, ray, point_at, tol):
            return (
                f"{evaluator.variable_name(j)} {'grows' if x[j] > 0 else 'falls'} past {x[j]:.1e}"
            )
    if gain / abs(problem.scaling.objective) >= ENDLESS * max(abs(evaluator.f0), 1.0):
        j = int(abs(point.g * point.scales).argmax())
        return f"{evaluator.variable_name(j)} passes {x[j]:.1e}"
    return None


def _goes_on(point: Point, ray: Array, point_at: Callable[[Array], Point], tol: float) -> bool:
    """Does f keep falling, while each constraint holds to tol of the size of its terms?"""
    last, terms = point.f, absolute(point.J).dot(abs(ray))
    for factor in RAY:
        trial = point_at((factor - 1) * ray)
        if trial.f == -inf:
            return True
        allowed = factor * (abs(point.violation) + tol * terms)
        if not (trial.f <= last and (abs(trial.violation) <= allowed).all()):
            return False
        last = trial.f
    return True
