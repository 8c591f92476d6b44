"""Levenberg-Marquardt steps on the violation, for where the Jacobian is all but singular."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from filterqn.methods.exit import Stop
from filterqn.methods.reduced.augmented import Augmented
from filterqn.methods.reduced.run import ReducedRun
from filterqn.methods.verdict import Verdict
from filterqn.scaling.scaled import Point
from filterqn.scaling.scales import scale_matrix
from filterqn.termination.symptoms import Symptom

SUFFICIENT, GOOD = 0.01, 0.7  # shares of the predicted decrease
DAMPING_GROWTH = 3.0
MOST_STEPS = 30
STAGNANT = 0.999  # so many steps that leave this share of the violation have made no progress
LEAST_WEIGHT = 1e-11
STATIONARY = 1e-10  # a step that promises a smaller share of |violation|^2 is not worth trying


def restore(run: ReducedRun, point: Point, goal: float) -> Point | Stop:
    """A point that is feasible, or whose violation has a 2-norm of at most `goal`.

    If that takes many steps, another scaling may cure it.
    """
    weight, first = 0.0, np.linalg.norm(point.violation)
    for _ in range(MOST_STEPS):
        violation = point.violation
        squares = float(violation @ violation)
        if squares <= goal**2 or run.is_feasible(point):
            return point
        J = sp.csr_array(scale_matrix(point.J, run.equalities.astype(float), run.problem.movable))
        # To begin with, even a Jacobian that is nearly zero gives a step of moderate length.
        weight = max(weight or (np.linalg.norm(violation @ J) / 10) ** 0.5, LEAST_WEIGHT)
        failure = Stop(Symptom.STATIONARY, point, np.zeros(point.x.size))
        while True:
            d = Augmented(J, weight).least_squares(violation)
            predicted = float((2 * violation - J @ d) @ (J @ d))
            if not predicted > STATIONARY * squares:
                return failure
            run.progress.check_limits()
            trial = run.problem.evaluate(point.x + d)
            gain = (squares - float(trial.violation @ trial.violation)) / predicted
            if gain > SUFFICIENT and trial.h < np.inf:
                trial = run.problem.linearise(trial)
                if trial.h < np.inf:
                    break
            run.reject(trial, point.length(d), restoring=True)
            failure = Stop(Symptom.STATIONARY if trial.h < np.inf else Symptom.NOT_FINITE, point, d)
            weight *= DAMPING_GROWTH
        run.accept(trial, Verdict.H_TYPE, point.length(d), restoring=True)
        point, weight = trial, weight / DAMPING_GROWTH if gain > GOOD else weight
    if np.linalg.norm(point.violation) > STAGNANT * first:
        return Stop(Symptom.STATIONARY, point, d)
    return Stop(Symptom.MISSCALED, point)
