"""The KKT conditions near a solution, as x and the parameters move and the multipliers stay."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from filterqn.arrays import EPSILON, Array, Matrix, absolute, combine_rows, norm_inf
from filterqn.derivatives.differentiator import Differentiator
from filterqn.errors import InputError
from filterqn.options import Options
from filterqn.problem import Problem
from filterqn.scaling.sample import Sample
from filterqn.termination.fit import Tangent

STATED_STEP = 1e-5  # relative, for differences of exact gradients
MOST_TRIES = 5  # of a parameter's step
BENT = 1e-2  # a difference whose two halves disagree by more was too long


class State(NamedTuple):
    f: float
    c: Array
    gradient: Array  # of the Lagrangian
    sides: Array  # the lower and the upper ones of (c, x)


class Conditions:
    def __init__(self, problem_at: Callable[[Array], Problem], p: Array, result: Any) -> None:
        self._problem_at, self.p, self.x, self._y = (
            problem_at,
            p,
            result["x"],
            result["multipliers"],
        )
        memory = result.get("memory") or {}
        self.sizes = np.maximum(abs(self.x), memory.get("lengths", 1.0 * (self.x == 0)))
        # Second differences of values with a relative noise e are best with steps of e^(1/4).
        self._inner = min(max(memory.get("relative_noise", 0.0), EPSILON) ** 0.25, 0.03)
        self._evaluator = evaluator = self._open(p)
        if evaluator.m != self._y.size:
            raise InputError("result is not of this problem: their sizes differ")
        self._step = self._inner if evaluator.differenced else STATED_STEP
        self.sign, sample = evaluator.sign, self._sample(evaluator, self.x)
        self.state, self.J = self._state(evaluator, sample), sample.jacobian
        self._W = (
            evaluator.hessian(self.x, self.sign, -self.sign * self._y)
            if evaluator.has_hessian
            else None
        )
        self.precision = 1e-11 if self._W is not None else 10 * self._step**2  # of W, relatively
        self.model: Matrix = self._W  # the best that is known of W without an evaluation
        if self._W is None and evaluator.loss is not None:
            J = Tangent(evaluator, sample).J
            self.model = sp.csr_array(J.T @ J)
        self._terms = np.concatenate(
            (
                [abs(sample.f) + abs(sample.gradient).dot(self.sizes)],
                abs(sample.c) + absolute(self.J).dot(self.sizes),
                abs(sample.gradient) + combine_rows(abs(self._y), absolute(self.J)),
            )
        )
        self._terms[-self.x.size :] += memory.get("size", 0.0) / self.sizes

    def product(self, d: Array) -> Array:
        """W d, for the problem as a minimisation."""
        if self._W is not None:
            return self._W @ d  # type: ignore[no-any-return]
        if not d.any():
            return d
        evaluator, x = self._evaluator, self.x
        t = self._step / norm_inf(d / self.sizes)
        above, below = evaluator.ub - x, x - evaluator.lb
        ahead = np.fmin.reduce(np.where(d > 0, above, below) / abs(d), where=d != 0, initial=t)
        behind = np.fmin.reduce(np.where(d > 0, below, above) / abs(d), where=d != 0, initial=t)
        if (
            not ahead + behind > 0
        ):  # Some bounds move inwards with the parameter, and some outwards.
            rising = d * (np.where(d > 0, above, below) > 0)
            return self.product(rising) - self.product(
                (rising - d) * (np.where(d > 0, below, above) > 0)
            )
        ends = [
            self._state(evaluator, self._sample(evaluator, x + s * d)) for s in (ahead, -behind)
        ]
        return self.sign * (ends[0].gradient - ends[1].gradient) / (ahead + behind)  # type: ignore[no-any-return]

    def by_parameter(self, i: int) -> tuple[State, float]:
        """The slopes at x by parameter i, and the step that gave them.

        The step starts relative to the parameter. It grows if it shows too little, as at 0 it may,
        and shrinks if the conditions bend within it.
        """
        if not np.isfinite(self.p[i]):
            return State(0.0, 0 * self._y, 0 * self.x, np.zeros_like(self.state.sides)), 0.0
        step, here = self._step * (abs(self.p[i]) or 1.0), self._flat(self.state)
        has_shrunk, least = False, 1e-3 * self._step
        for tries in range(1, MOST_TRIES + 1):
            up, down = self._moved(i, step), self._moved(i, -step)
            ahead, behind = (
                self._flat(up or self.state) - here,
                here - self._flat(down or self.state),
            )
            change = norm_inf(np.nan_to_num((ahead + behind) / self._terms))
            bend = norm_inf(np.nan_to_num((ahead - behind) / self._terms)[1:])
            if tries == MOST_TRIES:
                break
            if not (up or down) or (up and down and bend > max(BENT * change, 10 * least)):
                step, has_shrunk = step / 100, True
            elif (
                change < least
                and not has_shrunk
                and (change or not self.p[i])
                and not self._moves_sides(up)
            ):
                step *= min(self._step / change, 1e4) if change else 1e4
            else:
                break
        width = step * (bool(up) + bool(down)) or np.nan
        pairs: Any = zip(up or self.state, down or self.state, strict=True)
        f, c, gradient, sides = (np.where(a == b, 0.0, np.subtract(a, b)) / width for a, b in pairs)
        return State(float(f), c, gradient, sides), step

    def name(self, i: int) -> str:
        """Of an entry of (c, x)."""
        evaluator = self._evaluator
        if i < evaluator.m:
            return evaluator.row_name(i)
        return f"a bound on {evaluator.variable_name(i - evaluator.m)}"

    def _moves_sides(self, state: State | None) -> bool:
        return state is not None and not np.array_equal(state.sides, self.state.sides)

    def _moved(self, i: int, step: float) -> State | None:
        """None if the functions are not defined there."""
        p = self.p.copy()
        p[i] += step
        try:
            evaluator = self._open(p)
        except InputError:
            return None
        state = self._state(evaluator, self._sample(evaluator, self.x))
        return state if np.isfinite(self._flat(state)).all() else None

    def _open(self, p: Array) -> Differentiator:
        problem = self._problem_at(p)
        self._bounds = problem.lb, problem.ub
        # x stays where it is, though a bound may move with the parameter.
        problem._lb, problem._ub = np.minimum(problem.lb, self.x), np.maximum(problem.ub, self.x)
        evaluator = Differentiator(problem, Options(), self.x)
        evaluator.use_steps(self.x, self._inner * self.sizes)
        return evaluator

    def _sample(self, evaluator: Differentiator, x: Array) -> Sample:
        x = np.clip(x, evaluator.lb, evaluator.ub)
        f, c = evaluator.values(x)
        return Sample(x, f, c, evaluator.derivatives(x, f, c))

    def _state(self, evaluator: Differentiator, sample: Sample) -> State:
        lb, ub = self._bounds
        sides = np.array((np.append(evaluator.cl, lb), np.append(evaluator.cu, ub)))
        return State(sample.f, sample.c, sample.lagrangian_gradient(self._y), sides)

    @staticmethod
    def _flat(state: State) -> Array:
        return np.concatenate(([state.f], state.c, state.gradient))
