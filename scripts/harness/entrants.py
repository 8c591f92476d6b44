"""Who takes part in a comparison: a solver with its options, as `filterqn:hessian=bfgs,rmax=5`."""

from __future__ import annotations

import argparse
import importlib.metadata
import platform
import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from filterqn import FilterQNError, InputError, load
from filterqn.cli.arguments import check_options, name_and_value

from .judge import judge
from .model import Model, with_hessian, with_pattern
from .runs import Run, measure
from .solvers import SOLVERS


class Entrant(NamedTuple):
    label: str
    solver: str
    options: dict[str, Any]

    def limited(self, iterations: int) -> Entrant:
        limit = {SOLVERS[self.solver].iteration_limit: iterations}
        return self._replace(options=limit | self.options)


def entrant(text: str) -> Entrant:
    solver, _, settings = text.partition(":")
    if solver not in SOLVERS:
        raise argparse.ArgumentTypeError(f"{solver!r} is not one of {', '.join(SOLVERS)}")
    options = dict(map(name_and_value, filter(None, settings.split(","))))
    if SOLVERS[solver].package == "filterqn":
        try:
            check_options(options)
        except FilterQNError as error:
            raise argparse.ArgumentTypeError(str(error)) from error
    return Entrant(text, solver, options)


def add_solvers(parser: argparse.ArgumentParser, default: Sequence[str]) -> None:
    parser.add_argument(
        "--solvers",
        type=entrant,
        nargs="+",
        default=[entrant(text) for text in default],
        metavar="NAME[:OPTION=VALUE,...]",
        help=f"the options are each solver's own (default: {' '.join(default)})",
    )


def installed(entrants: Sequence[Entrant]) -> list[Entrant]:
    """Those that can run here, each once. Says which cannot."""
    present = {}
    for who in entrants:
        if (solver := SOLVERS[who.solver]).version:
            present[who.label] = who
        else:
            missing = f"{solver.package} (the 'bench' extra) is not installed"
            print(f"Skipping {who.label}: {missing}.", file=sys.stderr)
    if not present:
        raise InputError("none of these solvers is installed")
    return list(present.values())


def contest(who: Entrant, model: Model) -> Run:
    """One run, counted, timed and judged."""
    _warm_up(who.solver)
    model = with_hessian(model) if SOLVERS[who.solver].exact else model
    solver = partial(SOLVERS[who.solver].run, **who.options)
    return measure(solver, with_pattern(model), lambda got: judge(model, got.x, got.multipliers))


@cache
def _warm_up(solver: str) -> None:
    """Keep a solver's imports and first-call costs out of its time."""
    model = replace(Model.of(load("HS12")), hessian=lambda x, weight, multipliers: np.eye(2))
    SOLVERS[solver].run(with_hessian(with_pattern(model)))


def versions(solvers: Sequence[str]) -> str:
    packages = [SOLVERS[name].package for name in solvers]
    packages += ["numpy", "scipy", "qpsolvers", "daqp", "piqp"]
    named = [f"{name} {importlib.metadata.version(name)}" for name in dict.fromkeys(packages)]
    machine = f"{platform.system()} {platform.machine()}"
    return f"{', '.join(named)}; Python {platform.python_version()} on {machine}."
