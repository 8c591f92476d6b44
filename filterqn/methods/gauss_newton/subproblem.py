"""A fit's subproblem at one point: damped linear least squares on the linearised constraints."""

from __future__ import annotations

from dataclasses import replace
from math import inf

import numpy as np
import scipy.sparse as sp

from filterqn.arrays import Array, Mask, absolute, combine_rows, norm_2
from filterqn.hessian.protocol import Hessian
from filterqn.linalg.least_squares import Face
from filterqn.qp.solver import QPSolver, QPVerdict, Step
from filterqn.scaling.scaled import Point, ScaledProblem
from filterqn.termination.fit import Tangent

BOX = 1e3  # a radius that only keeps the QP bounded
NEAR = (0.9, 1.1)  # times the radius: a damped step of such a length will do
MOST_TRIES = 12  # of the damping
LONGEST_ROW = 100  # entries; the outer product of a longer one would fill a sparse J'J
LEAST_DAMPING = 1e-14  # of J'J's diagonal, where that is factored


class Subproblem:
    """In scaled variables. `extra` is L in the curvature J'J + LL'.

    While the working set stays the same, a dense step comes from an SVD. A QP finds a new one.
    """

    def __init__(
        self, problem: ScaledProblem, point: Point, tangent: Tangent, extra: Array, qp: QPSolver
    ) -> None:
        self.point, self.tangent, self.extra = point, tangent, extra
        self._problem, self._qp = problem, qp
        self._weight = abs(problem.scaling.objective) ** 0.5
        self._units = problem.scaling.variables * problem.movable * self._weight
        self._face: tuple[Array, Face] | None = None
        if tangent.is_dense:
            self._R = np.vstack((tangent.triangle.R * self._units, extra.T))
            self._q = self._projected(tangent.r)
        else:
            J = tangent.J @ sp.diags_array(self._units)
            long = np.diff(J.indptr) > LONGEST_ROW
            self._R, short = np.vstack((J[long].toarray(), extra.T)), J[~long]
            self._W = sp.csr_array(short.T @ short)

    def hessian(self, damping: float = 0.0) -> Hessian:
        none, scales = self._R.T[:, :0], 1 / self.point.scales
        if self.tangent.is_dense:
            return Hessian(self._R.T, none, damping, scales)
        diagonal = damping * scales**2 + LEAST_DAMPING * self._W.diagonal()
        return Hessian(self._R.T, none, 0.0, W=self._W + sp.diags_array(diagonal, format="csr"))

    def step_within(self, radius: float, guess: float) -> tuple[Step, float]:
        """The least damped step within about this radius, and its damping."""
        point = self.point
        step = self.solve(0.0)
        if (length := self._length(step)) <= NEAR[1] * radius:
            return step, 0.0
        # No damping above `most` is needed, unless the constraints ask for a longer step.
        most, target = norm_2(point.g * point.scales) / radius, radius
        if point.h:
            if (shortest := self.solve(1e2 * most or 1.0)).verdict is not QPVerdict.SOLVED:
                return shortest, 0.0
            target = max(radius, 1.5 * self._length(shortest))
        damping, least, last = guess if 0 < guess < most else most / 100, 0.0, (0.0, length)
        found = (step, 0.0) if length <= NEAR[1] * target else None
        for _ in range(0 if found else MOST_TRIES):
            length = self._length(step := self.solve(damping))
            if length > NEAR[1] * target:
                least = damping
            else:
                most, found = damping, (step, damping)
                if length >= NEAR[0] * target:
                    break
            # The reciprocal of the length is nearly linear in the damping.
            slope = np.divide(1 / np.float64(length) - 1 / last[1], damping - last[0])
            last, damping = (damping, length), damping + (1 / target - 1 / length) / slope
            if not least < damping < most:
                damping = (least * most) ** 0.5 or most / 1e3
        step, damping = found or (self.solve(most), most)
        if NEAR[1] * radius < (length := self._length(step)) < inf:
            step = step.shortened(point.g, radius / length)
        return step, damping

    def solve(self, damping: float, missed: Array | None = None, c: Array | None = None) -> Step:
        """`missed` is added to the residuals, and `c` replaces the constraints' values."""
        point, tangent = self.point, self.tangent
        limits, g = self._problem.step_limits(point, BOX, c), point.g
        if missed is not None:
            g = g + combine_rows(missed, tangent.J) * self._units * self._weight
        if tangent.is_dense:
            q = self._q if missed is None else self._q + self._projected(missed)
            if (step := self._on_last_face(q, limits, damping)) is not None:
                return step
        self._qp.pose(g, self.hessian(damping), point.J)
        if (step := self._qp.solve(limits)).verdict is not QPVerdict.SOLVED:
            return step
        spent = damping * norm_2(step.d / point.scales) ** 2 / 2
        return replace(step, predicted=step.predicted + spent)

    def held(self, working_set: Array | None) -> tuple[Array, Mask, Mask]:
        """The sides of (c, x) without those of the box; the rows held; and the free variables."""
        problem, point, m = self._problem, self.point, self._problem.m
        lower, upper = point.x - problem.lb, problem.ub - point.x
        if working_set is None:
            downhill = ((lower <= 0) & (point.g > 0)) * 1.0 - ((upper <= 0) & (point.g < 0))
            working_set = np.concatenate((np.zeros(m), downhill))
        sides = working_set.copy()
        sides[m:] *= np.where(sides[m:] > 0, lower, upper) < BOX * point.scales
        sides[:m][problem.cl == problem.cu], sides[m:][problem.lb == problem.ub] = 1.0, 1.0
        return sides, sides[:m] != 0, sides[m:] == 0

    def _on_last_face(self, q: Array, limits: Array, damping: float) -> Step | None:
        """The step, if the last working set is still the right one."""
        point, m = self.point, self._problem.m
        sides, rows, free = self.held(self._qp.working_set)
        if self._face is None or (self._face[0] != sides).any():
            normals = point.J[rows.nonzero()[0]]
            normals = normals if isinstance(normals, np.ndarray) else normals.toarray()
            self._face = sides, Face(self._R, normals, free, point.scales)
        face, targets = self._face[1], np.where(sides > 0, limits[0], limits[1])
        d = face.solve(q, targets[:m][rows], np.where(free, 0.0, targets[m:]), damping)
        left = self._R @ d
        multipliers, predicted = np.zeros(m), -float(left.dot(q + left / 2))
        if self._problem.is_constrained:
            gradient = (left + q) @ self._R + damping * d / point.scales**2
            multipliers[rows] = face.multipliers(gradient)
            duals = np.concatenate((multipliers, gradient - combine_rows(multipliers, point.J)))
            moves = np.concatenate((point.J.dot(d), d))
            slack = 1e-10 * np.concatenate((absolute(point.J).dot(abs(d)), np.zeros(d.size)))
            is_inside = (moves >= limits[0] - slack) & (moves <= limits[1] + slack)
            if point.length(d) < BOX and not (
                is_inside.all() and ((duals * sides >= 0) | (limits[0] == limits[1])).all()
            ):
                return None
        return Step(QPVerdict.SOLVED, d, multipliers, sides, predicted)

    def _projected(self, residuals: Array) -> Array:
        q = self._weight * self.tangent.triangle.project(residuals)
        return np.concatenate((q, np.zeros(self.extra.shape[1])))

    def _length(self, step: Step) -> float:
        solved = step.verdict is QPVerdict.SOLVED
        return length if solved and (length := self.point.length(step.d)) < inf else inf
