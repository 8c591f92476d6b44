"""A problem's functions as blocks of rows: the objective first, then the constraints.

In a fit, the first block gives the residuals, and the objective is their cost.
"""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from filterqn.arrays import Array, Matrix
from filterqn.errors import InputError

# Where a block's derivative comes from.
FORWARD, CENTRAL, COMPLEX_STEP = "2-point", "3-point", "cs"
GIVEN = "given"  # a function of its own
JOINT = "joint"  # returned together with the values
MATRIX = "matrix"  # the block is a constant matrix times x


@dataclass(slots=True)
class Block:
    """Rows that come from one function. Solves share a block, and never change it."""

    name: str  # of the function, as the user knows it
    derivative_name: str
    method: str
    function: Callable[..., Any] | None = None  # None for a matrix, or a part of a joint model
    derivative: Callable[..., Any] | None = None
    args: tuple[Any, ...] = ()
    matrix: Matrix = None
    size: int | None = None  # None where only an evaluation can tell
    pattern: Matrix = None  # of the derivative, for differences
    relative_step: Array | None = None
    label: str = ""  # of the constraint in SciPy's list that it comes from
    hessian: Callable[..., Any] | None = None  # SciPy's `hess` for these rows
    kept: tuple[Matrix, Array] | None = None  # A and b, where A x <= b must hold at every call

    @property
    def source(self) -> str:
        """What to blame for a wrong derivative."""
        if self.method == COMPLEX_STEP:
            return f"the complex step through {self.name}"
        if self.method in (FORWARD, CENTRAL):
            return f"the sparsity pattern of {self.name}"
        return self.derivative_name


@dataclass(frozen=True)
class WithArgs:
    """A function with the user's extra arguments after its own. Unlike a closure, it pickles."""

    function: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, *own: Any) -> Any:
        return self.function(*own, *self.args)


def spans_of(heights: Sequence[int]) -> list[slice]:
    """The rows of blocks with these heights, stacked."""
    spans, start = [], 0
    for height in heights:
        spans.append(slice(start, start + height))
        start += height
    return spans


def read_method(given: Any, name: str) -> tuple[str, Callable[..., Any] | None]:
    """A block's `method` and `derivative`, from the way that a user states a derivative."""
    if callable(given):
        return GIVEN, given
    if given is None or given is False:
        return FORWARD, None
    if given is True:
        return JOINT, None
    if isinstance(given, str) and given in (FORWARD, CENTRAL, COMPLEX_STEP):
        return given, None
    raise InputError(
        f"{name} must be a function, True, '2-point', '3-point', 'cs' or None, "
        f"not {reprlib.repr(given)}"
    )
