"""What both methods keep during one run, and what the recovery table asks of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from math import inf
from typing import Any, NamedTuple

import numpy as np

from filterqn.arrays import EPSILON, Array, Mask, any_of, largest_in_rows
from filterqn.methods.exit import Exit, Reason
from filterqn.methods.trust_region import TrustRegion
from filterqn.methods.verdict import Verdict
from filterqn.reporting.progress import FinalState, Progress
from filterqn.scaling.learning import natural_scales
from filterqn.scaling.sample import Sample
from filterqn.scaling.scaled import ROUNDING, Point, ScaledProblem
from filterqn.scaling.scales import Scaling
from filterqn.termination.assessment import Assessment, assess, may_improve
from filterqn.termination.certificate import room
from filterqn.termination.challenge import Challenge

SINGULAR = 1e4  # times the slope of f: a larger multiplier is taken to be growing without bound
NEARLY = 20.0  # times the tolerance: from here on, the QP cannot resolve such rows any better
VANISHING = 1e-2  # of a variable's largest value
PLAIN = 1e3  # times its error: a slope that is worth a step, whatever doubt other variables leave
MISFIT = 4e3  # a scale that is off by this factor is worth a new run
FLATTEST_ROW = 0.01  # a row whose gradient vanishes is held to the tolerance of this slope


class Run(ABC):
    """One scaling, and one model of curvature. A restart begins a new run."""

    def __init__(
        self,
        progress: Progress,
        problem: ScaledProblem,
        sample: Sample,
        verdict: Verdict = Verdict.RESTART,
    ) -> None:
        self.progress, self.problem, self.tol = progress, problem, progress.options.tol
        self.start = problem.point(sample)
        self.region = TrustRegion(problem.evaluator.structure.first_radius)
        self.quits_plateaus = True  # whether restoration may give up on one
        self.keeps_interior = False  # whether it keeps off bounds, where a variable may not count
        self.last_iteration = inf  # after which the run must show what it has gained
        self.is_restart = verdict is Verdict.RESTART
        self.early_challenge: Challenge | None = None
        self._noise: tuple[Point | None, tuple[float, float]] = None, (0.0, 0.0)
        self.record(self.start, verdict, 0.0)

    @abstractmethod
    def limit_violation(self, h_max: float) -> None:
        """Accept no point with a larger h from now on."""

    @abstractmethod
    def multipliers_at(self, point: Point) -> Sequence[Callable[[], Array]]:
        """Ways to estimate the multipliers at the point where the run ended, the cheapest first."""

    def inherit(self, other: Any) -> None:  # noqa: B027
        """Take over the curvature that the last run has learnt, if the method can."""

    def radius_shown(self) -> float:
        return self.region.radius

    def restarted(
        self, sample: Sample, scaling: Scaling | None = None, relaxation: Array | None = None
    ) -> Run:
        """A new run, by default in a scaling that suits the sample."""
        problem = self.problem.rescaled(scaling or self.problem.scaling_for(sample), relaxation)
        return type(self)(self.progress, problem, sample)

    def evaluate(self, x: Array) -> Point:
        self.progress.check_limits()
        return self.problem.evaluate(x)

    def record(
        self, point: Point, verdict: Verdict, length: float, note: str = "", restoring: bool = False
    ) -> None:
        words = f"{verdict.words} ({note})" if note else verdict.words
        phase = "restoration" if restoring else "optimality"
        if verdict.accepted and length:
            self.problem.learner.left(self.progress.current.sample, length)
        self.progress.record(
            self.problem, point, words, verdict.accepted, phase, self.radius_shown(), length
        )

    def assess(
        self, point: Point, estimates: Sequence[Callable[[], Array]], acceptable: bool = False
    ) -> Assessment:
        """The KKT test with the best of these multipliers. A later one is only made if needed."""
        problem, sample, tol = self.problem, point.user, self.tol
        best: Assessment | None = None
        for estimate in estimates:
            multipliers = problem.users(estimate())
            if best and not (acceptable or may_improve(problem, sample, best, multipliers, tol)):
                continue
            found = assess(problem, self.progress.options, sample, multipliers, acceptable)
            if best is None or found.optimality < best.optimality:
                best = found
            if not (problem.m and best.feasibility <= tol < best.optimality):
                break
        assert best is not None
        self.progress.assess(best.optimality, best.multipliers, best)
        return best

    def reason_to_stop(self, point: Point, found: Assessment) -> Reason | None:
        if found.passes(self.tol):
            return Reason.CONVERGED
        local, least = found.local, self.problem.scaling.variables / MISFIT
        terms = (abs(point.user.gradient) + local.changes) * local.extents
        j = terms.argmax()  # The variable that matters most.
        if (
            abs(point.user.x[j]) < VANISHING * local.reach[j]
            and terms[j]
            and not self.problem.learner.has_tried_zero
        ):
            return Reason.VANISHING
        if any_of(tiny := local.of_objective * least**2 > local.size):
            tiny &= natural_scales(point.user, found.multipliers, local) < least
        # Near an answer of 0 the lengths are only tolerances, and too short for differences.
        if any_of(tiny) and (local.zero is None or not self.problem.evaluator.differenced):
            return Reason.OUTGROWN
        if found.feasibility <= NEARLY * self.tol and any_of(self.singular_rows(point, found)):
            return Reason.SINGULAR
        lost_in_noise = self.tol < found.uncertainty >= found.optimality / 2
        if lost_in_noise and self.is_feasible(point) and not self._has_plain_slope(point, found):
            return Reason.INEXACT
        return None

    def _has_plain_slope(self, point: Point, found: Assessment) -> bool:
        sample = point.user
        if found.optimality < 0.5 or (errors := sample.gradient_errors(found.multipliers)) is None:
            return False
        r = sample.lagrangian_gradient(found.multipliers)
        return any_of((abs(r) > PLAIN * errors) & (room(self.problem.evaluator, sample.x, r) > 0))

    def singular_rows(self, point: Point, found: Assessment) -> Mask:
        """The curved rows, not yet relaxed, whose multipliers far outweigh the slope of f."""
        problem, lengths = self.problem, found.local.lengths
        if not any_of(curved := ~problem.evaluator.linear):
            return curved
        sizes = abs(point.user.jacobian).dot(lengths)
        for each in found.local.near:
            sizes = np.maximum(sizes, abs(each.jacobian).dot(lengths))
        slope = float(abs(point.user.gradient).dot(lengths * problem.movable))
        singular = (abs(found.multipliers) * sizes > SINGULAR * slope) & curved
        return singular if problem.relaxation is None else singular & (problem.relaxation == 0)

    def row_tolerances(self, point: Point) -> Array:
        """The violation that a row may keep without restoration: tol, or the row's noise."""
        problem, limit = self.problem, self.progress.options.feasibility_tol
        if limit is None:
            slopes = largest_in_rows(point.J, point.scales * problem.movable)
            allowed = self.tol * np.minimum(problem.scaling.rows, np.maximum(slopes, FLATTEST_ROW))
        else:
            allowed = limit * problem.scaling.rows
        residue = ROUNDING * EPSILON * abs(point.J).dot(point.scales * problem.movable)
        return np.maximum(allowed, problem.row_noise(point) + residue)

    def is_feasible(self, point: Point) -> bool:
        return point.h == 0 or bool((abs(point.violation) <= self.row_tolerances(point)).all())

    def noise(self, point: Point) -> tuple[float, float]:
        """How much of a change in f, and in h, may be rounding or noise."""
        if point is not self._noise[0]:
            self._noise = point, self.problem.noise(point)
        return self._noise[1]


class Method(NamedTuple):
    """An algorithm, as the recovery table sees it. `Any` is its own kind of `Run`."""

    first_run: Callable[[Progress, Sample], Run]
    iterate: Callable[[Any, Point], Exit]
    final_state: Callable[[Any], FinalState]
