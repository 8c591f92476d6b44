"""Read expressions, which the file gives in prefix order, into a graph."""

from __future__ import annotations

import math
from collections.abc import Iterable

from filterqn.formats.nl.census import cost_of
from filterqn.formats.nl.graph import Graph, Node
from filterqn.formats.nl.header import NO_IMPORTED_FUNCTIONS
from filterqn.formats.nl.operators import EMPTY_LISTS, OPERATORS, UNSUPPORTED, Builder
from filterqn.formats.nl.scanner import Scanner

MAX_OPERATIONS = 10_000_000  # in all
MAX_NESTING = 1_000_000
TOO_MANY_OPERATIONS = f"the expressions have more than the limit of {MAX_OPERATIONS:,} operations"

_CONSTANT_LAYOUTS = {"n": "d", "s": "h", "l": "i"}
_MULTIPLY, _SUM = OPERATORS[2].build, OPERATORS[54].build


class ExpressionReader:
    """Reads every expression of a file, as later ones refer to earlier defined variables."""

    def __init__(self, scanner: Scanner, graph: Graph) -> None:
        self._scanner, self._graph = scanner, graph
        self.defined: dict[int, Node] = {}

    def read(self) -> Node:
        """The next expression. Its own stack takes the place of recursion."""
        scanner, graph = self._scanner, self._graph
        waiting: list[tuple[Builder, int, int]] = []  # with where their operands start and end
        operands: list[Node] = []
        while True:
            letter = scanner.letter()
            if letter != "o":
                operands.append(self._leaf(letter))
            else:
                build, count = self._operator()
                waiting.append((build, len(operands), len(operands) + count))
                if len(waiting) > MAX_NESTING:
                    scanner.fail(f"operators are nested deeper than the limit of {MAX_NESTING:,}")
            while waiting and waiting[-1][2] == len(operands):
                build, start, _ = waiting.pop()
                operands[start:] = [build(graph, *operands[start:])]
            if len(graph) > MAX_OPERATIONS:
                self.expect(0)
            if not waiting:
                return operands[0]

    def expect(self, operations: int) -> None:
        """Refuse now what would pass the limit once it had been read."""
        if self._graph.operations + operations > MAX_OPERATIONS:
            self._scanner.fail(TOO_MANY_OPERATIONS)

    def read_with_terms(self, terms: Iterable[tuple[int, float]]) -> Node:
        """A sum of variables with their coefficients, plus the expression that follows it."""
        graph = self._graph
        products = [_MULTIPLY(graph, graph.constant(a), self._variable(j)) for j, a in terms]
        return _SUM(graph, *products, self.read())

    def _operator(self) -> tuple[Builder, int]:
        scanner = self._scanner
        (code,) = scanner.fields("i")
        if code in UNSUPPORTED:
            scanner.fail(f"the operator '{UNSUPPORTED[code]}' (o{code}) is not supported")
        if code not in OPERATORS:
            scanner.fail(f"there is no operator o{code}")
        count, build = OPERATORS[code]
        if count is None:
            (count,) = scanner.record("i")
            if count == 0 and code in EMPTY_LISTS:
                return lambda graph: graph.constant(EMPTY_LISTS[code]), 0
            if count < 1:
                scanner.fail(f"the operator o{code} cannot have {count} operands")
            self.expect((count - 1) * cost_of(code))
        return build, count

    def _leaf(self, letter: str) -> Node:
        scanner = self._scanner
        if letter == "v":
            return self._variable(*scanner.fields("i"))
        if letter in _CONSTANT_LAYOUTS:
            (value,) = scanner.fields(_CONSTANT_LAYOUTS[letter])
            if math.isnan(value):
                scanner.fail("a constant is NaN")
            return self._graph.constant(float(value))
        if letter in ("f", "h"):
            scanner.fail(f"{NO_IMPORTED_FUNCTIONS}, nor are strings")
        scanner.unexpected(letter, "an operator, a variable or a number")

    def _variable(self, index: int) -> Node:
        if 0 <= index < self._graph.n:
            return index
        if index not in self.defined:
            self._scanner.fail(
                f"v{index} is neither one of the {self._graph.n} variables nor defined above"
            )
        return self.defined[index]
