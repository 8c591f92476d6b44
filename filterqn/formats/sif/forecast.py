"""What the data part's loops would make, so that a hopeless size is refused before they run."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress

from filterqn.formats.sif import limits
from filterqn.formats.sif.cards import Card, SifError
from filterqn.formats.sif.parameters import IntegerOverflow, Parameters, split_name
from filterqn.formats.sif.program import Loop, Node, Step

SAMPLES = 4096  # passes that stand for all those of a nest of loops,
PER_LOOP = 8  # and for those of one loop
MOST_BLOCKS = 200  # that are told apart under one name
FEW = 1000  # uses of a type, which cost less to make than to forecast

Block = tuple[range | None, ...]  # the values of each index of a name, where they are known
Family = tuple[str, int]  # a name's fixed part, and its number of indices
Cost = Callable[[str, str], tuple[int, int]]  # from a part and a type: its operations and its line


def forecast(program: list[Node], parameters: Parameters, cost: Cost) -> None:
    """Raise what running the program would, if that is the passing of a limit."""
    _count_cards(program, parameters, SAMPLES)
    parameters.clear()
    census = _Census(parameters)
    census.take(program, 0)
    census.check_operations(cost)
    parameters.clear()


def _count_cards(nodes: list[Node], parameters: Parameters, samples: int) -> int:
    """About how many cards will run. Evenly spaced passes of a loop stand for the rest."""
    count = 0
    for node in nodes:
        count += 1
        if isinstance(node, Step):
            with suppress(SifError):  # A value may come from a pass that was left out.
                if node.section is None:
                    node.act()
        elif values := _values(node):
            is_nest = any(isinstance(each, Loop) for each in node.body)
            taken, inner = max(1, min(len(values), PER_LOOP, samples) * is_nest), 0
            for k in range(taken):
                parameters.integers[node.index] = values[(2 * k + 1) * len(values) // (2 * taken)]
                inner += max(1, _count_cards(node.body, parameters, samples // taken))
            count += len(values) * inner // taken
            limits.check_cards(count, node.line)
    return count


def _values(loop: Loop) -> range:
    try:
        return loop.values()
    except SifError:
        return range(0)


class _Names:
    """At least how many different names some cards give."""

    def __init__(self) -> None:
        self.families: dict[Family, list[tuple[Block, int]]] = defaultdict(list)
        self.count = 0

    def add(self, family: Family, block: Block, size: int) -> None:
        """Of blocks that may overlap, only the largest counts."""
        blocks = self.families[family]
        overlapping = [each for each in blocks if all(map(_may_meet, each[0], block))]
        gain = size - sum(known for _, known in overlapping)
        if gain > 0 and len(blocks) < MOST_BLOCKS:
            blocks[:] = [*(each for each in blocks if each not in overlapping), (block, size)]
            self.count += gain

    def count_outside(self, others: Iterable[_Names]) -> int:
        taken = {family for other in others for family in other.families}
        return sum(size for f, all_ in self.families.items() if f not in taken for _, size in all_)


def _may_meet(one: range | None, other: range | None) -> bool:
    if one is None or other is None:
        return True
    (low, high), (other_low, other_high) = (sorted((r[0], r[-1])) for r in (one, other))
    interleaved = (one[0] - other[0]) % math.gcd(one.step, other.step)
    return low <= other_high and other_low <= high and not interleaved


class _Census:
    """Counts names. A loop's middle pass stands for all, as is right for a triangle of loops."""

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
        # The integers that change from pass to pass: with which loop, and through which values.
        self._varying: dict[str, tuple[int, range] | None] = {}
        self._names: dict[str, _Names] = defaultdict(_Names)  # variables and groups
        self._untyped: dict[str, _Names] = defaultdict(_Names)  # elements, by the default type then
        self._uses: dict[str, dict[str, _Names]] = defaultdict(lambda: defaultdict(_Names))
        self._default_types: dict[str, str] = {}

    def take(self, nodes: list[Node], depth: int) -> None:
        for node in nodes:
            if isinstance(node, Loop):
                self._loop(node, depth)
            elif node.section is None:
                self._assign(node)
            elif depth or node.card.code.endswith("T"):
                self._card(node.section, node.card)

    def _loop(self, loop: Loop, depth: int) -> None:
        if not (values := _values(loop)):
            return
        # Until its card is reached, an integer that the loop sets may hold any earlier value.
        assigned = dict.fromkeys(loop.integers_set())
        self._varying |= assigned | {loop.index: (depth, values)}
        self._parameters.integers[loop.index] = values[len(values) // 2]
        self.take(loop.body, depth + 1)
        self._varying |= assigned

    def _assign(self, step: Step) -> None:
        card = step.card
        if card.code[0] != "I":
            with suppress(SifError):
                step.act()
            return
        fields = () if card.code in ("IE", "IR") else (3, 5) if card.code[1] in "+-*/" else (3,)
        moving = [name for k in fields if (name := card.name(k)) in self._varying]
        source = self._varying[moving[0]] if len(moving) == 1 else None
        is_linear = source is not None and card.code[1] not in "/D"
        try:
            span = self._span(step, moving[0], *source) if source and is_linear else None
            step.act()
        except SifError as error:
            if isinstance(error, IntegerOverflow) and (is_linear or (fields and not moving)):
                error.line = step.line
                raise
            span, moving = None, [""]
        if moving or card.code == "IR":
            self._varying[card.name(2)] = span
        else:
            self._varying.pop(card.name(2), None)

    def _span(self, step: Step, operand: str, loop: int, values: range) -> tuple[int, range] | None:
        """The values that a card gives, if it is linear in the one operand that varies."""
        integers, ends = self._parameters.integers, []
        middle = integers[operand]
        for integers[operand] in values[0], values[-1]:
            step.act()
            ends.append(integers[step.card.name(2)])
        integers[operand] = middle
        stride = (ends[1] - ends[0]) // max(len(values) - 1, 1)
        return (loop, range(ends[0], ends[1] + stride, stride)) if stride else None

    def _card(self, section: str, card: Card) -> None:
        if section in ("VARIABLES", "GROUPS"):
            self._count(self._names[section], card, 2)
            limits.check_size(self._names[section].count, section, card.line)
        elif section.endswith("USES"):
            part = "ELEMENTS" if section == "ELEMENT USES" else "GROUPS"
            if card.field(2) == "'DEFAULT'":
                self._default_types[part] = card.field(3)
            elif card.code.endswith("T"):
                self._count(self._uses[part][card.field(3)], card, 2)
            elif part == "ELEMENTS" and card.code.endswith("V"):
                self._count(self._untyped[self._default_types.get(part, "")], card, 2)
                self._count(self._names["VARIABLES"], card, 5)  # It may be named here first.
                limits.check_size(self._names["VARIABLES"].count, "VARIABLES", card.line)

    def _count(self, names: _Names, card: Card, field: int) -> None:
        prefix, indices = split_name(card, field)
        block: list[range | None] = []
        passes = {}
        for index in indices:
            if span := self._varying.get(index):
                passes[span[0]] = len(span[1])
                block.append(span[1])
            elif index in self._varying or (value := self._parameters.integers.get(index)) is None:
                block.append(None)
            else:
                block.append(range(value, value + 1))
        names.add((prefix, len(indices)), tuple(block), math.prod(passes.values()))

    def check_operations(self, cost: Cost) -> None:
        for part in "ELEMENTS", "GROUPS":
            counts = defaultdict(int, {kind: uses.count for kind, uses in self._uses[part].items()})
            rest = {self._default_types.get(part, ""): self._names["GROUPS"]}
            for default, names in (rest if part == "GROUPS" else self._untyped).items():
                counts[default] += names.count_outside(self._uses[part].values())
            total = 0
            for kind, count in counts.items():
                if kind and count > FEW:
                    operations, line = cost(part, kind)
                    total += count * operations
                    limits.check_operations(total, line)
