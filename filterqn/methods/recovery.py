"""From a method's exits to the solve's outcome: one table, for both methods."""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from typing import NamedTuple

from filterqn.methods.exit import Exit, Reason
from filterqn.methods.remedies import infeasibility, stalls, success
from filterqn.methods.remedies.search import Answer, Search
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
SLOW = {Reason.SLOW}
STUCK = {Reason.STALLED, Reason.CRAWLING, Reason.NOT_FINITE, Reason.QP_FAILED}
TROUBLE = STUCK | STATIONARY | {Reason.INEXACT}

# The first rule that applies decides. One that only changes the diagnosis passes it on down.
RECOVERY = (
    Rule(CONVERGED | TROUBLE, stalls.verify_linear),
    Rule(CONVERGED | TROUBLE, stalls.name_bent_row),
    Rule(TROUBLE - STATIONARY | OUTGROWN, stalls.name_unbounded),
    Rule(OUTGROWN, stalls.rescale),
    Rule({Reason.VANISHING}, stalls.jump_to_zero),
    Rule({Reason.SINGULAR}, stalls.relax_singular_rows),
    # Poor differences or a poor scaling can look like any other trouble.
    Rule(TROUBLE, stalls.rescale_differences, 5),
    Rule(TROUBLE, stalls.notice_single_precision),
    Rule({Reason.STALLED, Reason.CRAWLING, Reason.INEXACT}, stalls.look_for_roughness),
    Rule(TROUBLE - {Reason.CRAWLING}, stalls.refine_differences),
    Rule(TROUBLE - {Reason.NOT_FINITE} | SLOW, stalls.measure_scales, 5),
    Rule(SLOW, lambda search, stop: stop.point),
    Rule(TROUBLE - {Reason.NOT_FINITE}, stalls.accept_lower_accuracy),
    # The challenge.
    Rule(CONVERGED, success.compare_with_zero),
    Rule(CONVERGED, success.refine_if_rough, 12),
    Rule(CONVERGED, success.compare_with_values),
    Rule(CONVERGED, success.measure_borrowers, 5),
    Rule(CONVERGED, success.break_symmetry, 1),
    Rule(CONVERGED, success.leave_for_lower, 3),
    Rule(CONVERGED, success.succeed),
    Rule(STATIONARY | {Reason.STALLED}, stalls.name_wrong_derivative),
    # The violation can be stationary where it is not least.
    Rule(STATIONARY, infeasibility.note_dead_end),
    Rule(STATIONARY, infeasibility.relax_missed_rows),
    Rule(STATIONARY, infeasibility.enlarge_scales, 3),
    Rule(STATIONARY, infeasibility.perturb),
    Rule(STATIONARY, infeasibility.cross_plateau),
    Rule(STATIONARY, infeasibility.name_infeasible),
    Rule(STUCK, stalls.note_progress),
    Rule(STUCK, stalls.relax_vanishing_rows, 5),
    Rule(STUCK, stalls.restart, 3),
    Rule(TROUBLE, stalls.give_up),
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
        if stop.reason not in symptoms or search.uses.get(remedy, 0) >= most_uses:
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
