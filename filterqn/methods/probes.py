"""Values near a point, taken for what they show and not as a step."""

from __future__ import annotations

import weakref

import numpy as np
from numpy import array, empty, maximum, minimum, sqrt

from filterqn.arrays import (
    INFINITY,
    ZERO,
    Array,
    Mask,
    any_of,
    clip,
    concatenate,
    norm_1,
    norm_inf,
    ones,
    replace_where,
    squared,
)
from filterqn.hessian.protocol import Hessian
from filterqn.methods.run import Run
from filterqn.methods.verdict import Verdict
from filterqn.qp.solver import QPSolver, QPVerdict
from filterqn.scaling.sample import Sample
from filterqn.scaling.scaled import Point
from filterqn.scaling.scales import scale_matrix

INWARD = 0.1  # of a move: how far it should leave each linear inequality and bound that is active


class Probes:
    """Moves are in the user's units. Each value is counted, limited and recorded."""

    def __init__(self, run: Run, point: Point) -> None:
        self.run: Run = weakref.proxy(run)  # The run may keep these, in its early check.
        self.point, self.problem, self.evaluator = point, run.problem, run.evaluator

    def values(self, d: Array) -> Sample:
        return self.point_at(d / self.problem.scaling.variables).user

    def prepare(self, moves: list[Array]) -> None:
        """Say which values will be asked for next, so that workers can compute them."""
        problem, variables = self.problem, self.problem.scaling.variables
        if self.evaluator.calls.spread is not None:
            points = (np.clip(self.point.x + d / variables, problem.lb, problem.ub) for d in moves)
            self.evaluator.prepare([x * variables for x in points])

    def point_at(self, move: Array) -> Point:
        """The values after a move in scaled units."""
        self.evaluator.check_time()
        trial = self.problem.evaluate(self.point.x + move)
        self.run.record(trial, Verdict.PROBE, self.point.length(move))
        return trial

    def admitted(self, d: Array, lengths: Array, inward: bool = False) -> Array:
        """The move nearest to d, relative to `lengths`, that keeps the linear constraints.

        They may mark the edge of the model's domain. Differences have crossed them already, and
        a modelling tool's expressions come to no harm beyond it.
        """
        linear, evaluator = self.problem.linear, self.evaluator
        is_crossed = evaluator.problem._automatic or evaluator.differenced
        if not any_of(linear) or (is_crossed and not evaluator.calls.kept):
            return d
        return self._projected(d, lengths, linear, inward)

    def along_constraints(self, d: Array, lengths: Array) -> Array:
        """The same for the tangents of all constraints."""
        return self._projected(d, lengths, np.ones(self.problem.m, bool), False)

    def _projected(self, d: Array, lengths: Array, rows: Mask, inward: bool) -> Array:
        problem, point = self.problem, self.point
        weights = replace_where(
            ones(problem.n), lengths > ZERO, lengths / problem.scaling.variables
        )
        wanted = d / problem.scaling.variables / weights
        # The other rows stay in, without sides, so that the solve's symbolic factors serve.
        A, c = scale_matrix(point.J, ones(problem.m), weights), point.c + point.violation
        cl = replace_where(problem.cl.copy(), ~rows, -INFINITY)
        cu = replace_where(problem.cu.copy(), ~rows, INFINITY)
        box = 10 * norm_inf(wanted)
        lower = concatenate((cl - c, maximum((problem.lb - point.x) / weights, -box)))
        upper = concatenate((cu - c, minimum((problem.ub - point.x) / weights, box)))
        values = concatenate((A.dot(wanted), wanted))
        excess = clip(values, lower, upper) - values
        if not norm_1(excess):
            return d
        qp = QPSolver("auto", cl, cu, np.sign(excess), self.run.context.workspace)
        qp.pose(-wanted, Hessian.of(empty((problem.n, 0)), 1.0), A)
        margins = INWARD * concatenate((sqrt(squared(A).dot(wanted * wanted)), abs(wanted)))
        margins = minimum(margins, (upper - lower) / 4)
        for margin in (margins, 0.0) if inward else (0.0,):
            step = qp.solve(array((lower + margin, upper - margin)))
            if step.verdict is QPVerdict.SOLVED:
                return step.d * weights * problem.scaling.variables
        return 0 * d
