"""Where a phase begins, and all that it is told."""

from __future__ import annotations

from dataclasses import dataclass
from math import inf
from typing import TYPE_CHECKING, NamedTuple

from filterqn.arrays import Array
from filterqn.derivatives.differentiator import Differentiator
from filterqn.hessian.protocol import Hessian
from filterqn.options import Options
from filterqn.scaling.sample import Sample
from filterqn.scaling.scaled import ScaledProblem
from filterqn.scaling.scales import Scaling
from filterqn.termination.kkt import Assessment

if TYPE_CHECKING:
    from filterqn.methods.run import Run


class Model(NamedTuple):
    """The curvature that an earlier run has learnt."""

    B: Hessian
    scaling: Scaling  # that B is in
    multipliers: Array | None = None  # in the user's units, for the first exact Hessian

    def in_scaling(self, scaling: Scaling) -> Hessian:
        if scaling is self.scaling:
            return self.B
        B, growth = self.B, scaling.variables / self.scaling.variables
        weight = scaling.objective / self.scaling.objective
        return B._replace(U=B.U * growth[:, None], scales=B.scales * growth).times(weight)


@dataclass(frozen=True, slots=True)
class Start:
    problem: ScaledProblem  # the scaling, and any relaxation of the constraints
    sample: Sample  # the point, with its derivatives
    cause: str = ""  # why the solve goes on, in the log's words; empty at the first start
    resumes: Run | None = None  # a run that goes on with its own filter, model and radius

    # What is known from an earlier run or solve.
    model: Model | None = None
    working_set: Array | None = None
    radius: float | None = None
    multipliers: Array | None = None  # in the user's units; with them the point is tested at once
    assessment: Assessment | None = None  # that test, if it has been made already
    predicted: Array | None = None  # a scaled x, which is taken instead if its values are better

    # Limits on the run.
    by_barrier: bool = False  # the barrier phase runs, in the place of the method
    uses_hessian: bool = True  # the problem's own, if it has one
    h_max: float | None = None  # the run only restores the violation to this, and then ends
    last_iteration: float = inf  # at which the run ends, to show what it has gained
    tries_newton: bool = True  # first, in restoration
    keeps_interior: bool = False  # restoration keeps off the bounds, where slopes may vanish


def may_use_barrier(evaluator: Differentiator, options: Options) -> bool:
    """It needs the Hessian, and room on both sides of every constraint."""
    is_wanted = options.algorithm in ("auto", "barrier") and options.hessian == "auto"
    return is_wanted and evaluator.has_hessian and evaluator.calls.kept is None
