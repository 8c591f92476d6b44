"""Text that fits a terminal."""

from __future__ import annotations

import textwrap

WIDTH = 80


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def wrapped(text: str) -> str:
    lines = text.split("\n")
    return "\n".join(textwrap.fill(line, WIDTH, break_on_hyphens=False) for line in lines)
