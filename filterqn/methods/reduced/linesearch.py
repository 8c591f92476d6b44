"""The l1 merit function f + mu h, its penalty parameter, and the backtracking search on it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from filterqn.arrays import Array, clamp
from filterqn.methods.exit import Stop
from filterqn.methods.reduced.basis import Basis
from filterqn.methods.reduced.run import ReducedRun
from filterqn.methods.verdict import Verdict
from filterqn.scaling.scaled import Point
from filterqn.termination.symptoms import Symptom

ETA = 0.1  # the share of the promised decrease that a step must gain (3.45)
TAU, TAU_PRIME = 0.1, 0.5  # a failed step is shortened by a factor between these
RHO = 0.1  # of the largest multiplier or slope
FORGET = 0.5  # how far mu may fall in one iteration
CORRECTIONS = 2
H_MAX = 10.0  # on h, as a multiple of its size at the start: below it f may fall without end
LEAST_REACH, REACH_GROWTH = 0.1, 4.0
CRAWL = 1e-3  # so small a share of the range step says that the linearisation is no guide
RESOLVED = 100.0  # times the noise: the least gain that a much shortened step must promise
SHORTEST = 1e-16


class Direction(NamedTuple):
    """d = Y pY + Z pZ (3.44)."""

    range_step: Array
    null_step: Array
    pZ: Array
    probe: Point | None = None  # x + Y pY, if the cross term came from differences
    cut: bool = False  # the null step was longer than the reach


class Accepted(NamedTuple):
    point: Point
    alpha: float
    gained: bool  # more than noise could explain


class LineSearch:
    """`reach` limits the first trial, as a relative change in x, by how the last searches went."""

    def __init__(self, run: ReducedRun, start: Point) -> None:
        self.run, self.mu, self.reach = run, 0.0, 1.0
        self._h_max = min(H_MAX * max(start.h, 0.1 * run.problem.m, 1.0), run.h_max)

    def update_penalty(self, point: Point, multipliers: Array, cost: float) -> float:
        """Keep mu >= |multipliers| + 2 rho (3.40), and return the rho that this mu affords.

        The paper never lowers mu. One huge multiplier would then keep all later steps short.
        `cost` is what curvature adds to f along the range step, which mu h must outweigh as well.
        """
        largest = float(np.abs(multipliers).max(initial=0.0))
        rho = RHO * max(largest, float(np.abs(point.g * self.run.movable).max()), 1e-8)
        rho = max(rho, cost / point.h) if point.h else rho
        self.mu = max(largest + 3 * rho, FORGET * self.mu)
        return (self.mu - largest) / 2

    def search(self, point: Point, basis: Basis, direction: Direction) -> Accepted | Stop:
        """The first point along the direction that passes (3.45), with its derivatives."""
        run, d = self.run, direction.range_step + direction.null_step
        length, restoring = point.length(d), not run.is_feasible(point)
        h_decrease = point.h - float(np.abs(point.violation - point.J @ d) @ run.equalities)
        slope = float(point.g @ d) - self.mu * h_decrease  # (3.27)
        f_noise, h_noise = run.problem.noise(point)
        noise = f_noise + self.mu * h_noise
        # Dependent rows are left out of the step, and they may disagree with the others.
        if not (0 < length < np.inf and slope < noise) or (restoring and h_decrease < point.h / 2):
            return Stop(Symptom.STALLED, point, d)
        least = SHORTEST / length
        if restoring and np.linalg.norm(direction.range_step) > 0.1 * np.linalg.norm(d):
            least = max(least, min(CRAWL, LEAST_REACH / point.length(direction.range_step)))
        alpha = first = min(1.0, 2 * self.reach / length)
        symptom = Symptom.STALLED
        while alpha >= least:
            run.progress.check_limits()
            target = self._merit(point) + ETA * alpha * slope + noise
            straight = run.problem.evaluate(point.x + alpha * d)
            trial, note = self._corrected(point, basis, straight, alpha, target, h_noise)
            if self._passes(trial, target):
                trial = run.problem.linearise(trial)
            if self._passes(trial, target):
                run.accept(trial, Verdict.MERIT, alpha * length, f"{alpha:.2g}{note}")
                if alpha == first:
                    self.reach = max(self.reach, REACH_GROWTH * alpha * length)
                else:
                    self.reach = max(LEAST_REACH, 2 * alpha * length)
                return Accepted(trial, alpha, self._merit(point) - self._merit(trial) > noise)
            run.reject(trial, alpha * length, note.lstrip(", "))
            symptom = Symptom.STALLED if trial.h < np.inf else Symptom.NOT_FINITE
            rise = self._merit(straight) - self._merit(point) - alpha * slope
            best = -alpha * slope / (2 * rise) if 0 < rise < np.inf else TAU_PRIME / 2
            alpha *= clamp(best, TAU, TAU_PRIME)
            # With a slope that is wrong, a short enough step would pass on the noise alone.
            if alpha < TAU**2 * first and -alpha * slope < RESOLVED * noise:
                break
        return Stop(symptom, point, d)

    def _corrected(
        self, point: Point, basis: Basis, trial: Point, alpha: float, target: float, h_noise: float
    ) -> tuple[Point, str]:
        """A failed trial after second-order corrections, where they promise to make it pass.

        They are the cure for the Maratos effect, which the paper leaves open, and reuse its LU.
        """
        run, note, h_wanted = self.run, "", (1 - alpha) * point.h
        d = trial.x - point.x
        for _ in range(CORRECTIONS):
            if self._passes(trial, target) or not h_noise < trial.h < np.inf:
                break
            correction = basis.range_step(trial.violation - (1 - alpha) * point.violation)
            hoped = trial.f + point.g @ correction + self.mu * h_wanted
            if not (hoped <= target and np.linalg.norm(correction) <= np.linalg.norm(d)):
                break
            run.reject(trial, point.length(d), note.lstrip(", "))
            last, trial, note = trial, run.problem.evaluate(trial.x + correction), ", corrected"
            if trial.h - h_wanted > (last.h - h_wanted) / 2:
                break
        return trial, note

    def _merit(self, point: Point) -> float:
        return point.f + self.mu * point.h

    def _passes(self, trial: Point, target: float) -> bool:
        return trial.h < self._h_max and self._merit(trial) <= target
