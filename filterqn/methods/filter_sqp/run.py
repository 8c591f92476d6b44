"""What the parts of filter SQP share within one run."""

from __future__ import annotations

from functools import partial
from math import inf

import numpy as np
import scipy.sparse as sp

from filterqn import hessian
from filterqn.arrays import Array
from filterqn.hessian.exact import Exact
from filterqn.hessian.protocol import Hessian, HessianModel
from filterqn.hessian.quasi_newton import SHORT, QuasiNewton
from filterqn.methods import warm
from filterqn.methods.context import Context
from filterqn.methods.filter import Filter
from filterqn.methods.filter_sqp.second import SecondDerivatives
from filterqn.methods.run import Run
from filterqn.methods.start import Model, Start
from filterqn.methods.trust_region import TrustRegion
from filterqn.methods.verdict import Verdict
from filterqn.qp.solver import QPSolver, QPVerdict, Step
from filterqn.reporting.progress import FinalState
from filterqn.scaling.scaled import Point, ScaledProblem
from filterqn.termination.kkt import Estimates

LINEAR_SCALE = 0.03  # of a variable that has shown no curvature, where steps are damped
INNER_TOLERANCE = 1e-3  # by which an integrator's derivatives may differ from its values' slopes
H_MAX, H_MAX_PER_ROW = 100.0, 0.1  # whichever gives more, unless the start is above it


class FilterRun(Run):
    """A run with a trust region, a Hessian model, a filter and a QP solver."""

    def __init__(self, context: Context, start: Start) -> None:
        super().__init__(context, start)
        problem, structure = self.problem, self.evaluator.structure
        self.is_large = structure.factored_hessian  # so that a QP costs far more than a value
        self.region = TrustRegion(self._first_radius())
        if start.radius is not None:
            self.region.reset(start.radius)
        self.hessian, self.exact = self._new_model()
        if self.exact and self.is_large and not problem.linear.all():
            self.region.open()  # W is often flat, and would put the step in the box's corners.
        self.qp = QPSolver(
            self.options.qp_solver, problem.cl, problem.cu, start.working_set, context.workspace
        )
        self.filter = Filter(start.h_max or max(H_MAX, H_MAX_PER_ROW * problem.m))
        if start.h_max is None:
            self.filter.make_room_for(self.first.h)
        self.factors = Hessian.of(np.empty((problem.n, 0)))  # B, as the QP was last posed
        self.trusts_newton, self.last_saddle = start.tries_newton, inf
        self._posed: Point | None = None
        self._damping, self._has_inner_tolerance = 0.0, self.evaluator.problem._iterates
        self.begin()

    def _first_radius(self) -> float:
        return self.evaluator.structure.first_radius

    def _new_model(self) -> tuple[HessianModel, Exact | None]:
        """The model of curvature; and the same again, if it rests on the problem's Hessian."""
        problem, options, structure = self.problem, self.options, self.evaluator.structure
        settings = hessian.Settings(
            problem.n, structure.rank, structure.first_curvature, options.broyden_phi
        )
        secant = hessian.new_update(options.hessian, settings)
        model, earlier = (
            QuasiNewton(secant, problem.movable, partial(resolution, problem)),
            self.start.model,
        )
        if earlier is not None:
            model.recall(earlier.in_scaling(problem.scaling))
        if options.hessian != "auto" or not self.evaluator.has_hessian or _is_square(problem):
            return model, None
        multipliers = np.zeros(problem.m) if problem.linear.all() else None
        if earlier is not None and earlier.multipliers is not None:
            multipliers = problem.ours(earlier.multipliers)
        source, is_set_aside = SecondDerivatives(self), not self.start.uses_hessian
        exact = Exact(source, model, problem.movable, multipliers, is_set_aside)
        return exact, exact

    @property
    def radius(self) -> float:
        return self.region.radius

    @property
    def uses_hessian(self) -> bool:
        return self.exact is not None and not self.exact.is_set_aside

    def model(self) -> Model:
        ours = None if self.exact is None else self.exact.multipliers
        multipliers = None if ours is None else self.problem.users(ours)
        return Model(self.factors, self.problem.scaling, multipliers)

    def final_state(self) -> FinalState:
        """The filter, with f in the user's units, and the memory."""
        sample, point, scaling = self.progress.current.sample, self._posed, self.problem.scaling
        x, working_set = sample.x, self.qp.working_set
        if self.context.path is not None and point is not None and point.user is sample:
            # Extrapolation magnifies errors, and the step that was not needed removes most of them.
            step = self.qp.solve(self.problem.step_limits(point, self.radius))
            if step.verdict is QPVerdict.SOLVED and point.length(step.d) <= SHORT:
                x = x + step.d * scaling.variables
            working_set = self.qp.working_set
        entries = [(h, f / scaling.objective) for h, f in sorted(self.filter.entries)]
        return FinalState(entries, warm.memory_of(self, self.factors, working_set, x))

    def give_up_newton(self) -> None:
        self.trusts_newton = False

    def leave_saddle(self, saddle: Point, length: float) -> None:
        self.last_saddle = saddle.f
        self.filter.clear()  # Its entries all lie on the way to the saddle.
        self.region.reset(length)

    def multipliers_at(self, point: Point) -> Estimates:
        step = self.solve_qp(point, 1.0)
        return self.estimates(point, step) if step.verdict is QPVerdict.SOLVED else []

    def estimates(self, point: Point, step: Step) -> Estimates:
        """Of the multipliers: the QP's, and then those that B plays no part in."""
        if not point.slope:  # With g = 0, use zero multipliers.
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
        if length > SHORT and (verdict := self.filter.judge(trial, point, step, length)).accepted:
            return verdict
        f_noise, h_noise = self.noise(point)
        if self._has_inner_tolerance and length <= SHORT:
            f_noise += INNER_TOLERANCE * length * max(point.slope, abs(point.f))
        if 0 < point.h <= h_noise:
            # The step still removes that small violation, which raises f.
            f_noise += 2 * float(abs(step.multipliers).dot(abs(point.violation)))
        return self.filter.judge(trial, point, step, length, f_noise, h_noise)

    def _normals(self, point: Point) -> Array:
        """The gradients of the rows and bounds that were active in the last QP."""
        problem, sides = self.problem, self.qp.working_set
        active = problem.cl == problem.cu if sides is None else sides[: problem.m] != 0
        held = (point.x <= problem.lb) | (point.x >= problem.ub)
        held &= problem.lb == problem.ub if sides is None else sides[problem.m :] != 0
        rows = point.J[active.nonzero()[0]]
        bounds = np.arange(problem.n) == held.nonzero()[0][:, None]
        return np.vstack((rows if isinstance(rows, np.ndarray) else rows.toarray(), bounds))


def resolution(problem: ScaledProblem, point: Point) -> float:
    """A change in f that is well clear of its noise, cheaply."""
    evaluator = problem.evaluator
    absolute = evaluator.absolute_noise.item(0) * abs(problem.scaling.objective)
    return 1e3 * (evaluator.noise.item(0) * (abs(point.f) + point.slope) + absolute)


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
