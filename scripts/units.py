"""Solve the small bundled problems in random units, from perturbed starts, beside SLSQP.

The objective, each constraint and each variable get a factor of their own, uniform in its
logarithm. Every answer is judged in the original units. A draw depends only on the seed and the
problem's name, so a failure can be looked at alone:

    python scripts/units.py HS71 --seeds 2 --solvers filterqn --derivatives exact --disp
"""

from __future__ import annotations

import argparse
import itertools
import zlib
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from harness.command import new_parser, run_script
from harness.judge import judge
from harness.markdown import Row, table
from harness.model import Model, nearby
from harness.runs import Run, as_run, mean_ratio, measure
from harness.solvers import SOLVERS
from scipy import sparse

from filterqn import load
from filterqn.arrays import Array, Matrix
from filterqn.cli.arguments import add_batch, add_options, chosen_options
from filterqn.cli.collection import collect
from filterqn.cli.isolation import run_isolated

MOST_VARIABLES = 50  # of a bundled problem that is taken by default; SLSQP is dense
FAULTS = (
    *("problem", "seed", "derivatives", "units", "filterqn's fault", "f", "violation", "residual"),
    *("gradients", "values", "status"),
)
TOTALS = ("solver", "derivatives", "units", "solved", "share", "false claims", "values / original")


class Task(NamedTuple):
    solver: str
    derivatives: str
    units: str  # "random", or "original" to show what the random ones cost
    label: str
    source: str
    seed: int


@dataclass(frozen=True)
class Units:
    """The solver sees `objective * f`, `rows * c` and `variables * x`."""

    objective: float
    rows: Array
    variables: Array

    def apply(self, model: Model) -> Model:
        def jacobian(y: Array) -> Matrix:
            matrix = model.jacobian(y / self.variables)
            scaled = matrix * self.rows[:, None] * (1 / self.variables)
            return sparse.csr_array(scaled) if sparse.issparse(scaled) else scaled

        return Model(
            f=lambda y: self.objective * model.f(y / self.variables),
            gradient=lambda y: self.objective * model.gradient(y / self.variables) / self.variables,
            c=lambda y: self.rows * model.c(y / self.variables),
            jacobian=jacobian,
            x0=self.variables * model.x0,
            lb=self.variables * model.lb,
            ub=self.variables * model.ub,
            cl=self.rows * model.cl,
            cu=self.rows * model.cu,
            linear=model.linear,
        )


def draw(model: Model, task: Task, arguments: argparse.Namespace) -> tuple[Model, Units]:
    """The model from a perturbed start at which it is defined, and units for it."""
    rng = np.random.default_rng([task.seed, zlib.crc32(task.label.encode())])
    weight = float(task.units == "random")

    def factors(powers: tuple[float, float], count: int) -> Array:
        return 10.0 ** (weight * rng.uniform(*powers, count))

    units = Units(
        objective=factors(arguments.objective, 1).item(),
        rows=factors(arguments.rows, model.m),
        variables=factors(arguments.variables, model.n),
    )
    for halvings in range(20):
        start = nearby(model, arguments.spread / 2**halvings, rng)
        with np.errstate(all="ignore"):
            if np.isfinite([model.f(start), *model.c(start)]).all():
                return replace(model, x0=start), units
    return model, units


def attempt(task: Task, arguments: argparse.Namespace) -> Run:
    model, units = draw(Model.of(load(task.source)), task, arguments)
    options = chosen_options(arguments) if task.solver == "filterqn" else {}
    if options.get("disp"):
        print(f"\n{task.label}, seed {task.seed}, {task.derivatives}, {task.units} units")
        with np.printoptions(precision=2):
            print(units, f"start, in the original units: {model.x0}", sep="\n")
    solver = partial(SOLVERS[task.solver].run, differences=task.derivatives != "exact", **options)
    return measure(solver, units.apply(model), lambda got: judge(model, got.x / units.variables))


def faults(runs: dict[Task, Run]) -> list[Row]:
    """A row for each of filterqn's runs that failed, or that the judge sees differently."""
    rows: list[Row] = []
    for task, run in runs.items():
        if task.solver == "filterqn" and run.fault:
            case, verdict = (task.label, task.seed, task.derivatives, task.units), run.verdict
            quality = f"{verdict.f:.8g}", f"{verdict.violation:.1e}", f"{verdict.residual:.1e}"
            rows.append((*case, run.fault, *quality, run.gradients, run.values, run.status))
    return rows


def totals(runs: dict[Task, Run]) -> list[Row]:
    groups: dict[tuple[str, ...], list[Run]] = {}
    for task, run in runs.items():
        groups.setdefault((task.solver, task.derivatives, task.units), []).append(run)
    rows: list[Row] = []
    for (solver, derivatives, units), group in groups.items():
        solved, false = sum(run.solved for run in group), sum(run.false_claim for run in group)
        original = groups.get((solver, derivatives, "original"))
        cost = mean_ratio(group, original, "values") if original else "-"
        share = f"{solved} of {len(group)}", f"{solved / len(group):.1%}"
        rows.append((solver, derivatives, units, *share, false, cost))
    return rows


def parse_arguments(parser: argparse.ArgumentParser) -> argparse.Namespace:
    add_batch(parser, time_limit=60)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0], help="a draw for each")
    for flag, choices in (
        ("--solvers", ["filterqn", "slsqp"]),
        ("--derivatives", ["exact", "differences"]),
        ("--units", ["random", "original"]),
    ):
        parser.add_argument(flag, nargs="+", choices=choices, default=choices)
    for name, powers in (("objective", (-8, 10)), ("rows", (-8, 10)), ("variables", (-4, 4))):
        parser.add_argument(
            f"--{name}",
            type=float,
            nargs=2,
            default=powers,
            metavar=("LOW", "HIGH"),
            help="the factors' range, as powers of ten (default: %(default)s)",
        )
    parser.add_argument(
        "--spread", type=float, default=0.1, help="the start's relative perturbation (default: 0.1)"
    )
    add_options(parser, without=("journal", "workers"))
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments(new_parser(__doc__))
    in_view = chosen_options(arguments).get("disp")
    problems = collect(arguments.problems)
    sizes = {label: load(source).n for label, source in problems.items()}  # Refuses a bad file.
    if not arguments.problems:
        problems = {label: problems[label] for label, n in sizes.items() if n <= MOST_VARIABLES}
    kinds = itertools.product(arguments.solvers, arguments.derivatives, arguments.units)
    tasks = [
        Task(solver, derivatives, units, label, source, seed)
        for solver, derivatives, units in kinds
        for label, source in problems.items()
        for seed in arguments.seeds
    ]
    work = partial(attempt, arguments=arguments)
    if in_view:  # In this process, where the table and any traceback can be seen.
        runs = [work(task) for task in tasks]
    else:
        runs = list(map(as_run, run_isolated(work, tasks, arguments.jobs, arguments.time_limit)))
    by_task = dict(zip(tasks, runs, strict=True))
    if failed := faults(by_task):
        print(table(FAULTS, failed, "<><<<>>>>><"), end="\n\n")
    print(table(TOTALS, totals(by_task), "<<<>>>>"))


if __name__ == "__main__":
    run_script(main)
