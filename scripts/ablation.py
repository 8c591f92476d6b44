"""Switch off each rule in turn, and print what that costs on the Hock-Schittkowski problems.

Each problem is solved from a perturbed start, in the sound cases of `harness/cases.py` and in one
of the faulty ones, which take turns. Costs are relative to the solver with every rule, over the
runs in which both end rightly.
"""

from __future__ import annotations

import argparse
import statistics
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import units
from harness.cases import CASES
from harness.command import new_parser, run_script
from harness.judge import judge
from harness.markdown import print_table
from harness.model import Model
from harness.runs import measure
from harness.solvers import run_filterqn
from harness.switches import SWITCHES

from filterqn import load
from filterqn.cli.arguments import chosen_options
from filterqn.cli.collection import collect
from filterqn.cli.isolation import run_isolated

SOUND = [name for name, case in CASES.items() if case.verdict is None]
FAULTY = [name for name in CASES if name not in SOUND]
HEADER = ("Switched off", "Right", "False verdicts", "Gradients", "Values")


class Task(NamedTuple):
    case: str
    label: str
    source: str
    seed: int


class Outcome(NamedTuple):
    is_right: bool = False
    is_false: bool = False
    gradients: int = 0
    values: int = 0


def attempt(task: Task, rule: str | None, arguments: argparse.Namespace) -> Outcome:
    case = CASES[task.case]
    true, seen = case.change(Model.of(load(task.source)))
    kind = "random" if case.random_units else "original"
    seen, drawn = units.draw(seen, units.Task("filterqn", "", kind, *task[1:]), arguments)
    solver = partial(run_filterqn, differences=case.differences, **chosen_options(arguments))
    with SWITCHES[rule]() if rule else nullcontext():
        run = measure(solver, drawn.apply(seen), lambda got: judge(true, got.x / drawn.variables))
    return Outcome(case.is_right(run), case.is_false(run), run.gradients, run.values)


def row(name: str, outcomes: list[Outcome], whole: list[Outcome]) -> tuple[object, ...]:
    pairs = [(a, b) for a, b in zip(outcomes, whole, strict=True) if a.is_right and b.is_right]
    gradients = [a.gradients / b.gradients for a, b in pairs if b.gradients]
    values = [a.values / b.values for a, b in pairs]
    costs = (
        f"{statistics.geometric_mean(each):.2f}" if each else "-" for each in (gradients, values)
    )
    right, false = sum(a.is_right for a in outcomes), sum(a.is_false for a in outcomes)
    return name, right, false, *costs


def main() -> None:
    parser = new_parser(__doc__)
    parser.add_argument(
        "--rules", nargs="+", choices=SWITCHES, default=list(SWITCHES), metavar="RULE"
    )
    parser.add_argument("--cases", nargs="+", choices=CASES, help="these, for every problem")
    arguments = units.parse_arguments(parser)
    problems = collect(arguments.problems)
    if not arguments.problems:
        problems = {label: source for label, source in problems.items() if label.startswith("HS")}
    tasks = [
        Task(case, label, source, seed)
        for k, (label, source) in enumerate(problems.items())
        for seed in arguments.seeds
        for case in arguments.cases or (*SOUND, FAULTY[(k + seed) % len(FAULTY)])
    ]

    def outcomes_without(rule: str | None) -> list[Outcome]:
        work = partial(attempt, rule=rule, arguments=arguments)
        found = run_isolated(work, tasks, arguments.jobs, arguments.time_limit)
        return [each if isinstance(each, Outcome) else Outcome() for each in found]

    whole = outcomes_without(None)
    rows = [row(f"(nothing, of {len(tasks)} runs)", whole, whole)]
    rows += [row(rule, outcomes_without(rule), whole) for rule in arguments.rules]
    print_table(HEADER, rows, "<>>>>")


if __name__ == "__main__":
    run_script(main)
