"""The barrier phase's state: slacks, multipliers and the barrier parameter."""

from __future__ import annotations

from dataclasses import replace
from math import inf, nan
from typing import NamedTuple

import numpy as np

from filterqn.arrays import Array, Mask, Matrix, absolute, any_of, combine_rows, norm_1, norm_inf
from filterqn.methods.barrier.system import NewtonSystem
from filterqn.methods.context import Context
from filterqn.methods.filter import Filter
from filterqn.methods.run import Run
from filterqn.methods.start import Start
from filterqn.scaling.scaled import Point
from filterqn.termination.kkt import Estimates

NOTE = "barrier"  # marks this phase's lines in the log
FIRST_MU, LEAST_MU = 0.1, 1e-18  # the barrier parameter, in scaled units
PUSH = 1e-2  # of a variable's size or range, by which the start keeps off a bound
MOST_PUSH = 0.4  # of a constraint's range, for its slack
SOLVED = 10.0  # times mu: the error at which a barrier problem counts as solved
DECREASE, POWER = 0.2, 1.5  # mu then falls to the lesser of this share and this power of itself
LEAST_FRACTION = 0.99  # of the way to a bound, that a step may go
MARGIN = 1e-5  # of the violation, that a step must remove unless it lowers the merit
ABSURD = 1e3  # if a first estimate of a multiplier is larger, all start at 0
MOST_PROJECTIONS = 25  # steps that move the start onto the linearised rows, with no evaluation
DRIFT = 1e10  # the most by which z may differ from mu / gap
PULL = 1e-4  # times mu: a slope towards a lone bound, or the barrier would push without end


class Direction(NamedTuple):
    v: Array  # of x and the slacks
    y: Array
    gaps: Array
    longest: float  # the share of it that the bounds allow


class BarrierRun(Run):
    """Minimise f - mu sum(log gaps) subject to c(x) = s, where v = (x, s) has the bounds.

    Each finite side of an entry of v that can move has a gap and a multiplier z.
    """

    def __init__(self, context: Context, start: Start) -> None:
        super().__init__(context, start)
        problem = self.problem
        self.n, self.mu = problem.n, FIRST_MU
        self.system = NewtonSystem(context.workspace)
        self.lower, self.upper = (
            np.append(problem.lb, problem.cl),
            np.append(problem.ub, problem.cu),
        )
        self.moves = ~np.isclose(self.lower, self.upper, rtol=1e-12, atol=0)
        below, above = (self.moves & np.isfinite(side) for side in (self.lower, self.upper))
        self._at = np.concatenate((below.nonzero()[0], above.nonzero()[0]))
        self._signs = np.repeat((1.0, -1.0), (below.sum(), above.sum()))
        self._sides = np.concatenate((self.lower[below], self.upper[above]))
        self._lone = PULL * (below != above)[self._at]
        self.kept = np.append(self.moves[: self.n], (below | above | ~self.moves)[self.n :])
        self.v, self.y, self.z = (
            np.zeros(self.lower.size),
            np.zeros(problem.m),
            np.ones(self._at.size),
        )
        self.gaps = self.z
        self.filter = Filter(inf)
        self.begin()

    @property
    def radius(self) -> float:
        return nan

    def multipliers_at(self, point: Point) -> Estimates:
        if not point.slope:
            return [lambda: 0 * self.y]
        return [lambda: self.y * (self.working_set()[: self.y.size] != 0)]

    def _inner_x(self, x: Array) -> Array:
        lower, upper = self.lower[: self.n], self.upper[: self.n]
        return _inside(x, lower, upper, 0.0, PUSH * (upper - lower))

    def _inner_slacks(self, c: Array) -> Array:
        """As in Mehrotra's start, they keep off by the largest violation, or the steps jam."""
        lower, upper = self.lower[self.n :], self.upper[self.n :]
        least = norm_inf(self.problem.violation(c))
        return _inside(c, lower, upper, least, MOST_PUSH * (upper - lower))

    def inner_start(self, W: Matrix) -> Array | None:
        """The start, pushed off its bounds. None if that loses linear rows that were met.

        W only lends its pattern, here and below, so that one symbolic factorisation serves the run.
        """
        first, n, linear = self.first, self.n, self.problem.linear
        target = self._inner_x(first.x)
        if not (linear.any() and self.test.linear_rows_hold(self.problem, first)):
            return target
        # The linearisation is exact, so Newton's steps back to those rows cost no evaluation.
        kept, units = self.kept & np.append(np.ones(n, bool), linear), first.scales**-2
        allowed = np.maximum(
            self.test.row_tolerances(self.problem, first) / 10, abs(first.violation)
        )
        self._place(target, first.c + first.J.dot(target - first.x))
        self.system.pose(first.J, 0.0 * W, first.scales)
        for _ in range(MOST_PROJECTIONS):
            x = self.v[:n]
            point = replace(
                first, x=x, c=first.c + first.J.dot(x - first.x), g=(x - target) * units
            )
            is_inside = np.where(
                self.moves[n:], self._has_room(point.c), abs(point.c - self.v[n:]) <= allowed
            )
            if is_inside[linear].all():
                return x
            if not self.factor(units, kept):
                break
            step = self.direction(point, self.slopes(point), self.residuals(point, self.v))
            self.advance(step, step.longest)
        return None

    def follow_linear_rows(self, point: Point) -> None:
        """Once they are all met, their slacks equal their values, so that they stay met."""
        n = self.n
        if not any_of(rows := self.problem.linear & self.moves[n:]):
            return
        rows &= abs(point.c - self.v[n:]) > 1e-9 * (1 + abs(point.c))
        if rows.any() and self.test.linear_rows_hold(self.problem, point):
            moved = np.append(
                np.zeros(n), (rows & self._has_room(point.c)) * (point.c - self.v[n:])
            )
            self.v, self.gaps = self.v + moved, self.gaps + self._signs * moved[self._at]
            self.filter.clear()

    def _has_room(self, c: Array) -> Mask:
        return np.minimum(c - self.lower[self.n :], self.upper[self.n :] - c) > 1e-10 * (1 + abs(c))

    def _place(self, x: Array, c: Array) -> None:
        self.v = np.append(x, self._inner_slacks(c))
        self.gaps = np.maximum(self._signs * (self.v[self._at] - self._sides), 1e-16)
        self.y, self.z = np.zeros(c.size), np.ones(self._at.size)

    def start_at(self, point: Point, W: Matrix) -> None:
        self._place(point.x, point.c)
        self.follow_linear_rows(point)
        if self.y.size and (point.slope or self.z.size):
            # The multipliers that fit the gradient best, unless they are absurd.
            self.system.pose(point.J, 0.0 * W, point.scales)
            if self.system.factor(np.ones(self.n), self.moves[self.n :].astype(float), self.kept):
                forces = self._summed(self._signs * self.z)
                forces[: self.n] -= point.g
                y = self.system.solve(-forces)[self.n :]
                self.y = y if norm_inf(y) <= ABSURD else 0 * y
        self.filter = Filter(1e4 * max(1.0, norm_1(self.residuals(point, self.v))), MARGIN)

    def residuals(self, point: Point, v: Array) -> Array:
        return (point.c - v[self.n :]) * self.kept[self.n :]

    def merit(self, point: Point, gaps: Array) -> float:
        return point.f - self.mu * float(np.log(gaps).sum() - self._lone.dot(gaps))

    def slopes(self, point: Point) -> Array:
        """Of the merit, by v."""
        slopes = self._summed(self._signs * (self._lone - 1 / self.gaps)) * self.mu
        slopes[: self.n] += point.g
        return slopes

    def lower_mu(self, point: Point) -> float:
        """While the point solves the barrier problem. Returns the error of the true one."""
        # Each force is judged by its own terms. By a mean, one huge multiplier would excuse all.
        sizes = abs(self.y)
        terms = np.concatenate((combine_rows(sizes, absolute(point.J)), sizes))
        dual = np.concatenate((point.lagrangian_gradient(self.y), self.y))
        dual = (dual - self._summed(self._signs * self.z)) * self.moves / np.maximum(terms, 1.0)
        error = max(norm_inf(dual), norm_inf(self.residuals(point, self.v)))
        products = self.gaps * self.z
        while self.mu > LEAST_MU and max(error, norm_inf(products - self.mu)) <= SOLVED * self.mu:
            self.mu = max(min(DECREASE * self.mu, self.mu**POWER), self.mu * 1e-3, LEAST_MU)
            self.filter.clear()
        return max(error, norm_inf(products))

    def factor(self, extra: Array | float = 0.0, kept: Mask | None = None) -> bool:
        curvatures = self._summed(self.z / self.gaps)
        D, of_slacks = curvatures[: self.n], curvatures[self.n :]
        self._compliance = np.where(of_slacks > 0, 1 / of_slacks, 0.0)
        return self.system.factor(D + extra, self._compliance, self.kept if kept is None else kept)

    def factor_on(self, kept: Mask) -> bool:
        """For an active set. The other bounds' barriers stay, since W may be flat without them."""
        curvatures = self._summed(self.z / self.gaps)[: self.n]
        return self.system.factor(curvatures, np.zeros(self.y.size), kept)

    def direction(self, point: Point, slopes: Array, residuals: Array) -> Direction:
        n, E = self.n, self._compliance
        pull = slopes[n:] + self.y
        right = np.concatenate((combine_rows(self.y, point.J) - slopes[:n], -residuals - E * pull))
        found = self.system.solve(right)
        dv = np.concatenate((found[:n], E * (found[n:] - pull)))
        gaps = self._signs * dv.take(self._at)
        return Direction(dv, -found[n:], gaps, self._share(self.gaps, gaps))

    def advance(self, step: Direction, share: float) -> None:
        dz = (self.mu - self.z * (self.gaps + step.gaps)) / self.gaps
        self.v, self.gaps = self.v + share * step.v, self.gaps + share * step.gaps
        self.y = self.y + share * step.y
        central = self.mu / self.gaps
        self.z = self.z + self._share(self.z, dz) * dz
        np.minimum(np.maximum(self.z, central / DRIFT, out=self.z), central * DRIFT, out=self.z)

    def working_set(self) -> Array:
        """The sides of (c, x) that seem active."""
        sides = self._active_sides()
        return np.concatenate((sides[self.n :], sides[: self.n]))

    def held(self) -> tuple[Mask, Array]:
        """The same as a mask of v, and the values at which they are held."""
        sides = self._active_sides()
        return sides != 0, np.where(sides > 0, self.lower, self.upper)

    def _active_sides(self) -> Array:
        """Of v: those whose multiplier outweighs their gap."""
        return np.sign(self._summed(self._signs * (self.z > self.gaps))) + ~self.moves  # type: ignore[no-any-return]

    def _share(self, values: Array, changes: Array) -> float:
        fraction = max(LEAST_FRACTION, 1 - self.mu)
        fastest = norm_inf(np.minimum(changes / values, 0.0))
        return 1.0 if fastest <= fraction else float(min(fraction, 1 - 1e-8) / fastest)

    def _summed(self, values: Array) -> Array:
        return np.bincount(self._at, values, self.v.size).astype(float, copy=False)


def _inside(values: Array, lower: Array, upper: Array, least: float, most: Array) -> Array:
    """The values, pushed off each finite side by a share of its size, within these limits."""

    def margin(side: Array) -> Array:
        wanted = np.maximum(PUSH * abs(side), max(PUSH, least))
        return np.where(np.isfinite(side), np.minimum(wanted, most), 0.0)

    return np.clip(values, lower + margin(lower), upper - margin(upper))
