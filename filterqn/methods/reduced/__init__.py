"""`algorithm="reduced"`: Algorithm II of Biegler, Nocedal and Schmid, for equalities only.

Numbers such as (3.43) are those of their report, "A reduced Hessian method for large scale
constrained optimization". Start at `loop.py`.
"""

from __future__ import annotations

from filterqn.methods.reduced.loop import reduced_sqp
from filterqn.methods.reduced.run import ReducedRun
from filterqn.methods.reduced.scope import check_problem
from filterqn.methods.run import Method
from filterqn.methods.verdict import Verdict
from filterqn.reporting.progress import FinalState, Progress
from filterqn.scaling.sample import Sample
from filterqn.scaling.scaled import ScaledProblem

__all__ = ["REDUCED_SQP", "check_problem"]


def _first_run(progress: Progress, start: Sample) -> ReducedRun:
    problem = ScaledProblem.around(progress.evaluator, start, progress.options.x_scale)
    return ReducedRun(progress, problem, start, Verdict.START)


REDUCED_SQP = Method(_first_run, reduced_sqp, lambda run: FinalState([], None))
