"""Aligned tables of text."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from filterqn.cli.streams import printable
from filterqn.reporting.text import WIDTH, wrapped


def table(
    header: Sequence[str], rows: Iterable[Sequence[object]], align: str, fit: bool = False
) -> str:
    """`rows` under `header`. `align` has a character for each column: < or >.

    With `fit`, a first cell that would push its row past `WIDTH` gets a line of its own.
    """
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    if fit and (room := WIDTH - sum(widths[1:]) - 2 * len(widths[1:])) < widths[0]:
        widths[0] = max(len(row[0]) for row in cells if len(row[0]) <= room or row is cells[0])
        for row in cells:
            if len(row[0]) > widths[0]:
                row[0] = f"{wrapped(row[0])}\n{'':{widths[0]}}"
    formats = [f"{side}{width}" for side, width in zip(align, widths, strict=True)]
    return "\n".join("  ".join(map(format, row, formats)).rstrip() for row in cells)
