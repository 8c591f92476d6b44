"""The data part as a program: nest its loops, and run it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from filterqn.formats.sif import limits
from filterqn.formats.sif.cards import Card, Part, Section, SifError
from filterqn.formats.sif.model import Model
from filterqn.formats.sif.parameters import CODES, Action, Parameters, Value

BATCH = 10_000  # passes of a loop between looks at the problem's size

Compiler = Callable[[str, Card], Action | None]  # from a section's keyword and one of its cards


class Step(NamedTuple):
    line: int
    act: Action
    section: str | None  # None for a card that sets a parameter
    card: Card


@dataclass
class Loop:
    line: int
    index: str
    first: Value
    last: Value
    stride: Value = lambda: 1
    body: list[Node] = field(default_factory=list)

    def values(self) -> range:
        if not (stride := self.stride()):
            raise SifError(f"the loop over {self.index!r} has an increment of 0")
        return range(self.first(), self.last() + (1 if stride > 0 else -1), stride)

    def integers_set(self) -> Iterator[str]:
        yield self.index
        for node in self.body:
            if isinstance(node, Loop):
                yield from node.integers_set()
            elif node.section is None and node.card.code[0] == "I":
                yield node.card.name(2)


Node = Step | Loop


def compile_part(part: Part, parameters: Parameters, compile_card: Compiler) -> list[Node]:
    return [node for section in part.sections for node in _nest(section, parameters, compile_card)]


def _nest(section: Section, parameters: Parameters, compile_card: Compiler) -> list[Node]:
    top: list[Node] = []
    loops: list[Loop] = []  # those still open, outermost first
    for card in section.cards:
        body = loops[-1].body if loops else top
        try:
            if card.code == "DO":
                if len(loops) == limits.MAX_NESTING:
                    raise SifError(f"loops are nested past the limit of {limits.MAX_NESTING}")
                ends = parameters.integer(card, 3), parameters.integer(card, 5)
                loops.append(Loop(card.line, card.name(2), *ends))
                body.append(loops[-1])
            elif card.code == "DI":
                if not loops or loops[-1].index != card.name(2):
                    raise SifError(f"DI does not follow the DO of a loop over {card.name(2)!r}")
                loops[-1].stride = parameters.integer(card, 3)
            elif card.code in ("OD", "ND"):
                if not loops:
                    parameters.doubts.add("loop", card.line, f"{card.code} has no loop to end")
                del loops[-1 if card.code == "OD" else 0 :]
            elif card.code in CODES:
                body.append(Step(card.line, parameters.assignment(card), None, card))
            elif action := compile_card(section.keyword, card):
                body.append(Step(card.line, action, section.keyword, card))
        except SifError as error:
            error.line = error.line or card.line
            raise
    if loops:
        raise SifError("this loop is not ended by OD or ND within its section", loops[-1].line)
    return top


def execute(nodes: list[Node], parameters: Parameters, model: Model, count: int = 0) -> int:
    """Run the nodes. The limits are watched here too, in case the forecast fell short.

    `count` is the number of cards so far.
    """
    integers = parameters.integers
    try:
        for node in nodes:
            if isinstance(node, Step):
                node.act()
                continue
            values = node.values()
            count += len(values) * max(1, len(node.body))
            limits.check_cards(count, node.line)
            for start in range(0, len(values), BATCH):
                for integers[node.index] in values[start : start + BATCH]:
                    count = execute(node.body, parameters, model, count)
                check_sizes(model, node.line)
    except SifError as error:
        error.line = error.line or node.line
        raise
    return count


def check_sizes(model: Model, line: int) -> None:
    limits.check_size(len(model.variables), "VARIABLES", line)
    limits.check_size(len(model.groups), "GROUPS", line)
