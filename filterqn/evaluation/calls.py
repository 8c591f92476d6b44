"""Every call of the user's functions passes here: counts, limits, the journal and the workers."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

import numpy as np

from filterqn.arrays import Array, Matrix
from filterqn.evaluation.functions import Functions, Outputs
from filterqn.evaluation.kept import KeptRows, extrapolated
from filterqn.model.blocks import MATRIX
from filterqn.result import Status

if TYPE_CHECKING:
    from filterqn.evaluation.journal import Journal
    from filterqn.evaluation.workers import Spread


class LimitReached(Exception):
    """A limit on evaluations, iterations or time ends the solve."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status


class Calls:
    """A replayed evaluation counts like a fresh one, so that a resumed solve ends the same.

    A simulator differentiates where it last ran, and its user reads the answer from it. So the
    model is run again, if it has moved, before any derivative and at the end.
    """

    def __init__(
        self, functions: Functions, maxfev: int | None = None, maxtime: float | None = None
    ) -> None:
        self.functions = functions
        self.called = [k for k, block in enumerate(functions.blocks) if block.method != MATRIX]
        self.journal: Journal | None = None
        self.spread: Spread | None = None
        self.kept: KeptRows | None = None
        self.nfev = 0
        self.budget = math.inf if maxfev is None else maxfev
        self._deadline = None if maxtime is None else time.monotonic() + maxtime
        # Where all the functions last ran: by the count, and in fact. A replay moves the first.
        self._counted_at: bytes | None = None
        self._model_at: bytes | None = None

    def check_time(self) -> None:
        if self._deadline is not None and time.monotonic() >= self._deadline:
            raise LimitReached(Status.TIME_LIMIT)

    @property
    def time_left(self) -> Callable[[], float] | None:
        """A function that gives the seconds, or raises if there are none. None without a limit."""
        return None if self._deadline is None else self._seconds_left

    def _seconds_left(self) -> float:
        self.check_time()
        return (self._deadline or 0.0) - time.monotonic()

    def values(self, x: Array) -> Outputs:
        """Of every function."""
        if self.kept is None or self.kept.admits(x):
            return self._values(x)
        outputs = self.functions.rejected(x, self.called)
        if inside := [self._values(point).values for point in self.kept.stand_ins(x) or ()]:
            outputs.values.update({k: extrapolated([y[k] for y in inside]) for k in self.called})
        return outputs

    def _values(self, x: Array) -> Outputs:
        self._count()
        key = x.tobytes()
        outputs = None if self.journal is None else self._replay(x, self.called)
        if outputs is None:
            outputs = self._run(x, self.called)
            self._model_at = key
        self._counted_at = key
        return outputs

    def derivatives(self, x: Array, wanted: Sequence[int]) -> Outputs:
        if self.journal is None and x.tobytes() == self._model_at == self._counted_at:
            return self.functions.derivatives(x, wanted)  # the usual case, quickly
        self._count_return(x)
        outputs = None if self.journal is None else self.journal.find(x, derivatives=wanted)
        if outputs is None:
            if not self._return_to(x):
                return self.functions.no_derivatives(wanted)
            outputs = self.functions.derivatives(x, wanted)
            if self.journal is not None:
                self.journal.append(x, outputs)
        return outputs

    def hessian(self, x: Array, weight: float, multipliers: Array) -> Matrix | None:
        self._count_return(x)
        journal = self.journal
        matrix = None if journal is None else journal.find_hessian(x, weight, multipliers)
        if matrix is None and self._return_to(x):
            matrix = self.functions.hessian(x, weight, multipliers)
            if journal is not None and matrix is not None:
                journal.append_hessian(x, weight, multipliers, matrix)
        return matrix

    def reserve_last_call(self) -> None:
        """Keep one evaluation of the budget for `finish_at`."""
        self.budget -= 1

    def finish_at(self, x: Array) -> bool:
        """Leave the model at x. False if it fails there now, though it did not before."""
        self.budget += 1
        self._count_return(x)
        return self._return_to(x)

    def sample(self, points: Iterable[Any], count: int, wanted: Sequence[int]) -> Iterator[Any]:
        """The wanted blocks' values, as one vector, at each of `count` independent points."""
        if self.kept is None:
            return self._sample(points, count, wanted)
        return self._sample_inside(self.kept, list(points), wanted)

    def _sample(self, points: Iterable[Any], count: int, wanted: Sequence[int]) -> Iterator[Any]:
        return (_stacked(outputs, wanted) for outputs in self.together(points, count, wanted))

    def together(
        self, points: Iterable[Any], count: int, wanted: Sequence[int]
    ) -> Iterator[Outputs]:
        """The outputs at independent points, from the workers if there are any."""
        if self.nfev + count > self.budget:  # A part of the batch would be of no use.
            raise LimitReached(Status.EVALUATION_LIMIT)
        self.check_time()
        self._counted_at = self._model_at = None  # Threads, too, move the model.
        batch: Iterator[Outputs]
        if self.spread is None:
            batch = self._in_turn(points, wanted)
        else:
            batch = self._on_workers(self.spread, points, wanted)
        for index, outputs in enumerate(batch, 1):
            yield outputs
            if index < count:
                self.check_time()

    def _sample_inside(
        self, kept: KeptRows, points: list[Any], wanted: Sequence[int]
    ) -> Iterator[Any]:
        groups = [kept.points_for_difference(point) for point in points]
        batch = iter(list(self._sample(chain(*groups), sum(map(len, groups)), wanted)))
        for point, group in zip(points, groups, strict=True):
            if not (values := list(islice(batch, len(group)))):
                yield _stacked(self.functions.rejected(point, wanted), wanted)
            else:
                yield values[0] if len(values) == 1 else extrapolated(values)

    def _in_turn(self, points: Iterable[Any], wanted: Sequence[int]) -> Iterator[Outputs]:
        for x in points:
            self.nfev += 1
            yield self._replay(x, wanted) or self._run(x, wanted)

    def _on_workers(
        self, spread: Spread, points: Iterable[Any], wanted: Sequence[int]
    ) -> Iterator[Outputs]:
        task = partial(self.functions.only(wanted).values, wanted=wanted)
        if (journal := self.journal) is None:
            results = spread(task, points)
        else:
            results = spread(task, points, partial(self._replay, wanted=wanted), journal.append)
        for outputs in results:
            self.nfev += 1
            yield outputs

    def _count(self) -> None:
        if self.nfev >= self.budget:
            raise LimitReached(Status.EVALUATION_LIMIT)
        self.nfev += 1

    def _run(self, x: Any, wanted: Sequence[int]) -> Outputs:
        self._counted_at = self._model_at = None  # The call may be interrupted.
        outputs = self.functions.values(x, wanted)
        if self.journal is not None:
            self.journal.append(x, outputs)
        return outputs

    def _replay(self, x: Any, wanted: Sequence[int]) -> Outputs | None:
        outputs = None if self.journal is None else self.journal.find(x, values=wanted)
        if outputs is not None and all(np.isnan(part).all() for part in outputs.values.values()):
            return self.functions.rejected(x, wanted)  # A failed start showed no sizes.
        return outputs

    def _count_return(self, x: Array) -> None:
        if (key := x.tobytes()) != self._counted_at:
            self._count()
            self._counted_at = key

    def _return_to(self, x: Array) -> bool:
        if (key := x.tobytes()) != self._model_at:
            self._model_at = None
            if not (outputs := self.functions.values(x, self.called)).are_finite:
                return False
            if self.journal is not None:
                self.journal.confirm(x, outputs, self.functions)
            self._model_at = key
        return True


def _stacked(outputs: Outputs, wanted: Sequence[int]) -> Any:
    values = outputs.values
    return values[wanted[0]] if len(wanted) == 1 else np.hstack([values[k] for k in wanted])
