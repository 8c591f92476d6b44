"""A result for a person to read, or as JSON for a program."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from filterqn import Problem, Result, Status, __version__
from filterqn.arrays import Array
from filterqn.cli.streams import printable, printable_lines
from filterqn.cli.tables import table
from filterqn.cli.wording import with_flags
from filterqn.reporting.text import counted, wrapped

JSON_VERSION = 1
LONGEST_TABLE = 20  # rows shown in full; the summary should fit on a screen
EXCERPT = 8  # rows shown of a longer table
_ROUNDING = 1e-9
_ZERO = 1e-14  # of the largest variable

_NOT_IN_JSON = ("memory",)  # the state for a warm start, which is of no use as text


def heading(problem: Problem, name: str, result: Result) -> str:
    """The size comes from a result, as asking the problem can cost an evaluation."""
    sense = "maximise" if problem.maximize else "minimise"
    sizes = f"{counted(problem.n, 'variable')}, {counted(result.constr.size, 'constraint')}"
    return wrapped(f"{printable(name)}: {sense}, {sizes}")


def status_words(name: str) -> str:
    return name.lower().replace("_", " ")


def summary(problem: Problem, name: str, result: Result, elapsed: float) -> str:
    """The point first and the verdict last, where the eye rests when the command ends."""
    known = "" if problem.optimum is None else f" (best known: {problem.optimum:.10g})"
    hessians = f"{counted(result.nhev, 'Hessian')}, " if result.nhev else ""
    facts = {
        "status": status_words(Status(result.status).name),
        "objective": f"{result.fun + 0.0:.10g}{known}",
        "violation": _small(result.constr_violation),
        "optimality": _small(result.optimality),
        "work": f"{counted(result.nit, 'iteration')}, {counted(result.nfev, 'value')}, "
        f"{counted(result.njev, 'gradient')}, {hessians}{elapsed:.2f} s",
    }
    verdict = wrapped("\n".join(f"{label:<12}{value}" for label, value in facts.items()))
    parts = [heading(problem, name, result), variable_table(problem, result)]
    if result.constr.size:
        parts.append(_constraint_table(problem, result))
    return "\n\n".join([*parts, verdict, wrapped(printable_lines(_message(problem, result)))])


def _small(value: float) -> str:
    return "not measured" if math.isnan(value) else f"{value:.2e}"


def variable_table(problem: Problem, result: Result) -> str:
    size, price = np.abs(result.x), np.abs(result.bound_multipliers)
    matters = size > _ZERO * size.max()
    # The largest values, after a few whose bounds are the dearest to keep.
    dearest = np.argsort(-price * matters, kind="stable")[: EXCERPT // 2]
    weight = size * matters
    weight[dearest[(price * matters)[dearest] > 0]] = np.inf
    best = "the largest" + (" and the dearest bounds" if np.isinf(weight).any() else "")
    shown, note = _choose(weight, "variable", "zero", best)
    columns = problem.lb, result.x, problem.ub, result.bound_multipliers, np.zeros(problem.n)
    return _bounded_table("variable", "x", problem.variable_names, shown, *columns) + note


def _constraint_table(problem: Problem, result: Result) -> str:
    excess = np.fmax(problem.cl - result.constr, result.constr - problem.cu)
    # What is left at a solution, or is tiny beside the worst, would only distract.
    matters = excess > _ROUNDING * max(1.0, result.constr_violation)
    excess = np.where(matters & (not result.success), excess, 0.0)
    if excess.any():
        shown, note = _choose(excess, "constraint", "met", "the most violated")
    else:
        price = np.abs(result.multipliers)
        shown, note = _choose(price, "constraint", "not binding", "the largest multipliers")
        if note and shown and result.success:  # Each value would only repeat its side.
            return _binding_table(problem, result, shown) + note
    columns = problem.cl, result.constr, problem.cu, result.multipliers, excess
    return _bounded_table("constraint", "c", problem.constraint_names, shown, *columns) + note


def _binding_table(problem: Problem, result: Result, shown: list[int]) -> str:
    names, rows = problem.constraint_names, []
    for i in shown:
        lower, value, upper = problem.cl[i], result.constr[i], problem.cu[i]
        sign, side = (">=", lower) if value - lower < upper - value else ("<=", upper)
        held = f"{'=' if lower == upper else sign} {side:.6g}"
        rows.append(
            (f"c[{i}]" if names is None else names[i], held, f"{result.multipliers[i]:.6g}")
        )
    return table(("constraint", "binding", "multiplier"), rows, "<>>", fit=True)


def _choose(weight: Array, kind: str, idle: str, best: str) -> tuple[list[int], str]:
    """The rows to show, and a note on the rest. A row of no weight is `idle`."""
    if weight.size <= EXCERPT:
        return list(range(weight.size)), ""
    count = int(np.count_nonzero(weight > 0))
    shown = np.argsort(-weight, kind="stable")[: count if count <= LONGEST_TABLE else EXCERPT]
    if shown.size == weight.size:
        return list(range(weight.size)), ""
    facts = [best] if shown.size < count else []
    if rest := weight.size - count:
        facts.append(f"{rest:,} {'is' if rest == 1 else 'are'} {idle}")
    note = f"({shown.size} of {weight.size:,} {kind}s: {'; '.join(facts)}; --json gives them all)"
    return sorted(shown.tolist()), "\n" * bool(count) + wrapped(note)


def _bounded_table(
    kind: str,
    letter: str,
    names: Sequence[str] | None,
    shown: list[int],
    lower: Array,
    values: Array,
    upper: Array,
    multipliers: Array,
    excess: Array,
) -> str:
    rows = [
        (
            f"{letter}[{i}]" if names is None else names[i],
            f"{lower[i]:.6g}" if math.isfinite(lower[i]) else "",
            f"{values[i] + 0.0:.10g}",  # Adding zero turns -0 into 0.
            f"{upper[i]:.6g}" if math.isfinite(upper[i]) else "",
            f"violated by {excess[i]:.2g}" if excess[i] else f"{multipliers[i] + 0.0:.6g}",
        )
        for i in shown
    ]
    last = "" if rows and excess[shown].all() else "multiplier"
    return table((kind, "lower", "value", "upper", last), rows, "<>>>>", fit=True) if rows else ""


def _message(problem: Problem, result: Result) -> str:
    names = {*(problem.variable_names or ()), *(problem.constraint_names or ())}
    return with_flags(result.message, names)


def result_record(problem: Problem, result: Result) -> dict[str, Any]:
    record = {field: value for field, value in result.items() if field not in _NOT_IN_JSON}
    record["message"] = _message(problem, result)
    return {"status_name": Status(result.status).name, **record}


def as_json(problem: Problem, name: str, content: Mapping[str, Any]) -> str:
    """One strict JSON object, all ASCII, with null for NaN and the infinities."""
    document = {
        "format_version": JSON_VERSION,
        "filterqn_version": __version__,
        "name": name,
        **content,
        "variable_names": problem.variable_names,
        "constraint_names": problem.constraint_names,
    }
    return json.dumps(_plain(document), allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value
