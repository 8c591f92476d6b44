"""The ELEMENTS and GROUPS parts: from each type's statements to one CasADi function.

Derivatives come from CasADi. Those that the file states (G and H cards) are parsed, to notice
damage, and a G card is used only at a point where the chain rule breaks down.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from filterqn.formats.sif import fortran
from filterqn.formats.sif.cards import Card, Doubts, Part, SifError, Table
from filterqn.formats.sif.fortran import INTEGER, LOGICAL, REAL, Token, Typed
from filterqn.formats.sif.model import FunctionType
from filterqn.formats.sif.sections import fortran_name
from filterqn.formats.sif.slopes import careful_form, has_hazard
from filterqn.formats.symbolic import SX, casadi

_KINDS = {"I": INTEGER, "R": REAL, "L": LOGICAL}
_ASSIGNMENTS = ("A", "I", "E")  # always, if a logical is true, if it is false
_EXPRESSIONS = (*_ASSIGNMENTS, "F", "G", "H")
MAX_CONTINUATIONS = 1000  # the specification stops at 19

# A value that could not be worked out is its error, raised only if the function depends on it:
# CUTEst has slips in statements that serve only the derivatives.
Scope = dict[str, Typed | SifError]


@dataclass
class _Statement:
    card: Card
    text: str = ""  # the expression, with its continuations
    continuations: int = 0
    postfix: list[Token] = field(default_factory=list)


class Functions:
    """The definitions in one part, which may be missing from the file."""

    def __init__(self, part: Part | None, keyword: str, doubts: Doubts, careful: bool) -> None:
        self.has_hazard = False  # whether a compiled type has a careful form
        self._careful = careful
        self._keyword = keyword
        self._present = part is not None
        self._doubts = doubts
        self._kinds: Table[str] = Table("temporary")
        self._externals: set[str] = set()
        self._globals: list[_Statement] = []
        self._compiled: dict[FunctionType, Any] = {}
        self._bodies: dict[str, list[_Statement]] = {}
        for section in part.sections if part else []:
            if section.keyword == "TEMPORARIES":
                self._declare(section.cards)
            elif section.keyword in ("GLOBALS", "INDIVIDUALS"):
                self._collect(section.keyword, section.cards)
            # Some files repeat the types' signatures at the head of the part.
            elif strays := [card for card in section.cards if card.code not in ("EV", "IV", "EP")]:
                raise SifError("this card is in no section", strays[0].line)
        statements = self._globals + [each for body in self._bodies.values() for each in body]
        for statement in statements:
            self._refuse_externals(statement)
        for statement in statements:
            if statement.card.code in _EXPRESSIONS:
                with _located(statement.card):
                    statement.postfix = fortran.parse(statement.text)
        self._global_scope: Scope = {}
        for statement in self._globals:
            self._assign(statement, self._global_scope)

    def _declare(self, cards: list[Card]) -> None:
        for card in cards:
            name = fortran_name(card.name(2))
            if card.code in _KINDS:
                self._kinds[name] = _KINDS[card.code]
            elif card.code == "F":
                self._externals.add(name)
            elif card.code != "M":
                raise SifError(f"{card.code!r} is not a code of the TEMPORARIES section", card.line)

    def _collect(self, keyword: str, cards: list[Card]) -> None:
        body = self._globals if keyword == "GLOBALS" else None
        codes = _ASSIGNMENTS if keyword == "GLOBALS" else (*_EXPRESSIONS, "T", "R")
        for card in cards:
            if card.code.removesuffix("+") not in codes or card.code in ("T+", "R+"):
                raise SifError(f"{card.code!r} is not a code of the {keyword} section", card.line)
            if card.code == "T":
                if card.name(2) in self._bodies:
                    raise SifError(f"the type {card.name(2)} is defined twice", card.line)
                body = self._bodies[card.name(2)] = [_Statement(card)]
            elif body is None:
                raise SifError("a T card must name the type first", card.line)
            elif card.code.endswith("+"):
                _continue(body, card)
            else:
                body.append(_Statement(card, "" if card.code == "R" else _expression(card)))

    def _refuse_externals(self, statement: _Statement) -> None:
        for name in re.findall(r"\b([A-Z]\w*)\(", statement.text.replace(" ", "").upper()):
            if name in self._externals:
                cause = f"it needs the external Fortran routine {name}, which cannot be run"
                raise SifError(cause, statement.card.line)

    def compile(self, signature: FunctionType) -> Any:
        """The type's value as a CasADi function of its variables and its parameters."""
        if signature not in self._compiled:
            self._compiled[signature] = self._compile(signature)
        return self._compiled[signature]

    def _compile(self, signature: FunctionType) -> Any:
        if signature.name not in self._bodies:
            where = f"the {self._keyword} part"
            cause = f"is not defined in {where}" if self._present else f"needs {where}: is it cut?"
            raise SifError(f"the type {signature.name} {cause}", signature.line)
        heading, *body = self._bodies[signature.name]
        names = signature.internals or signature.variables
        arguments = casadi.SX.sym("u", len(names))
        parameters = casadi.SX.sym("p", len(signature.parameters))
        scope = dict(self._global_scope)
        scope |= {name: Typed(REAL, arguments[i]) for name, i in names.items()}
        scope |= {name: Typed(REAL, parameters[i]) for name, i in signature.parameters.items()}

        values, slopes = [], {}
        for statement in body:
            card = statement.card
            if card.code in _ASSIGNMENTS:
                self._assign(statement, scope)
            elif card.code == "F":
                with _located(card):
                    values.append(_value(statement, scope, REAL))
            elif card.code == "G" and self._careful:
                with suppress(SifError):
                    slot = names[fortran_name(card.field(2))] if self._keyword == "ELEMENTS" else 0
                    slopes[slot] = _value(statement, scope, REAL)
        if len(values) != 1:
            cause = f"the type {signature.name} needs one F card, and has {len(values)}"
            raise SifError(cause, heading.card.line)
        (value,) = values
        if has_hazard(value):
            self.has_hazard = True
            value = careful_form(value, arguments, slopes) if self._careful else value

        variables = casadi.SX.sym("v", len(signature.variables))
        inner = self._internals(signature, body, heading.card) @ variables
        value = casadi.substitute(value, arguments, casadi.densify(inner))
        return casadi.Function("type", [variables, parameters], [casadi.densify(value)])

    def _internals(self, signature: FunctionType, body: list[_Statement], heading: Card) -> Any:
        """The matrix, from the R cards, that takes the type's variables to its internal ones."""
        cards = [statement.card for statement in body if statement.card.code == "R"]
        if not cards and not signature.internals:
            return casadi.DM.eye(len(signature.variables))
        matrix = casadi.DM(len(signature.internals), len(signature.variables))
        for card in cards:
            with _located(card):
                row = signature.internals[fortran_name(card.name(2))]
                for k in (3, 5) if card.field(5) or card.field(6) else (3,):
                    column = signature.variables[fortran_name(card.name(k))]
                    if matrix[row, column].nnz():
                        repeated = f"{card.name(k)} comes twice in {card.name(2)}"
                        self._doubts.add("R", card.line, f"{repeated}; the last weight counts")
                    matrix[row, column] = card.number(k + 1, self._doubts)
        for name, row in signature.internals.items():
            if not matrix[row, :].nnz():
                raise SifError(f"no R card gives the internal variable {name}", heading.line)
        return matrix

    def _assign(self, statement: _Statement, scope: Scope) -> None:
        card = statement.card
        with _located(card):
            target = fortran_name(card.name(2 if card.code == "A" else 3))
            known = scope.get(target)  # the type's own variables may be assigned to as well
            kind = known.kind if isinstance(known, Typed) else self._kinds[target]
        try:
            with _located(card):
                value = _value(statement, scope, kind)
                if card.code != "A":
                    condition = fortran.convert(
                        _look_up(scope, fortran_name(card.name(2))), LOGICAL
                    )
                    # Where no branch gives a value, there is none.
                    old = _look_up(scope, target).value if target in scope else math.nan
                    branches = (value, old) if card.code == "I" else (old, value)
                    value = casadi.if_else(condition, *branches)
            scope[target] = Typed(kind, value)
        except SifError as error:
            scope[target] = error


def _continue(body: list[_Statement], card: Card) -> None:
    if not body or body[-1].card.code != card.code[0]:
        raise SifError(f"{card.code} continues no {card.code[0]} card", card.line)
    if body[-1].continuations == MAX_CONTINUATIONS:
        cause = f"the statement passes the limit of {MAX_CONTINUATIONS:,} continuation cards"
        raise SifError(cause, card.line)
    body[-1].continuations += 1
    body[-1].text += _expression(card)


def _expression(card: Card) -> str:
    """Columns 25 to 65. Text that spills to either side would be lost, so it is refused."""
    early = "" if card.code in ("I", "E", "H") else card.field(3)
    if card.code[0] not in "GH" and (early or card.text[65:72].strip()):
        raise SifError("the expression must lie in columns 25 to 65", card.line)
    return card.text[24:65]


def _value(statement: _Statement, scope: Scope, kind: str) -> SX:
    result = fortran.evaluate(statement.postfix, lambda name: _look_up(scope, name))
    return fortran.convert(result, kind)


def _look_up(scope: Scope, name: str) -> Typed:
    found = scope.get(name, SifError(f"{name} is used before it has a value"))
    if isinstance(found, SifError):
        raise SifError(found.cause, found.line)
    return found


@contextmanager
def _located(card: Card) -> Iterator[None]:
    try:
        yield
    except SifError as error:
        error.line = error.line or card.line
        raise
