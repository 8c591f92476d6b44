"""What the parts of a fit's phase share within one run."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from filterqn import hessian
from filterqn.arrays import Array, combine_rows, norm_2
from filterqn.hessian.protocol import Hessian, HessianModel, SecantUpdate
from filterqn.methods.filter_sqp.run import FilterRun
from filterqn.methods.gauss_newton.subproblem import Subproblem
from filterqn.qp.solver import Step
from filterqn.scaling.scaled import Point
from filterqn.termination.fit import Passed, Tangent

MATTERS = 0.02  # of J'J's curvature along a step: less is not worth a second term
STILL_FALLING = 0.8  # while a step cuts the cost to this share, the residuals may yet vanish
FIRST_RADIUS = 0.6  # so that the first step leaves every parameter its sign


class FitModel:
    """J'J, plus a secant model of the rest while that matters, as in NL2SOL."""

    def __init__(self, run: FitRun, secant: SecantUpdate) -> None:
        self._run: FitRun = weakref.proxy(run)  # The run owns this.
        self._secant, self._is_used = secant, False
        self._last: Subproblem | None = None

    def subproblem(self, point: Point) -> Subproblem:
        if self._last is None or self._last.point is not point:
            run = self._run
            none = np.empty((0, point.x.size))
            extra = self._secant.factors(lambda: none).U if self._is_used else none.T
            tangent = Tangent(run.evaluator, point.user)
            self._last = Subproblem(run.problem, point, tangent, extra, run.qp)
        return self._last

    def at(self, point: Any, normals: Callable[[], Array]) -> Hessian:
        return self.subproblem(point).hessian()

    def update(self, old: Any, new: Any, multipliers: Array, length: float) -> None:
        problem, before = self._run.problem, self.subproblem(old).tangent.unweighted.jacobian
        r, J, _ = new.user.derivatives.residuals
        assert problem.evaluator.loss is not None
        slopes, d = problem.evaluator.loss.slopes(r), new.x - old.x
        y = new.g - combine_rows(slopes, before) * problem.gradient_unit
        if multipliers.size:
            y -= combine_rows(multipliers, new.J) - combine_rows(multipliers, old.J)
        y *= problem.movable
        known = problem.scaling.objective * norm_2(J @ (new.user.x - old.user.x)) ** 2
        self._is_used = MATTERS * known < float(d.dot(y)) and new.f > STILL_FALLING * old.f
        self._secant.update(d, y)

    def recall(self, B: Hessian) -> None:
        """Nothing of an earlier model is needed, since J'J is most of it."""


class FitRun(FilterRun):
    hessian: FitModel
    damping = 0.0  # of the last step

    def _new_model(self) -> tuple[HessianModel, None]:
        options, structure = self.options, self.evaluator.structure
        settings = hessian.Settings(self.problem.n, structure.rank, 0.0, options.broyden_phi)
        return FitModel(self, hessian.new_update(options.hessian, settings)), None

    def _first_radius(self) -> float:
        return FIRST_RADIUS

    def step_at(self, point: Point) -> Step:
        step, self.damping = self.hessian.subproblem(point).step_within(self.radius, self.damping)
        return step

    def assess_fit(self, point: Point, multipliers: Array, passed: Passed) -> bool:
        """The KKT test, in the scales that the Gauss-Newton test has justified."""
        found = self.test.assess_fit(
            self.problem, point.user, self.problem.users(multipliers), passed
        )
        return self.note_test(found).passes(self.tol)
