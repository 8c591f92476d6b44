"""`algorithm="filter"`: trust-region filter SQP with feasibility restoration.

Start at `loop.py`. `steps.py` takes a step from the QP to its verdict.
"""

from __future__ import annotations

from filterqn.methods.exit import Exit, Reason
from filterqn.methods.filter_sqp import warm
from filterqn.methods.filter_sqp.loop import filter_sqp
from filterqn.methods.filter_sqp.run import FilterRun
from filterqn.methods.run import Method
from filterqn.methods.verdict import Verdict
from filterqn.reporting.progress import Progress
from filterqn.scaling.sample import Sample
from filterqn.scaling.scaled import Point, ScaledProblem


def _first_run(progress: Progress, start: Sample) -> FilterRun:
    problem = ScaledProblem.around(progress.evaluator, start, progress.options.x_scale)
    memory = warm.usable_memory(progress.options.warm_start, problem)
    if memory is not None:
        problem = warm.same_scaling(memory, problem)
    run = FilterRun(progress, problem, start, Verdict.START)
    if memory is not None:
        warm.recall(memory, run)
    return run


def _iterate(run: FilterRun, point: Point) -> Exit:
    stop = filter_sqp(run, point)
    run.is_stuck = stop.reason in (Reason.STALLED, Reason.CRAWLING, Reason.QP_FAILED)
    return stop


FILTER_SQP = Method(_first_run, _iterate, warm.final_state)
