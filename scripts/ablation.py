"""Switch off each rule in turn, and print what that costs on the small bundled problems.

Each problem is solved from a perturbed start: with exact derivatives in its own units, and with
exact and differenced ones in random units. Costs are relative to the solver with every rule.
"""

from __future__ import annotations

import argparse
from contextlib import nullcontext
from functools import partial

import units
from harness.command import new_parser, run_script
from harness.markdown import print_table
from harness.runs import Run, as_run, mean_ratio
from harness.switches import SWITCHES

from filterqn import load
from filterqn.cli.collection import collect
from filterqn.cli.isolation import run_isolated

KINDS = (("exact", "original"), ("exact", "random"), ("differences", "random"))
HEADER = ("Without", "Solved", "False claims", "Gradients", "Values")


def attempt(task: units.Task, name: str | None, arguments: argparse.Namespace) -> Run:
    with SWITCHES[name]() if name else nullcontext():
        return units.attempt(task, arguments)


def main() -> None:
    parser = new_parser(__doc__)
    parser.add_argument(
        "--rules", nargs="+", choices=SWITCHES, default=list(SWITCHES), metavar="RULE"
    )
    arguments = units.parse_arguments(parser)
    tasks = [
        units.Task("filterqn", derivatives, kind, label, source, seed)
        for label, source in collect(arguments.problems).items()
        if arguments.problems or load(source).n <= units.MOST_VARIABLES
        for derivatives, kind in KINDS
        for seed in arguments.seeds
    ]

    def runs_without(name: str | None) -> list[Run]:
        work = partial(attempt, name=name, arguments=arguments)
        return list(map(as_run, run_isolated(work, tasks, arguments.jobs, arguments.time_limit)))

    def row(name: str, runs: list[Run]) -> tuple[object, ...]:
        costs = (mean_ratio(runs, whole, measure) for measure in ("gradients", "values"))
        solved = sum(run.solved and run.claimed for run in runs)
        return name, solved, sum(run.false_claim for run in runs), *costs

    whole = runs_without(None)
    rows = [row(f"(nothing, of {len(tasks)} runs)", whole)]
    print_table(HEADER, rows + [row(name, runs_without(name)) for name in arguments.rules], "<>>>>")


if __name__ == "__main__":
    run_script(main)
