"""Remedies for a run that cannot go on, and the verdicts when none helps."""

from __future__ import annotations

from dataclasses import replace
from math import inf

import numpy as np

from filterqn.arrays import norm_inf
from filterqn.methods.remedies import restarts
from filterqn.methods.remedies.case import Answer, Case
from filterqn.methods.start import Start
from filterqn.methods.trust_region import CAUTIOUS
from filterqn.reporting.progress import Outcome
from filterqn.result import Status
from filterqn.scaling.variables import TRUSTED
from filterqn.termination import certificate, diagnosis
from filterqn.termination.roughness import in_single_precision, roughness
from filterqn.termination.symptoms import VANISHING, Symptom, singular_rows
from filterqn.termination.unbounded import endless_growth

MOST_RESTARTS = 3  # in a row that find no lower f
CLEARLY_LOWER = 0.1  # share of f: progress, however small f has become beside its start
ROUGH_GAIN = 1e-4  # share of f: beside a kink, less is not worth another run
ROUGH_STEPS = 10  # and two for each variable, in which such a run must gain it
SHRUNK = 1e-3  # a radius that only many rejections reach
RELAXATION = 0.1  # of its tolerance, by which a singular row may pass its bounds
GIVING_UP = {
    Symptom.INEXACT: Status.NOISE_LIMIT,
    Symptom.QP_FAILED: Status.QP_FAILURE,
}


def verify_linear(case: Case) -> Answer:
    """Check the functions that differences have taken to be linear."""
    sample = case.sample
    if not case.evaluator.verify_linear(sample.x, sample.f, sample.c):
        return None
    start = restarts.moved(case, "a function that seemed linear is not", case.point)
    return start or Outcome(Status.NOT_FINITE)


def name_bent_row(case: Case) -> Answer:
    """Check the constraints that were declared linear."""
    bent = diagnosis.bent_linear_row(case.evaluator, case.test.start, case.sample)
    return Outcome(Status.WRONG_DERIVATIVE, bent) if bent else None


def name_unbounded(case: Case) -> Answer:
    """Only a feasible point shows that the problem is unbounded."""
    growth = endless_growth(case.problem, case.point, case.probes().point_at, case.test.tol)
    if not growth:
        return None
    tol, cause = case.test.tol, "x is huge, but must also be feasible to count as unbounded"
    start = restarts.restarted(case, cause, case.sample, h_max=tol)
    point = start.problem.point(case.sample)
    if point.h <= tol or case.test.is_feasible(start.problem, point):
        return Outcome(Status.UNBOUNDED, growth)
    return start


def rescale(case: Case) -> Start:
    return restarts.rescaled(case, "the scales no longer suit x", restarts.learnt_scales(case))


def jump_to_zero(case: Case) -> Start:
    """Near a solution of 0, steps shrink x by a constant factor, and would never get there."""
    problem, sample, cause = case.problem, case.sample, "the solution may be 0"
    case.test.note_zero_tried()
    # Not quite to 0, where many functions are undefined.
    vanishing = abs(sample.x) <= VANISHING * case.assessment.local.reach
    trial = case.neighbourhood().toward_zero(vanishing, 1e-12)
    if trial is not None and trial is not sample:
        case.test.note_step(sample, norm_inf((sample.x - trial.x) / case.scales))
        if (point := problem.linearise(problem.point(trial))).h < inf:
            model = case.run.model()
            return restarts.restarted(case, cause, point.user, problem.scaling, model=model)
    return restarts.resumed(case, "0 is no better")


def relax_singular_rows(case: Case) -> Answer:
    """With their sides moved out by a part of the tolerance, the problem is regular again."""
    found = case.assessment
    scales = singular_rows(case.problem, case.point, found) * RELAXATION * found.scales.constraints
    start = restarts.relaxed(case, "singular constraints are relaxed", case.test.tol * scales)
    return start or case.with_symptom(Symptom.STALLED)


def rescale_differences(case: Case) -> Answer:
    """Steps that are too long for their variables are the commonest cause of poor differences."""
    return restarts.with_shorter_differences(case, "the steps of differences were too long")


def notice_single_precision(case: Case) -> Answer:
    seen = [case.sample, *case.test.earlier()]
    if not case.evaluator.assume_single_precision(in_single_precision(seen)):
        return None
    return restarts.moved(case, "the values have only single precision", case.point)


def look_for_roughness(case: Case) -> Answer:
    """At a kink or a jump, better differences and more restarts would only cost."""
    # The first refinement is routine, unless rejected steps have shrunk the radius on the way.
    is_routine = case.symptom is Symptom.INEXACT and not case.uses[refine_differences]
    is_routine &= not case.run.radius < SHRUNK  # NaN for a method without one
    if case.exit.d is None or case.findings.roughness or is_routine:
        return None
    found = roughness(case.problem, case.point, case.exit.d, case.probes())
    return case.with_findings(roughness=found)


def refine_differences(case: Case) -> Answer:
    return restarts.with_better_differences(case, "the derivatives are measured more accurately")


def assess_here(case: Case) -> Answer:
    """The KKT test at a feasible point, with the multipliers of a fresh QP."""
    if not (case.is_feasible and (estimates := case.run.multipliers_at(case.point))):
        return None
    return replace(case.assessed(estimates), estimates=estimates)


def measure_scales(case: Case) -> Answer:
    """Let values show the curvature that steps have not. A kink would pass for any curvature."""
    if not case.estimates or case.findings.roughness:
        return None
    found, sample = case.assessment, case.sample
    r = sample.lagrangian_gradient(found.multipliers)
    free = certificate.room(case.evaluator, sample.x, r) > 0
    order = np.argsort(-abs(r) / found.scales.gradient * free, kind="stable")
    scales, _, _ = restarts.measured_scales(case, order[: np.count_nonzero(free)])
    if case.misfit(scales) > TRUSTED:
        return restarts.rescaled(case, "values show other scales", scales)
    return None


def go_on(case: Case) -> Start:
    return restarts.resumed(case, "progress is slow, but the scales are right")


def accept_lower_accuracy(case: Case) -> Answer:
    """No step helps, so the KKT test may drop its margins."""
    if not case.estimates:
        return None
    case = case.assessed(case.estimates, acceptable=True)
    if not case.assessment.passes(case.test.tol):
        case.test.require_rows(case.sample, case.assessment)
        return case
    # In a narrow valley a crawl may be the differences' fault, and then steps can still help.
    is_doubtful = case.symptom is Symptom.CRAWLING and case.evaluator.differenced
    start = is_doubtful and restarts.with_better_differences(
        case, "differences may cause the crawl"
    )
    return start or case.with_symptom(Symptom.CONVERGED)


def name_wrong_derivative(case: Case) -> Answer:
    return None if case.exit.d is None else case.wrong_derivative(case.exit.d * case.scales)


def note_stall(case: Case) -> Answer:
    """Has f fallen since the last stall? Beside a kink, a run that gains nothing is the last."""
    rough, least_f, sign = case.findings.roughness, case.findings.least_f, case.evaluator.sign
    f = sign * (case.progress.best.sample if rough else case.sample).f
    size = max(abs(f), 1 / abs(case.first.scaling.objective))
    margin = min(case.test.tol * size, CLEARLY_LOWER * abs(f))
    if rough:
        gained = abs(f - sign * case.test.start.f)
        margin = max(margin, ROUGH_GAIN * min(abs(f), gained), rough.jump)
    if f < least_f - margin:
        return case.with_findings(least_f=f, restarts_before=case.uses[restart])
    return give_up(case) if rough else case.with_findings(least_f=min(f, least_f))


def restart(case: Case) -> Answer:
    """A poor scaling or a spoilt model may be all that is wrong."""
    if case.uses[restart] - case.findings.restarts_before >= MOST_RESTARTS:
        return None
    # Beside a kink, a run can go on for ever with steps that gain nothing.
    steps = ROUGH_STEPS + 2 * case.problem.n if case.findings.roughness else inf
    if case.findings.roughness and case.evaluator.differenced:
        case.evaluator.start_afresh(case.scales)  # Central differences only cost more there.
    return restarts.rescaled(
        case,
        "no step helps, so the model of curvature starts afresh",
        restarts.learnt_scales(case),
        radius=CAUTIOUS if case.symptom is Symptom.CRAWLING else None,
        last_iteration=case.progress.iterations + steps,
    )


def patch_derivatives(case: Case) -> Answer:
    """Automatic derivatives that are NaN where the values are finite have only overflowed."""
    if not (case.evaluator.problem._automatic and case.evaluator.start_patching()):
        return None
    return restarts.restarted(case, "differences replace derivatives that are NaN", case.sample)


def give_up(case: Case) -> Outcome:
    if case.symptom is Symptom.NOT_FINITE:
        return Outcome(Status.NOT_FINITE)
    if rough := case.findings.roughness:
        return Outcome(Status.NOISE_LIMIT if rough.is_noise else Status.STALLED, rough.description)
    noisy = case.problem.is_noisy()
    status = Status.NOISE_LIMIT if noisy else GIVING_UP.get(case.symptom, Status.STALLED)
    # The best point by the tolerance can be the start, if noise keeps the rest from meeting it.
    at_last = status is Status.NOISE_LIMIT and case.is_feasible
    at_last &= case.first.point(case.sample).h <= 1  # Noise estimates diverge near a pole.
    return Outcome(status, iterate=case.progress.current if at_last else None)
