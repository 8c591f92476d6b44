"""`filterqn solve`."""

from __future__ import annotations

import argparse
import time
from typing import TextIO

import filterqn
from filterqn.cli import report
from filterqn.cli.arguments import ExitCode, add_options, add_problem, chosen_options, load_problem
from filterqn.driver import solve_without_verdict


def configure(parser: argparse.ArgumentParser) -> None:
    add_problem(parser)
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")
    parser.add_argument("--plot", metavar="FILE", help="draw the run into a .png, .svg or .pdf")
    parser.add_argument(
        "-q",
        "--quiet",
        action="store_false",
        dest="disp",
        default=argparse.SUPPRESS,
        help="leave out the iteration table, as --no-disp does",
    )
    add_options(parser)


def run(arguments: argparse.Namespace, out: TextIO) -> ExitCode:
    options = {"disp": not arguments.json, **chosen_options(arguments)}
    if arguments.plot is not None:
        from filterqn.reporting.plots import check_destination

        check_destination(arguments.plot)
    problem, name = load_problem(arguments)

    started = time.perf_counter()
    result = solve_without_verdict(problem, catch_interrupt=True, **options)
    elapsed = time.perf_counter() - started

    try:
        if arguments.json:
            print(report.as_json(problem, name, report.result_record(problem, result)), file=out)
        else:
            gap = "\n" if options["disp"] else ""
            print(gap + report.summary(problem, name, result, elapsed), file=out)
    finally:  # A failure to write either one does not lose the other.
        if arguments.plot is not None:
            filterqn.plot(result, arguments.plot, title=name)
    return ExitCode.SUCCESS if result.success else ExitCode.UNSOLVED
