"""The AMPL solver protocol: from settings and a .nl file to what a .sol file holds.

The executable and the solvers for Pyomo both work through this, so they answer alike.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from filterqn._version import __version__
from filterqn.arrays import Array
from filterqn.driver import solve_without_verdict
from filterqn.formats import nl, sol
from filterqn.interfaces.settings import Settings
from filterqn.problem import Problem
from filterqn.reporting.advice import without_python
from filterqn.result import Result, Status

_BOUND_MARGIN = 1e-2  # relative, as Ipopt's bound_push and bound_frac


class Answer(NamedTuple):
    request: sol.Request
    solution: sol.Solution
    result: Result | None  # None if the model's bounds cross, which needs no solve


def answer(
    path: Path,
    settings: Settings,
    name: str | None = None,
    earlier: Result | None = None,
    **defaults: Any,
) -> Answer:
    """Solve the file's model. `name` is the model's own, where the file's is a passing one.

    A model that starts at the `earlier` solution gets a warm start from it.
    """
    model = nl.parse(path)
    objective = nl.choose_objective(model, path, settings.objno)
    header, used = model.header, 0 if settings.objno is None else settings.objno - 1
    request = sol.Request(header.n, header.m, header.options, header.bound_tolerance, used)
    if model.conflict:  # To a modelling system this is an answer, not a bad file.
        message = headline(f"infeasible\n{model.conflict}")
        return Answer(request, sol.Solution(message, sol.CROSSED_BOUNDS), None)
    problem = nl.build(model, path, objective)
    settings.restatement.apply(problem)
    problem.x0 = np.where(np.isnan(model.x0), _default_start(problem), problem.x0)
    problem.name = name or problem.name
    if (
        earlier is not None
        and earlier.success
        and earlier.constr.size == header.m
        and np.array_equal(earlier.x, problem.x0)
    ):
        defaults["warm_start"] = earlier
    result = solve_without_verdict(problem, **defaults | settings.options)
    return Answer(request, sol.from_result(result, problem.maximize, _describe(result)), result)


def _default_start(problem: Problem) -> Array:
    """Zero, moved just inside the bounds, for the variables that the model gives no start.

    Models that were written for Ipopt rely on this: at the bound 0 itself, log(x) and 1/x are
    not finite, and x*y is stationary.
    """
    lb, ub = problem.lb, problem.ub
    lower, upper = (
        _BOUND_MARGIN * np.minimum(np.maximum(1.0, np.abs(np.nan_to_num(side))), ub - lb)
        for side in (lb, ub)
    )
    return np.clip(0.0, lb + lower, ub - upper)


def _describe(result: Result) -> str:
    verdict = Status(result.status).name.lower().replace("_", " ")
    work = f"iterations {result.nit}, gradients {result.njev}"
    message = without_python(result.message)
    return headline(f"{verdict}; objective {result.fun:.10g}; {work}\n{message}")


def headline(text: str) -> str:
    return f"filterqn {__version__}: {text}"
