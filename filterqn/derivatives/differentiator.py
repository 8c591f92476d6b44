"""One solve's first derivatives, stated or estimated, in the user's units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy import maximum, ndarray

from filterqn.arrays import Array, Mask, Matrix, combine_rows, concatenate, norm_2
from filterqn.derivatives.differences import Differences
from filterqn.derivatives.estimators import Batch, first_scales, form_batches
from filterqn.derivatives.inspection import wrong_along
from filterqn.derivatives.linearity import Linearity
from filterqn.derivatives.noise import Line, measure_noise
from filterqn.derivatives.patching import patch
from filterqn.derivatives.stencils import has_room
from filterqn.evaluation.evaluator import Evaluator
from filterqn.evaluation.functions import FLOAT, Outputs
from filterqn.evaluation.kept import extrapolated
from filterqn.model.blocks import GIVEN, JOINT
from filterqn.options import Options


class Linearisation(NamedTuple):
    """A fit's residuals at a point, their Jacobian (dense or CSR), and its errors if it has any."""

    values: Array
    jacobian: Matrix
    error: Matrix = None


@dataclass(slots=True, eq=False)
class Derivatives:
    """The errors are entry by entry, and None where the derivative is exact to rounding."""

    gradient: Array
    jacobian: Matrix
    gradient_error: Array | None = None
    jacobian_error: Matrix = None
    residuals: Linearisation | None = None  # of a fit


class Differentiator(Evaluator):
    """An evaluator that also gives derivatives.

    Jacobians are canonical CSR arrays or C-contiguous ones, as `structure` says. `scales` are the
    variables' typical sizes, which set the steps of differences.
    """

    def _start(self, options: Options) -> None:
        self._linearity = Linearity(self.calls, self.lb, self.ub)
        super()._start(options)
        self._linearity.spans = self.spans
        self.njev = self.nhev = 0
        self.has_hessian = self.problem._hessian is not None
        self._given = [k for k, block in enumerate(self._blocks) if block.method == GIVEN]
        self._joint = any(block.method == JOINT for block in self._blocks)
        self._options, self._patches = options, False
        self.start_afresh(None)

    def start_afresh(self, scales: Array | None) -> None:
        """Forget the steps of differences, and the noise that was measured with them."""
        self._scales = scales
        self.precision.absolute[:] = 0.0
        self._noise_measured = False
        self._linearity.start_afresh()
        self._batches = form_batches(
            self.calls,
            self.spans,
            self.precision,
            self.lb,
            self.ub,
            self._options,
            self._linearity.sample,
            is_fit=self.loss is not None,
        )
        self.differenced = any(isinstance(batch.estimator, Differences) for batch in self._batches)

    @property
    def scales(self) -> Array:
        if self._scales is None:
            self._scales = first_scales(self.x0, self.lb, self.ub)
        return self._scales

    def use_scales(self, scales: Array) -> None:
        self._scales = scales

    def use_steps(self, x: Array, steps: Array) -> None:
        for estimator in self._differences():
            estimator.use_steps(x, steps)

    @property
    def has_noisy_differences(self) -> bool:
        return self.differenced and self.loss is None and self.precision.is_noisy(0)

    def lagrangian_noise(self, multipliers: Array) -> float:
        """The noise in the Lagrangian's value, in the objective's units."""
        return float(self.absolute_noise[0] + abs(multipliers).dot(self.absolute_noise[1:]))

    def remember(self) -> dict[str, Any] | None:
        """What a later solve need not measure again. None for functions without noise."""
        if not self.precision.is_noisy(0 if self.loss is None else 1):
            return None
        noise = {
            "relative": self.precision.relative.copy(),
            "absolute": self.precision.absolute.copy(),
        }
        return noise | {"steps": [estimator.remember() for estimator in self._differences()]}

    def recall(self, memory: dict[str, Any]) -> None:
        estimators = self._differences()
        if (memory["absolute"].size, len(memory["steps"])) != (
            self.precision.absolute.size,
            len(estimators),
        ):
            return
        self.precision.relative[:], self.precision.absolute[:] = (
            memory["relative"],
            memory["absolute"],
        )
        for estimator, steps in zip(estimators, memory["steps"], strict=True):
            if steps is not None:
                estimator.recall(steps)

    def _differences(self) -> list[Differences]:
        return [each.estimator for each in self._batches if isinstance(each.estimator, Differences)]

    def start_patching(self) -> bool:
        """From now on, difference the stated entries that are not finite. False if not new."""
        is_new, self._patches = not self._patches, True
        return is_new and bool(self._given or self._joint)

    def assume_single_precision(self, rows: Mask) -> bool:
        """For these of (f, c). False if that was known."""
        rows = rows & (self.noise < (single := float(np.finfo(np.float32).eps)))
        self.noise[rows] = single
        return bool(rows.any())

    def values(self, x: Array) -> tuple[float, Array]:
        f, c = super().values(x)
        if self._linearity.planes:
            with np.errstate(all="ignore"):
                self._linearity.test(x, self.all_rows(x, f, c))
        return f, c

    def verify_linear(self, x: Array, f: float, c: Array) -> bool:
        """Test the guess that functions are linear. True if the derivatives at x were mistaken."""
        if not self.differenced:
            return False
        with np.errstate(all="ignore"):
            return self._linearity.verify(x, self.all_rows(x, f, c), self.scales)

    def derivatives(self, x: Array, f: float, c: Array) -> Derivatives:
        """The first derivatives at x, where the values are f and c."""
        if (kept := self.calls.kept) is not None:
            if not kept.admits(x):
                return self._unavailable()
            kept.move_to(x, self.scales)
        derivatives = self._derivatives(x, f, c, self._batches, self._linearity.estimate)
        self.landings.move_to(x)
        return derivatives

    def unmeasured(self, x: Array, weights: Array) -> Mask:
        """The variables by which the slope of weights'(f, c) is 0 only for want of room to move."""
        stuck = ~has_room(x, self.lb, self.ub)
        if not stuck.any():
            return stuck
        needed = np.zeros(self.n, bool)
        if self.loss is not None:  # The residuals share the objective's weight.
            weights = np.pad(
                weights, (0, self.spans[0].stop - weights.size), constant_values=weights[0]
            )
        for _, rows, estimator in self._batches:
            if isinstance(estimator, Differences):
                pattern = estimator.pattern
                needed[pattern.columns[weights[rows][pattern.rows] != 0]] = True
        return stuck & needed

    def hessian(self, x: Array, weight: float, multipliers: Array) -> Matrix | None:
        """weight f'' + sum of multipliers[i] c[i]'', with f as stated; None if there is none here.

        It is a fresh, symmetric array or canonical CSR one, and may hold NaN.
        """
        self.nhev += 1
        return self.calls.hessian(x, float(weight), multipliers)

    def stated_derivatives(self, x: Array, f: float, c: Array) -> Derivatives:
        """The same for the stated blocks alone, with zeros for the rest."""
        if (kept := self.calls.kept) is not None and not kept.admits(x):
            if not (points := kept.stand_ins(x)):
                return self._unavailable()
            inside = [self._stated_derivatives(point, *self.values(point)) for point in points]
            g = extrapolated([each.gradient for each in inside])
            J, residuals = extrapolated([each.jacobian for each in inside]), None
            if fitted := [each.residuals[:2] for each in inside if each.residuals]:
                residuals = Linearisation(*map(extrapolated, zip(*fitted, strict=True)))
            return Derivatives(g, J, residuals=residuals)
        return self._stated_derivatives(x, f, c)

    def _unavailable(self) -> Derivatives:
        return Derivatives(np.full(self.n, np.nan), self._stack({}))

    def _stated_derivatives(self, x: Array, f: float, c: Array) -> Derivatives:
        stated = self.stated_blocks()
        batches = [batch for batch in self._batches if batch.spans.keys() & stated]
        return self._derivatives(x, f, c, batches, Batch.estimate)

    def _derivatives(
        self, x: Array, f: float, c: Array, batches: list[Batch], estimate: Callable[..., Any]
    ) -> Derivatives:
        parts: dict[int, Matrix] = {**self._matrices}
        errors: dict[int, Matrix] = {}
        y = self.all_rows(x, f, c) if batches or self.loss else c
        # The stated ones come first, while a cache of the user's still holds x.
        if self._joint:
            self._take(self._outputs(x), parts, errors)
        if self._given:
            self._take(self.calls.derivatives(x, self._given), parts, errors)
        if self._patches:
            with np.errstate(all="ignore"):
                patch(self, parts, x, maximum(abs(x), self.scales))
        if batches:
            with np.errstate(all="ignore"):
                for batch in batches:
                    if self.loss is not None and 0 in batch.spans:
                        sparse = self._blocks[0].pattern is not None
                    else:
                        sparse = self.structure.sparse_jacobian and batch.rows[-1] > 0
                    slopes, slope_errors = estimate(batch, x, y, self.scales, sparse)
                    parts.update(slopes)
                    errors.update(slope_errors)
        self.njev += 1
        jacobian, first_error = self._stack(parts), errors.pop(0, None)
        jacobian_error = self._stack(errors) if errors else None
        if self.loss is not None and 0 in parts:
            residuals = Linearisation(y[self.spans[0]], parts[0], first_error)
            with np.errstate(all="ignore"):  # The cost's noise is that of its residuals.
                noise = norm_2(
                    self.loss.slopes(y[self.spans[0]]) * self.residual_errors(x, residuals)
                )
            self.precision.absolute[0] = noise if noise < np.inf else 0.0
            return self.of_fit(residuals, jacobian, jacobian_error)
        gradient = _vector(parts[0]) if 0 in parts else np.zeros(self.n)
        gradient_error = None if first_error is None else _vector(first_error)
        return Derivatives(gradient, jacobian, gradient_error, jacobian_error)

    def residual_errors(self, x: Array, residuals: Linearisation) -> Array:
        """What each residual may be off by, through rounding in its terms and measured noise."""
        terms = abs(residuals.values) + abs(residuals.jacobian) @ abs(x)
        return self.precision.errors(self.spans[0], terms)

    def of_fit(self, residuals: Linearisation, jacobian: Matrix, error: Matrix) -> Derivatives:
        """A fit's derivatives, from those of its residuals and its constraints."""
        assert self.loss is not None
        r, J, errors = residuals
        with np.errstate(all="ignore"):
            slopes = self.loss.slopes(r)
            gradient_error = None if errors is None else combine_rows(abs(slopes), errors)
            return Derivatives(combine_rows(slopes, J), jacobian, gradient_error, error, residuals)

    def _take(self, outputs: Outputs, parts: dict[int, Matrix], errors: dict[int, Matrix]) -> None:
        for k, matrix in outputs.derivatives.items():
            if matrix.dtype is not FLOAT and matrix.dtype != FLOAT:
                rounding, matrix = float(np.finfo(matrix.dtype).eps) / 2, matrix.astype(FLOAT)
                errors[k] = rounding * abs(matrix)
            parts[k] = matrix

    def _stack(self, parts: dict[int, Matrix]) -> Matrix:
        """The constraints' blocks as one matrix, with zeros for any that is missing."""
        if len(self.spans) == 2 and 1 in parts:
            return self._convert(parts[1])
        zeros = sp.csr_array if self.structure.sparse_jacobian else np.zeros
        stack = [
            self._convert(parts[k]) if k in parts else zeros((span.stop - span.start, self.n))
            for k, span in enumerate(self.spans)
            if k
        ]
        if len(stack) <= 1:
            return stack[0] if stack else zeros((0, self.n))
        return (
            sp.vstack(stack, format="csr") if self.structure.sparse_jacobian else concatenate(stack)
        )

    def refine(self, x: Array, f: float, c: Array) -> bool:
        """Learn the noise, and make differences more accurate. False if nothing was gained."""
        y, mistaken = self.all_rows(x, f, c), self.verify_linear(x, f, c)
        self._linearity.start_afresh()
        if mistaken:
            return True
        with np.errstate(all="ignore"):
            gains = [
                batch.estimator.refine(x, y[batch.rows], self.scales) for batch in self._batches
            ]
            return any(gains) or self._measure_noise(x, y)

    def _measure_noise(self, x: Array, y: Array) -> bool:
        """Once, for the blocks that differences have not measured: is there more than rounding?"""
        wanted = set(self._called)
        for batch in self._batches:
            if isinstance(batch.estimator, Differences):
                wanted -= batch.spans.keys()
        if self._noise_measured or not wanted or (self.lb == self.ub).all():
            return False
        self._noise_measured = True
        rows = self.rows_of(sorted(wanted))
        sample = partial(self.calls.sample, wanted=sorted(wanted))
        line = Line(sample, x, maximum(np.abs(x), self.scales), self.lb, self.ub)
        deviations = measure_noise(line, y[rows])
        return bool(self.precision.learn(rows, deviations, np.abs(y[rows])).any())

    def wrong_derivative(
        self, x: Array, f: float, c: Array, derivatives: Derivatives, direction: Array
    ) -> str | None:
        """After a step along `direction` has failed: a phrase that names a wrong entry, if any."""
        if self.problem._automatic or not self.stated_blocks():
            return None
        with np.errstate(all="ignore"):
            entry = wrong_along(self, x, direction)
        return None if entry is None else str(entry)


def _vector(row: Matrix) -> Array:
    return (row if isinstance(row, ndarray) else row.toarray())[0]
