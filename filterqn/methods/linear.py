"""Meeting the linear rows. It takes one QP, and every later step keeps them."""

from __future__ import annotations

from math import inf

import numpy as np

from filterqn.arrays import Array, norm_inf
from filterqn.hessian.protocol import Hessian
from filterqn.methods.context import Context
from filterqn.qp.solver import QPSolver, QPVerdict
from filterqn.scaling.scaled import Point, ScaledProblem

MET = 1e-3  # of their violation, that linear rows may keep after a projection
RADII = (1e1, 1e4, 1e8, 1e14)  # the QP is only accurate relative to its box, so that grows


def project(context: Context, problem: ScaledProblem, point: Point, move: Array) -> Array | None:
    """The step nearest to `move` that meets the linear rows and the bounds, if any does."""
    linear, options = problem.linear, context.options
    cl, cu = np.where(linear, problem.cl, -inf), np.where(linear, problem.cu, inf)
    qp = QPSolver(options.qp_solver, cl, cu, None, context.workspace)
    qp.pose(-move, Hessian.of(np.empty((problem.n, 0)), 1.0), point.J)
    for radius in RADII:
        limits = problem.step_limits(point, radius)
        limits[:, (~linear).nonzero()[0]] = [[-inf], [inf]]
        if (step := qp.solve(limits)).verdict is QPVerdict.SOLVED:
            # In a huge box, rows that plainly conflict agree to the QP's accuracy.
            left = problem.violation(point.c + point.J.dot(step.d))[linear]
            if norm_inf(left) <= max(options.tol, MET * norm_inf(point.violation[linear])):
                return step.d
    return None
