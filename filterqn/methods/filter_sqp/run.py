"""What the phases of filter SQP share within one run."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import inf
from typing import Any

import numpy as np
import scipy.sparse as sp

from filterqn import hessian
from filterqn.arrays import Array
from filterqn.hessian.exact import Exact
from filterqn.hessian.protocol import Hessian, HessianModel
from filterqn.hessian.quasi_newton import SHORT, QuasiNewton
from filterqn.methods.filter_sqp.filter import Filter
from filterqn.methods.filter_sqp.second import SecondDerivatives
from filterqn.methods.run import Run
from filterqn.methods.verdict import Verdict
from filterqn.qp.solver import QPSolver, QPVerdict, Step
from filterqn.reporting.progress import Progress
from filterqn.scaling.sample import Sample
from filterqn.scaling.scaled import Point, ScaledProblem

LINEAR_SCALE = 0.03  # of a variable that has shown no curvature, where steps are damped
H_MAX, H_MAX_PER_ROW = 100.0, 0.1  # whichever gives more, unless the start is above it


class FilterRun(Run):
    """A run with a Hessian model, a filter and a QP solver."""

    def __init__(
        self,
        progress: Progress,
        problem: ScaledProblem,
        sample: Sample,
        verdict: Verdict = Verdict.RESTART,
    ) -> None:
        super().__init__(progress, problem, sample, verdict)
        options, structure = progress.options, problem.evaluator.structure
        settings = hessian.Settings(
            problem.n, structure.rank, structure.first_curvature, options.broyden_phi
        )
        secant = hessian.new_update(options.hessian, settings)
        self.hessian: HessianModel = QuasiNewton(secant, problem.movable, self.resolution)
        self.is_large = structure.factored_hessian  # so that a QP costs far more than a value
        self.exact: Exact | None = None
        if options.hessian == "auto" and problem.evaluator.has_hessian and not _is_square(problem):
            self.second = SecondDerivatives(self)
            self.hessian = self.exact = Exact(self.second, self.hessian, problem.movable)
            if problem.evaluator.linear.all():
                self.exact.multipliers = np.zeros(problem.m)
            elif self.is_large:  # W is often flat, and would put the step in the box's corners.
                self.region.open()
        self.trusts_newton, self.last_saddle, self.is_stuck = True, inf, False
        self.qp = QPSolver(options.qp_solver, problem.cl, problem.cu)
        self.filter = Filter(max(H_MAX, H_MAX_PER_ROW * problem.m, 1.25 * self.start.h))
        self.factors = Hessian.of(np.empty((problem.n, 0)))  # B, as the QP was last posed
        self._posed: Point | None = None
        self._damping = 0.0

    def restarted(self, *arguments: Any, **keywords: Any) -> Run:
        """If a run is stuck with the exact Hessian, the next one does without."""
        run = super().restarted(*arguments, **keywords)
        if self.is_stuck and self.exact and not self.exact.is_set_aside:
            assert isinstance(run, FilterRun) and run.exact
            run.exact.is_set_aside = True
        return run

    def inherit(self, other: FilterRun) -> None:
        B, old, new = other.factors, other.problem.scaling, self.problem.scaling
        if self.exact and other.exact and (multipliers := other.exact.multipliers) is not None:
            self.exact.multipliers = self.scaled_multipliers(other.problem.users(multipliers))
        growth, weight = new.variables / old.variables, new.objective / old.objective
        self.hessian.recall(
            B._replace(U=B.U * growth[:, None], scales=B.scales * growth).times(weight)
        )

    def scaled_multipliers(self, users: Array) -> Array:
        return users / self.problem.users(np.ones(users.size))

    def limit_violation(self, h_max: float) -> None:
        self.filter.h_max = h_max

    def multipliers_at(self, point: Point) -> list[Callable[[], Array]]:
        step = self.solve_qp(point, 1.0)
        return self.estimates(point, step) if step.verdict is QPVerdict.SOLVED else []

    def estimates(self, point: Point, step: Step) -> list[Callable[[], Array]]:
        """Of the multipliers: the QP's, and then those that B plays no part in."""
        if not point.slope:  # With nothing to balance, the QP's only echo B.
            return [partial(np.zeros, self.problem.m)]
        return [lambda: step.multipliers, partial(self.fitted_multipliers, point, step)]

    def pose(self, point: Point, B: Hessian, damping: float | None = None) -> None:
        """With the region's damping, unless another is given. The same QP keeps its factors."""
        damping = self.region.damping if damping is None else damping
        if point is not self._posed or B is not self.factors or damping != self._damping:
            self._posed, self.factors, self._damping = point, B, damping
            self.qp.pose(point.g, _damped(B, damping) if damping else B, point.J)

    def solve_qp(self, point: Point, radius: float, c: Array | None = None) -> Step:
        """Minimise g'd + d'Bd/2 on the rows linearised at `point`, or shifted to the values c."""
        if point is not self._posed:
            self.pose(point, self.hessian.at(point, partial(self._normals, point)))
        step = self.qp.solve(self.problem.step_limits(point, radius, c))
        if step.verdict is QPVerdict.SOLVED or c is not None:
            return step
        if point.h and self.is_feasible(point):
            # What is left of the violation is allowed, and the rows may not agree any better.
            step = self.qp.solve(self.problem.step_limits(point, radius, point.c + point.violation))
        return step

    def fitted_multipliers(self, point: Point, step: Step) -> Array:
        """The multipliers of the step's working set that fit g best. B plays no part in them."""
        if not point.slope:
            return np.zeros(self.problem.m)
        sides = step.working_set[self.problem.m :]
        room = np.where(sides > 0, point.x - self.problem.lb, self.problem.ub - point.x)
        return self.qp.least_squares(step, (sides != 0) & (room <= self.tol))

    def judge(self, trial: Point, point: Point, step: Step, length: float) -> Verdict:
        """The filter's verdict, allowing for noise wherever that could change it."""
        if length > SHORT and (verdict := self.filter.judge(trial, point, step)).accepted:
            return verdict
        f_noise, h_noise = self.noise(point)
        if 0 < point.h <= h_noise:
            # The step still mends that trace of a violation, and f pays for it.
            f_noise += 2 * float(abs(step.multipliers).dot(abs(point.violation)))
        return self.filter.judge(trial, point, step, f_noise, h_noise)

    def resolution(self, point: Point) -> float:
        """A change in f that is well clear of its noise, cheaply."""
        evaluator = self.problem.evaluator
        absolute = evaluator.absolute_noise.item(0) * abs(self.problem.scaling.objective)
        return 1e3 * (evaluator.noise.item(0) * (abs(point.f) + point.slope) + absolute)

    def _normals(self, point: Point) -> Array:
        """The gradients of the rows and bounds that were active in the last QP."""
        problem, sides = self.problem, self.qp.working_set
        active = problem.cl == problem.cu if sides is None else sides[: problem.m] != 0
        held = (point.x <= problem.lb) | (point.x >= problem.ub)
        held &= problem.lb == problem.ub if sides is None else sides[problem.m :] != 0
        rows = point.J[active.nonzero()[0]]
        bounds = np.arange(problem.n) == held.nonzero()[0][:, None]
        return np.vstack((rows if isinstance(rows, np.ndarray) else rows.toarray(), bounds))


def _is_square(problem: ScaledProblem) -> bool:
    """Then the equalities alone decide the step, and no Hessian is worth its cost."""
    return bool((problem.cl == problem.cu).sum() == problem.movable.sum())


def damping_scales(B: Hessian) -> Array | float:
    """A variable that appears only linearly can go any distance, and needs little damping."""
    if B.W is None:
        return B.scales
    return np.where(abs(B.W).sum(axis=1), 1.0, LINEAR_SCALE)


def _damped(B: Hessian, damping: float) -> Hessian:
    """B + damping S^2 in the same form, though Q's columns are then shorter than 1."""
    if B.W is not None:
        return B._replace(W=B.W + sp.diags_array(damping * damping_scales(B) ** 2, format="csr"))
    sigma = B.sigma + damping
    return B._replace(Q=B.Q * (B.sigma / sigma) ** 0.5, sigma=sigma)
