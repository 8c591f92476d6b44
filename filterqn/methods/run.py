"""What both methods keep during one run, and what the recovery table asks of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from filterqn.arrays import Array
from filterqn.methods.exit import Exit
from filterqn.methods.trust_region import TrustRegion
from filterqn.methods.verdict import Verdict
from filterqn.reporting.progress import FinalState, Progress
from filterqn.scaling.scaled import Point, Sample, ScaledProblem
from filterqn.scaling.scales import Scaling
from filterqn.termination.kkt import KKTTest, Residual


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
        self.test = KKTTest(problem, self.start, self.tol)
        self.region = TrustRegion(problem.evaluator.structure.first_radius)
        self.quits_plateaus = True  # whether restoration may give up on one
        self.keeps_interior = False  # whether it keeps off bounds, where a variable may not count
        self._noise: tuple[Point | None, tuple[float, float]] = None, (0.0, 0.0)
        self.record(self.start, verdict, 0.0)

    @abstractmethod
    def limit_violation(self, h_max: float) -> None:
        """Accept no point with a larger h from now on."""

    @abstractmethod
    def multipliers_at(self, point: Point) -> Sequence[Callable[[], Array]]:
        """Ways to estimate the multipliers at the point where the run ended, the cheapest first."""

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
        self.progress.record(
            self.problem, point, words, verdict.accepted, phase, self.radius_shown(), length
        )
        if verdict.accepted and length:
            self.test.moved_to(point)

    def assess(
        self, point: Point, estimates: Sequence[Callable[[], Array]], acceptable: bool = False
    ) -> Residual:
        """The KKT errors with the best of these multipliers. A later one is only made if needed."""
        residual = self.test.measure(point, estimates[0](), acceptable)
        for estimate in estimates[1:]:
            if self.problem.m and residual.feasibility <= self.tol < residual.optimality:
                other = self.test.measure(point, estimate(), acceptable)
                if other.optimality < residual.optimality:
                    residual = other
        self.progress.assess(residual.optimality, residual.multipliers, residual.uncertainty)
        return residual

    def is_feasible(self, point: Point) -> bool:
        """Within the tolerance, or as near to it as the rows' noise lets one tell."""
        if point.h == 0:
            return True
        allowed = np.maximum(
            self.test.row_tolerances(point, acceptable=True), self.problem.row_noise(point)
        )
        return bool((abs(point.violation) <= allowed).all())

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
