"""The search for difference steps at which truncation and noise balance.

The estimates with a step and with twice that step differ by their truncation errors, as in Shi,
Xie, Xuan and Nocedal's adaptive interval estimation. Here all rows of a column share one step.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from filterqn.arrays import Array
from filterqn.derivatives.stencils import Quotients, Stencil, merge

LONGEST_STEP = 0.125  # relative to the variable's size
GROWTH = 4.0
DEEPEST_CUT = 1e-3
SMALL_GAP = 0.01
UNVERIFIED_GAIN = 30.0  # a cut that promises more than this is tried before it is believed
MOST_ROUNDS = 8


class Fit(NamedTuple):
    """Steps that suit the point x."""

    x: Array
    scales: Array
    steps: Array
    truncation: Array  # by entry, with these steps
    curvatures: Array


def fit_steps(
    stencil: Stencil,
    order: int,
    scales: Array,
    steps: Array,
    least: Array,
    ample: float,
    rounding_of: Callable[[Quotients], Array],
) -> Fit:
    """Search from `steps`, never below `least`, until the relative errors are least or `ample`."""
    pattern, most = stencil.pattern, np.maximum(LONGEST_STEP * scales, least)
    columns, steps = pattern.columns, np.clip(steps, least, most)
    pending, may_grow = stencil.lb < stencil.ub, np.ones(scales.size, bool)
    best: Quotients | None = None
    gaps = np.zeros(columns.size)
    for _ in range(MOST_ROUNDS):
        narrow = stencil.differentiate(steps, order, pending)
        wide = stencil.apply(2 * narrow.nodes)
        best = narrow if best is None else merge(best, narrow, pending, columns)
        # Where the longer step meets NaN, the edge of the domain is near: trust nothing.
        gaps = np.where(pending[columns], np.abs(_finite(wide.slopes) - narrow.slopes), gaps)
        tried = np.where(best.gains > 0, np.abs(best.nodes[0]), steps)
        may_grow &= tried > 0.99 * steps  # A bound or a NaN has shortened it.

        rounding = rounding_of(best)
        # An error counts relative to how much its row varies. At a minimum only curvature shows
        # that, but a step that is far too long inflates it: so it may not excuse truncation.
        by_entry = scales[columns]
        sizes = _finite(np.abs(best.slopes) + rounding)
        weights = _finite(by_entry / pattern.row_maxima(sizes * by_entry)[pattern.rows])
        if pattern.pooled:  # A fit needs each column to be accurate as a whole.
            is_pooled = pattern.rows < pattern.pooled
            totals = pattern.column_sums(sizes * is_pooled)
            weights = np.where(is_pooled, _finite(1 / totals)[columns], weights)
        lenient = _finite(np.minimum(weights, 1 / (np.abs(best.curvatures) * by_entry)))
        # Only a small gap shows that the error goes with the step's power, as the theory has it.
        lawful = gaps <= np.maximum(SMALL_GAP * np.abs(best.slopes), 2**order * rounding)
        truncation = _finite(gaps) / np.where(lawful, 2**order - 1, 1)
        bias, scatter = (pattern.column_sums(weights * part) for part in (truncation, rounding))
        excess = order * bias / scatter  # 1 at the best step
        cut = pending & (excess > 2) & (bias > ample)
        grow = pending & (excess < 1) & may_grow & (tried < most)
        grow &= pattern.column_sums(lenient * rounding) > ample
        cuts = np.maximum(excess ** (-1 / (order + 1)), DEEPEST_CUT)
        steps = np.where(cut, np.maximum(cuts * tried, np.minimum(least, tried)), steps)
        steps = np.where(grow, np.minimum(GROWTH * tried, most), steps)
        may_grow &= ~cut
        pending = grow | (cut & ((tried / steps) ** order > UNVERIFIED_GAIN))
        if not pending.any():
            break
    assert best is not None
    steps = np.minimum(steps, tried)  # A longer step is not trusted before it is tried.
    shares = steps / tried
    return Fit(stencil.x, scales, steps, truncation * (shares**order)[columns], best.curvatures)


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)
