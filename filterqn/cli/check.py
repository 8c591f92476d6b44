"""`filterqn check`."""

from __future__ import annotations

import argparse
from typing import TextIO

from filterqn import check_derivatives
from filterqn.cli.arguments import ExitCode, add_problem, load_problem
from filterqn.reporting.tables import LONGEST_TABLE
from filterqn.reporting.text import counted, printable


def configure(parser: argparse.ArgumentParser) -> None:
    add_problem(parser)
    parser.add_argument("--all", action="store_true", help="list every wrong entry, however many")


def run(arguments: argparse.Namespace, out: TextIO) -> ExitCode:
    problem, name = load_problem(arguments)
    wrong = check_derivatives(problem, limit=None if arguments.all else LONGEST_TABLE + 1)
    shown = wrong if arguments.all else wrong[:LONGEST_TABLE]
    for entry in shown:
        print(printable(entry), file=out)
    if not wrong:
        verdict = "no wrong value in the derivatives that it states"
    elif len(shown) < len(wrong):
        verdict = f"more than {len(shown)} wrong values; --all lists them all"
    else:
        verdict = counted(len(wrong), "wrong value")
    print(f"{printable(name)}: {verdict}.", file=out)
    return ExitCode.UNSOLVED if wrong else ExitCode.SUCCESS
