"""What a remedy is given, and what it may answer."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import inf
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from filterqn.arrays import Array, norm_inf
from filterqn.derivatives.differentiator import Differentiator
from filterqn.methods.context import Context
from filterqn.methods.exit import Exit
from filterqn.methods.probes import Probes
from filterqn.methods.run import Run
from filterqn.methods.start import Start
from filterqn.reporting.progress import Iterate, Outcome, Progress
from filterqn.result import Status
from filterqn.scaling.sample import Sample
from filterqn.scaling.scaled import Point, ScaledProblem
from filterqn.scaling.variables import TRUSTED
from filterqn.termination.kkt import Assessment, Estimates, KKTTest
from filterqn.termination.probing import Neighbourhood
from filterqn.termination.roughness import Roughness
from filterqn.termination.symptoms import Symptom


class DeadEnd(NamedTuple):
    """A point at which restoration could not reduce the violation."""

    violation: float  # in the first run's scaling, since each run has its own
    iterate: Iterate
    exit: Exit
    certified: bool


class Findings(NamedTuple):
    """What the remedies have found out at earlier exits."""

    roughness: Roughness | None = None  # a kink or a jump
    dead_end: DeadEnd | None = None  # the least infeasible
    least_f: float = inf  # at which a run has been stuck
    restarts_before: int = 0  # the number of restarts when that last fell


@dataclass(frozen=True)
class Case:
    """An exit, with the solve that it belongs to. Remedies change nothing in it."""

    context: Context
    first: ScaledProblem  # in the first run's scaling
    exit: Exit
    findings: Findings
    uses: Mapping[object, int]  # how often each remedy, and each cause of a start, has served
    estimates: Estimates = ()  # of the multipliers, once a remedy has solved a QP at the point

    @property
    def symptom(self) -> Symptom:
        return self.exit.symptom

    @property
    def point(self) -> Point:
        return self.exit.point

    @property
    def sample(self) -> Sample:
        return self.point.user

    @property
    def run(self) -> Run:
        return self.exit.run

    @property
    def problem(self) -> ScaledProblem:
        return self.run.problem

    @property
    def scales(self) -> Array:
        """Of the variables, in the run that has ended."""
        return self.problem.scaling.variables

    @property
    def evaluator(self) -> Differentiator:
        return self.context.evaluator

    @property
    def progress(self) -> Progress:
        return self.context.progress

    @property
    def test(self) -> KKTTest:
        return self.context.test

    @property
    def assessment(self) -> Assessment:
        assert self.exit.assessment is not None
        return self.exit.assessment

    @property
    def is_feasible(self) -> bool:
        return self.test.is_feasible(self.problem, self.point)

    def with_symptom(self, symptom: Symptom) -> Case:
        return replace(self, exit=self.exit._replace(symptom=symptom))

    def at(self, point: Point) -> Case:
        """With new derivatives at the same x."""
        return replace(self, exit=self.exit._replace(point=point))

    def with_findings(self, **findings: Any) -> Case:
        return replace(self, findings=self.findings._replace(**findings))

    def assessed(self, estimates: Estimates, acceptable: bool = False) -> Case:
        """The case after a new KKT test, which the history notes too."""
        found = self.test.assess_best(self.problem, self.sample, estimates, acceptable)
        self.progress.assess(found.optimality, found.multipliers, found)
        stop = self.exit._replace(multipliers=found.multipliers, assessment=found)
        return replace(self, exit=stop)

    def findings_for(self, start: Start) -> Findings:
        """A kink or a jump is looked for again in very different scales."""
        if self.findings.roughness and self.misfit(start.problem.scaling.variables) > TRUSTED:
            return self.findings._replace(roughness=None)
        return self.findings

    def probes(self) -> Probes:
        return Probes(self.run, self.point)

    def neighbourhood(self) -> Neighbourhood:
        return Neighbourhood(self.test, self.problem, self.sample, self.assessment, self.probes())

    def misfit(self, scales: Array) -> float:
        """The largest factor between these scales and the run's, where they are above |x|."""
        magnitudes = abs(self.sample.x)
        ratios = np.maximum(scales, magnitudes) / np.maximum(self.scales, magnitudes)
        return max(norm_inf(ratios), norm_inf(1 / ratios))

    def wrong_derivative(self, d: Array) -> Outcome | None:
        """The verdict, if differences along d, in the user's units, contradict some entry."""
        sample = self.sample
        assert sample.derivatives is not None
        wrong = self.evaluator.wrong_derivative(sample.x, sample.f, sample.c, sample.derivatives, d)
        return Outcome(Status.WRONG_DERIVATIVE, wrong) if wrong else None


# The next start, the verdict, a better diagnosis, or nothing.
Answer: TypeAlias = Start | Outcome | Case | None
