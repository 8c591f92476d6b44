"""Levenberg-Marquardt steps on the violation, for where the Jacobian is all but singular."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from filterqn.methods.reduced.augmented import Augmented
from filterqn.methods.reduced.run import Ending, Run
from filterqn.result import Status
from filterqn.scaling.scaled import Point
from filterqn.scaling.scales import scale_matrix

PHASE = "restoration"
SUFFICIENT, GOOD = 0.01, 0.7  # shares of the predicted decrease
STIFFEN = 3.0
MOST_STEPS = 30
LEAST_WEIGHT = 1e-11
STATIONARY = 1e-10  # a step that promises a smaller share of |violation|^2 is not worth trying


def restore(run: Run, point: Point, goal: float) -> Point | Ending:
    """A point that is feasible, or whose violation has a 2-norm of at most `goal`.

    It ends STALLED if that takes many steps, which other units may cure.
    """
    weight = 0.0
    for _ in range(MOST_STEPS):
        violation = point.violation
        squares = float(violation @ violation)
        if squares <= goal**2 or run.is_feasible(point):
            return point
        J = sp.csr_array(scale_matrix(point.J, run.equalities.astype(float), run.problem.movable))
        # To begin with, even a Jacobian that is nearly zero gives a step of moderate length.
        weight = max(weight or (np.linalg.norm(violation @ J) / 10) ** 0.5, LEAST_WEIGHT)
        failure = Ending(Status.INFEASIBLE, point)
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
            run.reject(trial, point.length(d), PHASE)
            failure = Ending(Status.INFEASIBLE if trial.h < np.inf else Status.NOT_FINITE, point, d)
            weight *= STIFFEN
        run.accept(trial, point.length(d), "less violation", PHASE)
        point, weight = trial, weight / STIFFEN if gain > GOOD else weight
    return Ending(Status.STALLED, point)
