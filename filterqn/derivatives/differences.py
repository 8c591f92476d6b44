"""Finite differences that choose their own steps, and know how wrong they may be.

They begin forward, with the textbook step. `refine` goes on to order 2 and then 4, with steps
fitted to the noise and the truncation that it measures. docs/derivatives.md has the reasoning.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from filterqn.arrays import EPSILON, Array, any_of, norm_2
from filterqn.derivatives.fitting import Fit, fit_steps
from filterqn.derivatives.noise import (
    LONGER_SPANS,
    SHORTER_SPANS,
    SPAN,
    Line,
    measure_noise,
)
from filterqn.derivatives.parameters import parameter_scales, without_offsets
from filterqn.derivatives.patterns import Pattern
from filterqn.derivatives.stencils import Quotients, Sampler, Stencil
from filterqn.evaluation.kept import KeptRows
from filterqn.evaluation.precision import Precision

AGREEMENT = 3e-5  # a slope along the check's line may be off by this share
EXCUSED = 0.01  # or by up to this, if the error estimate has said so
RISE = 30.0  # rounding grows with a row's terms, so such a rise calls for another check
ROUGH = 1e-3  # a derivative with this relative error is refined unasked
AMPLE = 1e-3  # of the tolerance: an error that is not worth reducing
FAR = 0.01  # a relative move after which fitted steps may no longer suit
MOST_FITS = 8  # that `refine` makes in one solve
DRIFT = 0.1  # by which remembered curvatures may be off


class Settings(NamedTuple):
    lb: Array
    ub: Array
    tol: float
    order: int
    absolute_steps: Array  # the user's; 0 where there is none
    relative_steps: Array
    kept: KeptRows | None


class Estimate(NamedTuple):
    x: Array
    slopes: Array  # by entry, like the rest
    rounding: Array
    truncation: Array
    curvatures: Array  # magnitudes
    nodes: Array  # the offsets from x, a row for each


class Differences:
    """The derivative of `rows` of (f, c), which `sample` evaluates together."""

    def __init__(
        self,
        sample: Sampler,
        pattern: Pattern,
        rows: np.ndarray,
        precision: Precision,
        settings: Settings,
    ) -> None:
        self.sample, self.pattern, self.rows = sample, pattern, rows
        self.precision, self.settings, self.order = precision, settings, settings.order
        self._movable = settings.lb < settings.ub
        self._fit: Fit | None = None
        self._fits, self._is_recalled = 0, False
        self._last: Estimate | None = None
        self._stencil: Stencil | None = None
        self._line: Line | None = None
        self._checked_zeros = np.zeros(pattern.rows.size, bool)
        self._checked_terms = np.full(rows.size, -1.0)
        self._constant = np.zeros(rows.size, bool)  # rows that no step, short or long, has moved

    def estimate(self, x: Array, y: Array, scales: Array) -> tuple[Array, Array]:
        """The entries at x, where the values are y, and their likely errors."""
        estimate = self._estimate(x, y, scales)
        return estimate.slopes, estimate.rounding + estimate.truncation

    def _estimate(self, x: Array, y: Array, scales: Array) -> Estimate:
        stencil, scales = self._stencil_at(x, y), np.maximum(np.abs(x), scales)
        estimate = self._differentiate(stencil, scales)
        if self._fit is None and self._check_is_due(stencil, estimate.slopes):
            scales = self._for_parameters(stencil, estimate.slopes, scales)
            self._check(stencil, scales, estimate)
            estimate = self._differentiate(stencil, np.maximum(np.abs(x), scales))
        if np.isfinite(estimate.slopes).all():
            self._last = estimate
        return estimate

    def refine(self, x: Array, y: Array, scales: Array) -> bool:
        """Make the estimates near x more accurate, if anything is left to try."""
        fit, last, tol = self._fit, self._last, self.settings.tol
        if last is None or self._fits >= MOST_FITS or not self._movable.any():
            return False
        stencil, scales = self._stencil_at(x, y), np.maximum(np.abs(x), scales)
        if self._is_recalled and self.order == 1:
            self.order = 2
            self._measure_noise(stencil, scales)  # An integrator's differs from place to place.
            return True
        self._is_recalled = False
        scales = self._for_parameters(stencil, last.slopes, scales)
        # Steps that no longer suit are fitted again; if they do suit, only a higher order helps.
        stale = fit is None or not self._fits or _distance(x, fit.x, scales) > FAR
        if fit is not None:
            stale |= bool((last.truncation > 4 * (fit.truncation + last.rounding)).any())
        if fit is None or (x != fit.x).any():
            stale |= self._measure_noise(stencil, scales)
        if not stale and self.order == 4:
            return False
        variation = self._variation(last, scales)
        within_reach = self._relative_noise(stencil, variation) ** (2 / 3) < tol
        self.order = max(self.order, 2) if stale and within_reach else 4
        self._fit_steps(stencil, scales, variation, AMPLE * tol)
        self._fits += 1
        return True

    def use_steps(self, x: Array, steps: Array) -> None:
        """Central differences with these steps from now on, and no checks."""
        none = np.zeros(self.pattern.rows.size)
        self.order, self._fit = 2, Fit(x, np.full(x.size, 1e300), steps, none, none)

    def remember(self) -> dict[str, Any] | None:
        """The steps that were fitted, if any were, as plain arrays.

        Steps that noise allows to be short are kept short: long ones cross the jumps that a
        solver's adaptive steps leave, and then the slopes are never consistent.
        """
        if (fit := self._fit) is None or (last := self._last) is None or self._stencil is None:
            return None
        if self._is_recalled:
            return {"order": 2, **fit._asdict()}
        scales = np.maximum(abs(last.x), fit.scales)
        noise = self._relative_noise(self._stencil, self._variation(last, scales))
        short = max(noise / self.settings.tol, noise**0.5)
        if short**2 > self.settings.tol * 0.01:
            return {"order": self.order, **fit._asdict()}
        fit = Fit(
            last.x,
            scales,
            np.minimum(fit.steps, short * scales),
            0 * fit.truncation,
            fit.curvatures,
        )
        return {"order": 2, **fit._asdict()}

    def recall(self, memory: dict[str, Any]) -> None:
        """Central differences begin as forward ones, corrected by the curvature they showed."""
        fit = Fit(*(memory[field] for field in Fit._fields))
        if fit.truncation.size == self.pattern.rows.size:
            self._is_recalled = memory["order"] == 2
            self.order, self._fit = (1 if self._is_recalled else memory["order"]), fit

    def far_point(self) -> tuple[Array, Array] | None:
        """The point a good way off at which the latest estimate was checked, and its values."""
        line, stencil = self._line, self._stencil
        if line is None or stencil is None or line.x is not stencil.x:
            return None
        return line.point(SPAN), line.at([SPAN])[0]

    def forget_values(self) -> None:
        self._stencil = self._line = None

    def _variation(self, estimate: Estimate, scales: Array) -> Array:
        """The most that one variable changes each row over its scale."""
        by_entry = scales[self.pattern.columns]
        changes = (np.abs(estimate.slopes) + estimate.curvatures * by_entry) * by_entry
        return self.pattern.pool(self.pattern.row_maxima(changes))

    def _for_parameters(self, stencil: Stencil, slopes: Array, scales: Array) -> Array:
        """In a fit, the slopes show where the scales are too long for a line of trial points."""
        if not (pooled := self.pattern.pooled):
            return scales
        norms = np.sqrt(self.pattern.column_sums(slopes**2 * (self.pattern.rows < pooled)))
        length = norm_2(stencil.y[:pooled])
        scales = np.minimum(scales, parameter_scales(stencil.x, norms, length, scales))
        return without_offsets(scales, norms, length)

    def _stencil_at(self, x: Array, y: Array) -> Stencil:
        if self._stencil is None or (self._stencil.x != x).any():
            box = self.settings[:2] if self.settings.kept is None else self.settings.kept.box(x)
            self._stencil = Stencil(self.sample, self.pattern, x.copy(), y, *box)
        return self._stencil

    def _line_at(self, x: Array, scales: Array) -> Line:
        if self._line is None or self._line.x is not x or (self._line.scales != scales).any():
            self._line = Line(self.sample, x, scales, *self.settings[:2])
        return self._line

    def _given_steps(self, scales: Array) -> Array:
        absolute, relative = self.settings.absolute_steps, self.settings.relative_steps
        return np.where(absolute > 0, absolute, relative * scales)

    def _steps(self, x: Array, scales: Array) -> Array:
        if (fit := self._fit) is not None:
            return fit.steps * (np.maximum(abs(x), fit.scales) / np.maximum(abs(fit.x), fit.scales))
        given = self._given_steps(scales)
        textbook = self.precision.relative[self.rows].max() ** (1 / (self.order + 1))
        return np.where(given > 0, given, textbook * scales)

    def _terms(self, stencil: Stencil, slopes: Array) -> Array:
        """The size of what each row adds up, which is what its rounding error grows with."""
        parts = np.abs(slopes * stencil.x[self.pattern.columns])
        return np.abs(stencil.y) + self.pattern.row_sums(np.where(parts < np.inf, parts, 0.0))

    def _rounding(self, stencil: Stencil, quotients: Quotients) -> Array:
        errors = self.precision.errors(self.rows, self._terms(stencil, quotients.slopes))
        if self._constant.any():
            self._constant &= self.pattern.row_sums(np.abs(quotients.slopes)) == 0
            errors[self._constant] = 0.0
        return errors[self.pattern.rows] * quotients.gains[self.pattern.columns]

    def _differentiate(self, stencil: Stencil, scales: Array) -> Estimate:
        x = stencil.x
        quotients = stencil.differentiate(self._steps(x, scales), self.order, self._movable)
        rounding, steps = self._rounding(stencil, quotients), np.abs(quotients.nodes[0])
        if self.order == 1 and self._fit is not None:
            bias = self._fit.curvatures * (quotients.nodes[0] / 2)[self.pattern.columns]
            curvatures, slopes = abs(self._fit.curvatures), quotients.slopes - bias
            return Estimate(x, slopes, rounding, DRIFT * abs(bias), curvatures, quotients.nodes)
        if self.order == 1:
            curvatures = self._secant_curvatures(x, scales, steps, quotients.slopes, rounding)
            truncation = curvatures * (steps / 2)[self.pattern.columns]
        else:
            curvatures = np.abs(quotients.curvatures)
            truncation = self._higher_truncation(x, steps, quotients.curvatures, rounding)
        return Estimate(x, quotients.slopes, rounding, truncation, curvatures, quotients.nodes)

    def _higher_truncation(
        self, x: Array, steps: Array, curvatures: Array, rounding: Array
    ) -> Array:
        """What the fit measured, and a guess for any curvature that has come since.

        That is taken to vary over a distance like the variable's value, as a power's does.
        """
        columns, fit = self.pattern.columns, self._fit
        if fit is not None and (self._is_recalled or (x == fit.x).all()):
            fit = self._fit = fit._replace(curvatures=curvatures)  # now with the final steps
        unmeasured = np.abs(curvatures if fit is None else curvatures - fit.curvatures)
        shares = steps / np.maximum(np.maximum(np.abs(x), steps), np.finfo(float).tiny)
        guess = np.maximum(unmeasured * steps[columns] - 4 * rounding, 0.0)
        guess *= (shares ** (self.order - 1) / 3)[columns]
        if fit is None:
            return guess
        return guess + fit.truncation * ((steps / fit.steps) ** self.order)[columns]

    def _secant_curvatures(
        self, x: Array, scales: Array, steps: Array, slopes: Array, rounding: Array
    ) -> Array:
        """Forward differences see no curvature, but the change from the last estimate does."""
        by_entry, last = scales[self.pattern.columns], self._last
        if last is None:
            return np.abs(slopes) / by_entry
        distance = max(_distance(x, last.x, scales), float((steps / scales).max()), 1e-16)
        change = np.maximum(np.abs(slopes - last.slopes) - rounding - last.rounding, 0.0)
        # One step may run along a valley, so what nearby steps saw is remembered.
        remembered = last.curvatures * max(1 - 3 * distance, 0)
        return np.maximum(change / (distance * by_entry), remembered)

    def _check_is_due(self, stencil: Stencil, slopes: Array) -> bool:
        """At the first estimate, and at any with a new exact zero or much larger terms."""
        pattern = self.pattern
        zeros, terms = slopes == 0, pattern.pool(self._terms(stencil, slopes))
        if pattern.pooled and any_of(zeros):  # A peak's tails vanish: only a whole column tells.
            is_pooled = pattern.rows < pattern.pooled
            zeros &= ~is_pooled | (pattern.column_sums(is_pooled & ~zeros) == 0)[pattern.columns]
        if not ((zeros > self._checked_zeros).any() or (terms > RISE * self._checked_terms).any()):
            return False
        if not (np.isfinite(slopes).all() and self._movable.any()):
            return False
        self._checked_zeros |= zeros
        self._checked_terms = np.maximum(terms, self._checked_terms)
        return True

    def _check(self, stencil: Stencil, scales: Array, estimate: Estimate) -> None:
        """Refine an estimate that is too rough: unnoticed, rounding would pass for a minimum.

        Two points a good way off show whether the slopes hold. If not, the cause may be noise, or
        steps that are too long for the function, or merely that the points were.
        """
        pattern, line = self.pattern, self._line_at(stencil.x, scales)
        d = line.direction[pattern.columns]
        parts = estimate.slopes * d
        predicted, size = pattern.row_sums(parts), pattern.pool(pattern.row_sums(np.abs(parts)))
        slope, bend = line.slope(SPAN, stencil.y)
        bend = pattern.pool(bend)
        scale = size + bend
        if (flat := (scale == 0) & ~self._constant).any():
            self._constant |= flat & (line.at(LONGER_SPANS[-1:])[0] == stencil.y)
        expected = 3 * pattern.row_sums((estimate.rounding + estimate.truncation) * np.abs(d))
        mismatch = np.where(self._constant, -1.0, np.abs(slope - predicted))
        if (
            mismatch < AGREEMENT * size + ROUGH * bend + np.minimum(expected, EXCUSED * scale)
        ).all():
            return
        self._measure_noise(stencil, scales)
        rounding = self._differentiate(stencil, scales).rounding * scales[pattern.columns]
        rough = bool((pattern.row_maxima(rounding) > ROUGH * scale).any())
        if not rough and (gross := ~(mismatch < ROUGH * scale)).any():
            closer, _ = line.slope(SHORTER_SPANS[0], stencil.y)
            rough = not (np.abs(closer - predicted) <= ROUGH * size)[gross].all()
        if rough:
            self.order = max(self.order, 2)
            self._fit_steps(stencil, scales, pattern.pool(np.abs(slope) + bend), ROUGH)

    def _measure_noise(self, stencil: Stencil, scales: Array) -> bool:
        """Whether it is far from what was believed."""
        line = self._line_at(stencil.x, scales)
        deviations = measure_noise(line, stencil.y, self._constant, self.pattern.pooled)
        slopes = np.zeros(self.pattern.rows.size) if self._last is None else self._last.slopes
        # Along the line, a dear variable adds rounding errors that x itself does not have.
        added = self.pattern.row_sums(abs(slopes * (SPAN * line.direction)[self.pattern.columns]))
        terms = self._terms(stencil, slopes) + added
        return bool(self.precision.learn(self.rows, deviations, terms).any())

    def _fit_steps(self, stencil: Stencil, scales: Array, variation: Array, ample: float) -> None:
        steps = self._relative_noise(stencil, variation) ** (1 / (self.order + 1)) * scales
        least, rounding_of = self._given_steps(scales), partial(self._rounding, stencil)
        self._fit = fit_steps(stencil, self.order, scales, steps, least, ample, rounding_of)

    def _relative_noise(self, stencil: Stencil, variation: Array) -> float:
        """That of the noisiest row, against how much it varies over the variables' scales."""
        relative = self.precision.errors(self.rows, np.abs(stencil.y) + variation) / variation
        return min(float(relative.max(initial=EPSILON, where=relative < np.inf)), 1e-4)


def _distance(x: Array, other: Array, scales: Array) -> float:
    return float((np.abs(x - other) / scales).max())
