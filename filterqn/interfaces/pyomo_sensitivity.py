"""The slopes of a solved Pyomo model's variables by its mutable parameters."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from filterqn.analysis.sensitivity import slopes_of
from filterqn.arrays import Array
from filterqn.driver import solve
from filterqn.errors import InputError, warn
from filterqn.formats import load
from filterqn.problem import Problem

MOVED = 1e-3  # of a variable's size: a model whose solution is further off was not solved


def slopes_by(model: Any, params: Any, write: Callable[[Any, Path], Any]) -> Any:
    """Pyomo writes parameters as numbers, so the model is written again for each difference."""
    params = _each(params)
    values = np.array([each.value for each in params], float)
    variables: list[Any] = []
    names: list[Any] = []

    def problem_at(p: Array) -> Problem:
        for param, value in zip(params, p.tolist(), strict=True):
            param._value = value  # A small step may leave its domain, as from 0 in the reals >= 0.
        with tempfile.TemporaryDirectory() as folder:
            info = write(model, path := Path(folder, "model.nl"))
            problem = load(path)
        if not names:
            variables.extend(info.variables)
            names.extend((problem.variable_names, problem.constraint_names))
        elif names != [problem.variable_names, problem.constraint_names]:
            raise RuntimeError(
                "Pyomo writes the model in another form when a parameter changes, as when a term "
                "is multiplied by a parameter of 0: give that one a tiny value instead"
            )
        return problem

    originals = [each._value for each in params]
    try:
        problem = problem_at(values)
        result = solve(problem, algorithm="filter")  # from the solution, for its multipliers
        sizes = np.maximum(abs(result.x), (result.memory or {}).get("lengths", 0.0))
        if result.success and (abs(result.x - problem.x0) > MOVED * sizes).any():
            raise InputError("the model's variables are not at a solution: solve it first")
        slopes = slopes_of(problem_at, values, result)
    finally:
        for param, value in zip(params, originals, strict=True):
            param._value = value
    if not slopes.is_smooth:
        warn(f"these slopes hold on one side at most: {slopes.message}", UserWarning)
    found = _Found(zip(variables, slopes.x, strict=True))
    found.fun, found.is_smooth = slopes.fun, slopes.is_smooth
    return found


class _Found(ComponentMap):  # type: ignore[misc]
    """Each variable's row of slopes, and the objective's as `fun`."""


def _each(params: Any) -> list[Any]:
    """The single parameters, from one or a list, indexed or not."""
    given: Iterable[Any] = [params] if hasattr(params, "is_indexed") else params
    found = []
    for each in given:
        for param in each.values() if getattr(each, "is_indexed", bool)() else [each]:
            is_parameter = getattr(param, "is_parameter_type", bool)() and not param.is_constant()
            if not (is_parameter or getattr(param, "fixed", False)):
                raise InputError(f"params must be mutable Params or fixed Vars, but one is {param}")
            found.append(param)
    return found
