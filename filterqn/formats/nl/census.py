"""At least how many operations a file holds, by a search that is far quicker than reading it."""

from __future__ import annotations

import functools
import re
import struct
from collections import Counter
from collections.abc import Iterator

from filterqn.formats.nl.graph import Graph
from filterqn.formats.nl.operators import OPERATORS

SMALL = 2**20  # bytes, which are read as soon as searched
_PIECE = 2**22  # bytes that are searched at a time
_LISTS = [code for code, operator in OPERATORS.items() if operator.operands is None]
_SUM, _MULTIPLY = 54, 2

_TEXT_OPERATOR = re.compile(rb"\n[ \t]*o(\d{1,2})\b")
_TEXT_LIST = re.compile(
    rb"\n[ \t]*o(%s)\b.*\n[ \t]*(\d{1,18})\b" % b"|".join(b"%d" % code for code in _LISTS)
)
_TEXT_TERMS = re.compile(rb"\n[ \t]*V\d+[ \t]+(\d{1,18})\b")
# In binary data, what is searched for must be followed by an operand, so as not to occur by chance.
_OPERAND = rb"(?=[onvsl])"
_BINARY = {
    "<": (rb"o([\0-\x50])\0\0\0" + _OPERAND, rb"o([%s])\0\0\0(..)\0\0" + _OPERAND),
    ">": (rb"o\0\0\0([\0-\x50])" + _OPERAND, rb"o\0\0\0([%s])\0\0(..)" + _OPERAND),
}


@functools.cache
def cost_of(code: int) -> int:
    """The least number of operations in an operator, or for each further item of a list."""
    if code not in OPERATORS:
        return 0
    operands, build = OPERATORS[code]
    graph = Graph(0)
    build(graph, *[graph.constant(1.0)] * (operands or 2))
    return graph.operations


def least_operations(data: bytes, byte_order: str | None) -> Iterator[int]:
    """A running total, so that the search can be left as soon as it is too large."""
    total, start = 0, 0
    while start < len(data):
        end = start + _PIECE
        if byte_order is None:
            end = data.find(b"\n", end) % (len(data) + 1)  # The end, if there is no further line.
            total += _in_text(data[start:end])
        else:
            total += _in_binary(data[start:end], byte_order)
        yield total
        start = end


def _in_text(piece: bytes) -> int:
    codes = Counter(_TEXT_OPERATOR.findall(piece))
    lists = Counter(_TEXT_LIST.findall(piece))
    terms = sum(map(int, _TEXT_TERMS.findall(piece)))
    return (
        sum(times * cost_of(int(code)) for code, times in codes.items() if int(code) not in _LISTS)
        + sum(times * cost_of(int(c)) * max(int(n) - 1, 0) for (c, n), times in lists.items())
        + terms * (cost_of(_MULTIPLY) + cost_of(_SUM))
    )


def _in_binary(piece: bytes, byte_order: str) -> int:
    operator, heading = _BINARY["<" if struct.pack(byte_order + "h", 1)[0] else ">"]
    codes = Counter(re.findall(operator, piece))
    lists = Counter(re.findall(heading % re.escape(bytes(_LISTS)), piece, re.DOTALL))
    return sum(
        times * cost_of(code[0]) for code, times in codes.items() if code[0] not in _LISTS
    ) + sum(
        times * cost_of(code[0]) * max(struct.unpack(byte_order + "H", count)[0] - 1, 0)
        for (code, count), times in lists.items()
    )
