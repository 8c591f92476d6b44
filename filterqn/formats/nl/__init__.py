"""AMPL's .nl files, text and binary, as AMPL, Pyomo and JuMP write them.

`parse` checks the whole file and keeps what it says as a `Model`; `build` makes that a `Problem`.
"""

from __future__ import annotations

import numbers
import re
from pathlib import Path
from typing import Any

import numpy as np

from filterqn.errors import InputError, ProblemFileError
from filterqn.formats.nl import census
from filterqn.formats.nl.expressions import MAX_OPERATIONS, TOO_MANY_OPERATIONS
from filterqn.formats.nl.header import read_header
from filterqn.formats.nl.scanner import BinaryScanner, TextScanner
from filterqn.formats.nl.segments import Model, read_segments
from filterqn.formats.source import decode, read_bytes, stem
from filterqn.formats.symbolic import casadi, to_problem
from filterqn.problem import Problem

_BINARY_START = re.compile(rb"[bzh][\d\s]", re.IGNORECASE)


def read(path: Path, /, **parameters: Any) -> Problem:
    """The file's problem. Its one parameter, `objno`, picks the objective."""
    for name in parameters:
        if name != "objno":
            raise ProblemFileError(f"{path}: unknown parameter {name!r}; a .nl file has objno")
    model = parse(path)
    return build(model, path, choose_objective(model, path, parameters.get("objno")))


def parse(path: Path) -> Model:
    data = read_bytes(path)
    is_text = not _BINARY_START.match(data)
    if is_text:
        data = decode(data, path).encode()
    lines = TextScanner(data, path)
    header = read_header(lines)
    totals = census.least_operations(data, header.byte_order) if len(data) > census.SMALL else ()
    if any(total > MAX_OPERATIONS for total in totals):
        raise ProblemFileError(f"{path}: {TOO_MANY_OPERATIONS}")
    if header.byte_order is None:
        return read_segments(lines, header)
    if is_text:
        lines.fail("a binary .nl file has been saved as text, which spoils it")
    start = len(data) - lines.remaining()
    return read_segments(BinaryScanner(data, path, start, header.byte_order), header)


def choose_objective(model: Model, path: Path, objno: Any) -> int | None:
    """The index of the objective, if any. As in AMPL, `objno` counts from 1, and 0 is none."""
    count = model.header.objectives
    if objno is None:
        return 0 if count else None
    if (
        isinstance(objno, bool)
        or not isinstance(objno, numbers.Real)
        or objno not in range(count + 1)
    ):
        raise ProblemFileError(
            f"{path}: objno must be from 0 (no objective) to {count}, not {objno!r}"
        )
    return int(float(objno)) - 1 if objno else None


def build(model: Model, path: Path, objective: int | None) -> Problem:
    if model.conflict:
        raise ProblemFileError(model.conflict)
    n, m = model.header.n, model.header.m
    x = casadi.SX.sym("x", n)
    zero = model.graph.constant(0.0)
    roots = [model.constraints.expressions.get(i, zero) for i in range(m)]
    roots.append(zero if objective is None else model.objectives.expressions[objective])
    *nonlinear, f = model.graph.lower(x, roots)
    if objective is not None:
        coefficients = model.objectives.linear_part(n)[[objective]].toarray().ravel()
        f += casadi.dot(casadi.DM(coefficients.tolist()), x)
    lb, ub = model.ranges["variable"].T
    cl, cu = model.ranges.get("constraint", np.empty((0, 2))).T
    try:
        return to_problem(
            x,
            f,
            casadi.vertcat(*nonlinear),
            model.constraints.linear_part(n),
            x0=np.nan_to_num(model.x0),
            lb=lb,
            ub=ub,
            cl=cl,
            cu=cu,
            maximize=objective in model.maximized,
            name=stem(path),
            variable_names=model.variable_names,
            constraint_names=model.constraint_names,
        )
    except InputError as error:  # such as a lower bound so large that it counts as infinite
        raise ProblemFileError(f"{path}: {error}") from error
