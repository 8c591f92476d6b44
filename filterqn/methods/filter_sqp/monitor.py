"""Watching the loop: it ends when the KKT test passes, or when going on would be futile."""

from __future__ import annotations

from math import inf

from filterqn.arrays import any_of, largest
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

CLOSE = 10.0  # times tol: from here on, better multipliers than the QP's may pass the test
# After a test has found an error below CONVERGING, the next waits until the estimate has fallen by
# enough to bring that error down to FAR times tol, or it or the step has fallen to the share STALE.
CONVERGING, STALE, FAR = 0.1, 0.01, 5.0
NEAR_END = 1e-2  # a shorter step may be among the last, where the errors of differences matter
NO_STEP = 1e-16  # a step that changes at most the last digit of x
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
        if ends or error < self._share * self._error:
            self._error, self.steps, self.length = error, 0, 0.0
        else:
            self.steps, self.length = self.steps + 1, self.length + length


class Monitor:
    def __init__(self, run: FilterRun) -> None:
        self.run, self._region = run, run.region
        self._error, self._pinches = inf, 0
        self._tested = 0.0, 0.0, 0.0  # at the last test: the estimate, the step, and the error
        self._idle, self._crawled, self._slow = Streak(0.9), Streak(0.5), Streak(0.5)
        # A model learns one direction a step, and a restart would throw them all away.
        self._crawl = max(CRAWL, min(run.problem.n, LONGEST_CRAWL))

    def check(
        self,
        point: Point,
        step: Step,
        length: float,
        rejected: Candidate | None,
        may_test: bool = True,
    ) -> Stop | None:
        """The stop, if the run should end at `point` rather than try `step`."""
        run, violation = self.run, self.run.progress.current_violation
        # With g = 0, zero multipliers leave no error.
        estimate = run.problem.stationarity(point, step.multipliers) if point.slope else 0.0
        if not (may_test and self._may_pass(point, step, length, estimate)):
            run.estimate(estimate, step.multipliers)
            self._error = violation if violation > estimate else estimate
        elif (expected := self._expected_error(estimate, length)) > FAR * run.tol:
            run.estimate(expected, step.multipliers)
            self._error = expected
        elif (symptom := self._test(point, step, length, estimate)) is not None:
            return Stop(symptom, point, step.d)

        if (length < NO_STEP and not self._lands(point, step)) or self._idle.steps >= PATIENCE:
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
        if largest(point.x) > OUTGROWN:
            return Stop(Symptom.MISSCALED, point, step.d)
        return None

    def _may_pass(self, point: Point, step: Step, length: float, estimate: float) -> bool:
        """The whole test costs as much as the rest of an iteration, so it waits for its chance."""
        run, tol = self.run, self.run.tol
        is_close = estimate <= (CLOSE * tol if run.problem.m else tol)
        if run.evaluator.differenced:
            return is_close or length <= NEAR_END
        if length > NEAR_END and step.predicted > tol:  # A long step that gains is not the last.
            return False
        return (is_close or length <= SHORT) and (
            run.progress.current_violation <= (run.options.feasibility_tol or tol)
            or point.h <= SHORT * tol
        )

    def _expected_error(self, estimate: float, length: float) -> float:
        """The last test's error, cut in proportion to the estimate. 0 if that says nothing."""
        then, length_then, error = self._tested
        is_check_due = length <= SHORT and not self.run.early_check
        if is_check_due or length < STALE * length_then or not STALE * then < estimate < then:
            return 0.0
        return error * estimate / then

    def _test(self, point: Point, step: Step, length: float, estimate: float) -> Symptom | None:
        run = self.run
        found = run.assess(point, run.estimates(point, step))
        if (symptom := run.symptom_at(point, found)) is not None:
            return symptom
        self._error = max(found.feasibility, found.optimality)
        if not run.evaluator.differenced:
            is_converging = found.feasibility <= run.tol and found.optimality < CONVERGING
            self._tested = estimate, length, found.optimality * is_converging
            if length <= SHORT and not run.early_check:
                # Probing before the last step saves running the model again at the answer.
                probes = Probes(run, point)
                run.check_early(Neighbourhood(run.test, run.problem, point.user, found, probes))
        return None

    def _lands(self, point: Point, step: Step) -> bool:
        """Does a variable reach its bound? At a vertex, the test counts even the last digit."""
        problem, x = self.run.problem, point.x + step.d
        return any_of((x != point.x) & ((x <= problem.lb) | (x >= problem.ub)))

    def note(self, candidate: Candidate) -> None:
        """Note an accepted step."""
        length, error = candidate.length, self._error
        self._idle.note(error, length, ends=candidate.verdict is not Verdict.FLAT)
        self._slow.note(error, length)
        self._crawled.note(error, length, ends=self._crawled.length + length > CRAWL_LENGTH)
        pinched = length < PINCHED and self._region.holds_back(length)
        self._pinches = self._pinches + 1 if pinched else 0
