"""A result as short tables in the user's names, for `Result.report` and for the command."""

from __future__ import annotations

import html
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from filterqn.arrays import Array
from filterqn.reporting.text import aligned, printable, wrapped

LONGEST_TABLE = 20  # rows shown in full; the summary should fit on a screen
EXCERPT = 8  # rows shown of a longer table
_ROUNDING = 1e-9
_ZERO = 1e-14  # of the largest variable


class Stated(NamedTuple):
    lb: Array
    ub: Array
    cl: Array
    cu: Array
    variables: Sequence[str] | None
    constraints: Sequence[str] | None


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""  # on the rows that are left out

    def text(self, advice: str = "") -> str:
        """`advice` says where the other rows can be had."""
        cells = [[printable(cell) for cell in row] for row in (self.header, *self.rows)]
        lines = [aligned(cells, "<".ljust(len(self.header), ">"), fit=True)] * bool(self.rows)
        return "\n".join(lines + [wrapped(f"({self.note}{advice})")] * bool(self.note))

    def html(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        lines = line("th", self.header) + "".join(line("td", row) for row in self.rows)
        return f"<table>{lines}</table>" * bool(self.rows) + _paragraph(self.note)


class Report(str):
    """Text, which a notebook shows as tables."""

    _html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def report_of(result: Any) -> Report:
    tables = [variable_table(result), *[constraint_table(result)] * bool(result.constr.size)]
    objective = f"Objective: {result.get('cost', result.fun) + 0.0:.10g}"
    notes = [*_active(result), *diagnosis(result), objective, result.message]
    lines = "\n".join(wrapped(printable(note)) for note in notes)
    report = Report("\n\n".join([*(table.text() for table in tables), lines]))
    report._html = "".join([*(table.html() for table in tables), *map(_paragraph, notes)])
    return report


def diagnosis(result: Any) -> list[str]:
    """The conflict and the dependent groups, at more length than the message has them."""
    notes = []
    if conflict := result.get("conflict"):
        notes += _listing("Constraints in conflict", conflict.constraints)
        notes += _listing("Bounds in conflict", conflict.bounds)
    for group in (groups := result.get("dependent", []))[:EXCERPT]:
        notes += _listing("Constraints that repeat each other", group)
    return notes + [f"({EXCERPT} of {len(groups):,} such groups)"] * (len(groups) > EXCERPT)


def _active(result: Any) -> list[str]:
    """The inequalities and bounds that hold the answer back."""
    stated = _stated(result)
    notes = []
    for title, letter, names, holds in (
        (
            "Active bounds",
            "x",
            stated.variables,
            result.bound_multipliers * (stated.lb < stated.ub),
        ),
        (
            "Active inequalities",
            "c",
            stated.constraints,
            result.multipliers * (stated.cl < stated.cu),
        ),
    ):
        chosen = np.flatnonzero(np.nan_to_num(holds)).tolist()
        notes += _listing(title, [f"{letter}[{i}]" if names is None else names[i] for i in chosen])
    return notes if result.success else []


def _listing(title: str, names: Sequence[str]) -> list[str]:
    more = f" and {len(names) - LONGEST_TABLE:,} more" * (len(names) > LONGEST_TABLE)
    return [f"{title}: {', '.join(names[:LONGEST_TABLE])}{more}"] * bool(names)


def _paragraph(text: str) -> str:
    return f"<p>{html.escape(text)}</p>" * bool(text)


def _stated(result: Any) -> Stated:
    """A result that an earlier release has stored has neither names nor sides."""
    if "_stated" in vars(result):
        return Stated(**vars(result)["_stated"])
    x, c = np.full(result.x.size, np.inf), np.full(result.constr.size, np.inf)
    return Stated(-x, x, -c, c, None, None)


def variable_table(result: Any) -> Table:
    problem = _stated(result)
    size, price = np.abs(result.x), np.abs(result.bound_multipliers)
    matters = size > _ZERO * size.max()
    # The largest values, after a few whose bounds have the largest multipliers.
    dearest = np.argsort(-price * matters, kind="stable")[: EXCERPT // 2]
    weight = size * matters
    weight[dearest[(price * matters)[dearest] > 0]] = np.inf
    best = "the largest" + (", and the largest multipliers" if np.isinf(weight).any() else "")
    shown, note = _choose(weight, "variable", "zero", best)
    columns = problem.lb, result.x, problem.ub, result.bound_multipliers, np.zeros(size.size)
    table = _bounded_table("variable", "x", problem.variables, shown, *columns)
    if (errors := result.get("std_errors")) is not None and result.success:
        rows = [
            (*row[:3], f"{errors[j]:.3g}", *row[3:])
            for row, j in zip(table.rows, shown, strict=True)
        ]
        table = Table((*table.header[:3], "std error", *table.header[3:]), rows)
    return table._replace(note=note)


def constraint_table(result: Any) -> Table:
    problem = _stated(result)
    excess = np.fmax(problem.cl - result.constr, result.constr - problem.cu)
    # What is left at a solution, or is rounding in a row's own value, would only distract.
    matters = excess > _ROUNDING * np.maximum(abs(result.constr), min(1.0, result.constr_violation))
    excess = np.where(matters & (not result.success), excess, 0.0)
    if excess.any():
        shown, note = _choose(excess, "constraint", "met", "the most violated")
    else:
        price = np.abs(result.multipliers)
        shown, note = _choose(price, "constraint", "not binding", "the largest multipliers")
        if note and shown and result.success:  # Each value would only repeat its side.
            return _binding_table(problem, result, shown)._replace(note=note)
    columns = problem.cl, result.constr, problem.cu, result.multipliers, excess
    return _bounded_table("constraint", "c", problem.constraints, shown, *columns)._replace(
        note=note
    )


def _binding_table(problem: Stated, result: Any, shown: list[int]) -> Table:
    names, rows = problem.constraints, []
    for i in shown:
        lower, value, upper = problem.cl[i], result.constr[i], problem.cu[i]
        sign, side = (">=", lower) if value - lower < upper - value else ("<=", upper)
        held = f"{'=' if lower == upper else sign} {side:.6g}"
        rows.append(
            (f"c[{i}]" if names is None else names[i], held, f"{result.multipliers[i]:.6g}")
        )
    return Table(("constraint", "binding", "multiplier"), rows)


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
    note = f"{shown.size} of {weight.size:,} {kind}s: {'; '.join(facts)}"
    return sorted(shown.tolist()), note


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
) -> Table:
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
    return Table((kind, "lower", "value", "upper", last), rows)
