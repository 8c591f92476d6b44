"""`filterqn regress`."""

from __future__ import annotations

import argparse
import math
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TextIO

from filterqn import InputError, Status, load, solve
from filterqn.cli import baseline
from filterqn.cli.arguments import (
    ExitCode,
    add_batch,
    add_options,
    add_parameters,
    chosen_options,
)
from filterqn.cli.baseline import Record
from filterqn.cli.collection import collect
from filterqn.cli.isolation import Failure, Interrupted, run_isolated
from filterqn.cli.report import status_words
from filterqn.cli.tables import table
from filterqn.formats import bundled_folder, bundled_names
from filterqn.reporting.text import counted, printable


@dataclass(frozen=True)
class Outcome:
    record: Record
    maximize: bool = False
    optimum: float | None = None
    elapsed: float = math.nan
    cause: str | None = None  # why there is no result at all

    @property
    def error(self) -> float:
        """The relative distance from the best known f, or NaN if none is known."""
        best = math.nan if self.optimum is None else self.optimum
        return abs(self.record.fun - best) / max(1.0, abs(best))


def configure(parser: argparse.ArgumentParser) -> None:
    add_batch(parser)
    add_parameters(parser)
    parser.add_argument(
        "--baseline", type=Path, metavar="FILE", help="a baseline of your own, not the bundled one"
    )
    parser.add_argument("--update", action="store_true", help="write the results to the baseline")
    add_options(parser, without=("disp", "journal", "workers"))


def run(arguments: argparse.Namespace, out: TextIO) -> ExitCode:
    options, parameters = chosen_options(arguments), dict(arguments.param)
    problems = collect(arguments.problems)
    path = arguments.baseline or bundled_folder() / "baseline.json"
    if arguments.update:
        _check_update(path, arguments, set(problems), is_default_run=not (options or parameters))
    is_new = arguments.update and not path.exists()
    is_for_other_sizes = parameters and not arguments.baseline
    stored = {} if is_new or is_for_other_sizes else baseline.read(path)

    outcomes = _solve_all(problems, partial(_solve_one, parameters, options), arguments)
    if unfinished := len(problems) - len(outcomes):
        _report(outcomes, stored, out)
        print(f"Interrupted, with {counted(unfinished, 'problem')} to go.", file=out)
        return ExitCode.UNSOLVED
    if all(outcome.record.status == "ERROR" for outcome in outcomes.values()):
        raise InputError("\n".join(_causes(outcomes)))

    if arguments.update:  # Before the report, whose reader may leave.
        records = {label: outcome.record for label, outcome in outcomes.items()}
        baseline.write(path, stored | records if arguments.problems else records)
    faults = _report(outcomes, stored, out)
    if arguments.update:
        print(f"Wrote {counted(len(outcomes), 'result')} to {printable(path)}.", file=out)
        return ExitCode.SUCCESS
    print(printable(f"Failed: {', '.join(faults)}.") if faults else "No regression.", file=out)
    return ExitCode.UNSOLVED if faults else ExitCode.SUCCESS


def _check_update(
    path: Path, arguments: argparse.Namespace, labels: set[str], is_default_run: bool
) -> None:
    if not arguments.baseline and not (is_default_run and labels <= set(bundled_names())):
        raise InputError(
            "the bundled baseline is for bundled problems with default options and parameters: "
            "add --baseline FILE to keep one of your own"
        )
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise InputError(f"cannot write the baseline {path}: its folder is missing or read-only")


def _solve_all(
    problems: Mapping[str, str], work: Callable[[str], Outcome], arguments: argparse.Namespace
) -> dict[str, Outcome]:
    """The outcomes by label: after Ctrl-C, only those that had come."""
    labels, sources = list(problems), list(problems.values())
    try:
        answers = dict(enumerate(run_isolated(work, sources, arguments.jobs, arguments.time_limit)))
    except Interrupted as interrupt:
        answers = interrupt.answers
    return {
        labels[i]: Outcome(Record(got.kind), cause=got.cause) if isinstance(got, Failure) else got
        for i, got in sorted(answers.items())
    }


def _solve_one(parameters: dict[str, Any], options: dict[str, Any], source: str) -> Outcome:
    problem = load(source, **parameters)
    started = time.perf_counter()
    result = solve(problem, **options)
    record = Record(Status(result.status).name, float(result.fun), result.nfev, result.njev)
    return Outcome(record, problem.maximize, problem.optimum, time.perf_counter() - started)


def _report(
    outcomes: Mapping[str, Outcome], stored: Mapping[str, Record], out: TextIO
) -> list[str]:
    """Print the table and the totals, and return what failed."""
    rows, faults = [], []
    has_baseline = any(label in stored for label in outcomes)
    for label, outcome in outcomes.items():
        old = stored.get(label)
        fault = baseline.regression(outcome.record, old, outcome.maximize)
        if fault:
            faults.append(label)
        remark = f"FAIL: {fault}" if fault else _remark(outcome, old, has_baseline)
        rows.append((label, status_words(outcome.record.status), *_figures(outcome), remark))
    header = ("problem", "status", "f", "error in f", "values", "gradients", "seconds", "")
    print(table(header, rows, "<<>>>>><"), end="\n\n", file=out)
    print(*map(printable, _causes(outcomes)), _totals(outcomes), sep="\n", file=out)

    pairs = [(outcome.record, stored.get(label)) for label, outcome in outcomes.items()]
    for noun, ratio in baseline.mean_ratios(pairs).items():
        print(f"{noun.capitalize()}: {ratio:.3f} of the baseline's, on average.", file=out)
        if ratio > baseline.MEAN_FACTOR:
            faults.append(f"the average number of {noun}")
    return faults


def _causes(outcomes: Mapping[str, Outcome]) -> list[str]:
    """A line for each problem without a result. A reader's message names its file already."""
    return [
        cause if label in cause.partition(": ")[0] else f"{label}: {cause}"
        for label, outcome in outcomes.items()
        if (cause := outcome.cause)
    ]


def _totals(outcomes: Mapping[str, Outcome]) -> str:
    solved = [outcome for outcome in outcomes.values() if outcome.record.solved]
    text = f"Solved {len(solved)} of {len(outcomes)}."
    if known := [outcome for outcome in solved if outcome.optimum is not None]:
        best = sum(outcome.error <= baseline.OBJECTIVE_ALLOWANCE for outcome in known)
        text += f" At the best known f: {best} of {len(known)}."
    return text


def _figures(outcome: Outcome) -> tuple[object, ...]:
    if outcome.cause:
        return ("",) * 5
    record, error = outcome.record, "" if outcome.optimum is None else f"{outcome.error:.1e}"
    return f"{record.fun + 0.0:.8g}", error, record.nfev, record.njev, f"{outcome.elapsed:.2f}"


def _remark(outcome: Outcome, old: Record | None, has_baseline: bool) -> str:
    if old is None:
        return "not in the baseline" if has_baseline else ""
    if not outcome.record.solved:
        return f"was {status_words(old.status)}"
    return "better" if baseline.regression(old, outcome.record, outcome.maximize) else ""
