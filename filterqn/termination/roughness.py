"""Telling a kink or a jump from a function that is smooth, by a few values on a line.

A second difference falls with the square of the step if the function is smooth, with the step at a
kink, and not at all at a jump.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from filterqn.arrays import Array, Mask, irregular, norm_inf
from filterqn.scaling.sample import Sample
from filterqn.scaling.scaled import Point, ScaledProblem
from filterqn.termination.probing import Probes

STEP = 1e-3  # relative; each of the next three is a tenth of the last
KINK, JUMP = 0.05, 0.5  # the second difference keeps more than this share over that tenth
CLEAN = 1e-2  # of the second difference: noise bends both sides by more, a kink or a jump only one
PLAIN = 1e-3  # of the slope's terms: a slighter kink holds nothing up
SLIGHT = 0.05  # of the function's size: a smaller jump is a numerical method's error
CANCELLED = 1e-7  # of its terms: a smaller difference of doubles may have 24 bits or fewer


class Roughness(NamedTuple):
    description: str
    is_noise: bool
    jump: float  # in the objective


def roughness(problem: ScaledProblem, point: Point, d: Array, probes: Probes) -> Roughness | None:
    """What the functions do along the scaled direction d, in which a step has failed.

    Such a step may run along a kink, so a direction that crosses everything is tried too.
    """
    found = _along(problem, point, d, probes) if d.any() else None
    return found or _along(problem, point, irregular(d.size) * point.scales, probes)


def _along(problem: ScaledProblem, point: Point, d: Array, probes: Probes) -> Roughness | None:
    evaluator, sample, scales = problem.evaluator, point.user, problem.scaling.variables
    d = d * (STEP / point.length(d))
    d = np.where((point.x - abs(d) >= problem.lb) & (point.x + abs(d) <= problem.ub), d * scales, 0)
    d = -probes.admitted(-d, point.scales * scales)
    if not norm_inf(d) > 0:
        return None
    y = sample.values
    terms = sample.terms(abs(d)) / STEP
    sizes = abs(y) + sample.terms(np.maximum(abs(sample.x), abs(d) / STEP))
    noise = 1e3 * evaluator.noise * sizes + 10 * evaluator.absolute_noise
    active = np.minimum(sample.c - evaluator.cl, evaluator.cu - sample.c) <= STEP * terms[1:]
    active &= ~evaluator.linear

    def change(move: Array) -> Array:
        """Tangents stand in for the part that a bound cuts off, which would look like a kink."""
        trial = probes.values(move)
        cut = (sample.x + move - trial.x) * ((trial.x <= evaluator.lb) | (trial.x >= evaluator.ub))
        return trial.values - y + sample.tangents(cut)

    def changes(share: float) -> Array:
        probes.prepare([share * d, -share * d])
        return np.array([change(share * d), change(-share * d)])

    probes.prepare([d, -d, 0.1 * d, -0.1 * d])
    near = changes(1.0)
    for share in (0.1, 0.01, 0.001):
        far, near = near, changes(share)
        wide, narrow = abs(far.sum(axis=0)), abs(near.sum(axis=0))
        rough = (narrow > KINK * wide) & (abs(near - far / 10).min(axis=0) < CLEAN * narrow)
        rough &= (narrow > noise + PLAIN * share * STEP * terms) & np.append(True, active)
        if rough.any():
            break
    else:
        return None
    i = int(rough.argmax())
    name = evaluator.row_name(i - 1) if i else "the objective"
    if narrow[i] < JUMP * wide[i]:
        advice = "write abs, min and max with extra variables, or smooth them"
        return Roughness(
            f"{name} has a kink here, where no KKT test can pass; {advice}", False, 0.0
        )
    is_noise = bool(narrow[i] <= SLIGHT * (abs(y[i]) + terms[i]))
    cause = (
        "as a solver with adaptive steps or iterations makes it do; tighten that solver's tolerance"
        if is_noise
        else "so it is not smooth; look for a branch"
    )
    description = f"{name} jumps by {narrow[i]:.1e} here, {cause}"
    return Roughness(description, is_noise, 0.0 if i else narrow[0])


def in_single_precision(samples: list[Sample]) -> Mask:
    """Which of f and c have only had float32's values, as after `float(loss)`.

    Round numbers fit any precision, so two values must also have used most of its digits. Nor do
    those count that are so small beside their terms that cancellation has left them few.
    """
    values = np.array([each.values for each in samples])
    digits = np.frexp(values)[0] * 2.0**24
    terms = np.array([each.terms(abs(each.x)) for each in samples])
    telling = (digits % 256 != 0) & (abs(values) > CANCELLED * terms)
    long = np.where(telling, values, np.nan)
    return (digits % 1 == 0).all(axis=0) & (np.fmax.reduce(long) > np.fmin.reduce(long))
