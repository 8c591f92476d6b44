"""Watching the loop: it ends when the KKT test passes, or when going on would be futile."""

from __future__ import annotations

from math import inf

from filterqn.arrays import norm_inf
from filterqn.hessian.quasi_newton import SHORT
from filterqn.methods.escape import look_around
from filterqn.methods.exit import Exit, Reason
from filterqn.methods.filter_sqp.run import FilterRun
from filterqn.methods.filter_sqp.steps import Candidate
from filterqn.methods.verdict import Verdict
from filterqn.qp.solver import Step
from filterqn.scaling.scaled import Point
from filterqn.termination.kkt import Residual

CLOSE = 100.0  # times tol: from here on, better multipliers than the QP's may pass the test
ROUGH_LENGTH = 1e-2  # from this step on, the errors of differences may matter
NO_STEP = 1e-16  # a step that leaves x as it is
LAST_DIGITS = 1e-12  # one that changes little more than rounding does
PATIENCE = 8  # such steps, or ones within rounding of f, that leave the KKT error as it is
CRAWL = 30  # iterations that fail to halve the KKT error,
CRAWL_GAIN = 0.1  # gain less than this share of f,
CRAWL_LENGTH = 1e-2  # and together go no further than this
OUTGROWN = 1e3  # a variable this many times its unit needs a new one
STEEPEST = 1e10  # and so does f, if its scaled slope reaches this


class Monitor:
    def __init__(self, run: FilterRun) -> None:
        self.run = run
        self._error = self._idle_error = self._crawl_error = self._crawl_f = inf
        self._idle = self._crawled = 0
        self._crawl_length = 0.0

    def check(self, point: Point, step: Step, rejected: Candidate | None) -> Exit | None:
        """The exit, if the run should end at `point` rather than try `step`."""
        run, tol = self.run, self.run.test.tol
        length, violation = point.length(step.d), run.progress.current_violation
        estimate = run.test.estimate(point, point.lagrangian_gradient(step.multipliers))
        # The whole test costs as much as the rest of an iteration, so it waits for its chance.
        close = estimate <= (CLOSE * tol if run.problem.m else tol)
        if run.problem.evaluator.differenced:
            due = close or length <= ROUGH_LENGTH
        else:
            due = (close or length <= SHORT) and (violation <= tol or point.h <= SHORT * tol)
        if due:
            residual = run.assess(point, run.estimates(point, step))
            # A warm start may be the answer already, with no step yet to show the gradient's scale.
            unscaled = point is run.start and close and 0 < length <= tol and rejected is None
            if unscaled and residual.feasibility <= tol < residual.optimality:
                look_around(run, point)
                residual = run.assess(point, run.estimates(point, step))
            if (stop := self._judge(point, step, residual)) is not None:
                return stop
            self._error = max(residual.feasibility, residual.optimality)
        else:
            run.progress.assess(estimate, step.multipliers)
            self._error = max(estimate, violation)

        if length < NO_STEP or self._idle >= PATIENCE:
            return Exit(Reason.STALLED, point, (step if rejected is None else rejected.step).d)
        if self._crawled >= CRAWL:
            return Exit(Reason.CRAWLING, point, step.d)
        if norm_inf(point.x) > OUTGROWN or point.slope > STEEPEST:
            return Exit(Reason.OUTGROWN, point, step.d)
        return None

    def note(self, candidate: Candidate) -> None:
        """Note an accepted step."""
        verdict, length, error = candidate.verdict, candidate.length, self._error
        if error < 0.9 * self._idle_error or not (verdict is Verdict.FLAT or length < LAST_DIGITS):
            self._idle, self._idle_error = 0, error
        else:
            self._idle += 1

        self._crawled, self._crawl_length = self._crawled + 1, self._crawl_length + length
        f = candidate.trial.f
        falling = f + CRAWL_GAIN * abs(f) < self._crawl_f
        if error < 0.5 * self._crawl_error or self._crawl_length > CRAWL_LENGTH or falling:
            self._crawled, self._crawl_length, self._crawl_error, self._crawl_f = 0, 0.0, error, f

    def _judge(self, point: Point, step: Step, residual: Residual) -> Exit | None:
        tol = self.run.tol
        if residual.passes(tol):
            return Exit(Reason.CONVERGED, point)
        lost_in_noise = (
            residual.uncertainty > tol and residual.optimality <= 2 * residual.uncertainty
        )
        if lost_in_noise and self.run.is_feasible(point):
            return Exit(Reason.INEXACT, point, step.d)
        return None
