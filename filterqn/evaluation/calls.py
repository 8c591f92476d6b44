"""Every call of the user's functions passes here: counts, limits, the journal and the workers."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from filterqn.arrays import Array, Matrix
from filterqn.evaluation.functions import Functions, Outputs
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
    """A replayed evaluation counts like a fresh one, so that a resumed solve ends the same."""

    def __init__(
        self, functions: Functions, maxfev: int | None = None, maxtime: float | None = None
    ) -> None:
        self.functions = functions
        self.journal: Journal | None = None
        self.spread: Spread | None = None
        self.nfev = 0
        self._maxfev = math.inf if maxfev is None else maxfev
        self._deadline = None if maxtime is None else time.monotonic() + maxtime

    def check_time(self) -> None:
        if self._deadline is not None and time.monotonic() >= self._deadline:
            raise LimitReached(Status.TIME_LIMIT)

    def values(self, x: Any, wanted: Sequence[int]) -> Outputs:
        if self.nfev >= self._maxfev:
            raise LimitReached(Status.EVALUATION_LIMIT)
        self.nfev += 1
        if self.journal is None:
            return self.functions.values(x, wanted)
        outputs = self.journal.find(x, values=wanted)
        if outputs is None:
            outputs = self.functions.values(x, wanted)
            self.journal.append(x, outputs)
        return outputs

    def derivatives(self, x: Array, wanted: Sequence[int]) -> Outputs:
        if self.journal is None:
            return self.functions.derivatives(x, wanted)
        outputs = self.journal.find(x, derivatives=wanted)
        if outputs is None:
            outputs = self.functions.derivatives(x, wanted)
            self.journal.append(x, outputs)
        return outputs

    def hessian(self, x: Array, weight: float, multipliers: Array) -> Matrix | None:
        return self.functions.hessian(x, weight, multipliers)

    def sample(self, points: Iterable[Any], count: int, wanted: Sequence[int]) -> Iterator[Any]:
        """The wanted blocks' values, as one vector, at each of `count` independent points."""
        if self.nfev + count > self._maxfev:  # A part of the batch would be of no use.
            raise LimitReached(Status.EVALUATION_LIMIT)
        self.check_time()
        batch: Iterator[Outputs]
        if self.spread is None:
            batch = (self.values(x, wanted) for x in points)
        else:
            batch = self._on_workers(self.spread, points, wanted)
        for index, (values, _) in enumerate(batch, 1):
            yield values[wanted[0]] if len(wanted) == 1 else np.hstack([values[k] for k in wanted])
            if index < count:
                self.check_time()

    def _on_workers(
        self, spread: Spread, points: Iterable[Any], wanted: Sequence[int]
    ) -> Iterator[Outputs]:
        task = partial(self.functions.only(wanted).values, wanted=wanted)
        if (journal := self.journal) is None:
            results = spread(task, points)
        else:
            results = spread(task, points, partial(journal.find, values=wanted), journal.append)
        for outputs in results:
            self.nfev += 1
            yield outputs
