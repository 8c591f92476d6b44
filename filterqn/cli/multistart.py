"""`filterqn multistart`."""

from __future__ import annotations

import argparse
from collections import Counter
from typing import Any, TextIO

from filterqn import Problem, Result, Status, multistart
from filterqn.cli import report
from filterqn.cli.arguments import (
    ExitCode,
    add_options,
    add_problem,
    chosen_options,
    load_problem,
    whole_number,
)
from filterqn.cli.failures import describe_error
from filterqn.cli.streams import progress_bar
from filterqn.cli.tables import table
from filterqn.reporting.tables import EXCERPT, LONGEST_TABLE, variable_table
from filterqn.reporting.text import counted, printable
from filterqn.starts import SEPARATION, STARTS, Solutions

COORDINATES_SHOWN = 4


def configure(parser: argparse.ArgumentParser) -> None:
    add_problem(parser)
    for flag, kind, default, meaning in (
        ("--starts", whole_number, STARTS, "how many starts"),
        ("--seed", whole_number, 0, "another one gives other starts"),
        ("--separation", float, SEPARATION, "the relative distance that tells solutions apart"),
        ("--workers", whole_number, 1, "processes that share the starts; -1 for all cores"),
    ):
        parser.add_argument(
            flag,
            type=kind,
            default=default,
            metavar="X" if kind is float else "N",
            help=f"{meaning} (default: {default})",
        )
    parser.add_argument("--json", action="store_true", help="print the results as one JSON object")
    add_options(parser, without=("workers", "disp"))


def run(arguments: argparse.Namespace, out: TextIO) -> ExitCode:
    options = chosen_options(arguments)
    problem, name = load_problem(arguments)
    with progress_bar(arguments.starts, "start") as bar:
        solutions = multistart(
            problem,
            arguments.starts,
            arguments.seed,
            separation=arguments.separation,
            progress=bar.update,
            catch_interrupt=True,
            **options,
        )
    finished = sum(result.count for result in solutions) + len(solutions.failures)
    if arguments.json:
        content = {"starts": arguments.starts, "finished": finished, **_record(problem, solutions)}
        print(report.as_json(problem, name, content), file=out)
    else:
        parts = _solution_tables(problem, name, solutions)
        print(*parts, _tally(solutions, finished, arguments.starts), sep="\n\n", file=out)
    return ExitCode.SUCCESS if solutions and finished == arguments.starts else ExitCode.UNSOLVED


def _record(problem: Problem, solutions: Solutions) -> dict[str, Any]:
    return {
        "solutions": [report.result_record(problem, result) for result in solutions],
        "failures": [
            {"start": start, "cause": _cause(outcome)} for start, outcome in solutions.failures
        ],
    }


def _solution_tables(problem: Problem, name: str, solutions: Solutions) -> list[str]:
    if not solutions:
        return []
    more = " ..." if problem.n > COORDINATES_SHOWN else ""
    rows = [
        (
            *(rank, f"{result.fun:.10g}", result.count),
            " ".join(f"{value:10.4g}" for value in result.x[:COORDINATES_SHOWN]) + more,
        )
        for rank, result in enumerate(solutions[:LONGEST_TABLE], start=1)
    ]
    ranking = table(("rank", "objective", "found", f"{'x':>10}"), rows, ">>><")
    if hidden := len(solutions) - len(rows):
        ranking += f"\n({hidden} more; --json gives them all)"
    best = solutions[0]
    heading = report.heading(problem, name, best)
    return [heading, ranking, f"The best:\n{report.as_text(variable_table(best))}"]


def _tally(solutions: Solutions, finished: int, asked: int) -> str:
    lines = [f"{counted(len(solutions), 'distinct solution')} from {counted(finished, 'start')}."]
    causes = Counter(_cause(outcome) for _, outcome in solutions.failures)
    for cause, count in causes.most_common(EXCERPT):
        lines.append(f"{counted(count, 'start')} failed: {printable(cause)}")
    if finished < asked:
        lines.append(f"Interrupted, with {counted(asked - finished, 'start')} to go.")
    return "\n".join(lines)


def _cause(outcome: Result | Exception) -> str:
    if isinstance(outcome, Exception):
        return describe_error(outcome, advise=False)
    return report.status_words(Status(outcome.status).name)
