"""From a method's exits to the solve's outcome: one table, for both methods."""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from typing import NamedTuple

from filterqn.methods.exit import Exit, Reason
from filterqn.methods.remedies import Answer, Search
from filterqn.methods.run import Method, Run
from filterqn.reporting.progress import Outcome, Progress
from filterqn.result import Status
from filterqn.scaling.sample import Sample
from filterqn.scaling.scaled import Point

MOST_FUTILE = 30  # runs in a row without a step; maxiter does not count them


class Rule(NamedTuple):
    symptoms: set[Reason]
    remedy: Callable[[Search, Exit], Answer]
    most_uses: float = inf


CONVERGED, OUTGROWN, STATIONARY = {Reason.CONVERGED}, {Reason.OUTGROWN}, {Reason.STATIONARY}
STUCK = {Reason.STALLED, Reason.CRAWLING, Reason.NOT_FINITE, Reason.QP_FAILED}
TROUBLE = STUCK | STATIONARY | {Reason.INEXACT}

# The first rule that applies decides. One that only changes the diagnosis passes it on down.
RECOVERY = (
    Rule(CONVERGED | TROUBLE, Search.verify_linear),
    Rule(TROUBLE - STATIONARY | OUTGROWN, Search.name_unbounded),
    Rule(OUTGROWN, Search.rescale),
    Rule({Reason.SINGULAR}, Search.relax_singular_rows),
    # Rough derivatives can look like any other trouble.
    Rule(TROUBLE | CONVERGED, Search.rescale_differences, 5),
    Rule(TROUBLE - {Reason.CRAWLING}, Search.refine_differences),
    Rule(TROUBLE - {Reason.NOT_FINITE}, Search.measure_scales, 5),
    Rule(TROUBLE - {Reason.NOT_FINITE}, Search.accept_lower_accuracy),
    Rule(CONVERGED | TROUBLE, Search.name_bent_row),
    # The challenge: rule out what could make the KKT test pass at a wrong point.
    Rule(CONVERGED, Search.refine_if_rough),
    Rule(CONVERGED, Search.compare_with_values, 10),
    Rule(CONVERGED, Search.measure_borrowers, 5),
    Rule(CONVERGED, Search.break_symmetry, 1),
    Rule(CONVERGED, Search.leave_for_lower, 3),
    Rule(CONVERGED, Search.succeed),
    Rule(STATIONARY | {Reason.STALLED}, Search.name_wrong_derivative),
    # The violation can be stationary where it is not least.
    Rule(STATIONARY, Search.note_dead_end),
    Rule(STATIONARY, Search.enlarge_scales, 3),
    Rule(STATIONARY, Search.go_back, 3),
    Rule(STATIONARY, Search.perturb),
    Rule(STATIONARY, Search.cross_plateau),
    Rule(STATIONARY, Search.name_infeasible),
    Rule(STUCK, Search.note_progress),
    Rule(STUCK, Search.relax_vanishing_rows, 5),
    Rule(STUCK, Search.restart, 3),
    Rule(TROUBLE, Search.give_up),
)


def solve_by(method: Method, progress: Progress, start: Sample) -> Outcome:
    """Iterate from `start`, which has its derivatives, and recover until there is a verdict."""
    search = Search(method.first_run(progress, start))
    progress.final_state = lambda: method.final_state(search.run)
    state: Point | Outcome = search.run.start
    futile = 0
    while isinstance(state, Point):
        iterations = progress.iterations
        stop = method.iterate(search.run, state)
        futile = futile + 1 if progress.iterations == iterations else 0
        state = _recover(search, stop) if futile < MOST_FUTILE else Outcome(Status.STALLED)
    return state


def _recover(search: Search, stop: Exit) -> Point | Outcome:
    for symptoms, remedy, most_uses in RECOVERY:
        if stop.reason not in symptoms or search.uses[remedy] >= most_uses:
            continue
        if (answer := remedy(search, stop)) is None:
            continue
        search.uses[remedy] += 1
        if isinstance(answer, Exit):
            stop = answer
        elif isinstance(answer, Run):
            search.run = answer
            return answer.start
        else:
            return answer
    raise AssertionError(f"no rule ends {stop.reason}")
