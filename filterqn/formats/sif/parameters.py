"""Integer and real parameters: the cards that compute them and the names that they index."""

from __future__ import annotations

import math
import numbers
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

from filterqn.formats.sif.cards import Card, Doubts, SifError, Table, to_number

Action = Callable[[], None]
Name = Callable[[], str]
Value = Callable[[], Any]

MAX_INTEGER = 2**31 - 1  # Fortran's; it also stops repeated squaring from filling the memory

_FUNCTIONS: dict[str, Callable[[float], float]] = {
    "ABS": abs,
    "SQRT": math.sqrt,
    "EXP": math.exp,
    "LOG": math.log,
    "LOG10": math.log10,
    "SIN": math.sin,
    "COS": math.cos,
    "TAN": math.tan,
    "ARCSIN": math.asin,
    "ARCCOS": math.acos,
    "ARCTAN": math.atan,
    "HYPSIN": math.sinh,
    "HYPCOS": math.cosh,
    "HYPTAN": math.tanh,
}
# A letter combines the number in field 4 with field 3; a sign combines field 3 with field 5.
_LETTERS = {"A": "+", "S": "-", "M": "*", "D": "/"}
_REAL_OPERATIONS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_INTEGER_OPERATIONS = _REAL_OPERATIONS | {"/": lambda a, b: int(a / b)}
CODES = {"I" + second for second in "ERASMD=+-*/"} | {
    first + second for first in "RA" for second in "EIASMDF=+-*/("
}


class IntegerOverflow(SifError):
    """An integer parameter has passed `MAX_INTEGER`."""


class Parameters:
    """The current values. Cards are compiled to closures over them, as loops run each often."""

    def __init__(self, settings: Mapping[str, Any], doubts: Doubts) -> None:
        self.integers: Table[int] = Table("integer parameter")
        self.reals: Table[float] = Table("real parameter")
        self._settings = settings
        self.doubts = doubts

    def clear(self) -> None:
        self.integers.clear()
        self.reals.clear()

    def name(self, card: Card, number: int) -> Name:
        """The name in a field. On X, Z and A cards, X(I,J) stands for a name such as X3,4."""
        prefix, indices = split_name(card, number)
        if not indices:
            return lambda: prefix
        integers = self.integers
        if len(indices) == 1:
            (i,) = indices
            return lambda: f"{prefix}{integers[i]}"
        if len(indices) == 2:
            i, j = indices
            return lambda: f"{prefix}{integers[i]},{integers[j]}"
        return lambda: prefix + ",".join([str(integers[index]) for index in indices])

    def real(self, card: Card, number: int) -> Value:
        """The value of the real parameter that a field names."""
        name, reals = self.name(card, number), self.reals
        return lambda: reals[name()]

    def integer(self, card: Card, number: int) -> Value:
        name, integers = card.name(number), self.integers
        return lambda: integers[name]

    def assignment(self, card: Card) -> Action:
        """What a card with one of `CODES` does."""
        target, value = self.name(card, 2), self._expression(card)
        integers, reals = self.integers, self.reals

        def assign_real() -> None:
            try:
                reals[target()] = value()
            except (ArithmeticError, ValueError) as error:
                raise _incomputable(target(), error) from None

        def assign_integer() -> None:
            try:
                integers[target()] = result = int(value())
            except (ArithmeticError, ValueError) as error:
                raise _incomputable(target(), error) from None
            if abs(result) > MAX_INTEGER:
                cause = f"{target()!r} is past the limit for integers, {MAX_INTEGER:,}"
                raise IntegerOverflow(cause)

        return assign_integer if card.code[0] == "I" else assign_real

    def _expression(self, card: Card) -> Value:
        whole, operation = card.code[0] == "I", card.code[1]
        operand = self.integer if whole else self.real
        operations = _INTEGER_OPERATIONS if whole else _REAL_OPERATIONS
        if operation == "E":
            constant = self._literal(card)
            if is_settable(card):
                constant = self._settings.get(card.name(2), constant)
            return lambda: constant
        if operation == "=":
            return operand(card, 3)
        if operation == "R":
            return self.real(card, 3)
        if operation == "I":
            integer = self.integer(card, 3)
            return lambda: float(integer())
        if operation in "F(":
            function = _FUNCTIONS.get(card.name(3).upper())
            if function is None:
                raise SifError(f"{card.name(3)!r} is not one of {', '.join(_FUNCTIONS)}")
            if operation == "F":
                constant = self._literal(card)
                return lambda: function(constant)
            argument = self.real(card, 5)
            return lambda: function(argument())
        if operation in _LETTERS:
            combine = operations[_LETTERS[operation]]
            constant, right = self._literal(card), operand(card, 3)
            return lambda: combine(constant, right())
        combine, left, right = operations[operation], operand(card, 3), operand(card, 5)
        return lambda: combine(left(), right())

    def _literal(self, card: Card) -> float:
        value = card.number(4, self.doubts)
        if card.code[0] != "I":
            return value
        if not value.is_integer():
            raise SifError(f"{card.field(4).strip()!r} is not an integer")
        return int(value)


def split_name(card: Card, number: int) -> tuple[str, list[str]]:
    """The name in a field, as its fixed part and the integer parameters that index it."""
    text = card.name(number)
    if "(" not in text or card.code[:1] not in ("X", "Z", "A"):
        return text, []
    # What follows the bracket is no part of the name, and CUTEst's files rely on that.
    if not (match := re.match(r"([^(]*)\(([^)]*)\)", text)):
        raise SifError(f"the bracket in {text!r} is not closed within its field")
    return match[1], [index.rstrip() for index in match[2].split(",") if index]


def _incomputable(name: str, error: Exception) -> SifError:
    causes: dict[type, str] = {ZeroDivisionError: "division by zero", OverflowError: "overflow"}
    cause = causes.get(type(error), "the argument is outside the function's domain")
    return SifError(f"{name!r} cannot be computed: {cause}")


def is_settable(card: Card) -> bool:
    return card.code in ("IE", "RE") and card.comment.upper().startswith("$-PARAMETER")


def read_settings(given: Mapping[str, Any], cards: list[Card]) -> dict[str, float]:
    """The caller's values for the `$-PARAMETER` cards, under the file's spelling of each name."""
    settable = {card.name(2): card for card in cards if is_settable(card)}
    by_upper_case = {name.strip().upper(): name for name in settable}
    settings: dict[str, float] = {}
    for key, value in given.items():
        name = key if key in settable else by_upper_case.get(key.upper())
        if name is None:
            offer = ", ".join(settable) or "none"
            raise SifError(f"unknown parameter {key!r}; this problem has {offer}")
        if name in settings:
            raise SifError(f"the parameter {name} is given twice")
        settings[name] = _setting(value, settable[name])
    return settings


def _setting(value: Any, card: Card) -> float:
    number = to_number(value.strip()) if isinstance(value, str) else value
    whole = card.code == "IE"
    # Comparisons, unlike conversions, are safe with NaN and with integers of any size.
    if isinstance(number, numbers.Real) and not isinstance(number, bool):
        size: Any = abs(number)
        if whole and size <= MAX_INTEGER and size == int(size):
            return int(float(number))
        if not whole and size < 1e308:
            return float(number)
    wanted = f"an integer of size at most {MAX_INTEGER:,}" if whole else "a finite number"
    raise SifError(f"the parameter {card.name(2)} must be {wanted}, not {value!r}", card.line)
