"""The problem as the algorithms see it: scaled, always a minimisation, evaluated into points."""

from __future__ import annotations

from dataclasses import dataclass, field
from math import inf
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy import maximum, minimum, ndarray, zeros

from filterqn.arrays import (
    EPSILON,
    INFINITY,
    ONE,
    ZERO,
    Array,
    Mask,
    Matrix,
    absolute,
    any_of,
    clamp,
    clip,
    concatenate,
    dot,
    largest,
    norm_1,
    norm_2,
    norm_inf,
    replace_where,
    scale,
    subtract_rows,
    times,
)
from filterqn.derivatives.differentiator import Differentiator
from filterqn.derivatives.parameters import column_norms, parameter_scales, without_offsets
from filterqn.scaling.sample import Sample
from filterqn.scaling.scales import Scaler, Scaling, choose_scaling
from filterqn.scaling.variables import Evidence, first_scales

ROUNDING = 8.0  # units of rounding that a computed function is allowed
DEVIATIONS = 3.0  # of measured noise, likewise
FRACTION_TO_BOUNDARY = 0.95  # of the way to a bound where a function fails, as log x does at 0
NOISY = 1e-11  # a scaled function that is off by more has more than rounding errors


@dataclass(slots=True, eq=False)
class Point:
    """A sample in scaled units, which never changes. The fields after `user` need derivatives."""

    x: Array
    f: float
    c: Array
    violation: Array  # how far each row must move: positive below its lower side
    h: float  # the l1 violation; inf if anything at this point is not finite
    user: Sample
    g: Any = None
    J: Matrix = None
    scales: Any = None  # max(|x|, 1): a step's length is relative to these
    slope: float = 0.0  # the largest entry of g
    steepness: float = 0.0  # the sum of J's magnitudes
    _multipliers: Array | None = field(default=None, init=False)
    _gradient: Any = field(default=None, init=False)

    def lagrangian_gradient(self, multipliers: Array) -> Array:
        """An iteration asks for the same one several times, so the last is kept."""
        if multipliers is not self._multipliers:
            self._gradient = subtract_rows(self.g, multipliers, self.J)
            self._multipliers = multipliers
        return self._gradient  # type: ignore[no-any-return]

    def length(self, d: Array) -> float:
        """The least radius whose trust region holds d."""
        return largest(d / self.scales)

    def rise_to(self, other: Point, multipliers: Array) -> float:
        """How far the Lagrangian at `other` lies above its tangent here: half of d'Wd."""
        above = other.f - self.f - dot(self.lagrangian_gradient(multipliers), other.x - self.x)
        return above - dot(multipliers, other.c - self.c) if multipliers.size else above


class ScaledProblem:
    """Evaluates the user's problem at scaled points."""

    def __init__(
        self,
        evaluator: Differentiator,
        scaling: Scaling,
        relaxation: Array | None = None,
        interior: Mask | None = None,
    ) -> None:
        """`relaxation` moves rows' bounds outward, in user units."""
        self.evaluator, self.scaling, self.relaxation = evaluator, scaling, relaxation
        self.interior = interior  # the variables that steps keep off their bounds
        self.n, self.m, self.linear = evaluator.n, evaluator.m, evaluator.linear
        variables, objective, rows = scaling
        self.lb, self.ub = evaluator.lb / variables, evaluator.ub / variables
        self.cl, self.cu = evaluator.cl * rows, evaluator.cu * rows
        if relaxation is not None:
            self.cl, self.cu = self.cl - relaxation * rows, self.cu + relaxation * rows
        self.movable = (self.lb < self.ub).astype(float)
        self._is_bounded = any_of(self.lb > -inf) or any_of(self.ub < INFINITY)
        self.is_constrained = self._is_bounded or self.m > 0
        self._multiplier_unit = rows / objective
        self.gradient_unit = variables * objective  # the user's gradient of 1, scaled
        self._gradient_scale = self.gradient_unit * self.movable  # A fixed slope is no scale.
        # As in the QP layer: the lower and the upper sides of (c, x).
        self._sides = concatenate((self.cl, self.lb, self.cu, self.ub))
        self._scale_jacobian, units = Scaler(rows, variables), variables * self.movable
        self._scale_hessian = Scaler(units, units)

    @classmethod
    def around(
        cls,
        evaluator: Differentiator,
        start: Sample,
        x_scale: Array | None = None,
        relaxation: Array | None = None,
    ) -> ScaledProblem:
        """The problem scaled to suit its start, which has derivatives."""
        evidence = _evidence(evaluator, start, relaxation)
        scales = first_scales(evidence) if x_scale is None else x_scale * np.ones(evaluator.n)
        if x_scale is None and start.derivatives and (fit := start.derivatives.residuals):
            norms = column_norms(fit.jacobian)
            guess = maximum(abs(start.x), evaluator.scales)
            scales = parameter_scales(start.x, norms, norm_2(fit.values), guess)
        return cls(evaluator, choose_scaling(evidence, evaluator.sign, scales), relaxation)

    def rescaled(self, scaling: Scaling, relaxation: Array | None = None) -> ScaledProblem:
        """The same problem in another scaling."""
        relaxation = self.relaxation if relaxation is None else relaxation
        return ScaledProblem(self.evaluator, scaling, relaxation, self.interior)

    def scaling_for(self, sample: Sample, scales: Array | None = None) -> Scaling:
        """The scaling for a later sample, which has derivatives, and these scales of x."""
        scales = self.scaling.variables if scales is None else scales
        return choose_scaling(
            _evidence(self.evaluator, sample, self.relaxation), self.evaluator.sign, scales
        )

    def ours(self, multipliers: Array) -> Array:
        """The user's multipliers, scaled."""
        return multipliers * (self.scaling.objective / self.scaling.rows)

    def users(self, multipliers: Array) -> Array:
        """Scaled multipliers in the user's units."""
        return multipliers * self._multiplier_unit

    def evaluate(self, x: Array) -> Point:
        """The values at x, which is first put within the bounds against rounding."""
        if self._is_bounded:
            x = clip(x, self.lb, self.ub)
        user_x = x * self.scaling.variables
        f, c = self.evaluator.values(user_x)
        return self._scaled(x, Sample(user_x, f, c))

    def linearise(self, point: Point) -> Point:
        """The same point with fresh derivatives."""
        x, f, c = point.user.x, point.user.f, point.user.c
        return self._with_derivatives(point, Sample(x, f, c, self.evaluator.derivatives(x, f, c)))

    def hessian(self, point: Point, multipliers: Array) -> Matrix | None:
        """Of the Lagrangian, with zeros for fixed variables. None unless it is finite."""
        _, objective, rows = self.scaling
        if (W := self.evaluator.hessian(point.user.x, objective, -multipliers * rows)) is None:
            return None
        if self.evaluator.structure.factored_hessian:
            W = self._scale_hessian(sp.csr_array(W) if isinstance(W, ndarray) else W)
            return W if norm_1(W.data) < inf else None
        W = self._scale_hessian(W if isinstance(W, ndarray) else W.toarray())
        return W if norm_1(W.ravel()) < inf else None

    def point(self, sample: Sample) -> Point:
        point = self._scaled(sample.x / self.scaling.variables, sample)
        return point if sample.derivatives is None else self._with_derivatives(point, sample)

    def stationarity(self, point: Point, multipliers: Array) -> float:
        """In the user's units alone: a quick guide to when the KKT test may pass."""
        r = point.lagrangian_gradient(multipliers)
        if self._is_bounded:  # the projected gradient
            r = clip(r, point.x - self.ub, point.x - self.lb)
        error = largest(r / self.gradient_unit)
        if not self.is_constrained:
            return error
        return error / clamp(largest(point.g / self.gradient_unit) - error, 1.0, inf)

    def violation(self, c: Array) -> Array:
        """How far each row must move from the value c to be within its sides."""
        return clip(c, self.cl, self.cu) - c

    def step_limits(self, point: Point, radius: float, c: Array | None = None) -> Array:
        """The lower and upper limits on (Jd, d), with `c` for the rows' values if given.

        The trust region is a box that widens with each variable: its radius is a relative change.
        """
        x, c = point.x, point.c if c is None else c
        limits = self._sides - concatenate((c, x, c, x))
        lower, upper = limits[self.m : self.m + self.n], limits[-self.n :]
        if self.interior is not None:
            lower[self.interior] *= FRACTION_TO_BOUNDARY
            upper[self.interior] *= FRACTION_TO_BOUNDARY
        box = scale(point.scales.copy(), radius)
        minimum(upper, box, out=upper)
        maximum(lower, scale(box, -1.0), out=lower)
        return limits.reshape(2, -1)

    def learn_to_keep_off(self, point: Point, trial: Point) -> bool:
        """The trial is not finite. Keep off the bounds that it lies on. True if any is new."""
        room = minimum(trial.x - self.lb, self.ub - trial.x)
        arrived = (trial.x != point.x) & (room <= EPSILON * abs(point.x))
        known = zeros(self.n, bool) if self.interior is None else self.interior
        if not (arrived & ~known).any():
            return False
        self.interior = known | arrived
        return True

    def noise(self, point: Point) -> tuple[float, float]:
        """How much of a change in f, and in h, may be rounding or noise."""
        relative, measured = self.evaluator.noise.item(0), self.evaluator.absolute_noise.item(0)
        terms = abs(point.f) + dot(abs(point.g), abs(point.x))
        f_noise = ROUNDING * relative * terms + DEVIATIONS * measured * abs(self.scaling.objective)
        if not self.m:
            return f_noise, 0.0
        rows = self.row_noise(point)
        # A row that is well within its sides adds nothing to h.
        near = minimum(point.c - self.cl, self.cu - point.c) <= 1e3 * rows
        return f_noise, float(rows.dot(near))

    def row_noise(self, point: Point) -> Array:
        """How far each row's value may be off."""
        terms = abs(point.c) + times(absolute(point.J), abs(point.x))
        noise = self.evaluator.noise[1:] * (terms + terms)
        if norm_1(measured := self.evaluator.absolute_noise[1:]):
            noise += DEVIATIONS * (measured * self.scaling.rows)
        return noise

    def is_noisy(self) -> bool:
        """Is some function known to be much less precise than a double?"""
        units = np.append(abs(self.scaling.objective), self.scaling.rows)
        return bool((self.evaluator.noise + self.evaluator.absolute_noise * units).max() > NOISY)

    def _scaled(self, x: Array, sample: Sample) -> Point:
        f, c = sample.f * self.scaling.objective, sample.c
        violation, h = c, 0.0
        if self.m:
            c = c * self.scaling.rows
            violation = self.violation(c)
            h = norm_1(violation)
        return Point(x, f, c, violation, h if abs(f) + h < inf else inf, sample)

    def _with_derivatives(self, point: Point, sample: Sample) -> Point:
        derivatives = sample.derivatives
        assert derivatives is not None
        g, J = derivatives.gradient * self._gradient_scale, derivatives.jacobian
        slope, steepness = norm_inf(g), 0.0
        if self.m:
            J = self._scale_jacobian(J)
            steepness = norm_1(J.ravel() if isinstance(J, ndarray) else J.data)
        h = point.h if slope + steepness < inf else inf
        scales = maximum(abs(point.x), ONE)
        if (fit := derivatives.residuals) is not None and h < inf:
            norms = column_norms(fit.jacobian) * self.scaling.variables
            scales = without_offsets(scales, norms, norm_2(fit.values))
        return Point(
            point.x, point.f, point.c, point.violation, h, sample, g, J, scales, slope, steepness
        )


def _evidence(evaluator: Differentiator, sample: Sample, relaxation: Array | None) -> Evidence:
    x, c, widths = sample.x, sample.c, evaluator.ub - evaluator.lb
    gaps = minimum(abs(c - evaluator.cl), abs(c - evaluator.cu))
    replace_where(gaps, gaps == INFINITY, ZERO)
    if relaxation is not None:
        gaps[gaps <= relaxation] = 0.0
    return Evidence(x, widths, sample.f, gaps, sample.gradient, sample.jacobian)
