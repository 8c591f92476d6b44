"""How large a SIF problem may be. `forecast.py` applies these limits before the work is done."""

from __future__ import annotations

import re

from filterqn.formats.sif.cards import DATA_SECTIONS, SifError

MAX_CARDS = 50_000_000  # counting every pass through a loop
MAX_SIZE = 5_000_000  # variables, and again groups
MAX_NESTING = 10  # the specification stops at 3
MAX_OPERATIONS = 100_000_000  # in all the elements, and again in all the groups

_HEADING = re.compile(r"\n([^\s*].{0,11})")
_PLAIN_NAMES = {
    "VARIABLES": re.compile(r"\n [ XZ][ NELG].([^\n(]{1,10})(?:(?<=.{14})|$)", re.I | re.M),
    "GROUPS": re.compile(
        r"\n (?:[ XZD][NELG]|[NELG] ).([^\n(]{1,10})(?:(?<=.{14})|$)", re.I | re.M
    ),
}
_PIECE = 2**22  # characters that are searched at a time


def check_size(count: int, section: str, line: int) -> None:
    if count > MAX_SIZE:
        raise SifError(f"the problem passes the limit of {MAX_SIZE:,} {section.lower()}", line)


def check_cards(count: int, line: int) -> None:
    if count > MAX_CARDS:
        raise SifError(f"the loops run past the limit of {MAX_CARDS:,} cards", line)


def check_operations(count: int, line: int) -> None:
    if count > MAX_OPERATIONS:
        raise SifError(f"the functions pass the limit of {MAX_OPERATIONS:,} operations", line)


def check_text(text: str) -> None:
    """Refuse a file that spells out too much, by searches, which are far quicker than reading."""
    lines = text.count("\n ")
    if lines + (text.count(";") if "FREE FORMAT" in text else 0) > MAX_CARDS:
        raise SifError(f"the file passes the limit of {MAX_CARDS:,} cards")
    if lines <= MAX_SIZE:
        return
    names: dict[str, set[str]] = {section: set() for section in _PLAIN_NAMES}
    section, start = "", 0
    for heading in _HEADING.finditer(text + "\nENDATA"):
        while section in names and start < heading.start():
            end = text.find("\n", start + _PIECE, heading.start())
            end = heading.start() if end < 0 else end
            names[section].update(map(str.rstrip, _PLAIN_NAMES[section].findall(text, start, end)))
            if len(names[section]) > MAX_SIZE:
                check_size(len(names[section]), section, text.count("\n", 0, end) + 1)
            start = end
        if (keyword := heading[1].rstrip().upper()) in ("ENDATA", "FREE FORMAT"):
            return
        section, start = DATA_SECTIONS.get(keyword, ""), heading.start()
