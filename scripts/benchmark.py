"""filterqn beside SLSQP, trust-constr, Ipopt (L-BFGS) and Uno (filter SQP, L-BFGS).

Every solver gets the same functions with their first derivatives, and harness/judge.py decides
what is solved. The peers come with the `bench` extra. The first solver is compared with the rest,
and each can be given options:

    python scripts/benchmark.py --solvers filterqn filterqn:hessian=bfgs filterqn:rmax=5,tol=1e-8

`filterqn-exact` and `ipopt-exact` also get the Lagrangian's Hessian, so they need problems that
have one, as .nl and SIF files do:

    python scripts/benchmark.py model.nl --solvers filterqn-exact ipopt-exact filterqn ipopt
"""

from __future__ import annotations

import argparse
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from harness.command import new_parser, run_script
from harness.entrants import Entrant, add_solvers, contest, installed, versions
from harness.markdown import table
from harness.model import Model
from harness.profiles import draw_profiles
from harness.runs import Run, as_run, mean_ratio
from harness.solvers import SOLVERS

from filterqn import InputError, load
from filterqn.cli.arguments import add_batch, add_parameters
from filterqn.cli.collection import collect
from filterqn.cli.isolation import run_isolated
from filterqn.reporting.plots import check_destination

MEASURES = ("gradients", "values", "seconds")
SAME_OBJECTIVE = 1e-4  # relative to max(1, |f|)
CLEAR_LOSS = 2  # times a peer's gradients

Runs = Mapping[str, Sequence[Run]]  # by entrant, in the order of the problems


def attempt(task: tuple[Entrant, str], parameters: dict[str, Any]) -> Run:
    who, source = task
    return contest(who, Model.of(load(source, **parameters)))


def is_lower(run: Run, other: Run) -> bool:
    """Whether `run` found a clearly better solution than `other` did."""
    margin = SAME_OBJECTIVE * max(1.0, abs(run.verdict.f))
    return run.solved and run.verdict.f + margin < other.verdict.f


def totals(runs: Runs) -> str:
    first, ours = next(iter(runs.items()))
    by_problem = list(zip(*runs.values(), strict=True))
    rows = []
    for label, row in runs.items():
        at_best = sum(
            run.solved and not any(is_lower(rival, run) for rival in rivals)
            for run, rivals in zip(row, by_problem, strict=True)
        )
        solved, false = sum(run.solved for run in row), sum(run.false_claim for run in row)
        rows.append((label, solved, at_best, false, *(mean_ratio(row, ours, m) for m in MEASURES)))
    header = ("solver", f"solved of {len(ours)}", "at best f", "false claims", *MEASURES)
    note = f"Costs are multiples of {first}'s: geometric means over the problems that both solved."
    return f"{table(header, rows, '<>>>>>>')}\n\n{note}"


def losses(problems: Sequence[str], runs: Runs) -> str:
    """Where the first entrant fails, or another does clearly better."""
    rows = []
    for i, problem in enumerate(problems):
        (_, ours), *rest = [(label, row[i]) for label, row in runs.items()]
        rivals = {label: run for label, run in rest if run.solved}
        if not ours.solved:
            loss, better = f"{ours.fault} ({ours.status})", list(rivals)
        else:
            loss = f"f = {ours.verdict.f:.6g}"
            better = [
                f"{k} {run.verdict.f:.6g}" for k, run in rivals.items() if is_lower(run, ours)
            ]
        if ours.solved and not better:
            loss = f"{ours.gradients} gradients"
            better = [
                f"{label} {run.gradients}"
                for label, run in rivals.items()
                if CLEAR_LOSS * run.gradients < ours.gradients and not is_lower(ours, run)
            ]
        if better or not ours.solved:
            rows.append((problem, loss, ", ".join(better) or "none"))
    first = next(iter(runs))
    if not rows:
        return f"{first} loses no case."
    return table(("lost case", first, "who does better"), rows, "<<<")


def every_run(problems: Sequence[str], runs: Runs) -> str:
    rows = [
        (
            *(problem, label, f"{row[i].verdict.f:.8g}", row[i].gradients, row[i].values),
            f"{row[i].seconds:.3f}",
            row[i].fault and f"{row[i].fault} ({row[i].status})",
        )
        for i, problem in enumerate(problems)
        for label, row in runs.items()
    ]
    return table(("problem", "solver", "f", *MEASURES, ""), rows, "<<>>>><")


def cut_short(problems: Sequence[str], runs: Runs) -> list[str]:
    """A line for each entrant that crashed, raised or ran out of time somewhere."""
    lines = []
    for label, row in runs.items():
        cases = [
            f"{problem} ({run.status.partition(':')[0].lower()})"
            for problem, run in zip(problems, row, strict=True)
            if not run.finished
        ]
        if cases:
            lines.append(f"{label} gave no answer on {', '.join(cases)}.")
    return lines


def parse_arguments() -> argparse.Namespace:
    parser = new_parser(__doc__)
    add_batch(parser, time_limit=60)
    add_parameters(parser)
    add_solvers(parser, [name for name, solver in SOLVERS.items() if not solver.exact])
    parser.add_argument("--details", action="store_true", help="print a row for every run")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw performance profiles")
    parser.add_argument(
        "--measures", nargs="+", choices=MEASURES, default=MEASURES, help="the profiles to draw"
    )
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments()
    if arguments.plot:
        check_destination(arguments.plot)
    entrants, problems = installed(arguments.solvers), collect(arguments.problems)
    # Problem by problem, so that a change in the machine's load falls on all solvers alike.
    tasks = [(who, source) for source in problems.values() for who in entrants]
    work = partial(attempt, parameters=dict(arguments.param))
    done = list(map(as_run, run_isolated(work, tasks, arguments.jobs, arguments.time_limit)))
    runs = {who.label: done[i :: len(entrants)] for i, who in enumerate(entrants)}

    labels = list(problems)
    if not any(run.finished for run in done):
        raise InputError(f"no run gave an answer; the first ended with {done[0].status}")
    if arguments.details:
        print(every_run(labels, runs), end="\n\n")
    print(totals(runs), losses(labels, runs), sep="\n\n", end="\n\n")
    print(*cut_short(labels, runs), versions([who.solver for who in entrants]), sep="\n\n")
    if arguments.plot:
        draw_profiles(runs, arguments.measures, arguments.plot)


if __name__ == "__main__":
    run_script(main)
