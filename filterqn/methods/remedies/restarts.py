"""The ways to make the next start from a case. `cause` is what the log says of it."""

from __future__ import annotations

from math import inf
from typing import Any

import numpy as np

from filterqn.arrays import Array, Mask, norm_inf
from filterqn.methods.remedies.case import Case
from filterqn.methods.start import Start
from filterqn.methods.trust_region import CAUTIOUS
from filterqn.scaling.learning import natural_scales
from filterqn.scaling.sample import Sample
from filterqn.scaling.scaled import Point
from filterqn.scaling.scales import Scaling
from filterqn.scaling.variables import TRUSTED
from filterqn.termination.fit import Tangent
from filterqn.termination.symptoms import Symptom

RELAXED_RADIUS = 1e-2  # the relaxed problem's solution is close by
MOST_MEASURED = 50  # variables that are probed one by one
# After these the model of curvature is not in doubt.
SOUND = (Symptom.CONVERGED, Symptom.MISSCALED, Symptom.RESTORED)


def resumed(case: Case, cause: str) -> Start:
    """The same run goes on from the same point."""
    return Start(case.problem, case.sample, cause, resumes=case.run)


def restarted(
    case: Case,
    cause: str,
    sample: Sample,
    scaling: Scaling | None = None,
    relaxation: Array | None = None,
    **settings: Any,
) -> Start:
    """A new run, by default in a scaling that suits the sample.

    If the last run was stuck with the exact Hessian, this one does without.
    """
    problem = case.problem.rescaled(scaling or case.problem.scaling_for(sample), relaxation)
    uses_hessian = not case.exit.blames_hessian
    return Start(problem, sample, cause, uses_hessian=uses_hessian, **settings)


def moved(case: Case, cause: str, trial: Point, **settings: Any) -> Start | None:
    """A new run at a point that is not yet linearised, if its derivatives are finite."""
    trial = case.problem.linearise(trial)
    return restarted(case, cause, trial.user, **settings) if trial.h < inf else None


def rescaled(case: Case, cause: str, scales: Array, **settings: Any) -> Start:
    """A new run in these scales, which keeps the model unless that may be what went wrong."""
    problem, sample = case.problem, case.sample
    if case.evaluator.differenced and case.misfit(scales) > TRUSTED:
        # The steps of differences, and their measured noise, suited the old scales.
        case.evaluator.start_afresh(problem.scaling_for(sample, scales).variables)
        if (fresh := problem.linearise(case.point)).h < inf:
            sample = fresh.user
    if sample is case.sample and case.symptom in SOUND:
        settings["model"] = case.run.model()
    return restarted(case, cause, sample, problem.scaling_for(sample, scales), **settings)


def relaxed(case: Case, cause: str, amounts: Array) -> Start | None:
    """A new run with the rows' sides moved out by these amounts, unless they are already."""
    problem = case.problem
    known = 0.0 if problem.relaxation is None else problem.relaxation
    if not (amounts > 2 * known).any():
        return None
    amounts, model = np.maximum(amounts, known), case.run.model()
    return restarted(
        case, cause, case.sample, problem.scaling, amounts, model=model, radius=RELAXED_RADIUS
    )


def with_shorter_differences(case: Case, cause: str) -> Start | None:
    """A new run in the learnt scales, if the steps of differences were far too long for them."""
    found = case.exit.assessment
    if not case.evaluator.differenced or (found and found.local.zero is not None):
        return None
    scales = learnt_scales(case)
    return rescaled(case, cause, scales) if case.misfit(scales) > TRUSTED else None


def with_better_differences(case: Case, cause: str) -> Start | None:
    """A start with more accurate differences, or a better idea of the noise, if there is one."""
    sample = case.sample
    if case.findings.roughness or not case.evaluator.refine(sample.x, sample.f, sample.c):
        return None
    if not (refined := case.problem.linearise(case.point)).h < inf:
        return None
    if case.evaluator.differenced and case.symptom not in (Symptom.INEXACT, Symptom.CONVERGED):
        case = case.at(refined)  # The errors have had time to spoil the model.
        tries_newton = case.symptom is not Symptom.STATIONARY  # It has just failed here.
        return rescaled(case, cause, learnt_scales(case), tries_newton=tries_newton)
    run = case.run
    return Start(case.problem, refined.user, cause, resumes=run, radius=max(run.radius, CAUTIOUS))


def learnt_scales(case: Case) -> Array:
    """The run's scales, but smaller where the steps have shown that they are far too large."""
    multipliers, sample, old = case.exit.multipliers, case.sample, case.scales
    if case.evaluator.loss is not None:
        lengths = Tangent(case.evaluator, sample).natural_scales()
    else:
        multipliers = np.zeros(case.problem.m) if multipliers is None else multipliers
        local = case.test.local(case.problem, sample, multipliers)
        lengths = natural_scales(sample, multipliers, local)
    # A curvature that has overflowed gives a length of 0.
    return np.where((lengths > 0) & (TRUSTED * lengths < old), lengths, old)


def measured_scales(case: Case, columns: np.ndarray) -> tuple[Array, Array, Mask]:
    """The scales and curvatures that values show along some variables, and where they show any."""
    evaluator, sample, multipliers = case.evaluator, case.sample, case.assessment.multipliers
    curvatures, has_effect = case.neighbourhood().measure(columns[:MOST_MEASURED])
    case.test.note_curvatures(sample.x, curvatures)
    old, r = np.maximum(case.scales, abs(sample.x)), abs(sample.lagrangian_gradient(multipliers))
    size = case.test.local(case.problem, sample, multipliers).size
    size = size or norm_inf(np.where(has_effect, r * r / curvatures, 0.0))
    scales = np.fmin(np.sqrt(size / curvatures), np.maximum(size / r, old))
    scales = np.maximum(scales, np.minimum(r / curvatures, old))
    scales = np.minimum(scales, evaluator.ub - evaluator.lb)
    return np.where(has_effect & (scales > 0) & (scales < inf), scales, old), curvatures, has_effect
