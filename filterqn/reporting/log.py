"""What `disp=True` prints: an opening, a row for each trial point, and the verdict."""

from __future__ import annotations

import math
import sys
import time

from filterqn._version import __version__
from filterqn.derivatives.differentiator import Differentiator
from filterqn.model import blocks
from filterqn.options import Options
from filterqn.reporting.text import WIDTH, counted, wrapped
from filterqn.result import Result, Trial

HEADER = "iter       objective violation optimality  step  values time verdict"
ROWS_PER_HEADER = 40

_SOURCES = {
    blocks.FORWARD: "finite differences",
    blocks.CENTRAL: "central differences",
    blocks.COMPLEX_STEP: "complex steps",
    blocks.GIVEN: "given",
    blocks.JOINT: "given",
    blocks.MATRIX: "a constant matrix",
}
# The history's words, where they are too long for the last column.
_SHORT = {
    "rejected: NaN or inf": "rejected: NaN, inf",
    "rejected: violation too large": "rejected: violation",
    "rejected: no better than the last point": "rejected: no better",
    "rejected: blocked by the filter": "rejected: filter",
    "rejected: too little gain": "rejected: low gain",
    "rejected: onto a plateau": "rejected: plateau",
    "passed over: only a probe": "only a probe",
    "passed over: another trial is better": "passed over",
}


class Log:
    """No line is wider than `WIDTH`. The clock starts when the log is made."""

    def __init__(self) -> None:
        self._started = time.perf_counter()
        self._rows = 0
        self._key: dict[str, None] = {}  # the marks that have been used, with their meanings

    def open(self, evaluator: Differentiator, options: Options) -> None:
        sense = "maximise" if evaluator.problem.maximize else "minimise"
        size = f"{counted(evaluator.n, 'variable')} and {counted(evaluator.m, 'constraint')}"
        if equalities := int((evaluator.cl == evaluator.cu).sum()):
            size += f" ({equalities:,} {'equality' if equalities == 1 else 'equalities'})"
        _say(
            f"filterqn {__version__}: {sense}, with {size}",
            f"Method: {_method(evaluator, options)}",
            f"Derivatives: {_sources(evaluator)}",
            "",
        )

    def row(self, trial: Trial) -> None:
        if not self._rows % ROWS_PER_HEADER:
            print(HEADER)
        self._rows += 1
        print(self.line(trial, time.perf_counter() - self._started), flush=True)

    def remark(self, sentence: str) -> None:
        _say(f"     {sentence}.")

    def line(self, trial: Trial, seconds: float) -> str:
        words, _, note = trial["verdict"].removesuffix(")").partition(" (")
        words = _SHORT.get(words, words.removeprefix("accepted: "))
        number = f"{trial['iteration'] if trial['accepted'] else '':>4}"
        number += self._mark("restoration" if trial["phase"] == "restoration" else "")
        optimality = _scientific(trial["optimality"], 1, 8)
        if trial["estimated"]:
            optimality = self._mark("estimated", "~") + optimality
        step = f"{min(max(trial['step'], 1e-99), 9e99):.0e}" if trial["step"] else "-"
        room = 20 - len(number)
        return (
            f"{number}{_scientific(trial['fun'], 7, room - 1, 'nan'):>{room}}"
            f"{_scientific(trial['constr_violation'], 1, 9, 'nan'):>10}{optimality:>11} "
            f"{step:>5}{self._mark(_kind_of_step(note))} {_count(trial['nfev']):>6} "
            f"{_duration(seconds):>4} {words}"
        )[:WIDTH]

    def _mark(self, meaning: str, mark: str = "") -> str:
        if not meaning:
            return " "
        mark = mark or meaning[0]
        self._key[f"{mark}: {meaning}"] = None
        return mark

    def close(self) -> None:
        if self._key:
            _say(f"({'; '.join(self._key)})")


def print_verdict(result: Result) -> None:
    work = (
        f"Objective {result.fun + 0.0:.10g} after {counted(result.nit, 'iteration')}, "
        f"{counted(result.nfev, 'value')} and {counted(result.njev, 'gradient')}."
    )
    _say("", work, result.message)


def _say(*paragraphs: str) -> None:
    """A name that the console cannot show must not cost the user a finished solve."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    text = "\n".join(paragraphs).encode(encoding, "backslashreplace").decode(encoding)
    print(wrapped(text), flush=True)


def _method(evaluator: Differentiator, options: Options) -> str:
    choice = options.hessian
    if options.algorithm == "reduced":
        return "line-search SQP, with a quasi-Newton reduced Hessian"
    if evaluator.loss is not None:
        return "filter SQP, with Levenberg-Marquardt steps for a fit"
    if not isinstance(choice, str):
        name = getattr(choice, "__name__", type(choice).__name__)
        return f"filter SQP, with your own Hessian model ({name})"
    if choice == "auto" and evaluator.has_hessian:
        return "filter SQP, with the exact Hessian"
    return f"filter SQP, with a quasi-Newton Hessian ({'lowrank' if choice == 'auto' else choice})"


def _sources(evaluator: Differentiator) -> str:
    objective, *rest = (_SOURCES[block.method] for block in evaluator.problem._blocks)
    constraints = ", ".join(dict.fromkeys(rest))
    if not evaluator.m or constraints == objective:
        return objective
    return f"{objective} (objective); {constraints} (constraints)"


def _kind_of_step(note: str) -> str:
    """A note may start with the share of the step that a line search took."""
    last = note.rpartition(", ")[2]
    if last[:1].isdigit():
        return "" if last == "1" else "shortened"
    return last


def _scientific(value: float, decimals: int, width: int, missing: str = "-") -> str:
    """With fewer decimals, if they would not fit."""
    if math.isnan(value):
        return missing
    text = f"{value + 0.0:.{decimals}e}"
    return text if len(text) <= width else f"{value:.{max(decimals + width - len(text), 0)}e}"


def _count(count: int) -> str:
    if count < 10**6:
        return str(count)
    return f"{count // 10**3}k" if count < 10**8 else f"{count // 10**6}M"


def _duration(seconds: float) -> str:
    """In four characters: seconds, unless a letter says hours or days."""
    for text in (f"{seconds:.2f}", f"{seconds:.1f}", f"{seconds:.0f}"):
        if len(text) <= 4:
            return text
    hours = seconds / 3600
    return (
        f"{hours:.1f}h" if hours < 9.9 else f"{hours:.0f}h" if hours < 999 else f"{hours / 24:.0f}d"
    )
