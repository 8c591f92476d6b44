"""From a phase's exit to the next start, or to the verdict: one table, for every method."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from math import inf
from typing import NamedTuple

from filterqn.methods.challenge import challenge
from filterqn.methods.context import Context
from filterqn.methods.exit import Exit
from filterqn.methods.remedies import handover, infeasibility, stalls
from filterqn.methods.remedies.case import Answer, Case, Findings
from filterqn.methods.start import Start
from filterqn.reporting.progress import Outcome
from filterqn.result import Status
from filterqn.termination.symptoms import Symptom

MOST_FUTILE = 30  # phases in a row without a step; maxiter does not count them

Phase = Callable[[Context, Start], Exit]


class Rule(NamedTuple):
    symptoms: set[Symptom]
    remedy: Callable[[Case], Answer]
    most_uses: float = inf


CONVERGED, STATIONARY, SLOW = {Symptom.CONVERGED}, {Symptom.STATIONARY}, {Symptom.SLOW}
STALLED, CRAWLING, INEXACT = {Symptom.STALLED}, {Symptom.CRAWLING}, {Symptom.INEXACT}
NOT_FINITE, FAR = {Symptom.NOT_FINITE}, {Symptom.MISSCALED, Symptom.RESTORED}
STUCK = STALLED | CRAWLING | NOT_FINITE | {Symptom.QP_FAILED}
TROUBLE = STUCK | STATIONARY | INEXACT

# The rows are tried in order. A remedy that returns a start or a verdict ends the search. One that
# returns the case with a new symptom or finding passes it on to the rows below.
RECOVERY = (
    Rule({Symptom.HANDED_OVER}, handover.finish),
    Rule({Symptom.ABANDONED}, handover.start_again),
    # No verdict may rest on a guess or a claim that a function is linear.
    Rule(CONVERGED | TROUBLE, stalls.verify_linear),
    Rule(CONVERGED | TROUBLE, stalls.name_bent_row),
    Rule(STUCK | INEXACT | FAR, stalls.name_unbounded),
    Rule(FAR, stalls.rescale),
    Rule({Symptom.VANISHING}, stalls.jump_to_zero),
    Rule({Symptom.SINGULAR}, stalls.relax_singular_rows),
    # Poor differences or a poor scaling can look like any other trouble.
    Rule(TROUBLE, stalls.rescale_differences, 5),
    Rule(TROUBLE, stalls.notice_single_precision),
    Rule(STALLED | CRAWLING | INEXACT, stalls.look_for_roughness),
    Rule(TROUBLE - CRAWLING, stalls.refine_differences),
    Rule(TROUBLE - NOT_FINITE | SLOW, stalls.assess_here),
    Rule(TROUBLE - NOT_FINITE | SLOW, stalls.measure_scales, 5),
    Rule(SLOW, stalls.go_on),
    Rule(TROUBLE - NOT_FINITE, stalls.accept_lower_accuracy),
    Rule(CONVERGED, challenge),
    Rule(STATIONARY | STALLED, stalls.name_wrong_derivative),
    # The violation can be stationary where it is not least.
    Rule(STATIONARY, infeasibility.note_dead_end),
    Rule(STATIONARY | STALLED | CRAWLING, infeasibility.relax_excused_rows, 3),
    Rule(STATIONARY, infeasibility.relax_missed_rows),
    Rule(STATIONARY, infeasibility.enlarge_scales, 3),
    Rule(STATIONARY, infeasibility.perturb),
    Rule(STATIONARY, infeasibility.name_infeasible),
    Rule(NOT_FINITE, stalls.patch_derivatives),
    Rule(STUCK, stalls.note_stall),
    Rule(STUCK, handover.try_barrier, 1),
    Rule(STUCK, stalls.restart),
    Rule(TROUBLE, stalls.give_up),
)


def solve_by(phase: Phase, context: Context, start: Start) -> Outcome:
    """Run the phase, and recover from each of its exits, until there is a verdict."""
    evaluator, progress = context.evaluator, context.progress
    first, findings, futile = start.problem, Findings(), 0
    uses: Counter[object] = Counter()  # of each remedy, and of each cause for going on
    while True:
        iterations = progress.iterations
        evaluator.use_scales(start.problem.scaling.variables)
        stop = phase(context, start)
        futile = futile + 1 if progress.iterations == iterations else 0
        if futile >= MOST_FUTILE:
            return Outcome(Status.STALLED)
        answer, case = _recover(Case(context, first, stop, findings, uses), uses)
        if isinstance(answer, Outcome):
            return answer
        start, findings = answer, case.findings_for(answer)
        uses[start.cause] += 1
        progress.remark(f"Going on: {start.cause}")


def _recover(case: Case, uses: Counter[object]) -> tuple[Start | Outcome, Case]:
    symptom = case.symptom
    for symptoms, remedy, most_uses in RECOVERY:
        if symptom not in symptoms or uses[remedy] >= most_uses:
            continue
        if (answer := remedy(case)) is None:
            continue
        uses[remedy] += 1
        if not isinstance(answer, Case):
            return answer, case
        case, symptom = answer, answer.symptom
    raise AssertionError(f"no rule ends {symptom}")
