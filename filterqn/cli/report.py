"""A result for a person to read, or as JSON for a program."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from filterqn import Problem, Result, Status, __version__
from filterqn.cli.streams import printable_lines
from filterqn.cli.wording import with_flags
from filterqn.reporting.tables import Table, constraint_table, diagnosis, variable_table
from filterqn.reporting.text import counted, printable, wrapped

JSON_VERSION = 1
_NOT_IN_JSON = ("memory", "residual_jacobian")  # of no use as text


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
    parts = [heading(problem, name, result), as_text(variable_table(result))]
    if result.constr.size:
        parts.append(as_text(constraint_table(result)))
    if notes := diagnosis(result):
        parts.append("\n".join(wrapped(printable(note)) for note in notes))
    return "\n\n".join([*parts, verdict, wrapped(printable_lines(_message(problem, result)))])


def _small(value: float) -> str:
    return "not measured" if math.isnan(value) else f"{value:.2e}"


def as_text(table: Table) -> str:
    return table.text("; --json gives them all")


def _message(problem: Problem, result: Result) -> str:
    names = {*(problem.variable_names or ()), *(problem.constraint_names or ())}
    return with_flags(result.message, names)


def result_record(problem: Problem, result: Result) -> dict[str, Any]:
    record = {field: value for field, value in result.items() if field not in _NOT_IN_JSON}
    record["message"] = _message(problem, result)
    record["conflict"] = result.conflict and result.conflict._asdict()
    if not result.success:
        record.pop("covariance", None)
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
