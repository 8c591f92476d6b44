"""Feasibility restoration: reduce the violation until the filter and the QP admit the point.

Newton's method has the first try. After it, with v the violation and s its length at the current
point, each step minimises the model
|v - Jd|^2 / (2s) + d'(UU' + sigma I)d / 2. U is a low-rank model of the rows' curvature, and sigma
is Levenberg and Marquardt's damping. Unlike the l1 norm, this has no kinks to zigzag between.
"""

from __future__ import annotations

from collections import deque
from itertools import count
from math import inf

import numpy as np

from filterqn.arrays import EPSILON, Array, Mask, combine_rows, norm_2, norm_inf
from filterqn.hessian.lowrank import Fletcher
from filterqn.hessian.protocol import Hessian
from filterqn.methods.exit import Stop
from filterqn.methods.filter import objection, weight_at
from filterqn.methods.filter_sqp.newton import newton_points
from filterqn.methods.filter_sqp.run import LINEAR_SCALE, FilterRun
from filterqn.methods.linear import project
from filterqn.methods.verdict import Verdict
from filterqn.qp.solver import QPSolver, QPVerdict, Step
from filterqn.scaling.scaled import ROUNDING, Point
from filterqn.termination.symptoms import Symptom

WORTH_KEEPING = 0.1  # of the violation: Newton's long steps are undone unless they get this far
RMAX = 10  # the violation's curvature changes quickly, so little of it is worth keeping
LEAST_DAMPING = 1e-11  # relative; only there to pick the shortest of equally good steps
SUFFICIENT, GOOD = 0.1, 0.7  # shares of the predicted decrease
GROWTH = 3.0  # of the radius after a good step: feasibility may be many radii away
RELAXATION = 0.1  # of the damping after a good step
MOST_SHORTFALL = 10.0  # times the prediction: the most that one bad trial adds to the damping
STATIONARY = 1e-9  # a smaller relative decrease per unit of radius is none
PLATEAU, PLATEAU_GAIN = 15, 0.02  # so many steps that together gain less than this share
RESCUES = 4  # of a QP that the back ends fail on, each with more damping
FRACTION_TO_BOUNDARY = 0.5  # of the way to a bound, that a first step may go in an interior run
HOPELESS = 1e3  # times the violation: a trial this bad is not corrected
DAMPED_TRIES = 2  # rejections at one point before the radius shrinks as well


def restore(run: FilterRun, point: Point) -> Point | Stop:
    """A point whose QP is feasible and which the filter accepts, or why there is none."""
    if run.trusts_newton and not (run.start.keeps_interior or run.problem.linear.all()):
        best = last = point
        least = WORTH_KEEPING * norm_2(point.violation)
        for last in newton_points(run, point):
            if _is_restored(run, last):
                return last
            if (size := norm_2(last.violation)) <= least:
                best, least = last, size
        run.give_up_newton()
        if (point := best) is not last:
            run.accept(point, Verdict.RESTART, 0.0, restoring=True)
    if (
        not run.test.linear_rows_hold(run.problem, point)
        and (projected := _projected(run, point)) is not None
    ):
        point = projected
        if _is_restored(run, point):
            return point
    descent, sizes = _Descent(run), deque[float](maxlen=PLATEAU)
    while True:
        sizes.append(norm_2(point.violation))
        if len(sizes) == PLATEAU and sizes[-1] > (1 - PLATEAU_GAIN) * sizes[0]:
            return Stop(Symptom.STATIONARY, point)
        if isinstance(reached := descent.next_point(point, sizes[-1]), Stop):
            return reached
        point = reached
        if _is_restored(run, point):
            return point


def _is_restored(run: FilterRun, point: Point) -> bool:
    if not (run.filter.accepts(point.h, point.f, weight_at(point)) or run.is_feasible(point)):
        return False
    region = run.region
    radius = max(region.wider, region.full) if region.is_open else region.wider
    if run.solve_qp(point, radius).verdict is not QPVerdict.SOLVED:
        return False
    region.widen()
    if region.is_open:
        region.damp()
    return True


def _projected(run: FilterRun, point: Point) -> Point | None:
    """The nearest point that meets the linear rows, if there is one and it is usable."""
    if (d := project(run.context, run.problem, point, np.zeros(run.problem.n))) is None:
        return None
    trial = run.evaluate(point.x + d)
    finite = trial.h < inf and (trial := run.problem.linearise(trial)).h < inf
    verdict = Verdict.H_TYPE if finite else Verdict.NOT_FINITE
    run.conclude(trial, verdict, point.length(d), "linear rows", restoring=True)
    if not finite:
        return None
    run.filter.make_room_for(trial.h)
    return trial


class _Descent:
    """The model, the damping and the QP solver of one restoration."""

    def __init__(self, run: FilterRun) -> None:
        self.run, problem = run, run.problem
        self.model, self.sigma = Fletcher(problem.n, RMAX), 0.0
        self.scales: Array | float = 1.0
        self.qp = QPSolver(
            run.options.qp_solver, problem.cl, problem.cu, None, run.context.workspace
        )
        self._length = 1.0  # of the last step: as steps shorten, they may go nearer to the bounds
        self._curved = np.zeros(problem.n, bool)

    def next_point(self, point: Point, size: float) -> Point | Stop:
        """The next point: linearised, and with a violation well below `size`."""
        run = self.run
        if size == 0:
            return Stop(Symptom.QP_FAILED, point)
        hard = run.problem.linear & run.test.linear_rows_hold(run.problem, point)
        slope = norm_inf(combine_rows(point.violation, point.J)) / size
        least = LEAST_DAMPING * slope / min(run.region.radius, size / slope) if slope else 1.0
        self.sigma = max(self.sigma, least)
        for tries in count(1):
            if (found := self._step(point, hard, size)) is None:
                return Stop(Symptom.QP_FAILED, point)
            step = found
            predicted = self._decrease(size, point.c + point.J.dot(step.d)) + step.predicted
            if predicted <= size * (STATIONARY * min(run.region.radius, 1.0) + ROUNDING * EPSILON):
                break
            trial, length = run.evaluate(point.x + step.d), point.length(step.d)
            gain = self._decrease(size, trial.c) / predicted
            shortfall, note = min(1 - gain, MOST_SHORTFALL) * predicted, ""
            if gain < SUFFICIENT and (d := self._corrected(point, step, trial, hard)) is not None:
                second = run.evaluate(point.x + d)
                if (second_gain := self._decrease(size, second.c) / predicted) > gain:
                    trial, second, gain, note = second, trial, second_gain, "corrected"
                run.record(second, Verdict.OVERTAKEN, length, restoring=True)
            verdict = Verdict.TOO_LITTLE if trial.h < inf else Verdict.NOT_FINITE
            if gain >= SUFFICIENT and trial.h < inf:
                trial = run.problem.linearise(trial)
                verdict = objection(trial, point, length) or Verdict.H_TYPE
            run.conclude(trial, verdict, length, note, restoring=True)
            if verdict.accepted:
                self._learn(point, trial, step, gain)
                return trial

            if verdict is Verdict.NOT_FINITE and run.problem.learn_to_keep_off(point, trial):
                continue
            # Damping shortens a step where it is least needed, which a smaller box does not.
            if verdict is Verdict.TOO_LITTLE:
                self.sigma += max(self.sigma, 2 * shortfall / norm_2(self.scales * step.d) ** 2)
            if verdict is not Verdict.TOO_LITTLE or tries > DAMPED_TRIES:
                run.region.shrink(0.5, length)
            if run.region.has_collapsed:
                if not trial.h < inf:
                    return Stop(Symptom.NOT_FINITE, point, step.d)
                break
        return Stop(Symptom.STATIONARY, point, step.d, step.multipliers)

    def _step(self, point: Point, hard: Mask, size: float) -> Step | None:
        """What the hard rows have left of their violation may stay, so that d = 0 is feasible."""
        c = point.c + point.violation * hard
        for _ in range(RESCUES + 1):
            B = Hessian.of(self.model.U, self.sigma)._replace(scales=self.scales)
            self.qp.pose(np.zeros(point.x.size), B, point.J, np.where(hard, 0.0, size))
            step = self.qp.solve(self._limits(point, c))
            if step.verdict is QPVerdict.SOLVED:
                return step
            self.sigma *= 1e3
        return None

    def _corrected(self, point: Point, step: Step, trial: Point, hard: Mask) -> Array | None:
        """The second-order correction, which follows a curved valley, if it promises a decrease."""
        shifted = trial.c - point.J.dot(step.d)
        if not trial.h < HOPELESS * point.h:
            return None
        c = shifted + point.violation * hard
        second = self.qp.solve(self._limits(point, c))
        if second.verdict is not QPVerdict.SOLVED:
            return None
        hoped = self._decrease(norm_2(point.violation), shifted + point.J.dot(second.d))
        return second.d if hoped > 0 else None

    def _limits(self, point: Point, c: Array) -> Array:
        run = self.run
        share = max(FRACTION_TO_BOUNDARY, 1 - self._length) if run.start.keeps_interior else 1.0
        limits = run.problem.step_limits(point, run.radius / share, c)
        limits[:, c.size :] *= share
        return limits

    def _learn(self, point: Point, trial: Point, step: Step, gain: float) -> None:
        y = combine_rows(step.multipliers, point.J) - combine_rows(step.multipliers, trial.J)
        self.model.update(trial.x - point.x, y * self.run.problem.movable)
        self._curved |= y != 0
        self.scales = np.where(self._curved, 1.0, LINEAR_SCALE)
        self._length = point.length(step.d)
        self.run.region.accept(self._length, GROWTH if gain >= GOOD else 1.0)
        if gain >= GOOD:
            self.sigma *= RELAXATION

    def _decrease(self, size: float, c: Array) -> float:
        """In |v|^2 / (2s), if the rows take the values c."""
        left = norm_2(self.run.problem.violation(c))
        return (size - left) * (size + left) / (2 * size)
