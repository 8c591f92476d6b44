"""How gradients, time and memory grow with a problem's size and with `rmax`.

Each run has a process of its own, and times are its CPU's. "Added" memory is its peak above what
Python and the imports had taken, so it counts the problem's own data. The growth columns divide the
time per iteration and the added memory by those of the size before. Needs Linux or macOS.
"""

from __future__ import annotations

import argparse
import itertools
import math
import resource
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from harness.command import new_parser, run_script
from harness.judge import judge
from harness.markdown import Row, print_table
from harness.model import Model

from filterqn import InputError, load, solve
from filterqn.cli.arguments import add_options, chosen_options, whole_number
from filterqn.cli.isolation import Failure, run_isolated

PROBLEMS = ("DTOC5", "ORTHREGD", "SVANBERG")
ON_REQUEST = ("TORSION1",)  # hundreds of iterations, which is where `rmax` tells
HEADER = (
    *("problem", "rmax", "n", "iterations", "gradients", "seconds", "ms/iteration", "time growth"),
    *("peak MiB", "added MiB", "memory growth", "status"),
)


class Task(NamedTuple):
    name: str
    parameters: dict[str, int]
    options: dict[str, Any]


@dataclass(frozen=True)
class Measurement:
    n: int
    status: str
    iterations: int
    gradients: int
    seconds: float
    peak: float
    added: float

    @property
    def pace(self) -> float:
        return self.seconds / max(self.iterations, 1)


def size_parameter(name: str, variables: int) -> dict[str, int]:
    """The N, a multiple of ten, at which the problem has about this many variables."""
    small, large = load(name, N=100).n, load(name, N=200).n
    dimensions = round(math.log2(large / small))
    per_unit = (large - small) / (200**dimensions - 100**dimensions)
    return {"N": max(10, 10 * round((variables / per_unit) ** (1 / dimensions) / 10))}


def peak_mebibytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def attempt(task: Task) -> Measurement:
    # Imports that wait for first use belong in neither time nor memory.
    solve(load("HS71"), qp_solver="piqp")
    before = peak_mebibytes()
    problem = load(task.name, **task.parameters)
    started = time.process_time()
    result = solve(problem, **task.options)
    seconds, peak = time.process_time() - started, peak_mebibytes()

    status = result.status.name.lower()
    if result.success:
        sign = -1.0 if problem.maximize else 1.0
        multipliers = sign * np.append(result.multipliers, result.bound_multipliers)
        if not judge(Model.of(problem), result.x, multipliers).solved:
            status += ", but not by the judge's test"
    return Measurement(problem.n, status, result.nit, result.njev, seconds, peak, peak - before)


def figures(run: Measurement, smaller: Measurement | None) -> list[object]:
    return [
        *(run.n, run.iterations, run.gradients, f"{run.seconds:.2f}", f"{1e3 * run.pace:.1f}"),
        f"{run.pace / smaller.pace:.1f}" if smaller else "",
        *(f"{run.peak:.0f}", f"{run.added:.1f}"),
        f"{run.added / smaller.added:.1f}" if smaller and smaller.added else "",
        run.status,
    ]


def measurements(arguments: argparse.Namespace, options: dict[str, Any]) -> Iterator[Row]:
    for name, rmax in itertools.product(arguments.problems, arguments.ranks):
        smaller = None
        for size in sorted(arguments.sizes):
            task = Task(name, size_parameter(name, size), options | {"rmax": rmax})
            (run,) = run_isolated(attempt, [task], time_limit=arguments.time_limit)
            if isinstance(run, Failure):
                yield name, rmax, size, *[""] * 8, f"{run.kind.lower()}: {run.cause}"
                smaller = None
            else:
                yield name, rmax, *figures(run, smaller)
                smaller = run


def parse_arguments() -> argparse.Namespace:
    parser = new_parser(__doc__)
    parser.add_argument(
        "problems",
        nargs="*",
        type=str.upper,
        default=PROBLEMS,
        help="default: %(default)s; also TORSION1",
    )
    parser.add_argument(
        "--sizes",
        type=whole_number,
        nargs="+",
        default=[1_000, 10_000, 100_000],
        help="numbers of variables (default: %(default)s)",
    )
    parser.add_argument(
        "--rmax", dest="ranks", type=int, nargs="+", default=[5, 20, 100], help="default: 5 20 100"
    )
    parser.add_argument("--time-limit", type=float, default=600, help="seconds for each run")
    add_options(parser, without=("rmax", "disp", "journal", "workers"))
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments()
    if unknown := set(arguments.problems) - set(known := PROBLEMS + ON_REQUEST):
        raise InputError(f"{min(unknown)} is not one of {', '.join(known)}")
    print_table(HEADER, measurements(arguments, chosen_options(arguments)), "<>>>>>>>>>><")


if __name__ == "__main__":
    run_script(main)
