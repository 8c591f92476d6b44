"""`kkt_residuals`: the certificate of a solution, for anyone to recompute."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from filterqn.derivatives.differentiator import Derivatives
from filterqn.errors import InputError
from filterqn.model import inputs
from filterqn.problem import Problem
from filterqn.scaling.sample import Sample
from filterqn.termination import certificate
from filterqn.termination.certificate import Residuals, Scales


class _Bounds:
    def __init__(self, problem: Problem) -> None:
        self.lb, self.ub, self.cl, self.cu = problem.lb, problem.ub, problem.cl, problem.cu
        self.sign = -1.0 if problem.maximize else 1.0


def kkt_residuals(
    problem: Problem,
    x: ArrayLike,
    multipliers: ArrayLike | None = None,
    scales: Mapping[str, Any] | None = None,
) -> Residuals:
    """The `feasibility`, `stationarity` and `complementarity` of x, with these multipliers.

    With `scales=result.scales`, the larger of the last two is `result.optimality`. Without, they
    are in the problem's own units, relative to the gradient where that is above 1. A bound that x
    violates counts as a constraint of scale 1, and the functions are not called outside it.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, as load() returns, not {problem!r}")
    given, bounds, m = inputs.read_point(x, "x", problem.n), _Bounds(problem), problem.m
    weights = inputs.read_floats(np.zeros(m) if multipliers is None else multipliers, "multipliers")
    if weights.shape != (m,) or not np.isfinite(weights).all():
        raise InputError(f"multipliers must be {m} finite numbers, one for each constraint")
    sample = _sample(problem, np.clip(given, problem.lb, problem.ub))
    with np.errstate(all="ignore"):
        read = (
            certificate.plain_scales(bounds, sample) if scales is None else _read(scales, problem)
        )
        found = certificate.residuals(bounds, sample, weights, read)
    return found._replace(feasibility=float(np.max(abs(given - sample.x), initial=found[0])))


def _sample(problem: Problem, x: Any) -> Sample:
    """Read as a solve would read them, however the functions were stated."""
    calls = problem._direct()
    f, c = calls.objective(x), calls.constraints(x)
    return Sample(x, f, c, Derivatives(calls.gradient(x), calls.jacobian(x)))


def _read(scales: Any, problem: Problem) -> Scales:
    if not isinstance(scales, Mapping) or set(scales) != set(Scales._fields):
        raise InputError(f"scales must be a dict with the keys {', '.join(Scales._fields)}")
    constraints, gradient, objective = (
        inputs.read_steps(scales[key], size, f"scales[{key!r}]") if size else np.zeros(0)
        for key, size in zip(Scales._fields, (problem.m, problem.n, 1), strict=True)
    )
    return Scales(constraints, gradient, objective.item())
