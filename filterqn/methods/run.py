"""The state of a phase: one scaling, and one model of curvature. A restart begins a new run."""

from __future__ import annotations

from abc import ABC, abstractmethod

from filterqn.arrays import Array
from filterqn.methods.context import Context
from filterqn.methods.exit import Exit, Stop
from filterqn.methods.start import Model, Start
from filterqn.methods.verdict import Verdict
from filterqn.reporting.progress import FinalState
from filterqn.scaling.scaled import Point
from filterqn.termination.kkt import Assessment, Estimates
from filterqn.termination.probing import Neighbourhood
from filterqn.termination.symptoms import Symptom, symptom_at

STUCK = (Symptom.STALLED, Symptom.CRAWLING, Symptom.QP_FAILED)


class Run(ABC):
    """Each phase has its own kind. This part evaluates, records and tests points."""

    def __init__(self, context: Context, start: Start) -> None:
        self.context, self.start, self.problem = context, start, start.problem
        self.evaluator, self.options, self.progress, self.test = context[:4]
        self.tol = context.options.tol
        # Of the last accepted point. The multipliers are in the user's units.
        self.multipliers: Array | None = None
        self.assessment: Assessment | None = None
        self.early_check: Neighbourhood | None = None  # of the derivatives, before the last step
        self._noise: tuple[Point | None, tuple[float, float]] = None, (0.0, 0.0)
        self.first = self.problem.point(start.sample)

    def begin(self) -> None:
        """Enter the first point in the history. The run must be ready to give its final state."""
        self.progress.follow(self.final_state)
        self.accept(self.first, Verdict.RESTART if self.start.cause else Verdict.START, 0.0)

    @property
    @abstractmethod
    def radius(self) -> float:
        """For the history; NaN if there is none."""

    @abstractmethod
    def multipliers_at(self, point: Point) -> Estimates:
        """Ways to estimate the multipliers at the point where the run ended."""

    def model(self) -> Model | None:
        """The curvature that the run has learnt, if another can take it over."""
        return None

    def working_set(self) -> Array | None:
        """The sides of (c, x) that seem active, for a run that takes over."""
        return None

    @property
    def uses_hessian(self) -> bool:
        """Whether its steps rest on the problem's own Hessian."""
        return False

    def final_state(self) -> FinalState:
        return FinalState([], None)

    def exit(self, stop: Stop) -> Exit:
        blames_hessian = self.uses_hessian and stop.symptom in STUCK
        return Exit(*stop, self.multipliers, self.assessment, blames_hessian, self)

    def evaluate(self, x: Array) -> Point:
        self.progress.check_limits()
        return self.problem.evaluate(x)

    def conclude(
        self, trial: Point, verdict: Verdict, length: float, note: str = "", restoring: bool = False
    ) -> None:
        """Accept the trial, or only record it, as the verdict says."""
        (self.accept if verdict.accepted else self.record)(trial, verdict, length, note, restoring)

    def accept(
        self, point: Point, verdict: Verdict, length: float, note: str = "", restoring: bool = False
    ) -> None:
        """Move to a linearised point, by a step of this length. The KKT test learns from it."""
        if length:
            self.test.note_step(self.progress.current.sample, length)
        self.multipliers = self.assessment = None
        self.record(point, verdict, length, note, restoring)

    def record(
        self, point: Point, verdict: Verdict, length: float, note: str = "", restoring: bool = False
    ) -> None:
        """Add a row to the history and the log."""
        words = f"{verdict.words} ({note})" if note else verdict.words
        phase = "restoration" if restoring else "optimality"
        self.progress.record(
            self.problem, point, words, verdict.accepted, phase, self.radius, length
        )

    def estimate(self, optimality: float, multipliers: Array) -> None:
        """Note scaled multipliers and a quick guess at the KKT error, in place of the test."""
        self.multipliers, self.assessment = self.problem.users(multipliers), None
        self.progress.assess(optimality, self.multipliers)

    def assess(self, point: Point, estimates: Estimates) -> Assessment:
        """The KKT test at the last accepted point."""
        return self.note_test(self.test.assess_best(self.problem, point.user, estimates))

    def note_test(self, found: Assessment) -> Assessment:
        """The same, when it has been made already."""
        self.assessment, self.multipliers = found, found.multipliers
        self.progress.assess(found.optimality, found.multipliers, found)
        return found

    def check_early(self, nearby: Neighbourhood) -> None:
        """Compare the derivatives with values now, so that the challenge need not."""
        self.early_check = nearby
        nearby.contradicted_direction()

    def symptom_at(self, point: Point, found: Assessment) -> Symptom | None:
        return symptom_at(self.test, self.problem, point, found)

    def is_feasible(self, point: Point) -> bool:
        return self.test.is_feasible(self.problem, point)

    def noise(self, point: Point) -> tuple[float, float]:
        """How much of a change in f, and in h, may be rounding or noise."""
        if point is not self._noise[0]:
            self._noise = point, self.problem.noise(point)
        return self._noise[1]
