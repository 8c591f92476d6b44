"""Text that fits a terminal."""

from __future__ import annotations

import textwrap

WIDTH = 80


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def wrapped(text: str) -> str:
    lines = text.split("\n")
    return "\n".join(textwrap.fill(line, WIDTH, break_on_hyphens=False) for line in lines)


def printable(text: object) -> str:
    """`text` on one line, with whatever a terminal would obey written as an escape."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(text))


def aligned(cells: list[list[str]], align: str, fit: bool = False) -> str:
    """Rows as lines. `align` has a character for each column: < or >.

    With `fit`, a first cell that would push its row past `WIDTH` gets a line of its own.
    """
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    if fit and (room := WIDTH - sum(widths[1:]) - 2 * len(widths[1:])) < widths[0]:
        widths[0] = max(len(row[0]) for row in cells if len(row[0]) <= room or row is cells[0])
        for row in cells:
            if len(row[0]) > widths[0]:
                row[0] = f"{wrapped(row[0])}\n{'':{widths[0]}}"
    formats = [f"{side}{width}" for side, width in zip(align, widths, strict=True)]
    return "\n".join("  ".join(map(format, row, formats)).rstrip() for row in cells)
