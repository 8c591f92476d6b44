"""The derivatives that the user did not give: which blocks are estimated together, and how."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from filterqn.arrays import Array, Matrix
from filterqn.derivatives.differences import Differences, Settings
from filterqn.derivatives.noise import SPAN, Line
from filterqn.derivatives.patterns import Pattern
from filterqn.derivatives.stencils import Sampler
from filterqn.derivatives.tall import TALL, Sketched
from filterqn.errors import InputError
from filterqn.evaluation.calls import Calls
from filterqn.evaluation.kept import KeptRows
from filterqn.evaluation.precision import Precision
from filterqn.model.blocks import CENTRAL, COMPLEX_STEP, FORWARD, Block, spans_of
from filterqn.model.inputs import read_steps
from filterqn.options import Options

IMAGINARY_STEP = 2.0**-100
LEAST_SIZE = 1e-3  # a start nearer to zero than this may be a mere guess


class ComplexStep:
    """f'(x) = Im f(x + ih) / h, which is exact to rounding because nothing is subtracted."""

    def __init__(
        self, sample: Sampler, pattern: Pattern, names: Sequence[str], lb: Array, ub: Array
    ) -> None:
        self.sample, self.pattern, self.names, self.lb, self.ub = sample, pattern, names, lb, ub
        self._checked = False

    def estimate(self, x: Array, y: Array, scales: Array) -> tuple[Array, None]:
        pattern = self.pattern
        slopes = np.empty(pattern.rows.size)
        points = (_with_imaginary_step(x, members) for members in pattern.members)
        batch = self.sample(points, len(pattern.members))
        for values, entries in zip(batch, pattern.entries, strict=True):
            slopes[entries] = values.imag[pattern.rows[entries]]
        if not self._checked:
            self._checked = True
            self._check_silent_rows(x, y, scales, pattern.row_sums(np.abs(slopes)) == 0)
        return slopes / IMAGINARY_STEP, None

    def _check_silent_rows(self, x: Array, y: Array, scales: Array, silent: np.ndarray) -> None:
        """A function that drops the imaginary part would look stationary everywhere."""
        if not silent.any():
            return
        line = Line(self.sample, x, np.maximum(np.abs(x), scales), self.lb, self.ub)
        point = x + SPAN * line.direction + 1j * IMAGINARY_STEP * line.direction
        (values,) = self.sample([point], 1)
        # A change near rounding may come from complex arithmetic alone.
        dropped = (
            silent & (values.imag == 0) & (np.abs(values.real - y) > 1e-10 * np.abs(y) + 1e-14)
        )
        if dropped.any():
            raise InputError(
                f"{self.names[dropped.argmax()]} drops the imaginary part of x, so 'cs' cannot "
                "differentiate it: avoid abs, norm, real and float arrays in it, or use '3-point'"
            )

    def refine(self, x: Array, y: Array, scales: Array) -> bool:
        return False


def _with_imaginary_step(x: Array, members: np.ndarray) -> np.ndarray:
    point = x.astype(complex)
    point.imag[members] = IMAGINARY_STEP
    return point


class Batch(NamedTuple):
    """Blocks that are evaluated at the same points, so that a cache that they share works."""

    spans: dict[int, slice]  # each block's rows among the batch's
    rows: np.ndarray  # the batch's rows among (f, c)
    estimator: Differences | ComplexStep

    def estimate(
        self, x: Array, y: Array, scales: Array, sparse: bool
    ) -> tuple[dict[int, Matrix], dict[int, Matrix]]:
        """Each block's derivative at x, where (f, c) is y, and its errors if it has any."""
        if isinstance(self.estimator, Sketched):
            return self._tall(*self.estimator.matrices(x, y[self.rows], scales))
        slopes, errors = self.estimator.estimate(x, y[self.rows], scales)
        return self._split(slopes, sparse), {} if errors is None else self._split(errors, sparse)

    def _tall(
        self, J: Array, shared: Array, others: Array
    ) -> tuple[dict[int, Matrix], dict[int, Matrix]]:
        pooled = len(J) - len(others)
        errors = {
            k: others[span.start - pooled : span.stop - pooled] for k, span in self.spans.items()
        }
        errors[0] = np.broadcast_to(shared, (pooled, shared.size))
        return {k: J[span] if k == 0 else J[span].copy() for k, span in self.spans.items()}, errors

    def _split(self, data: Array, sparse: bool) -> dict[int, Matrix]:
        matrix = self.estimator.pattern.matrix(data, sparse)
        return {k: matrix[span] for k, span in self.spans.items()}


def form_batches(
    calls: Calls,
    spans: Sequence[slice],
    precision: Precision,
    lb: Array,
    ub: Array,
    options: Options,
    sampler: Callable[..., Iterator[Any]] | None = None,
    is_fit: bool = False,
) -> list[Batch]:
    """Batches for the blocks that need an estimate. `spans` are the blocks' rows among (f, c).

    A `sampler` takes the place of `calls.sample`.
    """
    blocks, n = calls.functions.blocks, lb.size
    kinds: dict[tuple[bool, bool], list[int]] = {}
    for k, block in enumerate(blocks):
        if block.method in (FORWARD, CENTRAL, COMPLEX_STEP) and spans[k].stop > spans[k].start:
            # A pattern saves calls only of a function that can run without the others.
            apart = block.pattern is not None and calls.functions.model is None
            kinds.setdefault((block.method == COMPLEX_STEP, apart), []).append(k)

    batches = []
    for (is_complex, _), wanted in kinds.items():
        members = [blocks[k] for k in wanted]
        heights = [spans[k].stop - spans[k].start for k in wanted]
        rows = np.concatenate([np.arange(spans[k].start, spans[k].stop) for k in wanted])
        pooled = heights[0] if is_fit and wanted[0] == 0 else 0
        sparsity = _stacked_sparsity(members, heights, n)
        sample = partial(sampler or calls.sample, wanted=wanted)
        estimator: Differences | ComplexStep
        if is_complex:
            names = np.repeat(np.array([block.name for block in members], object), heights).tolist()
            pattern = Pattern((rows.size, n), sparsity, pooled)
            estimator = ComplexStep(sample, pattern, names, lb, ub)
        else:
            settings = _settings(members, lb, ub, options, calls.kept)
            if pooled >= TALL and sparsity is None:
                estimator = Sketched(sample, pooled, rows, precision, settings)
            else:
                pattern = Pattern((rows.size, n), sparsity, pooled)
                estimator = Differences(sample, pattern, rows, precision, settings)
        batches.append(Batch(dict(zip(wanted, spans_of(heights), strict=True)), rows, estimator))
    return batches


def first_scales(x: Array, lb: Array, ub: Array) -> Array:
    """The variables' scales, as far as the start and the bounds show them."""
    scales = np.where(x == 0, 1.0, np.maximum(np.abs(x), LEAST_SIZE))
    return np.where(lb < ub, np.minimum(scales, ub - lb), scales)


def _stacked_sparsity(blocks: Sequence[Block], heights: Sequence[int], n: int) -> Matrix:
    if all(block.pattern is None for block in blocks):
        return None
    parts = [
        sp.csr_array(np.ones((height, n))) if block.pattern is None else block.pattern
        for block, height in zip(blocks, heights, strict=True)
    ]
    return sp.vstack(parts, format="csr")


def _settings(
    blocks: Sequence[Block], lb: Array, ub: Array, options: Options, kept: KeptRows | None
) -> Settings:
    relative = read_steps(options.finite_diff_rel_step, lb.size, "option finite_diff_rel_step")
    for block in blocks:
        if block.relative_step is not None:
            relative = np.maximum(relative, block.relative_step)
    order = 2 if any(block.method == CENTRAL for block in blocks) else 1
    absolute = read_steps(options.eps, lb.size, "option eps")
    return Settings(lb, ub, options.tol, order, absolute, relative, kept)
