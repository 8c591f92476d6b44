"""Whether a journal's records still hold for the model in hand.

No survey can prove a program unchanged, so every resume evaluates up to three points again. They
include the last iterate, on which the verdict of a replayed solve rests.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

from filterqn.evaluation.agreement import first_difference
from filterqn.evaluation.functions import Functions, Outputs
from filterqn.evaluation.survey import NUMBERS, Parts

NEAR = 1e-4  # Points of finite differences lie within this share of a variable's size.


class Recorded(NamedTuple):
    """All that a journal holds of one point."""

    x: Any
    outputs: Outputs
    hessians: list[tuple[float, Any, Any]]  # weight, multipliers, matrix


class Landmarks:
    """The points worth checking, picked out while a journal is read."""

    def __init__(self) -> None:
        self.first: Any = None
        self._iterate: Any = None  # the latest point that was differentiated, in either way
        self._middle: list[Any] = []  # the points whose number is a power of 2
        self._latest: Any = None
        self._count = 0

    def note(self, x: Any, outputs: Outputs) -> None:
        latest, self._latest = self._latest, x
        self._count += 1
        if latest is None:
            self.first = x
        if self._count.bit_count() == 1:
            self._middle = [*self._middle[-1:], x]
        is_near = latest is not None and (abs(x - latest) <= NEAR * (1 + abs(x))).all()
        if outputs.derivatives or x.dtype.kind == "c" or is_near:
            self._iterate = x

    def choose(self) -> list[Any]:
        """Up to three, in their order. The last iterate is always among them."""
        if self.first is None:
            return []
        last = self._latest if self._iterate is None else self._iterate
        points = [self.first, self._middle[0], last]
        return list({x.tobytes(): x for x in points}.values())


def changed_numbers(labels: set[str], old: Parts, new: Parts) -> list[str]:
    """Those of the changed labels that held real numbers, arrays or files, and still do."""
    both = labels & old.keys() & new.keys()
    return sorted(label.removesuffix(NUMBERS) for label in both if label.endswith(NUMBERS))


def first_to_differ(
    points: list[Recorded], functions: Functions, start: Recorded | None
) -> str | None:
    """The name of a function that no longer gives what was recorded, if there is one.

    The `start` is given if no edit has been seen. Small differences may then come from the
    model's state, and are allowed.

    """
    typical = None if start is None else _by_name(start, functions)
    for point, other in zip(points, points[-1:] + points, strict=False):
        recorded = _by_name(point, functions)
        evaluate, disturb = (partial(_evaluate, each, functions) for each in (point, other))
        if name := first_difference(recorded, evaluate, disturb, typical):
            return name
    return None


def contradiction(
    point: Recorded, now: Outputs, functions: Functions, start: Recorded
) -> str | None:
    """The same for one point, at which the model has just given the values `now`."""
    point = Recorded(point.x, Outputs(point.outputs.values, {}), [])
    known = [_by_name(Recorded(point.x, now, []), functions)]
    return first_difference(
        _by_name(point, functions),
        lambda: known.pop() if known else _evaluate(point, functions),
        partial(_evaluate, start, functions),
        _by_name(start, functions),
    )


def _evaluate(point: Recorded, functions: Functions) -> dict[str, Any]:
    x, (values, derivatives), hessians = point
    # Values come first, as a simulator differentiates where it last ran.
    now = functions.values(x, sorted(values)) if values else Outputs({}, {})
    if rest := sorted(derivatives.keys() - now.derivatives.keys()):
        now.derivatives.update(functions.derivatives(x, rest).derivatives)
    hessians = [(w, y, functions.hessian(x, w, y)) for w, y, _ in hessians]
    return _by_name(Recorded(x, now, hessians), functions)


def _by_name(point: Recorded, functions: Functions) -> dict[str, Any]:
    blocks, (values, derivatives) = functions.blocks, point.outputs
    return (
        {blocks[k].name: part for k, part in values.items()}
        | {blocks[k].derivative_name: part for k, part in derivatives.items()}
        | {"hessian": tuple(matrix for *_, matrix in point.hessians)}
    )
