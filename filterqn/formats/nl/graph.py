"""The expressions of a file as one graph, and its translation to CasADi.

The graph is flat, so nothing recurses, and costs little, so that a bad file is refused before
CasADi is given anything.
"""

from __future__ import annotations

from array import array
from collections.abc import Sequence
from typing import Any, TypeAlias

from filterqn.formats.symbolic import SX, casadi

Node: TypeAlias = int  # a place in the graph; the variables come first

GATE = casadi.OP_IF_ELSE_ZERO  # its second operand where the first is true, else 0 (never NaN)
_CONSTANT = -1
_ABSENT = -1
_ALWAYS = object()


class Graph:
    """Operations of one or two operands, each stored after its operands."""

    def __init__(self, n: int) -> None:
        self.n = n
        self._operations, self._left, self._right = array("h"), array("i"), array("i")
        self._constants: list[float] = []
        self._node_of_constant: dict[float, Node] = {}

    def __len__(self) -> int:
        return len(self._operations)

    @property
    def operations(self) -> int:
        return len(self._operations) - len(self._constants)

    def apply(self, operation: int, left: Node, right: Node = _ABSENT) -> Node:
        """Add one of CasADi's `OP_` operations."""
        self._operations.append(operation)
        self._left.append(left)
        self._right.append(right)
        return self.n + len(self._operations) - 1

    def constant(self, value: float) -> Node:
        if (node := self._node_of_constant.get(value)) is None:
            node = self._node_of_constant[value] = self.apply(_CONSTANT, len(self._constants))
            self._constants.append(value)
        return node

    def is_constant(self, node: Node) -> bool:
        return node >= self.n and self._operations[node - self.n] == _CONSTANT

    def lower(self, x: SX, roots: Sequence[Node]) -> list[SX]:
        """The expression of each root in the symbols `x`."""
        values = casadi.vertsplit(x)
        unary, binary = casadi.SX.unary, casadi.SX.binary
        for operation, left, right in zip(self._operations, self._left, self._right, strict=True):
            if operation == _CONSTANT:
                values.append(casadi.SX(self._constants[left]))
            elif right == _ABSENT:
                values.append(unary(operation, values[left]))
            else:
                values.append(binary(operation, values[left], values[right]))
        if GATE in self._operations:
            values = self._seal_branches(values, roots)
        return [values[root] for root in roots]

    def _seal_branches(self, values: list[SX], roots: Sequence[Node]) -> list[SX]:
        """The same values, such that a branch that is not taken adds nothing to a derivative.

        A gate keeps a branch's NaN out of the value. But reverse mode multiplies the branch's zero
        weight by its NaN derivatives, so a second gate goes on each way out of the branch: before
        a variable, or before a shared expression that is wanted more often than the branch is.
        """
        wanted, wanted_by_operands = self._when_wanted(values, roots)
        sealed = list(values)
        gated: set[Node] = set()  # the nodes that have a gate somewhere below them
        for node, condition in reversed(wanted_by_operands.items()):
            operation, *operands = self._entry(node)
            inputs = [values[operands[0]]] if operation == GATE else []  # a test is left as it is
            for operand in operands[len(inputs) :]:
                value = sealed[operand]
                is_way_out = not (
                    condition is _ALWAYS
                    or wanted[operand] is condition
                    or self.is_constant(operand)
                )
                has_gate = is_way_out or operation == GATE
                if has_gate and operand in gated:
                    value = _as_sum(value, condition)
                if has_gate or operand in gated:
                    gated.add(node)
                inputs.append(casadi.SX.binary(GATE, condition, value) if is_way_out else value)
            if any(new is not values[old] for new, old in zip(inputs, operands, strict=True)):
                build = casadi.SX.unary if len(inputs) == 1 else casadi.SX.binary
                sealed[node] = build(operation, *inputs)
        return sealed

    def _when_wanted(
        self, values: list[SX], roots: Sequence[Node]
    ) -> tuple[list[Any], dict[Node, Any]]:
        """The condition on which each node's derivative reaches a root (None for never).

        Also the condition on which each operation passes it on to its operands, last node first.
        """
        wanted: list[Any] = [_ALWAYS] * self.n + [None] * len(self)
        for root in roots:
            wanted[root] = _ALWAYS
        passed_on = {}
        for node in reversed(range(self.n, len(wanted))):
            if (condition := wanted[node]) is None or self.is_constant(node):
                continue
            operation, *operands = self._entry(node)
            if operation == GATE:
                test = values[operands.pop(0)]
                both = condition is not _ALWAYS
                condition = casadi.SX.binary(casadi.OP_AND, condition, test) if both else test
            passed_on[node] = condition
            for operand in operands:
                if not self.is_constant(operand):
                    wanted[operand] = _either(wanted[operand], condition)
        return wanted, passed_on

    def _entry(self, node: Node) -> tuple[int, ...]:
        """A node's operation, and then its operands."""
        i = node - self.n
        entry = self._operations[i], self._left[i], self._right[i]
        return entry[:2] if entry[2] == _ABSENT else entry


def _as_sum(value: SX, test: SX) -> SX:
    """`value` again, but as a sum, to stand between a gate and those within it.

    CasADi moves each factor inside every gate of an unbroken nest, by recursion. For derivatives
    that takes time quadratic in the depth, and at last overflows the stack.
    """
    return casadi.if_else(test, value, value)


def _either(known: Any, condition: Any) -> Any:
    if known is None or known is condition or condition is _ALWAYS:
        return condition
    return known if known is _ALWAYS else casadi.SX.binary(casadi.OP_OR, known, condition)
