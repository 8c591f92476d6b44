"""The body of a .nl file: segments in any order, each opened by a letter.

The format has no end mark. So a cut file is told by checking what was read against the header.
"""

from __future__ import annotations

import math
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from filterqn.arrays import Array
from filterqn.errors import ProblemFileError
from filterqn.formats.nl.expressions import ExpressionReader
from filterqn.formats.nl.graph import Graph, Node
from filterqn.formats.nl.header import (
    NO_COMPLEMENTARITY,
    NO_IMPORTED_FUNCTIONS,
    NO_LOGICAL_CONSTRAINTS,
    Header,
)
from filterqn.formats.nl.names import read_names
from filterqn.formats.nl.scanner import Scanner

_RANGE_LAYOUTS = {"0": "dd", "1": "d", "2": "d", "3": "", "4": "d"}
_SOS_SUFFIXES = ("sosno", "ref")
_REAL_SUFFIX = 4  # a flag in a suffix's kind


class Functions:
    """The constraints or the objectives. Each is an expression plus linear terms."""

    def __init__(self, kind: str, count: int) -> None:
        self.kind, self.count = kind, count
        self.expressions: dict[int, Node] = {}
        self.with_terms: set[int] = set()
        self.rows, self.columns, self.coefficients = array("i"), array("i"), array("d")

    def linear_part(self, n: int) -> sparse.csr_array:
        places = np.asarray(self.rows), np.asarray(self.columns)
        matrix = sparse.csr_array((np.asarray(self.coefficients), places), (self.count, n))
        matrix.eliminate_zeros()  # the file lists every nonlinear variable, if only with a 0
        return matrix


@dataclass
class Model:
    """All that a file says."""

    header: Header
    graph: Graph
    constraints: Functions
    objectives: Functions
    variable_names: list[str] | None
    constraint_names: list[str] | None
    x0: Array  # NaN where the file gives no start
    maximized: set[int] = field(default_factory=set)
    ranges: dict[str, Array] = field(default_factory=dict)  # by kind: lower and upper sides
    conflicts: dict[str, str] = field(default_factory=dict)  # by kind: a range that is empty

    @property
    def conflict(self) -> str | None:
        """Where the file asks for a value between crossed bounds, if it does."""
        return next(iter(self.conflicts.values()), None)


def read_segments(scanner: Scanner, header: Header) -> Model:
    # Each variable and constraint has a range of at least a byte, so nothing large is allocated
    # on a small file's word.
    if header.n + header.m > scanner.remaining():
        sizes = f"{header.n:,} variables and {header.m:,} constraints"
        scanner.fail(f"the file is cut short: it cannot hold {sizes}")
    model = Model(
        header,
        Graph(header.n),
        Functions("constraint", header.m),
        Functions("objective", header.objectives),
        variable_names=read_names(scanner.path, ".col", header.n),
        constraint_names=read_names(scanner.path, ".row", header.m, header.objectives),
        x0=np.full(header.n, np.nan),
    )
    _SegmentReader(scanner, model).read()
    return model


class _SegmentReader:
    def __init__(self, scanner: Scanner, model: Model) -> None:
        self.scanner, self.model, self.header = scanner, model, model.header
        self.expressions = ExpressionReader(scanner, model.graph)
        self.column_counts: tuple[list[int], str] | None = None  # and where they were stated

    def read(self) -> None:
        scanner, model, header = self.scanner, self.model, self.header
        segments: dict[str, Callable[[], None]] = {
            "C": self._constraint,
            "O": self._objective,
            "V": self._defined_variable,
            "J": lambda: self._linear_terms(model.constraints),
            "G": lambda: self._linear_terms(model.objectives),
            "x": self._start,
            "d": self._dual_start,
            "r": lambda: self._ranges("constraint", header.m, model.constraint_names),
            "b": lambda: self._ranges("variable", header.n, model.variable_names),
            "k": lambda: self._column_counts(cumulative=True),
            "K": lambda: self._column_counts(cumulative=False),
            "S": self._suffix,
            "F": lambda: scanner.fail(NO_IMPORTED_FUNCTIONS),
            "L": lambda: scanner.fail(NO_LOGICAL_CONSTRAINTS),
        }
        while letter := scanner.letter():
            if letter not in segments:
                scanner.unexpected(letter, "the start of a segment")
            segments[letter]()
        self._check_complete()
        scanner.check_end()
        self._check_column_counts()

    def _constraint(self) -> None:
        (i,) = self.scanner.fields("i")
        self._expression(self.model.constraints, i)

    def _objective(self) -> None:
        i, sense = self.scanner.fields("ii")
        self._expression(self.model.objectives, i)
        if sense:
            self.model.maximized.add(i)

    def _expression(self, functions: Functions, i: int) -> None:
        self._check_index(i, functions.count, functions.kind)
        if i in functions.expressions:
            self.scanner.fail(f"{functions.kind} {i} is given twice")
        functions.expressions[i] = self.expressions.read()

    def _defined_variable(self) -> None:
        i, count, _ = self.scanner.fields("iii")
        known = self.header.n + self.header.defined_variables
        if not self.header.n <= i < known:
            self.scanner.fail(f"the header leaves no room for a defined variable {i}")
        if i in self.expressions.defined:
            self.scanner.fail(f"defined variable {i} is given twice")
        self.expressions.expect(2 * count)  # a product and a sum for each
        terms = self._entries(count, known, "variable", "a coefficient")
        self.expressions.defined[i] = self.expressions.read_with_terms(terms)

    def _linear_terms(self, functions: Functions) -> None:
        i, count = self.scanner.fields("ii")
        self._check_index(i, functions.count, functions.kind)
        if i in functions.with_terms:
            self.scanner.fail(f"the linear terms of {functions.kind} {i} are given twice")
        functions.with_terms.add(i)
        seen = set()
        for j, coefficient in self._entries(count, self.header.n, "variable", "a coefficient"):
            if j in seen:
                self.scanner.fail(f"variable {j} is listed twice for {functions.kind} {i}")
            seen.add(j)
            functions.rows.append(i)
            functions.columns.append(j)
            functions.coefficients.append(coefficient)

    def _start(self) -> None:
        (count,) = self.scanner.fields("i")
        for j, value in self._entries(count, self.header.n, "variable", "a start value"):
            self.model.x0[j] = value

    def _dual_start(self) -> None:
        (count,) = self.scanner.fields("i")
        for _ in self._counted(count):
            i, _value = self.scanner.record("id")
            self._check_index(i, self.header.m, "constraint")

    def _suffix(self) -> None:
        kind, count, name = self.scanner.suffix_heading()
        if name in _SOS_SUFFIXES and kind % _REAL_SUFFIX == 0:  # on variables
            self.scanner.fail(f"special ordered sets (the suffix {name!r}) are not supported")
        # Pyomo writes the values of an integer suffix as it finds them, 1.0 included.
        real = kind & _REAL_SUFFIX or self.header.byte_order is None
        for _ in self._counted(count):
            self.scanner.record("id" if real else "ii")

    def _ranges(self, kind: str, count: int, names: list[str] | None) -> None:
        """Read a range for each variable or constraint. A later segment replaces an earlier."""
        self.scanner.fields("")
        self.model.conflicts.pop(kind, None)
        sides = self.model.ranges[kind] = np.empty((count, 2))
        for i in range(count):
            lower, upper = sides[i] = self._range(f"the bounds of {kind} {i}")
            if lower > upper or lower == math.inf or upper == -math.inf:
                which = f"{kind} {names[i]!r}" if names else f"{kind} {i}"
                cause = f"no value of {which} lies between its bounds {lower!r} and {upper!r}"
                self.model.conflicts.setdefault(kind, f"{self.scanner.place()}: {cause}")

    def _range(self, meaning: str) -> tuple[float, float]:
        form = self.scanner.letter()
        if form == "5":
            self.scanner.fail(NO_COMPLEMENTARITY)
        if form not in _RANGE_LAYOUTS:
            self.scanner.unexpected(form, meaning)
        numbers = self.scanner.fields(_RANGE_LAYOUTS[form])
        if any(map(math.isnan, numbers)):
            self.scanner.fail(f"one of {meaning} is NaN")
        lower = numbers[0] if form in "024" else -math.inf
        upper = numbers[-1] if form in "014" else math.inf
        return lower, upper

    def _column_counts(self, cumulative: bool) -> None:
        (count,) = self.scanner.fields("i")
        place = self.scanner.place()
        if count != self.header.n - 1:
            self.scanner.fail(f"expected {self.header.n - 1} column counts, not {count}")
        counts = [self.scanner.record("i")[0] for _ in range(count)]
        if cumulative:
            counts = [total - before for before, total in zip([0, *counts], counts, strict=False)]
        self.column_counts = counts, place

    def _entries(
        self, count: int, size: int, kind: str, meaning: str
    ) -> Iterator[tuple[int, float]]:
        """Records of an index below `size` and a finite number."""
        for _ in self._counted(count):
            index, value = self.scanner.record("id")
            self._check_index(index, size, kind)
            if not math.isfinite(value):
                self.scanner.fail(f"{meaning} must be finite, not {value}")
            yield index, value

    def _counted(self, count: int) -> range:
        if count < 0:
            self.scanner.fail(f"a segment cannot have {count} entries")
        return range(count)

    def _check_index(self, index: int, size: int, kind: str) -> None:
        if not 0 <= index < size:
            self.scanner.fail(f"there is no {kind} {index}: the header gives {size}, from 0")

    def _check_complete(self) -> None:
        if missing := next(self._missing(), None):
            self.scanner.fail(f"the file is cut short or incomplete: it lacks {missing}")

    def _missing(self) -> Iterator[str]:
        model, header = self.model, self.header
        for functions, expressions, entries in (
            (model.constraints, header.nonlinear_constraints, header.jacobian_entries),
            (model.objectives, header.objectives, header.gradient_entries),
        ):
            for i in range(expressions):
                if i not in functions.expressions:
                    yield f"the expression of {functions.kind} {i}"
            if (lacking := entries - len(functions.rows)) > 0:
                yield f"{lacking} of the {entries} linear terms of its {functions.kind}s"
        for kind, count in (("constraint", header.m), ("variable", header.n)):
            if count and kind not in model.ranges:
                yield f"the bounds of the {kind}s"

    def _check_column_counts(self) -> None:
        """They are not needed, but they show up a garbled index in a J segment."""
        if self.column_counts is None:
            return
        stated, place = self.column_counts
        found = np.bincount(np.asarray(self.model.constraints.columns), minlength=self.header.n)
        for j, count in enumerate(stated):
            if count != found[j]:
                cause = f"variable {j} is said to be in {count} constraints, but is in {found[j]}"
                raise ProblemFileError(f"{place}: {cause}")
