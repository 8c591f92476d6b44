"""Functions that look linear are not differenced again, until some value says otherwise.

An estimate of a function's Jacobian is taken for a guess that it is constant. Every later value of
the function tests that guess for free, and before any verdict two probes test its slopes on the
spot. A function that fails once is differenced from then on.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import tee
from typing import Any, NamedTuple

import numpy as np

from filterqn.arrays import EPSILON, Array, Matrix, largest_in_rows
from filterqn.derivatives.differences import Differences
from filterqn.derivatives.estimators import Batch
from filterqn.derivatives.noise import SPAN, inward_direction
from filterqn.evaluation.calls import Calls
from filterqn.model.blocks import spans_of

MARGIN = 4.0  # times the error that a value is expected to have
FALLEN = 1e3
ACCURATE = 1e-5  # of a row's largest slope: a rougher estimate could hide its curvature


class Plane(NamedTuple):
    """One block's values y + slopes (z - x), with the likely error of each slope."""

    x: Array
    y: Array
    slopes: Matrix
    errors: Matrix

    def is_contradicted(self, z: Array, values: Array, random: bool = False) -> bool:
        """NaN says nothing. Along a `random` direction the slopes' errors do not all add up."""
        d, errors = z - self.x, self.errors
        drift = np.sqrt((errors * errors) @ (d * d)) if random else errors @ abs(d)
        terms = abs(self.y) + abs(values) + abs(self.slopes) @ (abs(self.x) + abs(z))
        miss = abs(values - self.y - self.slopes @ d)
        return bool((miss > MARGIN * (drift + EPSILON * terms)).any())


class Linearity:
    """The guesses of one solve. `spans` are the blocks' rows among y = (f, c)."""

    def __init__(self, calls: Calls, lb: Array, ub: Array) -> None:
        self.calls, self.lb, self.ub = calls, lb, ub
        self.spans: Sequence[slice] = ()
        self.planes: dict[int, Plane] = {}
        self._curved: set[int] = set()
        self._unverified: dict[int, set[int]] = {}  # by a point's hash: the blocks guessed there
        self._standing_in: dict[int, Plane] = {}  # for the functions, during an estimate
        self._fed: set[Differences] = set()  # those that may hold values from a plane

    def estimate(
        self, batch: Batch, x: Array, y: Array, scales: Array, sparse: bool
    ) -> tuple[dict[int, Matrix], dict[int, Matrix]]:
        """As `batch.estimate`, with no call of a function whose guess stands."""
        estimator, planes = batch.estimator, self.planes
        if type(estimator) is not Differences or batch.spans.keys() <= self._curved:
            self._unverified.get(hash(x.tobytes()), set()).difference_update(batch.spans)
            return batch.estimate(x, y, scales, sparse)
        self.test(x, y)
        for k, plane in list(planes.items()):
            # Slopes that were lost in the rounding of much larger values would show now.
            if (abs(plane.y) > FALLEN * (abs(y[self.spans[k]]) + abs(plane.slopes) @ abs(x))).any():
                del planes[k]
                self._clear_fed()
        guessed = {k: planes[k] for k in batch.spans if k in planes}
        slopes: dict[int, Matrix] = {}
        errors: dict[int, Matrix] = {}
        if len(guessed) < len(batch.spans):
            if self.calls.functions.model is not None:  # It computes every block anyway.
                guessed = {}
            self._standing_in = {k: self._moved(k, x, y) for k in guessed}
            try:
                slopes, errors = batch.estimate(x, y, scales, sparse)
            finally:
                self._standing_in = {}
            if guessed:
                self._fed.add(estimator)
            for k in batch.spans.keys() - guessed.keys() - self._curved:
                plane = Plane(x, y[self.spans[k]], slopes[k], errors[k])
                self._guess(k, plane, scales, estimator.far_point(), batch.spans[k])
        pending = self._unverified.setdefault(hash(x.tobytes()), set())
        pending.difference_update(batch.spans)
        for k, plane in guessed.items():
            slopes[k], errors[k] = plane.slopes, plane.errors
            pending.add(k)
        return slopes, errors

    def sample(self, points: Iterable[Any], count: int, wanted: Sequence[int]) -> Iterator[Any]:
        """As `Calls.sample`, with planes for the functions that they stand in for."""
        if not self._standing_in:
            return self.calls.sample(points, count, wanted)
        return self._sample_the_rest(points, count, wanted)

    def test(self, x: Array, y: Array) -> None:
        """Drop each guess that these values contradict."""
        for k, plane in list(self.planes.items()):
            if plane.is_contradicted(x, y[self.spans[k]]):
                self._drop(k)

    def verify(self, x: Array, y: Array, scales: Array) -> bool:
        """Whether the derivatives at x rest on a guess that has failed, or fails now."""
        if not (guessed := self._unverified.pop(hash(x.tobytes()), None)):
            return False
        if wanted := sorted(guessed & self.planes.keys()):
            # Both ways, since x may lie just past a kink; half the room keeps off a bound's pole.
            d = SPAN * inward_direction(x, np.maximum(abs(x), scales), self.lb, self.ub)
            probes = [x + np.clip(way, (self.lb - x) / 2, (self.ub - x) / 2) for way in (d, -d)]
            planes = {k: self._moved(k, x, y) for k in wanted}
            for z, values in zip(probes, self.calls.sample(probes, 2, wanted), strict=True):
                for k, part in self._split(values, wanted).items():
                    if not np.isfinite(part).all() or planes[k].is_contradicted(z, part, True):
                        self._drop(k)
        return not guessed <= self.planes.keys()

    def start_afresh(self) -> None:
        """Differences are to be refined: they need true values, and will give better guesses."""
        self.planes.clear()
        self._clear_fed()

    def _guess(
        self, k: int, plane: Plane, scales: Array, far: tuple[Array, Array] | None, span: slice
    ) -> None:
        sizes = np.maximum(abs(plane.x), scales)
        slope, error = (largest_in_rows(matrix, sizes) for matrix in plane[2:])
        if far is not None and plane.is_contradicted(far[0], far[1][span]):
            self._drop(k)
        elif ((error <= ACCURATE * slope) & (slope < np.inf)).all():
            self.planes[k] = plane

    def _drop(self, k: int) -> None:
        self._curved.add(k)
        if self.planes.pop(k, None) is not None:
            self._clear_fed()

    def _clear_fed(self) -> None:
        while self._fed:
            self._fed.pop().forget_values()

    def _moved(self, k: int, x: Array, y: Array) -> Plane:
        """Block k's slopes through its true values at x."""
        return self.planes[k]._replace(x=x, y=y[self.spans[k]])

    def _sample_the_rest(
        self, points: Iterable[Any], count: int, wanted: Sequence[int]
    ) -> Iterator[Any]:
        planes, (points, again) = self._standing_in, tee(points)
        rest = [k for k in wanted if k not in planes]
        for values, z in zip(self.calls.sample(points, count, rest), again, strict=True):
            parts = self._split(values, rest)
            parts.update({k: each.y + each.slopes @ (z - each.x) for k, each in planes.items()})
            yield np.concatenate([parts[k] for k in wanted])

    def _split(self, values: Array, blocks: Sequence[int]) -> dict[int, Array]:
        spans = spans_of([self.spans[k].stop - self.spans[k].start for k in blocks])
        return {k: values[span] for k, span in zip(blocks, spans, strict=True)}
