"""The KKT test: the only way to success.

Each condition must hold in the user's units, and also relative to the problem's own scales near the
point, so that small units cannot fool it. Where large units put the first out of reach, it gives
way to a much tighter form of the second. docs/statuses.md states the test in words.
"""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np

from filterqn.arrays import EPSILON, Array, combine_rows, largest_in_rows, norm_inf
from filterqn.scaling.scaled import ROUNDING, Point, ScaledProblem

# Shares of tol, in the relative test. A step near the solution gains several digits, so asking for
# more than tol costs little, and leaves less to depend on the units.
ROW_SHARE = 1e-3  # for a row's violation, relative to its slope
CURVATURE_SHARE = 0.1  # for a gradient, relative to the curvature
ALONE_SHARE = 1e-3  # for a gradient whose test in the user's units is far more lenient,
DECISIVE = 10.0  # which begins at this factor
STRICTEST = 1e-7  # the user's units may tighten the test by at most this
ACCEPTABLE = 1e-2  # and by this, once no step makes any progress
CLOSED = 1e-5  # a row this near its side is on it

WEAKEST = 1e-3  # no variable's gradient scale counts as less than this share of the largest
NEAR_BOUND = 1e-4  # a variable with less room owes its small error to the bound
FLATTEST_ROW = 0.01  # a row whose gradient vanishes is held to the tolerance of this slope
VIOLATED = 0.1  # the weight in complementarity of a gap that the feasibility test has allowed
ROUGH = 5.0  # times tol: differences that may be off by more are worth refining
SHRUNK = 100.0  # a variable this far below its unit deserves a new one
VANISHED = 1e-8  # and so do rows whose scaled slopes have all fallen to this
TINY = 1e-200  # the scale of a function that is constant

# Lengths of steps, and what their curvature may count for.
FAR = 0.3  # curvature over this distance tells the gradient's size around the point
NEAR = 0.1  # a step this short confirms it,
LOCAL = 1e4  # up to this times its own, as at a flat minimum
UNCONFIRMED = 1e-6  # the weight of what no such step has confirmed, as at the edge of a plateau
HERE = 1e-3  # a step this short measures the curvature at the point itself


class Residual(NamedTuple):
    """The KKT errors at a point, each of which passes at `tol` or below."""

    feasibility: float
    optimality: float
    uncertainty: float  # how large `optimality` could be through errors in the derivatives
    multipliers: Array

    def passes(self, tol: float) -> bool:
        return self.feasibility <= tol and self.optimality <= tol and self.uncertainty <= tol


class _Rows(NamedTuple):
    point: Point
    slopes: Array
    rounding: Array


class KKTTest:
    """Measures the KKT errors, by the scales that it has seen along the way."""

    def __init__(self, problem: ScaledProblem, start: Point, tol: float) -> None:
        self.problem, self.tol = problem, tol
        self.last = start  # the iterate before the current one
        self._current = self._far = self._next_far = start
        self._user_unit = abs(problem.gradient_unit)
        unspent = tol if problem.relaxation is None else tol - problem.relaxation
        self._row_limits = unspent * problem.scaling.rows
        self._bounded = np.count_nonzero(np.minimum(-problem.lb, problem.ub) < inf) > 0
        self._reach = np.maximum(problem.scaling.variables, 1.0)
        self._least_force = UNCONFIRMED * norm_inf(start.g * problem.movable)
        self._probed = inf
        self._rows: _Rows | None = None

    def moved_to(self, point: Point) -> None:
        """Note a new iterate."""
        self.last, self._current = self._current, point
        if self._probed < inf and point.length(point.x - self.last.x) > HERE:
            self._probed = inf
        if point.length(point.x - self._next_far.x) >= FAR:
            self._far, self._next_far = self._next_far, point

    def probed(self, length: float, rise: float) -> None:
        """Note that a rejected step of this length raised f above its tangent.

        The least curvature counts, since a wrong gradient looks like ever more as steps shrink.
        """
        if 0 < length <= NEAR and rise > 0:
            self._probed = min(self._probed, 2 * rise / length / length)

    def row_tolerances(self, point: Point, acceptable: bool = False) -> Array:
        """The violation that each row may keep."""
        _, slopes, rounding = self._rows_at(point)
        relative = self.tol * slopes
        if acceptable:
            # Steps leave a residue of rounding in a variable whose answer is 0.
            rounding = np.maximum(rounding, ROUNDING * EPSILON * self.problem.row_reach(point))
        else:
            relative = relative * ROW_SHARE
        return np.maximum(np.minimum(self._row_limits, relative), rounding)

    def feasibility(self, point: Point, acceptable: bool = False) -> float:
        if point.h == 0:
            return 0.0
        return self.tol * norm_inf(point.violation / self.row_tolerances(point, acceptable))

    def estimate(self, point: Point, r: Array) -> float:
        """Stationarity in the user's units alone, from the Lagrangian's gradient: a quick guide."""
        error = norm_inf(
            (r * self._bound_distances(point, r) if self._bounded else r) / self._user_unit
        )
        return error / self._user_size(point, error)

    def measure(self, point: Point, multipliers: Array, acceptable: bool = False) -> Residual:
        """The errors with these multipliers; those of the bounds are the best possible."""
        problem, strictest = self.problem, ACCEPTABLE if acceptable else STRICTEST
        if problem.m:
            multipliers = np.where(np.isinf(self._sides_of(multipliers)), 0.0, multipliers)
        r = point.lagrangian_gradient(multipliers)
        distances = self._bound_distances(point, r) if self._bounded else problem.movable
        errors = abs(r) * distances
        user_size = self._user_size(point, norm_inf(errors / self._user_unit))
        around, here = self._forces(point, distances)
        relative = around / point.scales
        # A variable that has shrunk far below its unit must not borrow slack from that unit.
        shrunk = np.minimum(np.maximum(abs(point.x), 1 / self._reach), 1.0)
        floor = np.minimum(around, here) * shrunk / point.scales * strictest
        uncertainty = 0.0
        if (noise := self._derivative_errors(point, multipliers)) is not None:
            noise *= np.where(abs(r) > noise, distances, problem.movable)
            # The shares ask for digits that come cheaply. Those that noise hides do not.
            uncertainty = norm_inf(noise / relative) * (CURVATURE_SHARE if acceptable else 1.0)
            if acceptable:
                relative = np.clip(noise / self.tol, relative, relative / CURVATURE_SHARE)
            floor = np.maximum(floor, noise * (2 / self.tol))
        users = user_size * self._user_unit
        if not acceptable:
            # Where the user's units are too small to decide, ill-conditioning could fool this.
            alone = relative * np.minimum(np.maximum(DECISIVE * relative / users, ALONE_SHARE), 1.0)
            users = np.minimum(users, alone)
        allowed = np.minimum(np.maximum(users, floor), relative)
        optimality = norm_inf(errors / allowed)

        slackness = self._slackness(point, multipliers, max(strictest, CLOSED))
        if self._bounded:
            slackness = max(slackness, norm_inf(errors * (distances < NEAR_BOUND) / self._reach))
        if slackness:
            force, user_force = norm_inf(around), user_size * abs(problem.scaling.objective)
            allowance = min(force, max(user_force, STRICTEST * min(force, norm_inf(here))))
            # Slopes overstate what a gap is worth if a unit is too large. These terms have no unit.
            terms = max(abs(point.f), norm_inf(point.g * point.x), ALONE_SHARE * force)
            optimality = max(optimality, slackness / min(allowance, terms))
        if problem.interior is not None:
            # At a pole on a bound the slope grows as fast as the room shrinks, so it is no scale.
            room = abs(np.where(r > 0, problem.lb, problem.ub) - point.x)
            gain = norm_inf((r * np.minimum(room, 1.0))[problem.interior])
            optimality = max(optimality, gain / max(abs(point.f), abs(problem.scaling.objective)))
        return Residual(self.feasibility(point, acceptable), optimality, uncertainty, multipliers)

    def leans_on_the_start(self, point: Point) -> bool:
        """Has the test been passed by scales from the run's start that no longer fit the point?

        That only matters where the user's units are too small to decide.
        """
        if point.h and point.steepness < VANISHED:
            slopes = largest_in_rows(point.J, point.scales)
            if (abs(point.violation) > self.tol * slopes).any():
                return True
        shrunk = np.minimum(np.maximum(abs(point.x), 1 / self._reach), 1.0)
        if point.slope > SHRUNK * self._least_force and norm_inf(1 / shrunk) <= SHRUNK:
            return False
        around, here = self._forces(point, self.problem.movable)
        stale = (around <= self._least_force) | (shrunk * SHRUNK < 1)
        users = self._user_size(point, 0.0) * self._user_unit
        return bool((stale & (users > DECISIVE * norm_inf(here * shrunk / point.scales))).any())

    def is_stationary(self, point: Point, multipliers: Array, scales: Array) -> bool:
        """Would the relative test of stationarity hold if the variables had these scales?"""
        r = point.lagrangian_gradient(multipliers)
        distances = self._bound_distances(point, r)
        return norm_inf(r * distances * scales) <= self.tol * norm_inf(
            self._forces(point, distances)[0]
        )

    def is_rough(self, point: Point, multipliers: Array) -> bool:
        """Could the derivatives' errors hide a residual well above `tol` in the user's units?"""
        noise = self._derivative_errors(point, multipliers)
        if noise is None:
            return False
        r = point.lagrangian_gradient(multipliers)
        noise *= np.where(abs(r) > noise, self._bound_distances(point, r), self.problem.movable)
        return norm_inf(noise / self._user_unit) > ROUGH * self.tol * self._user_size(point, 0.0)

    def _rows_at(self, point: Point) -> _Rows:
        if self._rows is None or self._rows.point is not point:
            magnitudes = abs(point.J)
            slopes = largest_in_rows(magnitudes, point.scales * self.problem.movable)
            rounding = ROUNDING * EPSILON * (abs(point.c) + magnitudes.dot(abs(point.x)))
            self._rows = _Rows(point, np.maximum(slopes, FLATTEST_ROW), rounding)
        return self._rows

    def _bound_distances(self, point: Point, r: Array) -> Array:
        """A bound takes up what pushes against it, and then complementarity is what is left."""
        room = abs(np.where(r > 0, self.problem.lb, self.problem.ub) - point.x)
        return np.minimum(room * self._reach, 1.0)

    def _user_size(self, point: Point, error: float) -> float:
        """The size of that part of the gradient which the multipliers balance, and at least 1."""
        return max(1.0, norm_inf(point.g / self._user_unit) - error)

    def _sides_of(self, multipliers: Array) -> Array:
        """The side that each multiplier's sign claims. An inexact one may claim infinity."""
        return np.where(multipliers > 0, self.problem.cl, self.problem.cu)

    def _slackness(self, point: Point, multipliers: Array, closed_share: float) -> float:
        """The most that f would change if a row moved to the side that its multiplier claims.

        A gap too small for a QP to resolve counts as closed. Otherwise a solution without
        multipliers, near which they grow without bound, could never be reached.
        """
        if not np.count_nonzero(multipliers):
            return 0.0
        _, slopes, rounding = self._rows_at(point)
        closed = (
            np.minimum(self.problem.scaling.rows, slopes) * (closed_share * self.tol) + rounding
        )
        gaps = abs(np.where(multipliers, self._sides_of(multipliers) - point.c, 0.0))
        gaps -= closed + (1 - VIOLATED) * abs(point.violation)
        return norm_inf(multipliers * np.maximum(gaps, 0.0))

    def _forces(self, point: Point, distances: Array) -> tuple[Array, Array]:
        """For each variable, how large f's gradient is per relative change in x.

        Where it vanishes, as at an interior minimum, curvature tells. The first answer is for the
        region around the point. The second rests on nothing but gradients right here, and so may
        set a limit to the user's tolerance.
        """
        scales = point.scales * self.problem.movable
        slopes = point.g * scales
        here = max(norm_inf(slopes * distances), WEAKEST * norm_inf(slopes), TINY)
        probed = CURVATURE_SHARE * self._probed if self._probed < inf else 0.0
        force = max(here, self._least_force, probed)
        if self.last is self._current:
            return np.full(scales.size, force), np.full(scales.size, here)
        length = max(point.length(point.x - self.last.x), EPSILON)
        near = abs(self.last.g - point.g) * scales / length
        # Over a very short way, a kink would pass for any curvature at all.
        distance = max(point.length(point.x - self._far.x), HERE)
        far = abs(self._far.g - point.g) * scales * (CURVATURE_SHARE / distance)
        confirmed = LOCAL * norm_inf(near) if length <= NEAR else 0.0
        far = np.minimum(far, max(confirmed, UNCONFIRMED * norm_inf(far)))
        around = np.maximum(far, max(force, WEAKEST * norm_inf(far)))
        return around, np.maximum(near * (length <= HERE), here)

    def _derivative_errors(self, point: Point, multipliers: Array) -> Array | None:
        """How far the Lagrangian's gradient may be off; None with exact derivatives."""
        assert point.user.derivatives is not None
        _, _, gradient_error, jacobian_error = point.user.derivatives
        if gradient_error is None and jacobian_error is None:
            return None
        variables, objective, rows = self.problem.scaling
        errors = np.zeros(variables.size)
        if gradient_error is not None:
            errors += abs(objective) * gradient_error
        if jacobian_error is not None:
            errors += combine_rows(abs(multipliers) * rows, jacobian_error)
        return errors * variables
