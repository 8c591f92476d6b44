"""Solve the Hock-Schittkowski problems by differences, with values of less than full precision.

Beside SLSQP. An answer counts as near if its true objective and violation are within `--near`,
relatively, of those of a solve with exact derivatives, or if it is a KKT point to that accuracy.
"""

from __future__ import annotations

import argparse
import warnings
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from harness.flaws import FLAWS, with_flaw
from harness.judge import judge
from harness.model import Model
from harness.solvers import SOLVERS

from filterqn import load
from filterqn.arrays import Array
from filterqn.cli.arguments import add_batch
from filterqn.cli.collection import collect
from filterqn.cli.isolation import run_isolated
from filterqn.cli.tables import table


class Task(NamedTuple):
    solver: str
    flaw: str
    label: str
    source: str


class Outcome(NamedTuple):
    near: bool = False
    claimed: bool = False
    values: int = 0
    note: str = ""


def attempt(task: Task, near: float) -> Outcome:
    model = Model.of(load(task.source))
    flawed, points = with_flaw(model, task.flaw), set()

    def objective(x: Array) -> Any:
        points.add(x.tobytes())
        return flawed.f(x)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        best = model.f(SOLVERS["filterqn"].run(model).x)
        answer = SOLVERS[task.solver].run(replace(flawed, f=objective), differences=True)
        verdict = judge(model, answer.x)
    gap = (verdict.f - best) / max(1.0, abs(best))
    size = np.abs(model.c(answer.x)).max(initial=1.0)
    is_near = verdict.violation <= near * size and min(gap, verdict.residual) <= near
    note = f"{answer.status}; gap {gap:.1e}, violation {verdict.violation:.1e}"
    return Outcome(is_near, answer.claimed, len(points), note)


def report(outcomes: dict[Task, Outcome], every: bool) -> None:
    groups: dict[tuple[str, str], list[Outcome]] = {}
    for task, outcome in outcomes.items():
        groups.setdefault((task.flaw, task.solver), []).append(outcome)
        if task.solver == "filterqn" and (every or not outcome.near):
            print(f"{task.label}, {task.flaw}: {outcome.values} values; {outcome.note}")
    rows = [
        (
            *key,
            f"{sum(each.near for each in group)} of {len(group)}",
            sum(each.near and each.claimed for each in group),
            sum(each.claimed and not each.near for each in group),
            int(np.median([each.values for each in group])),
        )
        for key, group in groups.items()
    ]
    header = ("values", "solver", "near", "and claimed", "claimed, not near", "median points")
    print(table(header, rows, "<<>>>>"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_batch(parser, time_limit=30)
    solvers = ["filterqn", "slsqp"]
    parser.add_argument("--solvers", nargs="+", choices=solvers, default=solvers)
    parser.add_argument("--flaws", nargs="+", choices=list(FLAWS), default=list(FLAWS))
    parser.add_argument("--near", type=float, default=1e-4, help="(default: %(default)s)")
    parser.add_argument("--every", action="store_true", help="list the answers that are near too")
    arguments = parser.parse_args()
    problems = collect(arguments.problems)
    if not arguments.problems:
        problems = {name: path for name, path in problems.items() if name.startswith("HS")}
    tasks = [
        Task(solver, flaw, label, source)
        for flaw in arguments.flaws
        for solver in arguments.solvers
        for label, source in problems.items()
    ]
    work = partial(attempt, near=arguments.near)
    results = run_isolated(work, tasks, arguments.jobs, arguments.time_limit)
    outcomes = [each if isinstance(each, Outcome) else Outcome(note=str(each)) for each in results]
    report(dict(zip(tasks, outcomes, strict=True)), arguments.every)


if __name__ == "__main__":
    main()
