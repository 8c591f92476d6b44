"""Differences for a fit with very many residuals.

Choosing the steps and estimating the errors takes dozens of passes over the Jacobian. So those are
done on a sketch: sums of neighbouring residuals with random signs, which keep every norm. The
Jacobian itself is then formed once, from the same runs of the model.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import tee

import numpy as np

from filterqn.arrays import Array
from filterqn.derivatives.differences import Differences, Settings
from filterqn.derivatives.patterns import Pattern
from filterqn.derivatives.stencils import Sampler
from filterqn.evaluation.precision import Precision

SKETCH = 512  # rows
TALL = 4 * SKETCH  # residuals, from which a sketch pays


class Sketched(Differences):
    """The first `pooled` of the `rows` are residuals. Any others are taken as they are."""

    def __init__(
        self,
        sample: Sampler,
        pooled: int,
        rows: np.ndarray,
        precision: Precision,
        settings: Settings,
    ) -> None:
        self._whole, self._residuals = sample, slice(rows[0], rows[0] + pooled)
        self._starts = np.linspace(0, pooled, SKETCH, endpoint=False).astype(int)
        self._signs = (
            np.random.default_rng(0).choice((-1.0, 1.0), pooled) * (SKETCH / pooled) ** 0.5
        )
        self._x = np.empty(0)
        self._neighbours: dict[
            tuple[int, float], Array
        ] = {}  # by the variable moved, and its value
        rows = np.concatenate((rows[:SKETCH], rows[pooled:]))
        pattern = Pattern((rows.size, settings.lb.size), None, SKETCH)
        super().__init__(self._sample, pattern, rows, precision, settings)

    def matrices(self, x: Array, y: Array, scales: Array) -> tuple[Array, Array, Array]:
        """The whole Jacobian; one row of errors for all residuals; and the other rows' errors."""
        self._move_to(x)
        estimate = self._estimate(x, self._sketch(y), scales)
        self._share_noise()
        columns = np.zeros((x.size, y.size))
        moved = np.clip(x + estimate.nodes, self.settings.lb, self.settings.ub)
        for j in estimate.nodes[0].nonzero()[0].tolist():
            offsets = moved[:, j] - x[j]
            for a, offset in enumerate(offsets):  # Lagrange's weights for the slope at x
                others = np.delete(offsets, a)
                change = self._neighbours[j, moved[a, j]] - y
                change *= np.prod(others / (others - offset)) / offset
                columns[j] += change
        errors = (estimate.rounding + estimate.truncation).reshape(x.size, -1).T
        return columns.T, np.sqrt((errors[:SKETCH] ** 2).mean(axis=0)), errors[SKETCH:]

    def refine(self, x: Array, y: Array, scales: Array) -> bool:
        self._move_to(x)
        return super().refine(x, self._sketch(y), scales)

    def _move_to(self, x: Array) -> None:
        if not np.array_equal(x, self._x):
            self._x, self._neighbours = x.copy(), {}

    def _share_noise(self) -> None:
        """A row of the sketch has the noise of a typical residual."""
        absolute = self.precision.absolute[self._residuals]
        if absolute[:SKETCH].any() or absolute[-1]:
            absolute[SKETCH:] = np.sqrt(np.mean(absolute[:SKETCH] ** 2))

    def _sample(self, points: Iterable[Array], count: int) -> Iterator[Array]:
        asked, noted = tee(points)
        for values, point in zip(self._whole(asked, count), noted, strict=True):
            if (moved := (point != self._x).nonzero()[0]).size == 1:
                self._neighbours[int(moved[0]), point[moved[0]]] = values
            yield self._sketch(values)

    def _sketch(self, values: Array) -> Array:
        k = self._signs.size
        return np.concatenate((np.add.reduceat(values[:k] * self._signs, self._starts), values[k:]))
