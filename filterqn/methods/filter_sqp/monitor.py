"""Watching the loop: it ends when the KKT test passes, or when going on would be futile."""

from __future__ import annotations

from math import inf

from filterqn.arrays import norm_inf
from filterqn.hessian.quasi_newton import SHORT
from filterqn.methods.exit import Exit, Reason
from filterqn.methods.filter_sqp.run import FilterRun
from filterqn.methods.filter_sqp.steps import Candidate
from filterqn.methods.probes import Probes
from filterqn.methods.verdict import Verdict
from filterqn.qp.solver import Step
from filterqn.scaling.scaled import Point
from filterqn.termination.challenge import Challenge

CLOSE = 100.0  # times tol: from here on, better multipliers than the QP's may pass the test
ROUGH_LENGTH = 1e-2  # from this step on, the errors of differences may matter
NO_STEP = 1e-16  # a step that leaves x as it is
PATIENCE = 8  # steps within rounding of f that leave the KKT error as it is
CRAWL = 30  # iterations that fail to halve the KKT error,
CRAWL_LENGTH = 1e-2  # and together go no further than this
LONGEST_CRAWL = 1000  # however many variables there are
PINCHED, PINCHES = 1e-5, 3  # so many steps that so small a radius holds back: a scale is wrong
OUTGROWN = 1e3  # a variable this many times its unit needs a new one


class Monitor:
    def __init__(self, run: FilterRun) -> None:
        self.run = run
        self._error = self._idle_error = self._crawl_error = inf
        self._idle = self._crawled = self._pinches = self._slow = 0
        self._slow_error = inf
        self._crawl_length = 0.0
        # A model learns one direction a step, and a restart would throw them all away.
        self._crawl = max(CRAWL, min(run.problem.n, LONGEST_CRAWL))

    def check(self, point: Point, step: Step, rejected: Candidate | None) -> Exit | None:
        """The exit, if the run should end at `point` rather than try `step`."""
        run, tol = self.run, self.run.tol
        length, violation = point.length(step.d), run.progress.current_violation
        allowed = run.progress.options.feasibility_tol or tol
        estimate = run.problem.stationarity(point, step.multipliers)
        # The whole test costs as much as the rest of an iteration, so it waits for its chance.
        close = estimate <= (CLOSE * tol if run.problem.m else tol)
        if run.problem.evaluator.differenced:
            due = close or length <= ROUGH_LENGTH
        else:
            due = (close or length <= SHORT) and (violation <= allowed or point.h <= SHORT * tol)
        if due:
            found = run.assess(point, run.estimates(point, step))
            if (reason := run.reason_to_stop(point, found)) is not None:
                return Exit(reason, point, step.d)
            if length <= SHORT and not (run.early_challenge or run.problem.evaluator.differenced):
                # Made before the last step, it leaves the model at the answer with no more calls.
                run.early_challenge = Challenge(run.problem, point.user, found, Probes(run, point))
                run.early_challenge.contradicted_direction()
            self._error = max(found.feasibility, found.optimality)
        else:
            run.progress.assess(estimate, run.problem.users(step.multipliers))
            self._error = max(estimate, violation)

        if length < NO_STEP or self._idle >= PATIENCE:
            return Exit(Reason.STALLED, point, (step if rejected is None else rejected.step).d)
        pinched = self._pinches >= PINCHES and not run.is_restart
        if pinched or self._crawled >= self._crawl or run.progress.iterations >= run.last_iteration:
            return Exit(Reason.CRAWLING, point, step.d)
        if self._slow >= CRAWL + 2 * run.problem.n + run.progress.iterations // 2:
            return Exit(Reason.SLOW, point)
        if norm_inf(point.x) > OUTGROWN:
            return Exit(Reason.OUTGROWN, point, step.d)
        return None

    def note(self, candidate: Candidate) -> None:
        """Note an accepted step."""
        verdict, length, error = candidate.verdict, candidate.length, self._error
        if error < 0.9 * self._idle_error or verdict is not Verdict.FLAT:
            self._idle, self._idle_error = 0, error
        else:
            self._idle += 1

        self._slow += 1
        if error < 0.5 * self._slow_error:
            self._slow, self._slow_error = 0, error
        pinched = length < PINCHED and self.run.region.holds_back(length)
        self._pinches = self._pinches + 1 if pinched else 0
        self._crawled, self._crawl_length = self._crawled + 1, self._crawl_length + length
        if error < 0.5 * self._crawl_error or self._crawl_length > CRAWL_LENGTH:
            self._crawled, self._crawl_length, self._crawl_error = 0, 0.0, error
