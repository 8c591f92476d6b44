"""The KKT test: what success means.

With multipliers λ, let r = ∇f - J'λ. A point passes if, for every constraint i and variable j,

    violation[i] <= tol C[i]
    |r[j]| <= tol G[j],   or   |r[j]| times the distance downhill to a bound <= tol F
    gap[i] <= tol C[i],   or   |λ[i]| gap[i] <= tol F

where gap[i] is the distance from the side that λ[i] claims. These are the textbook's conditions.
What is ours is that the scales C, G and F come from the problem's own sizes, so that units do not
matter. `scaling/learning.py` finds those sizes, and `scales.py` has a formula for each scale.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from filterqn.arrays import EPSILON, Array, Mask, absolute, largest_in_rows
from filterqn.derivatives.differentiator import Differentiator
from filterqn.options import Options
from filterqn.scaling.learning import NEAR_ZERO, Learner, Local
from filterqn.scaling.sample import Sample
from filterqn.scaling.scaled import ROUNDING, Point, ScaledProblem
from filterqn.termination import certificate, scales
from filterqn.termination.certificate import Scales
from filterqn.termination.fit import Passed

FLATTEST_ROW = 0.01  # a row whose gradient vanishes is held to the tolerance of this slope

Estimates = Sequence[Callable[[], Array]]  # ways to get scaled multipliers, the cheapest first


class Assessment(NamedTuple):
    """The KKT errors at a point, each of which passes at `tol` or below."""

    feasibility: float
    optimality: float  # the larger of stationarity and complementarity
    uncertainty: float  # how large that could be through errors in the derivatives
    is_rough: bool  # whether those errors have loosened the test
    multipliers: Array  # in the user's units, like the rest
    scales: Scales
    local: Local
    own: Array  # the part of `scales.gradient` that comes from the variable itself
    acceptable: bool  # whether the scales are those for a run that can make no more progress
    flat: Array | None = None  # only after a fit's own test: the directions that it could not see

    def passes(self, tol: float) -> bool:
        return self.feasibility <= tol and self.optimality <= tol and self.uncertainty <= tol


class KKTTest:
    """One solve's test. It alone holds what has been learnt about the problem's sizes."""

    def __init__(self, evaluator: Differentiator, options: Options, start: Sample) -> None:
        self._evaluator, self.start = evaluator, start
        self.tol, self.feasibility_tol = options.tol, options.feasibility_tol
        self._learner = learner = Learner(evaluator.lb, evaluator.ub, start)
        self._alone: Mask | None = None  # the variables that must pass in their own scale
        self._row_limits: Array | None = None  # on violations, where the test has been stricter
        self.has_tried_zero = False
        # All that changes what passes goes through these, or the methods at the end.
        self.note_step, self.note_curvatures = learner.note_step, learner.note_curvatures
        self.limit_curvature, self.rule_out_zero = learner.limit_curvature, learner.rule_out_zero
        self.earlier, self.reach = learner.earlier, learner.reach

    def assess(
        self, problem: ScaledProblem, sample: Sample, multipliers: Array, acceptable: bool = False
    ) -> Assessment:
        """The test, with multipliers in the user's units.

        `acceptable` says that no step makes progress, so that the margins on tol are dropped.
        """
        evaluator = self._evaluator
        if multipliers.size:
            multipliers = certificate.signed(evaluator, multipliers)
        local = self.local(problem, sample, multipliers)
        sizes = scales.Sizes.at(evaluator, self.start, sample, multipliers, local, self.tol)
        F = scales.objective_scale(sizes, acceptable)
        G, own = scales.gradient_scales(sizes, acceptable, self._alone)
        G, uncertainty, is_rough = scales.allow_for_errors(sizes, G, F, acceptable, self._alone)
        if self.feasibility_tol is None:
            C = scales.constraint_scales(sizes, acceptable, problem)
        else:
            C = np.full(multipliers.size, self.feasibility_tol / self.tol)
        used = Scales(C, G, F)
        feasibility, *rest = certificate.residuals(evaluator, sample, multipliers, used)
        return Assessment(
            feasibility, max(rest), uncertainty, is_rough, multipliers, used, local, own, acceptable
        )

    def assess_fit(
        self, problem: ScaledProblem, sample: Sample, multipliers: Array, passed: Passed
    ) -> Assessment:
        """After the Gauss-Newton test. A step with |Jd| <= a leaves slopes of up to a |J[j]|."""
        found = self.assess(problem, sample, multipliers)
        C, G, F = found.scales
        allowed = 2 * passed.allowed
        G, F = np.maximum(G, allowed * passed.norms / self.tol), max(F, allowed**2 / self.tol)
        used = Scales(C, G, F)
        _, *errors = certificate.residuals(self._evaluator, sample, found.multipliers, used)
        return found._replace(
            optimality=max(errors), uncertainty=0.0, is_rough=False, scales=used, flat=passed.flat
        )

    def assess_best(
        self, problem: ScaledProblem, sample: Sample, estimates: Estimates, acceptable: bool = False
    ) -> Assessment:
        """The test with the best of these multipliers. A later one is only made if needed."""
        best: Assessment | None = None
        for estimate in estimates:
            multipliers = problem.users(estimate())
            if best and not (acceptable or self.may_improve(sample, best, multipliers)):
                continue
            found = self.assess(problem, sample, multipliers, acceptable)
            if best is None or found.optimality < best.optimality:
                best = found
            if not (problem.m and best.feasibility <= self.tol < best.optimality):
                break
        assert best is not None
        return best

    def may_improve(self, sample: Sample, found: Assessment, multipliers: Array) -> bool:
        """In the scales at hand, do other multipliers halve the error, or come near to passing?"""
        multipliers = certificate.signed(self._evaluator, multipliers)
        _, *errors = certificate.residuals(self._evaluator, sample, multipliers, found.scales)
        return not max(errors) > max(found.optimality / 2, 2 * self.tol)

    def local(self, problem: ScaledProblem, sample: Sample, multipliers: Array) -> Local:
        return self._learner.local(sample, multipliers, problem.scaling.variables)

    def row_tolerances(self, problem: ScaledProblem, point: Point) -> Array:
        """The scaled violation that a row may keep without restoration: tol, or the row's noise."""
        rows, scales = problem.scaling.rows, point.scales * problem.movable
        if self.feasibility_tol is None:
            slopes = largest_in_rows(point.J, scales)
            allowed = self.tol * np.minimum(rows, np.maximum(slopes, FLATTEST_ROW))
        else:
            allowed = self.feasibility_tol * rows
        if self._row_limits is not None:
            allowed = np.minimum(allowed, self._row_limits * rows)
        residue = ROUNDING * EPSILON * absolute(point.J).dot(scales)
        return np.maximum(allowed, problem.row_noise(point) + residue)

    def is_feasible(self, problem: ScaledProblem, point: Point) -> bool:
        if point.h == 0:
            return True
        return bool((abs(point.violation) <= self.row_tolerances(problem, point)).all())

    def linear_rows_hold(self, problem: ScaledProblem, point: Point) -> bool:
        if not (point.h and problem.linear.any()):
            return True
        return not (abs(point.violation) > self.row_tolerances(problem, point))[
            problem.linear
        ].any()

    @property
    def zero_is_ruled_out(self) -> bool:
        return self._learner.zero < NEAR_ZERO

    def note_zero_tried(self) -> None:
        self.has_tried_zero = True

    def require_rows(self, sample: Sample, found: Assessment) -> None:
        """The rows that have failed here count as violated for the QP and restoration too."""
        limits = self.tol * found.scales.constraints
        failed = certificate.violation(self._evaluator, sample.c) > limits
        self._row_limits = np.where(failed, limits, np.inf) if failed.any() else None

    def require_own_scales(self, variables: Mask) -> None:
        """From now on these variables cannot pass by a scale that comes from the others."""
        self._alone = variables if self._alone is None else variables | self._alone
