"""The AMPL solver protocol: from named options and a .nl file to what a .sol file holds.

The executable and the solvers for Pyomo both work through this, so they answer alike.
"""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from filterqn._version import __version__
from filterqn.arrays import Array
from filterqn.driver import solve_without_verdict
from filterqn.errors import InputError
from filterqn.formats import nl, sol
from filterqn.interfaces import ipopt
from filterqn.options import Options, describe_unknown
from filterqn.problem import Problem
from filterqn.reporting.advice import without_python
from filterqn.result import Result, Status

# `wantsol` asks for a .sol file, which the executable always writes.
_KINDS = (
    {option.name: option.metadata["kind"] for option in fields(Options)}
    | ipopt.KINDS
    | {"objno": int, "wantsol": int}
)
_BOUND_MARGIN = 1e-2  # relative, as Ipopt's bound_push and bound_frac
_TRUTHS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


class Settings(NamedTuple):
    options: dict[str, Any]  # those of `solve`
    objno: int | None
    silent: bool  # not even the verdict is to be printed


class Answer(NamedTuple):
    request: sol.Request
    solution: sol.Solution
    result: Result | None  # None if the model's bounds cross, which needs no solve


def read_settings(given: Mapping[str, Any], stacklevel: int = 1) -> Settings:
    """Our options and Ipopt's, as text or as values. `stacklevel` is that of the one warning."""
    values, ignored = {}, []
    for spelling, value in given.items():
        name = str(spelling).lower().removeprefix("of_")  # Pyomo's mark for Ipopt's options file
        if ipopt.has_no_meaning(name):
            ignored.append(name)
        elif (value := _convert(name, value)) is not None:
            values[name] = value
    objno = values.pop("objno", None)
    values.pop("wantsol", None)
    options = ipopt.translate(values)
    Options(**options)  # A bad value is refused before a large model is read.
    if ignored:
        message = f"filterqn ignores these options of Ipopt's: {', '.join(ignored)}"
        warnings.warn(message, stacklevel=stacklevel + 1)
    return Settings(options, objno, silent=values.get("print_level", values.get("outlev")) == 0)


def _convert(name: str, given: Any) -> Any:
    if name not in _KINDS:
        raise InputError(describe_unknown(name))
    kind, is_text = _KINDS[name], isinstance(given, str)
    if given is None or (is_text and given == "None"):  # as Pyomo writes an option set to None
        return None
    if kind is None and is_text:
        raise InputError(f"option {name} can only be given from Python")
    is_object = name not in ipopt.KINDS and not isinstance(given, str | numbers.Real)
    if kind in (None, str) or is_object:  # such as an array of scales, which Options checks
        return given
    try:
        if kind is bool:
            return _TRUTHS[str(given).lower()]
        if (number := float(given)).is_integer() or kind is float:
            return kind(number)
    except (KeyError, TypeError, ValueError):
        pass
    expected = {bool: "1 or 0", int: "a whole number"}.get(kind, "a number")
    raise InputError(f"option {name} must be {expected}, not {given!r}")


def answer(path: Path, settings: Settings, name: str | None = None, **defaults: Any) -> Answer:
    """Solve the file's model. `name` is the model's own, where the file's is a passing one."""
    model = nl.parse(path)
    objective = nl.choose_objective(model, path, settings.objno)
    header, used = model.header, 0 if settings.objno is None else settings.objno - 1
    request = sol.Request(header.n, header.m, header.options, header.bound_tolerance, used)
    if model.conflict:  # To a modelling system this is an answer, not a bad file.
        message = headline(f"infeasible\n{model.conflict}")
        return Answer(request, sol.Solution(message, sol.CROSSED_BOUNDS), None)
    problem = nl.build(model, path, objective)
    problem.x0 = np.where(np.isnan(model.x0), _default_start(problem), problem.x0)
    problem.name = name or problem.name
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
