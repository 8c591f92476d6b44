"""Run the loop, and when it ends short of a solution, recover or name the cause."""

from __future__ import annotations

import numpy as np
from numpy.linalg import norm

from filterqn.arrays import Array
from filterqn.methods.reduced.augmented import TooManyVectors
from filterqn.methods.reduced.loop import reduced_sqp
from filterqn.methods.reduced.restoration import restore
from filterqn.methods.reduced.run import Ending, Run
from filterqn.methods.reduced.scope import too_large
from filterqn.options import Options
from filterqn.reporting.progress import Outcome, Progress
from filterqn.result import Status
from filterqn.scaling.scaled import Point, Sample
from filterqn.termination import diagnosis

RESTARTS = 2
NUDGES = (0.1, 0.3, 1.0, 1.0)  # relative moves away from where the violation is stationary
STAGNANT = 0.999  # a whole round of restoration that leaves this share has made no progress
RESTORED = 0.1  # the share of the violation that a restoration may leave


def search(progress: Progress, options: Options, start: Sample) -> Outcome:
    return _Search(progress, start).outcome()


class _Search:
    def __init__(self, progress: Progress, start: Sample) -> None:
        self.progress, self.evaluator = progress, progress.evaluator
        self.run = Run(progress, start, "start")
        self.restarts, self.nudges = RESTARTS, list(NUDGES)
        self.restored: Sample | None = None  # where the last restoration ended

    def outcome(self) -> Outcome:
        state: Point | Outcome = self.run.start
        while isinstance(state, Point):
            ending = self._iterate(state)
            stuck = ending.status in (Status.STALLED, Status.NOT_FINITE)
            after = (
                self._restore(ending.point)
                if stuck and not self.run.is_feasible(ending.point)
                else ending
            )
            state = self._recover(after) if isinstance(after, Ending) else after
        return state

    def _iterate(self, point: Point) -> Ending:
        try:
            return reduced_sqp(self.run, point)
        except TooManyVectors:
            point = self.run.problem.point(self.progress.current.sample)
            if self.run.is_feasible(point):
                raise too_large(point.x.size, "here too many equalities are dependent") from None
            return Ending(Status.STALLED, point)

    def _restore(self, point: Point) -> Point | Ending:
        """Each restoration must beat the last, or the loop could undo its work for ever."""
        references = [each for each in (point.user, self.restored) if each is not None]
        while True:
            point = self._restart(point)
            sizes = [norm(self.run.problem.point(each).violation) for each in references]
            reached = restore(self.run, point, RESTORED * float(min(sizes)))
            if isinstance(reached, Point):
                self.restored = reached.user
                return reached
            if reached.status is not Status.STALLED:
                return reached
            if norm(reached.point.violation) > STAGNANT * norm(point.violation):
                return Ending(Status.INFEASIBLE, reached.point)
            point = reached.point

    def _recover(self, ending: Ending) -> Point | Outcome:
        """A point to carry on from, or the outcome with its cause."""
        (status, point, d), problem = ending, self.run.problem
        if status is Status.SOLVED:
            last = self.run.test.last
            doubtful = diagnosis.contradicts_derivatives(problem, last, point)
            return self._wrong_derivative(point, point.x - last.x if doubtful else None) or Outcome(
                status
            )
        if status is Status.UNBOUNDED:
            return Outcome(status, diagnosis.endless_growth(problem, point) or "")
        # Rough or wrong derivatives can look like any other trouble.
        if (
            self.evaluator.sharpen(*point.user[:3])
            and (sharper := problem.linearise(point)).h < np.inf
        ):
            return sharper
        if status is not Status.NOT_FINITE and (wrong := self._wrong_derivative(point, d)):
            return wrong
        if status is Status.INFEASIBLE:
            return self._escape(point)
        if status is not Status.NOISE_LIMIT and self.restarts:
            self.restarts -= 1
            return self._restart(point)
        return Outcome(
            Status.NOISE_LIMIT if status is Status.STALLED and problem.is_noisy() else status
        )

    def _wrong_derivative(self, point: Point, d: Array | None) -> Outcome | None:
        x, f, c, derivatives = point.user
        if d is None or not d.any() or derivatives is None:
            return None
        direction = d * self.run.problem.scaling.variables
        wrong = self.evaluator.wrong_derivative(x, f, c, derivatives, direction)
        return Outcome(Status.WRONG_DERIVATIVE, wrong) if wrong else None

    def _escape(self, point: Point) -> Point | Outcome:
        """From where no step reduces the violation."""
        problem = self.run.problem
        if point.h <= 10 * problem.noise(point)[1]:
            return Outcome(Status.NOISE_LIMIT)
        if not self.evaluator.linear.all() and (nudged := self._nudge(point)):
            return nudged
        if self.progress.best_is_feasible:
            return Outcome(Status.STALLED)
        best = problem.point(self.progress.best.sample)
        return Outcome(Status.INFEASIBLE, diagnosis.conflict(problem, best, None))

    def _nudge(self, point: Point) -> Point | None:
        """Restart nearby: the violation may be at a saddle or a maximum, and not a minimum."""
        problem = self.run.problem
        while self.nudges:
            offsets = np.random.default_rng(len(self.nudges)).uniform(-1, 1, problem.n)
            self.progress.check_limits()
            trial = problem.evaluate(point.x + self.nudges.pop(0) * offsets * point.sizes)
            if trial.h < np.inf and (trial := problem.linearise(trial)).h < np.inf:
                self.restored = None
                return self._restart(trial)
        return None

    def _restart(self, point: Point) -> Point:
        """The same point, in units that suit it."""
        if point is not self.run.start:
            self.run = Run(self.progress, point.user, "restart")
        return self.run.start
