"""Watching the loop: it ends when the KKT test passes, or when going on would be futile."""

from __future__ import annotations

from math import inf

from filterqn.arrays import norm_inf
from filterqn.hessian.quasi_newton import SHORT
from filterqn.methods.exit import Stop
from filterqn.methods.filter_sqp.run import FilterRun
from filterqn.methods.filter_sqp.steps import Candidate
from filterqn.methods.probes import Probes
from filterqn.methods.verdict import Verdict
from filterqn.qp.solver import Step
from filterqn.scaling.scaled import Point
from filterqn.termination.probing import Neighbourhood
from filterqn.termination.symptoms import Symptom

CLOSE = 100.0  # times tol: from here on, better multipliers than the QP's may pass the test
ROUGH_LENGTH = 1e-2  # from this step on, the errors of differences may matter
NO_STEP = 1e-16  # a step that leaves x as it is
PATIENCE = 8  # steps within rounding of f that leave the KKT error as it is
CRAWL = 30  # iterations that fail to halve the KKT error,
CRAWL_LENGTH = 1e-2  # and together go no further than this
LONGEST_CRAWL = 1000  # however many variables there are
PINCHED, PINCHES = 1e-5, 3  # so many steps that so small a radius holds back: a scale is wrong
OUTGROWN = 1e3  # a variable this many times its unit needs a new one


class Streak:
    """The steps in a row that have not cut the KKT error to this share, and their total length."""

    def __init__(self, share: float) -> None:
        self._share, self._error, self.steps, self.length = share, inf, 0, 0.0

    def note(self, error: float, length: float, ends: bool = False) -> None:
        self.steps, self.length = self.steps + 1, self.length + length
        if ends or error < self._share * self._error:
            self._error, self.steps, self.length = error, 0, 0.0


class Monitor:
    def __init__(self, run: FilterRun) -> None:
        self.run, self._region = run, run.region
        self._error, self._pinches = inf, 0
        self._idle, self._crawled, self._slow = Streak(0.9), Streak(0.5), Streak(0.5)
        # A model learns one direction a step, and a restart would throw them all away.
        self._crawl = max(CRAWL, min(run.problem.n, LONGEST_CRAWL))

    def check(
        self, point: Point, step: Step, rejected: Candidate | None, may_test: bool = True
    ) -> Stop | None:
        """The stop, if the run should end at `point` rather than try `step`."""
        run, tol = self.run, self.run.tol
        length, violation = point.length(step.d), run.progress.current_violation
        allowed = run.options.feasibility_tol or tol
        estimate = run.problem.stationarity(point, step.multipliers)
        # The whole test costs as much as the rest of an iteration, so it waits for its chance.
        close = estimate <= (CLOSE * tol if run.problem.m else tol)
        if run.evaluator.differenced:
            due = close or length <= ROUGH_LENGTH
        else:
            due = (close or length <= SHORT) and (violation <= allowed or point.h <= SHORT * tol)
        if due and may_test:
            found = run.assess(point, run.estimates(point, step))
            if (symptom := run.symptom_at(point, found)) is not None:
                return Stop(symptom, point, step.d)
            if length <= SHORT and not (run.early_check or run.evaluator.differenced):
                # Probing before the last step saves running the model again at the answer.
                probes = Probes(run, point)
                run.check_early(Neighbourhood(run.test, run.problem, point.user, found, probes))
            self._error = max(found.feasibility, found.optimality)
        else:
            run.estimate(estimate, step.multipliers)
            self._error = max(estimate, violation)

        if length < NO_STEP or self._idle.steps >= PATIENCE:
            return Stop(Symptom.STALLED, point, (step if rejected is None else rejected.step).d)
        pinched = self._pinches >= PINCHES and not run.start.cause
        if (
            pinched
            or self._crawled.steps >= self._crawl
            or run.progress.iterations >= run.start.last_iteration
        ):
            return Stop(Symptom.CRAWLING, point, step.d)
        if self._slow.steps >= CRAWL + 2 * run.problem.n + run.progress.iterations // 2:
            return Stop(Symptom.SLOW, point)
        if norm_inf(point.x) > OUTGROWN:
            return Stop(Symptom.MISSCALED, point, step.d)
        return None

    def note(self, candidate: Candidate) -> None:
        """Note an accepted step."""
        length, error = candidate.length, self._error
        self._idle.note(error, length, ends=candidate.verdict is not Verdict.FLAT)
        self._slow.note(error, length)
        self._crawled.note(error, length, ends=self._crawled.length + length > CRAWL_LENGTH)
        pinched = length < PINCHED and self._region.holds_back(length)
        self._pinches = self._pinches + 1 if pinched else 0
