"""What the commands share: their exit codes, and the flags for a problem and for the options."""

from __future__ import annotations

import argparse
import os
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import fields
from enum import IntEnum
from pathlib import Path
from typing import Any

import filterqn  # Not its names: they load NumPy, for which `filterqn -v` should not wait.
from filterqn.cli.wording import flag

_PLACEHOLDERS = {int: "N", float: "X", str: "NAME"}


class ExitCode(IntEnum):
    SUCCESS = 0
    UNSOLVED = 1  # also a regression, or a wrong derivative
    BAD_INPUT = 2


def add_problem(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "problem", metavar="FILE_OR_NAME", help="a .py, .nl or .SIF file, or a bundled problem"
    )
    add_parameters(parser)


def add_parameters(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--param",
        type=name_and_value,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a parameter of the problem, such as N=1000; repeat it for several",
    )


def add_batch(parser: argparse.ArgumentParser, time_limit: float = 120.0) -> None:
    """Add the arguments of a run over many problems."""
    parser.add_argument(
        "problems",
        nargs="*",
        metavar="FILE_FOLDER_OR_NAME",
        help="what to solve (default: the bundled problems)",
    )
    parser.add_argument(
        "-j",
        "--jobs",
        type=_job_count,
        default=1,
        metavar="N",
        help="runs at a time; -1 for all cores (default: 1)",
    )
    parser.add_argument(
        "--time-limit",
        type=_seconds,
        default=time_limit,
        metavar="SECONDS",
        help="stop a run after this long, loading included (default: %(default)g)",
    )


def load_problem(arguments: argparse.Namespace) -> tuple[filterqn.Problem, str]:
    """The problem that the arguments ask for, and what to call it."""
    problem = filterqn.load(arguments.problem, **dict(arguments.param))
    return problem, str(problem.name or Path(arguments.problem).name)


def add_options(parser: argparse.ArgumentParser, without: Collection[str] = ()) -> None:
    """Add a flag for each option that can be written on a command line."""
    group = parser.add_argument_group("solver options")
    for option in fields(filterqn.Options):
        kind, meaning = option.metadata["kind"], option.metadata["help"].replace("%", "%%")
        if kind is None or option.name in without:
            continue
        if kind is bool:
            form: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
        else:
            placeholder = "FILE" if option.name == "journal" else _PLACEHOLDERS[kind]
            form = {"type": whole_number if kind is int else kind, "metavar": placeholder}
            if option.default is not None:
                meaning += f" (default: {option.default})"
        group.add_argument(flag(option.name), default=argparse.SUPPRESS, help=meaning, **form)


def chosen_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options that were given as flags, checked before a large problem is loaded."""
    given = vars(arguments)
    names = [option.name for option in fields(filterqn.Options)]
    chosen = {name: given[name] for name in names if name in given}
    check_options(chosen)
    return chosen


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse once, and at once, what every solve would refuse."""
    from filterqn.options import merge_options

    merge_options(None, options)
    if names := {
        key: options[key] for key in ("algorithm", "hessian", "qp_solver") if key in options
    }:
        # Only a solve looks these up. This one starts at its answer.
        trivial = filterqn.Problem(lambda x: x @ x, [0.0], lambda x: 2 * x)
        filterqn.solve(trivial, maxiter=0, **names)


def whole_number(text: str) -> int:
    """An integer, which may be written as 1e4."""
    value = _literal(text)
    if type(value) is int or (isinstance(value, float) and value.is_integer()):
        return int(value)
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def _job_count(text: str) -> int:
    count = whole_number(text)
    if count == -1:
        return os.cpu_count() or 1
    if count < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, or -1 for all cores, not {text}")
    return count


def _seconds(text: str) -> float:
    with suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number of seconds")


def name_and_value(text: str) -> tuple[str, Any]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not (name and value):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name, _literal(value)


def _literal(text: str) -> int | float | bool | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text.lower(), text)
