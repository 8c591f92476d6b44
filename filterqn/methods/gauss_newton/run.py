"""What the parts of a fit's phase share within one run."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from filterqn import hessian
from filterqn.arrays import Array, combine_rows, norm_2
from filterqn.hessian.protocol import Hessian, HessianModel, SecantUpdate
from filterqn.methods.filter_sqp.run import FilterRun
from filterqn.methods.gauss_newton.subproblem import Subproblem
from filterqn.scaling.scaled import Point
from filterqn.termination.fit import Passed, Tangent

MATTERS = 0.1  # of J'J's curvature along a step: less is not worth a second term
STILL_FALLING = 0.8  # while a step cuts the cost to this share, the residuals may yet vanish
MOST_COMPLETED = 300  # variables up to which the second term has a guess for unexplored directions


class FitModel:
    """J'J, plus a secant model of the rest wherever that has predicted better, as in NL2SOL."""

    def __init__(self, run: FitRun, secant: SecantUpdate) -> None:
        self._run, self._secant, self._is_used = run, secant, False
        self._last: Subproblem | None = None

    def subproblem(self, point: Point) -> Subproblem:
        if self._last is None or self._last.point is not point:
            run = self._run
            extra = self._root() if self._is_used else np.empty((point.x.size, 0))
            tangent = Tangent(run.evaluator, point.user)
            self._last = Subproblem(run.problem, point, tangent, extra, run.qp)
        return self._last

    def at(self, point: Any, normals: Callable[[], Array]) -> Hessian:
        return self.subproblem(point).hessian()

    def update(self, old: Any, new: Any, multipliers: Array) -> None:
        problem, before = self._run.problem, self.subproblem(old).tangent.unweighted.jacobian
        r, J, _ = new.user.derivatives.residuals
        assert problem.evaluator.loss is not None
        slopes, d = problem.evaluator.loss.slopes(r), new.x - old.x
        y = new.g - combine_rows(slopes, before) * problem.gradient_unit
        if multipliers.size:
            y -= combine_rows(multipliers, new.J) - combine_rows(multipliers, old.J)
        y *= problem.movable
        missed, modelled = float(d.dot(y)), norm_2(d @ self._root()) ** 2
        known = problem.scaling.objective * norm_2(J @ (new.user.x - old.user.x)) ** 2
        self._is_used = (
            MATTERS * known < missed and modelled < 2 * missed and new.f > STILL_FALLING * old.f
        )
        self._secant.update(d, y)

    def recall(self, B: Hessian) -> None:
        """Nothing of an earlier model is needed, since J'J is most of it."""

    def _root(self) -> Array:
        n = self._run.problem.n
        B = self._secant.factors(lambda: np.empty((0, n)))
        if not B.sigma or B.Q.shape[1] == n or n > MOST_COMPLETED:
            return B.U
        rest = (np.eye(n) - B.Q @ B.Q.T) * (B.sigma**0.5 * B.scales)
        return np.hstack((B.U, rest.T))


class FitRun(FilterRun):
    hessian: FitModel
    damping = 0.0  # of the last step

    def _new_model(self) -> tuple[HessianModel, None]:
        options, structure = self.options, self.evaluator.structure
        settings = hessian.Settings(self.problem.n, structure.rank, 0.0, options.broyden_phi)
        return FitModel(self, hessian.new_update(options.hessian, settings)), None

    def _first_radius(self) -> float:
        return 1.0

    def assess_fit(self, point: Point, multipliers: Array, passed: Passed) -> bool:
        """The KKT test, in the scales that the Gauss-Newton test has justified."""
        found = self.test.assess_fit(self.problem, point.user, self.problem.users(multipliers), passed)
        self.multipliers, self.assessment = found.multipliers, found
        self.progress.assess(found.optimality, found.multipliers, found)
        return found.passes(self.tol)
