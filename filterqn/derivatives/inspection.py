"""Finding wrong derivatives, with no false accusation from noise, kinks or curvature."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from filterqn.arrays import Array, Mask, Matrix, irregular
from filterqn.derivatives.noise import Line, measure_noise

if TYPE_CHECKING:
    from filterqn.derivatives.differentiator import Derivatives, Differentiator

STEPS = (1e-4, 1e-6, 1e-2)  # relative to the variables' scales, in the order tried
NODES = np.array([1.0, -1, 2, -2])
MARGIN = 10.0  # a derivative is wrong if it is off by this many times the uncertainty
SHARE = 1e-5  # and by this share of itself
NEGLIGIBLE = 1e-7  # and by this share of its row's variation, as the user's own differences may be
SEPARATE = 64  # columns are tried in this many sets, and a set is halved only if it is wrong


class WrongEntry(NamedTuple):
    """A derivative that differences contradict. `row` is None for the objective's gradient.

    In a fit it is None too for a residual's derivative, and `residual` says which.
    """

    row: int | None
    column: int
    given: float
    estimate: float
    x: Array
    description: str
    residual: int | None = None

    def __str__(self) -> str:
        return self.description


class Comparison(NamedTuple):
    """Slopes along one direction, for each row."""

    given: Array
    estimate: Array
    wrong: Mask


class Inspection:
    """The stated derivatives at a point near x, against central differences.

    The point keeps off the bounds, so that every difference has both sides.
    """

    def __init__(self, evaluator: Differentiator, x: Array) -> None:
        self.evaluator, lb, ub = evaluator, evaluator.lb, evaluator.ub
        self.scales = np.minimum(np.maximum(np.abs(x), evaluator.scales), ub - lb)
        margin = 2 * STEPS[0] * self.scales
        self.x = x = np.clip(x, lb + margin, ub - margin)
        blocks = evaluator.stated_blocks()
        self.rows = evaluator.rows_of(blocks)
        self.sample = partial(evaluator.calls.sample, wanted=blocks)
        f, c = evaluator.values(x)
        self.y = evaluator.all_rows(x, f, c)[self.rows]
        self.is_finite = bool(np.isfinite(self.y).all())
        if self.is_finite:
            self._stated = _matrices(evaluator.stated_derivatives(x, f, c))
            self._variation = self._times(self.scales, absolute=True)
            terms = np.abs(self.y) + self._times(np.abs(x), absolute=True)
            deviations = measure_noise(Line(self.sample, x, self.scales, lb, ub), self.y)
            self._noise = evaluator.precision.relative[self.rows] * terms
            self._noise += 2 * np.nan_to_num(deviations)

    def _times(self, d: Array, absolute: bool = False) -> Array:
        """The stated derivatives times d. A NaN among them spoils only what it touches."""
        (columns,) = d.nonzero()
        parts = [matrix[:, columns] for matrix in self._stated]
        if not absolute:
            return np.concatenate([part @ d[columns] for part in parts])[self.rows]
        sums = np.concatenate([abs(part) @ d[columns] for part in parts])[self.rows]
        return np.where(sums < np.inf, sums, 0.0)

    def compare(self, d: Array) -> Comparison:
        """Along d, whose entries are at most the variables' scales."""
        x, lb, ub = self.x, self.evaluator.lb, self.evaluator.ub
        given, scale = self._times(d), self._times(np.abs(d), absolute=True)
        room = float((np.minimum(x - lb, ub - x) / np.abs(d)).min(initial=np.inf, where=d != 0))
        best, least = np.full(given.size, np.nan), np.full(given.size, np.inf)
        slack, wrong = np.zeros(given.size), np.zeros(given.size, bool)
        for step in STEPS:
            if step == STEPS[-1] and not (
                2 * step <= room and (self._noise / step < least / 50).any()
            ):
                break
            points = (np.clip(x + step * node * d, lb, ub) for node in NODES)
            ahead, behind, far_ahead, far_behind = np.array(list(self.sample(points, 4))) - self.y
            narrow, wide = (ahead - behind) / (2 * step), (far_ahead - far_behind) / (4 * step)
            # What is left of the gap between the slopes on the two sides as the step goes to 0.
            kink = np.abs(2 * (ahead + behind) - (far_ahead + far_behind) / 2) / step
            uncertainty = np.abs(narrow - wide) + kink + self._noise / step
            better = uncertainty < least
            best = np.where(better, (4 * narrow - wide) / 3, best)
            least = np.where(better, uncertainty, least)
            variation = self._variation + np.abs(ahead + behind) / step**2
            slack = np.where(better, NEGLIGIBLE * variation, slack)
            allowed = SHARE * np.abs(best) + slack
            error = np.where(np.isfinite(given), np.abs(given - best), np.inf)
            agreed = error <= allowed + NEGLIGIBLE * scale
            wrong = ~agreed & (error > allowed + MARGIN * least) & (least < np.inf)
            # An accusation is always tried on a second scale, where a ripple would be resolved.
            if agreed.all() or (step != STEPS[0] and (agreed | wrong).all()):
                break
        return Comparison(given, best, wrong)

    def wrong_entries(self, d: Array, sets: int = SEPARATE) -> Iterator[WrongEntry]:
        """The wrong entries among the columns in which d is not zero."""
        (columns,) = d.nonzero()
        for part in np.array_split(columns, max(min(sets, columns.size), 1)):
            if not part.size:
                continue
            along = np.zeros(d.size)
            along[part] = d[part] if part.size > 1 else self.scales[part]
            given, estimate, wrong = self.compare(along)
            if part.size == 1:
                j = int(part[0])
                for k in (wrong & np.isfinite(estimate / along[j])).nonzero()[0].tolist():
                    yield self._entry(k, j, given[k] / along[j], estimate[k] / along[j])
            elif wrong.any():
                yield from self.wrong_entries(along, 2)

    def is_steady(self, entry: WrongEntry) -> bool:
        """Does the stated derivative change smoothly over the differences' finest step?

        If not, the function has detail that they cannot resolve, and they prove nothing.
        """
        if not np.isfinite(entry.given):
            return True
        step = min(STEPS) * self.scales[entry.column]
        ahead, allowed = self._stated_at(entry, step), 0.1 * abs(entry.given - entry.estimate)
        return (
            abs(ahead - entry.given) < allowed
            or abs(ahead - 2 * entry.given + self._stated_at(entry, -step)) < allowed / 10
        )

    def _stated_at(self, entry: WrongEntry, move: float) -> float:
        x = self.x.copy()
        x[entry.column] += move
        stated = _matrices(self.evaluator.stated_derivatives(x, *self.evaluator.values(x)))
        if entry.residual is not None:
            return float(stated[2][entry.residual, entry.column])
        return float(stated[entry.row is not None][entry.row or 0, entry.column])

    def every_direction(self) -> Array:
        return irregular(self.x.size) * self.scales

    def _entry(self, k: int, j: int, given: float, estimate: float) -> WrongEntry:
        evaluator, i = self.evaluator, int(self.rows[k])
        block = evaluator.block_of(i)
        of = f"of {evaluator.function_name(i)} " if i else ""
        description = (
            f"{block.source} gives {given + 0.0:.6g} for the derivative {of}with respect to "
            f"{evaluator.variable_name(j)}, but differences give {estimate + 0.0:.6g}"
        )
        row = i - 1 if 0 < i <= evaluator.m else None
        residual = i - 1 - evaluator.m if i > evaluator.m else None
        return WrongEntry(row, j, float(given), float(estimate), self.x, description, residual)


def _matrices(derivatives: Derivatives) -> list[Matrix]:
    """Stacked, they would have a row for f, each constraint and each residual."""
    residuals = [] if derivatives.residuals is None else [derivatives.residuals.jacobian]
    return [derivatives.gradient[None], derivatives.jacobian, *residuals]


def wrong_along(evaluator: Differentiator, x: Array, direction: Array) -> WrongEntry | None:
    """One wrong entry that a failed step points to, or failing that, any other."""
    scales = np.maximum(np.abs(x), evaluator.scales)
    length = float(np.abs(direction / scales).max())
    unit = direction / length if 0 < length < np.inf else np.zeros(x.size)
    # A solver often stalls on a kink, where no derivative is right, so step off it.
    inspection = Inspection(evaluator, x + 10 * STEPS[0] * unit)
    if not inspection.is_finite:
        return None
    for d in (np.clip(unit, -inspection.scales, inspection.scales), inspection.every_direction()):
        if (entry := next(inspection.wrong_entries(d, 1), None)) is not None:
            return entry if inspection.is_steady(entry) else None
    return None
