"""Between the barrier phase and filter SQP."""

from __future__ import annotations

import numpy as np

from filterqn.hessian.protocol import Hessian
from filterqn.methods.remedies import restarts
from filterqn.methods.remedies.case import Answer, Case
from filterqn.methods.start import Model, Start, may_use_barrier

FINISH = "filter SQP takes over from the barrier phase"
AGAIN = "the barrier phase has led nowhere, so filter SQP starts from where that began"


def finish(case: Case) -> Start:
    """With the multipliers, so that a solution passes before any QP is solved."""
    problem = case.problem.rescaled(case.problem.scaling_for(case.sample))
    multipliers = case.exit.multipliers
    model = Model(Hessian.of(np.empty((problem.n, 0))), problem.scaling, multipliers)
    working_set = case.run.working_set()
    return Start(
        problem,
        case.sample,
        FINISH,
        model=model,
        working_set=working_set,
        multipliers=multipliers,
        assessment=case.exit.assessment,
    )


def start_again(case: Case) -> Start:
    return restarts.restarted(case, AGAIN, case.run.start.sample)


def try_barrier(case: Case) -> Answer:
    """The two methods fail on different problems."""
    if case.uses[FINISH] or case.uses[AGAIN] or case.findings.roughness:
        return None
    if not may_use_barrier(case.evaluator, case.context.options):
        return None
    cause = "filter SQP is stuck, so the barrier phase gets a turn"
    return restarts.restarted(case, cause, case.sample, by_barrier=True)
