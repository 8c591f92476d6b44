"""The layout of a SIF file: parts hold sections, sections hold cards, cards hold fields.

    column  2  5         15        25             40        50
            XE G(I)      X(I)      1.0            Y(I)      -2.0
    field   1  2         3         4              5         6

In the two parts that define functions, columns 25 to 65 hold a Fortran expression.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

T = TypeVar("T")

DATA_SECTIONS = {
    **dict.fromkeys(["GROUPS", "ROWS", "CONSTRAINTS"], "GROUPS"),
    **dict.fromkeys(["VARIABLES", "COLUMNS"], "VARIABLES"),
    **dict.fromkeys(["CONSTANTS", "RHS", "RHS'"], "CONSTANTS"),
    **dict.fromkeys(
        ["QUADRATIC", "HESSIAN", "QUADS", "QUADOBJ", "QSECTION", "QMATRIX"], "QUADRATIC"
    ),
    **{name: name for name in ["RANGES", "BOUNDS", "START POINT", "OBJECT BOUND"]},
    **{name: name for name in ["ELEMENT TYPE", "ELEMENT USES", "GROUP TYPE", "GROUP USES"]},
}
_FUNCTION_SECTIONS = {name: name for name in ["TEMPORARIES", "GLOBALS", "INDIVIDUALS"]}
_PARTS = {"NAME": DATA_SECTIONS, "ELEMENTS": _FUNCTION_SECTIONS, "GROUPS": _FUNCTION_SECTIONS}
_FORMATS = ("FREE FORMAT", "FIXED FORMAT")
_KEYWORDS = {*DATA_SECTIONS, *_FUNCTION_SECTIONS, *_FORMATS, "ENDATA"}

_FIELDS = {2: (4, 14), 3: (14, 24), 4: (24, 36), 5: (39, 49), 6: (49, 61)}
# Fortran lets a signed exponent drop its letter: 1.5-3.
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[ED]([+-]?\d+)|([+-]\d+))?", re.I | re.ASCII)
_LAST_WORD = re.compile(r"[^ )]*$")  # what follows a name's bracket is no part of the name
_RESERVED = re.compile("'(DEFAULT|SCALE|INTEGER|ZERO-ONE|MARKER)'", re.I | re.ASCII)
_COMMENT = re.compile(r"(?<=^.{14})\$|(?<=^.{39})\$|(?<=.{14} )\$")


class SifError(Exception):
    """A fault in the file. Whoever knows the line fills it in, and `read` adds the path."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.cause, self.line = cause, line


class Table(dict[str, T]):
    """Things of one kind by name, where an unknown name is a fault of the file."""

    def __init__(self, kind: str) -> None:
        super().__init__()
        self.kind = kind

    def __missing__(self, name: str) -> T:
        if not name:
            raise SifError(f"the name of the {self.kind} is missing")
        raise SifError(f"the {self.kind} {name!r} has not been defined")


class Doubts(dict[str, str]):
    """Things that the format allows and the author can hardly have meant: the first of each."""

    def add(self, kind: str, line: int, message: str) -> None:
        self.setdefault(kind, f"line {line}: {message}")


class Card(NamedTuple):
    line: int
    code: str
    text: str  # without the comment
    comment: str
    columns: Mapping[int, tuple[int, int]] = _FIELDS  # others, if a number starts early

    def field(self, number: int) -> str:
        start, end = self.columns[number]
        return self.text[start:end].rstrip()

    def name(self, number: int) -> str:
        if not (name := self.field(number)):
            raise SifError(f"a name is missing at column {_FIELDS[number][0] + 1}", self.line)
        return name

    def number(self, number: int, doubts: Doubts, blank: float | None = None) -> float:
        """The number in field 4 or 6. As in Fortran, it ends with its columns and blank is 0."""
        start, end = self.columns[number]
        written = self.text[start:end].strip()
        if not written:
            if blank is None and " " in self.field(2).strip():
                raise SifError("the fields must start at columns 5, 15, 25, 40 and 50", self.line)
            if blank is None:
                doubts.add("blank", self.line, f"no number at column {start + 1}; it counts as 0")
            return blank or 0.0
        value = to_number(written)
        if value is None or math.isinf(value):
            columns = f"columns {start + 1} to {end}"
            raise SifError(f"{written!r} in {columns} is not a usable number", self.line)
        if start < (proper := _FIELDS[number][0]) and to_number(self.text[proper:end]) != value:
            cause = f"{written} starts before column {proper + 1}; it is read whole"
            doubts.add("early", self.line, cause)
        after = self.text[end:].partition(" ")[0] if self.text[end - 1 : end] != " " else ""
        if after and (whole := to_number(written + after)) and abs(1 - value / whole) > 1e-6:
            spill = f"{written}{after} overruns columns {start + 1} to {end}"
            doubts.add("overrun", self.line, f"{spill}; it counts as {written}")
        return value


def to_number(text: str) -> float | None:
    """The value of a Fortran number, in which blanks mean nothing, or None."""
    match = _NUMBER.fullmatch(text.replace(" ", ""))
    return float(f"{match[1]}e{match[2] or match[3] or 0}") if match else None


@dataclass
class Section:
    keyword: str
    cards: list[Card] = field(default_factory=list)


@dataclass
class Part:
    """From NAME, ELEMENTS or GROUPS to ENDATA. That first line opens its first section."""

    name: str
    sections: list[Section]
    last_line: int = 0


def split_parts(text: str) -> dict[str, Part]:
    """The file's parts by keyword. Only the NAME part is sure to be there."""
    parts: dict[str, Part] = {}
    lines = _significant_lines(text)
    for line, content in lines:
        keyword = _keyword(content)
        if not parts and content.split()[0].upper() == "NAME" and content[0] != " ":
            keyword = "NAME"
        elif not parts:
            raise SifError(f"a SIF file starts with NAME, not {content[:20]!r}", line)
        if keyword in parts:
            raise SifError(f"a second {keyword} part: a file holds one problem", line)
        if keyword in _PARTS:
            name = "".join(content.split()[1:2])
            parts[keyword] = Part(name, [Section(keyword)], line)
            _fill(parts[keyword], lines, keyword)
        elif keyword in _KEYWORDS:
            raise SifError(f"{keyword} comes after ENDATA, outside any part", line)
        # Anything else between the parts is the source of external routines.
    if not parts:
        raise SifError("the file is empty, or holds only comments", text.count("\n") or 1)
    names = {card.field(2) for section in parts["NAME"].sections for card in section.cards}
    for keyword, part in parts.items():
        for section in part.sections:
            section.cards = [
                _with_early_numbers(card, names) if keyword == "NAME" or card.code == "R" else card
                for card in section.cards
            ]
    return parts


def _with_early_numbers(card: Card, names: set[str]) -> Card:
    """The card with wider fields for numbers that start in the field of the name before them.

    A name may hold blanks and end in digits, so one of the file's `names` keeps its whole field.
    """
    for number in (4, 6):
        (first, start), end = _FIELDS[number - 1], _FIELDS[number][1]
        if number == 4 and card.code in ("IE", "RE") and not card.field(4):
            early = card.text[first:start].ljust(start - first)  # These cards have no name there.
        elif " " in card.text[start - 1 : start + 1].ljust(2) or card.field(number - 1) in names:
            continue
        else:
            early = _LAST_WORD.findall(card.text[first:start])[0]
        if early and to_number(early + card.text[start:end]) is not None:
            start -= len(early)
            moved = {number - 1: (first, start), number: (start, end)}
            card = card._replace(columns={**card.columns, **moved})
    return card


def _keyword(content: str) -> str:
    return content[:12].rstrip().upper()


def _significant_lines(text: str) -> Iterator[tuple[int, str]]:
    for line, content in enumerate(text.replace("\xa0", " ").split("\n"), 1):
        content = content.rstrip()
        if content and content[0] != "*":
            yield line, content.expandtabs()


def _fill(part: Part, lines: Iterator[tuple[int, str]], opening: str) -> None:
    sections, free = _PARTS[opening], False
    for line, written in lines:
        part.last_line = line
        for content in _fixed_form(written, line, opening != "NAME") if free else [written]:
            keyword = _keyword(content)
            if content[0] == " ":
                part.sections[-1].cards.append(_card(content, line))
            elif keyword == "ENDATA":
                return
            elif keyword in _FORMATS:
                free = keyword == "FREE FORMAT"
            elif keyword in sections:
                part.sections.append(Section(sections[keyword]))
            else:
                raise SifError(f"{keyword!r} is not a section of the {opening} part", line)
    raise SifError(f"the file ends before the ENDATA of its {opening} part", part.last_line)


def _card(content: str, line: int) -> Card:
    comment = ""
    if "$" in content and (found := _COMMENT.search(content)):
        content, comment = content[: found.start()], content[found.start() :]
    if not content.isprintable():
        raise SifError("the line holds a control character", line)
    if "'" in content:
        content = _RESERVED.sub(lambda word: word[0].upper(), content)
    return Card(line, content[1:3].strip().upper(), content, comment)


def _fixed_form(written: str, line: int, has_expressions: bool) -> Iterator[str]:
    """The cards on a free-format line: `;` parts cards, and `_` stands for an empty field."""
    data, dollar, comment = written.partition("$")
    pieces = [piece.strip() for piece in data.split(";") if piece.strip()]
    for count, piece in enumerate(pieces, 1):
        if _keyword(piece) in _KEYWORDS:
            yield piece
            continue
        words = list(re.finditer(r"_|[^ _]+", piece))
        fields = [word[0].strip("_") for word in words]
        widths = [3, 10, 10, 15, 10, 12]
        if has_expressions and fields[0].upper() != "R" and len(fields) > 3:
            fields[3:], widths[3] = [piece[words[3].start() :]], 41
        if len(fields) > 6 or any(len(f) > w for f, w in zip(fields, widths, strict=False)):
            raise SifError(f"{piece[:40]!r} does not fit the fields of a card", line)
        card = " " + "".join(f.ljust(w) for f, w in zip(fields, widths, strict=False))
        yield card.ljust(66) + (dollar + comment if count == len(pieces) else "")
