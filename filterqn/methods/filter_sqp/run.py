"""What the phases of one run share. A restart begins a new run."""

from __future__ import annotations

from enum import Enum, auto
from functools import partial

import numpy as np

from filterqn import hessian
from filterqn.arrays import Array
from filterqn.hessian.protocol import Factors
from filterqn.methods.filter_sqp.filter import Filter, Verdict
from filterqn.qp.solver import QPSolver, QPVerdict, Step
from filterqn.reporting.progress import Progress
from filterqn.scaling.scaled import Point, Sample, ScaledProblem
from filterqn.scaling.scales import Scaling
from filterqn.termination.kkt import KKTTest

# A small problem starts as the paper's does, with B = 0, which solves a linear one at once. On a
# large one that step would put most variables on the trust region's edge.
RADIUS, LARGE_RADIUS = 1.0, 10.0
SIGMA, LARGE_SIGMA = 0.0, 1.0
RMAX, LARGE_RMAX = 100, 20
CEILING = 100.0  # on h, unless the start is above it
LEAST_RADIUS, MOST_RADIUS = 1e-4, 1e3  # after an accepted step
SHORT = 1e-4  # over a shorter step, rounding and noise can hide the curvature in the values
SMALLEST_RADIUS = 1e-14  # a step this short changes nothing but the last digits of x


class End(Enum):
    """Why a run ended. Short of SOLVED, the search may still recover."""

    SOLVED = auto()
    OUTGROWN = auto()  # x has left its units far behind
    STALLED = auto()  # no step makes progress
    CRAWLING = auto()  # steps are accepted, but lead nowhere
    INEXACT = auto()  # the derivatives are too rough to go on, or to pass the test
    STATIONARY = auto()  # the violation is positive, and no short step reduces it
    NOT_FINITE = auto()
    QP_FAILED = auto()


class Ended(Exception):
    """Ends a run at `point`. `step` is the last one that was proposed there, if any was."""

    def __init__(self, end: End, point: Point, step: Step | None = None) -> None:
        self.end, self.point, self.step = end, point, step


class Run:
    """One set of units, one Hessian model and one filter."""

    def __init__(
        self,
        progress: Progress,
        problem: ScaledProblem,
        sample: Sample,
        verdict: Verdict = Verdict.RESTART,
    ) -> None:
        self.start = start = problem.point(sample)
        options, large = progress.options, problem.evaluator.structure.sparse_jacobian
        rmax = options.rmax or min(problem.n, LARGE_RMAX if large else RMAX)
        sigma = LARGE_SIGMA if large else SIGMA
        settings = hessian.Settings(problem.n, rmax, sigma, options.broyden_phi)
        self.progress, self.problem = progress, problem
        self.hessian = hessian.new_model(options.hessian, settings)
        self.qp = QPSolver(options.qp_solver, problem.cl, problem.cu)
        self.filter = Filter(max(CEILING, 1.25 * start.h))
        self.test = KKTTest(problem, start, options.tol)
        self.radius = LARGE_RADIUS if large else RADIUS
        self.impatient = True  # whether restoration may give up on a plateau
        self.wary = False  # whether it keeps off the bounds, where a variable can lose its effect
        self.factors = Factors.of(np.empty((problem.n, 0)))  # B, as the QP was last posed
        self._posed: Point | None = None
        self._noise: tuple[Point | None, tuple[float, float]] = None, (0.0, 0.0)
        self.record(start, verdict, 0.0)

    def restarted(
        self, sample: Sample, scaling: Scaling | None = None, leeway: Array | None = None
    ) -> Run:
        """A new run, by default in units that suit the sample."""
        problem = self.problem.rescaled(scaling or self.problem.scaling_for(sample), leeway)
        return Run(self.progress, problem, sample)

    def pose(self, point: Point, factors: Factors) -> None:
        self._posed, self.factors = point, factors
        self.qp.pose(point.g, factors, point.J)

    def solve_qp(self, point: Point, radius: float, c: Array | None = None) -> Step:
        """Minimise g'd + d'Bd/2 on the rows linearised at `point`, or shifted to the values c."""
        if point is not self._posed:
            self.pose(point, self.hessian.factors(partial(self._normals, point)))
        step = self.qp.solve(self.problem.step_limits(point, radius, c))
        if step.verdict is QPVerdict.SOLVED or c is not None:
            return step
        if point.h and self.is_feasible(point):
            # What is left of the violation is allowed, and the rows may not agree any better.
            step = self.qp.solve(self.problem.step_limits(point, radius, point.c + point.violation))
        return step

    def fitted_multipliers(self, point: Point, step: Step) -> Array:
        """The multipliers of the step's working set that fit g best. B plays no part in them."""
        sides = step.sides[self.problem.m :]
        room = np.where(sides > 0, point.x - self.problem.lb, self.problem.ub - point.x)
        return self.qp.least_squares(step, (sides != 0) & (room <= self.test.tol))

    def evaluate(self, x: Array) -> Point:
        self.progress.check_limits()
        return self.problem.evaluate(x)

    def judge(self, trial: Point, point: Point, step: Step, length: float) -> Verdict:
        """The filter's verdict, allowing for noise wherever that could change it."""
        if length > SHORT and (verdict := self.filter.judge(trial, point, step)).accepted:
            return verdict
        f_noise, h_noise = self.noise(point)
        if 0 < point.h <= h_noise:
            # The step still mends that trace of a violation, and f pays for it.
            f_noise += 2 * float(abs(step.multipliers).dot(abs(point.violation)))
        return self.filter.judge(trial, point, step, f_noise, h_noise)

    def record(
        self, point: Point, verdict: Verdict, length: float, note: str = "", restoring: bool = False
    ) -> None:
        words = f"{verdict.words} ({note})" if note else verdict.words
        phase = "restoration" if restoring else "optimality"
        self.progress.record(
            self.problem, point, words, verdict.accepted, phase, self.radius, length
        )
        if verdict.accepted and length:
            self.test.moved_to(point)

    def grow_radius(self, length: float, factor: float) -> None:
        """After an accepted step: grow if the trust region held it back."""
        radius = self.radius * factor if length >= 0.99 * self.radius else self.radius
        self.radius = min(max(radius, LEAST_RADIUS), MOST_RADIUS)

    def is_feasible(self, point: Point) -> bool:
        """Within the tolerance, or as near to it as the rows' noise lets one tell."""
        if point.h == 0:
            return True
        allowed = np.maximum(
            self.test.row_tolerances(point, settled=True), self.problem.row_noise(point)
        )
        return bool((abs(point.violation) <= allowed).all())

    def noise(self, point: Point) -> tuple[float, float]:
        """How much of a change in f, and in h, may be rounding or noise."""
        if point is not self._noise[0]:
            self._noise = point, self.problem.noise(point)
        return self._noise[1]

    def resolution(self, point: Point) -> float:
        """A change in f that is well clear of its noise, cheaply."""
        evaluator = self.problem.evaluator
        absolute = evaluator.absolute_noise.item(0) * abs(self.problem.scaling.objective)
        return 1e3 * (evaluator.noise.item(0) * (abs(point.f) + point.slope) + absolute)

    def _normals(self, point: Point) -> Array:
        """The gradients of the rows and bounds that were active in the last QP."""
        problem, sides = self.problem, self.qp.sides
        active = problem.cl == problem.cu if sides is None else sides[: problem.m] != 0
        held = (point.x <= problem.lb) | (point.x >= problem.ub)
        held &= problem.lb == problem.ub if sides is None else sides[problem.m :] != 0
        rows = point.J[active.nonzero()[0]]
        bounds = np.arange(problem.n) == held.nonzero()[0][:, None]
        return np.vstack((rows if isinstance(rows, np.ndarray) else rows.toarray(), bounds))
