"""Remedies for a run that cannot go on, and the verdicts when none helps."""

from __future__ import annotations

from math import inf

import numpy as np

from filterqn.arrays import norm_inf
from filterqn.methods.exit import Exit, Reason
from filterqn.methods.probes import Probes
from filterqn.methods.remedies.search import Answer, Search
from filterqn.methods.run import VANISHING, Run
from filterqn.reporting.progress import Outcome
from filterqn.result import Status
from filterqn.scaling.variables import TRUSTED
from filterqn.termination import certificate, diagnosis
from filterqn.termination.roughness import in_single_precision, roughness

CLEARLY_LOWER = 0.1  # share of f: progress, however small f has become beside its start
ROUGH_GAIN = 1e-4  # share of f: beside a kink, less is not worth another run
ROUGH_STEPS = 10  # and two for each variable, in which such a run must gain it
SINGLE = float(np.finfo(np.float32).eps)
VANISHED = 1e-2  # of a gradient that has been seen
RELAXATION = 0.1  # of its tolerance, by which a singular row may pass its bounds
GIVING_UP = {
    Reason.INEXACT: Status.NOISE_LIMIT,
    Reason.NOT_FINITE: Status.NOT_FINITE,
    Reason.QP_FAILED: Status.QP_FAILURE,
}


def verify_linear(search: Search, stop: Exit) -> Answer:
    """No verdict may rest on a mere guess that a function is linear."""
    if not search.evaluator.verify_linear(*stop.point.user[:3]):
        return None
    return search.restarted_at(stop.point) or Outcome(Status.NOT_FINITE)


def name_bent_row(search: Search, stop: Exit) -> Answer:
    """Nor on the user's word that it is."""
    bent = diagnosis.bent_linear_row(search.run.problem, stop.point.user)
    return Outcome(Status.WRONG_DERIVATIVE, bent) if bent else None


def name_unbounded(search: Search, stop: Exit) -> Answer:
    """Only a feasible point shows that the problem is unbounded."""
    if not (growth := diagnosis.endless_growth(search.run.problem, stop.point)):
        return None
    search.run = run = search.run.restarted(stop.point.user)
    if run.start.h <= run.tol or run.is_feasible(run.start):
        return Outcome(Status.UNBOUNDED, growth)
    run.limit_violation(run.tol)
    return run


def rescale(search: Search, stop: Exit) -> Run:
    return search.rescaled(stop, search.learnt_scales(stop.point))


def jump_to_zero(search: Search, stop: Exit) -> Answer:
    """Near an answer of 0 every distance looks alike, and steps would never get there."""
    old, x, local = search.run, stop.point.user.x, search.assessment.local
    old.problem.learner.has_tried_zero = True
    # Not quite to 0, where many functions end.
    trial = search.challenge(stop.point).toward_zero(abs(x) <= VANISHING * local.reach, 1e-12)
    if trial is None or trial is stop.point.user:
        return stop.point
    old.problem.learner.left(stop.point.user, norm_inf((x - trial.x) / old.problem.scaling[0]))
    if not (point := old.problem.linearise(old.problem.point(trial))).h < inf:
        return stop.point
    run = old.restarted(point.user, old.problem.scaling)
    run.inherit(old)
    return run


def rescale_differences(search: Search, stop: Exit) -> Answer:
    """Steps that are too long for their variables are the commonest cause of poor differences."""
    found = search.progress.current.assessment
    if not search.evaluator.differenced or (found and found.local.zero is not None):
        return None
    scales = search.learnt_scales(stop.point)
    return search.rescaled(stop, scales) if search.misfit(stop.point, scales) > TRUSTED else None


def notice_single_precision(search: Search, stop: Exit) -> Answer:
    seen, noise = [stop.point.user, *search.run.problem.learner.earlier()], search.evaluator.noise
    if not (short := in_single_precision(seen) & (noise < SINGLE)).any():
        return None
    noise[short] = SINGLE
    return search.restarted_at(stop.point)


def look_for_roughness(search: Search, stop: Exit) -> None:
    """At a kink or a jump, better differences and more restarts would only cost."""
    is_routine = stop.reason is Reason.INEXACT and not search.uses[refine_differences]
    if stop.d is not None and search.roughness is None and not is_routine:
        run, point = search.run, stop.point
        search.roughness = roughness(run.problem, point, stop.d, Probes(run, point))


def refine_differences(search: Search, stop: Exit) -> Answer:
    """Get better differences, or a better idea of the noise."""
    if search.roughness or not search.evaluator.refine(*stop.point.user[:3]):
        return None
    search.run.region.reopen()
    if not (refined := search.run.problem.linearise(stop.point)).h < inf:
        return None
    in_time = stop.reason in (Reason.INEXACT, Reason.CONVERGED)
    model_is_spoilt = search.evaluator.differenced and not in_time
    return rescale(search, stop._replace(point=refined)) if model_is_spoilt else refined


def measure_scales(search: Search, stop: Exit) -> Answer:
    """Let values show the curvature that steps have not."""
    run, point = search.run, stop.point
    if not (run.is_feasible(point) and (estimates := run.multipliers_at(point))):
        return None
    found = run.assess(point, estimates)
    r = point.user.lagrangian_gradient(found.multipliers)
    free = certificate.room(search.evaluator, point.user.x, r) > 0
    order = np.argsort(-abs(r) / found.scales.gradient * free, kind="stable")
    scales, _, _ = search.measured_scales(point, order[: np.count_nonzero(free)])
    return search.rescaled(stop, scales) if search.misfit(point, scales) > TRUSTED else None


def accept_lower_accuracy(search: Search, stop: Exit) -> Answer:
    """No step helps, so the test's acceptable level is enough."""
    run, point = search.run, stop.point
    estimates = run.is_feasible(point) and run.multipliers_at(point)
    passes = estimates and run.assess(point, estimates, acceptable=True).passes(run.tol)
    if not passes:
        return None
    # In a narrow valley a crawl may be the differences' fault, and then steps can still help.
    is_doubtful = stop.reason is Reason.CRAWLING and search.evaluator.differenced
    return (is_doubtful and refine_differences(search, stop)) or Exit(Reason.CONVERGED, point)


def name_wrong_derivative(search: Search, stop: Exit) -> Answer:
    if stop.d is None:
        return None
    return search.wrong_derivative(stop.point, stop.d * search.run.problem.scaling.variables)


def relax_singular_rows(search: Search, stop: Exit) -> Answer:
    """With their bounds moved out by a part of the tolerance, the problem is regular again."""
    found = search.assessment
    scales = search.run.singular_rows(stop.point, found) * RELAXATION * found.scales.constraints
    return search.relaxed(stop.point, search.run.tol * scales) or stop._replace(
        reason=Reason.STALLED
    )


def relax_vanishing_rows(search: Search, stop: Exit) -> Answer:
    """A run that is stuck where gradients vanish needs all that the tolerance can spare."""
    run, sample, found = search.run, stop.point.user, search.progress.current.assessment
    if found is None or not run.problem.m:
        return None
    seen, lengths = [sample, *run.problem.learner.earlier()], found.local.lengths
    now, *before = (abs(each.jacobian).dot(lengths) for each in seen)
    sizes, slope = np.maximum.reduce(before), (abs(sample.gradient) * lengths).mean()
    vanishing = (now < VANISHED * sizes) & (VANISHED * abs(found.multipliers) * sizes > slope)
    limit = search.progress.options.feasibility_tol or run.tol
    return search.relaxed(stop.point, vanishing * np.minimum(run.tol * sizes, limit) / 2)


def note_progress(search: Search, stop: Exit) -> Answer:
    """Only restarts in a row that find no lower f count against their limit."""
    sample = search.progress.best.sample if search.roughness else stop.point.user
    f = search.evaluator.sign * sample.f
    size = max(abs(f), 1 / abs(search.first.scaling.objective))
    margin = min(search.run.tol * size, CLEARLY_LOWER * abs(f))
    if rough := search.roughness:
        margin = max(
            margin,
            ROUGH_GAIN * min(abs(f), abs(f - search.evaluator.sign * search.start.f)),
            rough.jump,
        )
    if f < search.least_f - margin:
        search.uses[restart] = 0
    elif rough:
        return give_up(search, stop)
    search.least_f = min(f, search.least_f)
    return None


def restart(search: Search, stop: Exit) -> Run:
    """A poor scaling or a spoilt model may be all that is wrong."""
    run = rescale(search, stop)
    if stop.reason is Reason.CRAWLING:
        run.region.reset()
    if search.roughness:  # Beside a kink, a run can go on for ever with steps that gain nothing.
        run.last_iteration = search.progress.iterations + ROUGH_STEPS + 2 * run.problem.n
    return run


def give_up(search: Search, stop: Exit) -> Outcome:
    if (rough := search.roughness) and stop.reason is not Reason.NOT_FINITE:
        return Outcome(Status.NOISE_LIMIT if rough.is_noise else Status.STALLED, rough.description)
    noisy = stop.reason is not Reason.NOT_FINITE and search.run.problem.is_noisy()
    status = Status.NOISE_LIMIT if noisy else GIVING_UP.get(stop.reason, Status.STALLED)
    # The best point by the tolerance can be the start, if noise keeps the rest from meeting it.
    at_last = status is Status.NOISE_LIMIT and search.run.is_feasible(stop.point)
    at_last &= search.first.point(stop.point.user).h <= 1  # Beside a pole, noise excuses anything.
    return Outcome(status, iterate=search.progress.current if at_last else None)
