"""What outlasts a run, and the steps that several remedies take."""

from __future__ import annotations

from collections import Counter
from math import inf
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from filterqn.arrays import Array, Mask, norm_inf
from filterqn.methods.exit import Exit, Reason
from filterqn.methods.probes import Probes
from filterqn.methods.run import Run
from filterqn.reporting.progress import Iterate, Outcome
from filterqn.result import Status
from filterqn.scaling.learning import natural_scales
from filterqn.scaling.scaled import Point
from filterqn.scaling.variables import TRUSTED
from filterqn.termination.assessment import Assessment
from filterqn.termination.challenge import Challenge
from filterqn.termination.roughness import Roughness

# A point to go on from, a new run, a better diagnosis, the end, or nothing.
Answer: TypeAlias = Point | Run | Exit | Outcome | None

RELAXED_RADIUS = 1e-2  # the relaxed problem's answer is close by
MOST_MEASURED = 50  # variables that are probed one by one


class DeadEnd(NamedTuple):
    violation: float  # in the first run's scaling, since each run has its own
    iterate: Iterate
    conflict: str
    stationary: bool  # rather than a plateau on which restoration gave up
    certified: bool


class Search:
    def __init__(self, run: Run) -> None:
        self.run, self.progress, self.evaluator = run, run.progress, run.problem.evaluator
        self.first, self.start = run.problem, run.start.user
        self.uses: Counter[Any] = Counter()  # of each remedy
        self.least_f, self.perturbations = inf, 0
        self.dead_end: DeadEnd | None = None  # the least infeasible
        self.roughness: Roughness | None = None

    @property
    def assessment(self) -> Assessment:
        assert self.progress.current.assessment is not None
        return self.progress.current.assessment

    def challenge(self, point: Point) -> Challenge:
        return Challenge(self.run.problem, point.user, self.assessment, Probes(self.run, point))

    def learnt_scales(self, point: Point) -> Array:
        """The run's scales, but smaller where the steps have shown that they are far too large."""
        problem, old = self.run.problem, self.run.problem.scaling.variables
        multipliers = self.progress.current.multipliers
        multipliers = np.zeros(problem.m) if multipliers is None else multipliers
        lengths = natural_scales(
            point.user, multipliers, problem.learner.local(point.user, multipliers, old)
        )
        return np.where(TRUSTED * lengths < old, lengths, old)

    def measured_scales(self, point: Point, columns: np.ndarray) -> tuple[Array, Array, Mask]:
        """The scales that values show along some variables, the curvatures, and who was felt."""
        problem, sample, multipliers = self.run.problem, point.user, self.assessment.multipliers
        curvatures, felt = self.challenge(point).measure(columns[:MOST_MEASURED])
        problem.learner.measured(sample.x, curvatures)
        old, r = self._scales_at(point), abs(sample.lagrangian_gradient(multipliers))
        size = problem.learner.local(sample, multipliers, old).size
        size = size or norm_inf(np.where(felt, r * r / curvatures, 0.0))
        scales = np.fmin(np.sqrt(size / curvatures), np.maximum(size / r, old))
        scales = np.maximum(scales, np.minimum(r / curvatures, old))
        scales = np.minimum(scales, self.evaluator.ub - self.evaluator.lb)
        return np.where(felt & (scales > 0) & (scales < inf), scales, old), curvatures, felt

    def misfit(self, point: Point, scales: Array) -> float:
        """The largest factor between these scales and the run's."""
        ratios = np.maximum(scales, abs(point.user.x)) / self._scales_at(point)
        return max(norm_inf(ratios), norm_inf(1 / ratios))

    def rescaled(self, stop: Exit, scales: Array) -> Run:
        """A new run, which keeps the model unless that may be what went wrong."""
        old, point = self.run, stop.point
        if self.misfit(point, scales) > TRUSTED:
            self.roughness = None
            if self.evaluator.differenced:  # Their steps, and their noise, suited the old scales.
                self.evaluator.start_afresh(old.problem.scaling_for(point.user, scales).variables)
                point = fresh if (fresh := old.problem.linearise(point)).h < inf else point
        run = old.restarted(point.user, old.problem.scaling_for(point.user, scales))
        if point is stop.point and stop.reason in (Reason.CONVERGED, Reason.OUTGROWN):
            run.inherit(old)
        return run

    def relaxed(self, point: Point, amounts: Array) -> Run | None:
        """A new run with the rows' bounds moved out by these amounts, unless they are already."""
        old = self.run
        known = 0.0 if old.problem.relaxation is None else old.problem.relaxation
        if not (amounts > 2 * known).any():
            return None
        run = old.restarted(point.user, old.problem.scaling, np.maximum(amounts, known))
        run.inherit(old)
        run.region.reset(RELAXED_RADIUS)
        return run

    def restarted_at(self, trial: Point) -> Run | None:
        trial = self.run.problem.linearise(trial)
        return self.run.restarted(trial.user) if trial.h < inf else None

    def wrong_derivative(self, point: Point, d: Array) -> Outcome | None:
        """The verdict, if differences along d, in the user's units, contradict some entry."""
        x, f, c, derivatives = point.user
        assert derivatives is not None
        wrong = self.evaluator.wrong_derivative(x, f, c, derivatives, d)
        return Outcome(Status.WRONG_DERIVATIVE, wrong) if wrong else None

    def _scales_at(self, point: Point) -> Array:
        return np.maximum(self.run.problem.scaling.variables, abs(point.user.x))
