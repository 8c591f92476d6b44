"""From just inside the bounds to an exact active set."""

from __future__ import annotations

from dataclasses import replace
from math import inf

import numpy as np

from filterqn.methods.barrier.run import NOTE, BarrierRun
from filterqn.methods.verdict import Verdict
from filterqn.scaling.scaled import Point


def cross_over(run: BarrierRun, point: Point) -> Point | None:
    """The point with its active variables on their bounds, if that passes the KKT test too.

    One Newton step on the active set keeps the constraints as they are.
    """
    problem, n, (held, targets) = run.problem, run.n, run.held()
    if not (held & run.moves).any():
        return point
    d, y = np.where(held[:n], targets[:n] - point.x, 0.0), run.y * held[n:]
    if (W := problem.hessian(point, y)) is None:
        return None
    run.system.pose(point.J, W, point.scales)
    if not run.factor_on(np.append(~held[:n], held[n:])):
        return None
    aims = np.where(held[n:], targets[n:] - point.c - point.J.dot(d), 0.0)
    found = run.system.solve(np.append(-point.lagrangian_gradient(y) - W @ d, aims))
    x = np.clip(np.where(held[:n], targets[:n], point.x + found[:n]), problem.lb, problem.ub)
    c = point.c + point.J.dot(x - point.x)
    hoped = replace(point, violation=problem.violation(c), h=1.0)
    if not (np.isfinite(found).all() and run.is_feasible(hoped)):
        return None
    trial = run.evaluate(x)
    length = point.length(trial.x - point.x)
    if trial.h < inf and (trial := problem.linearise(trial)).h < inf:
        estimates = [lambda: y - found[n:], lambda: y]
        if (test := run.test.assess_best(problem, trial.user, estimates)).passes(run.tol):
            run.accept(trial, Verdict.F_TYPE, length, NOTE)
            run.note_test(test)
            return trial
    run.record(trial, Verdict.PROBE, length, NOTE)
    return None
