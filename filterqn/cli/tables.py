"""Aligned tables of text."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from filterqn.reporting.text import aligned, printable


def table(
    header: Sequence[str], rows: Iterable[Sequence[object]], align: str, fit: bool = False
) -> str:
    """`rows` under `header`, as `aligned` sets them."""
    return aligned([[printable(cell) for cell in row] for row in (header, *rows)], align, fit)
