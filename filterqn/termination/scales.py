"""The scales F, G and C of the KKT test, a function for each. All is in the user's units.

Each follows one pattern. It is a share of the problem's own size for that quantity; never more
than the textbook's scale, which is 1 or the largest slope of f; and never so small that rounding
alone could fail the test. docs/statuses.md states the same formulas.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import inf

import numpy as np
from numpy import maximum, minimum

from filterqn.arrays import (
    EPSILON,
    ONE,
    Array,
    Mask,
    absolute,
    add_multiple,
    any_of,
    clamp,
    clip,
    constant,
    norm_inf,
    scale,
)
from filterqn.derivatives.differentiator import Differentiator
from filterqn.scaling.learning import Local
from filterqn.scaling.sample import Sample
from filterqn.scaling.scaled import ROUNDING, ScaledProblem
from filterqn.termination import certificate

# Margins on tol. Ill-conditioning magnifies a residual, and the last steps gain digits cheaply.
MARGIN = 1e-3
CURVATURE_MARGIN = 1e-2
MANY = 3e3  # variables, at which that margin is gone: their curvature is learnt far too low
SINGULAR_MARGIN = constant(1e-5)  # the least for a constraint, since the QP cannot resolve less
EXPLODED = constant(1e8)  # times a row's terms at the start: larger ones are beside a pole
ROUNDED = 4e-15  # of its terms: what rounding may leave of an entry of the Lagrangian's gradient
ROUGH = 5.0  # times what the test allows: differences that may be off by more are worth refining
NOISY = 30.0  # the most by which noise in the values loosens the test
TINY = constant(1e-300)  # keeps every scale positive


@dataclass(slots=True, eq=False)
class Sizes:
    """What the formulas are made of."""

    evaluator: Differentiator
    start: Sample
    sample: Sample
    multipliers: Array
    local: Local
    tol: float
    terms: Array  # the sum of the magnitudes that make up each entry of the Lagrangian's gradient
    bends: Array  # the part of each entry's scale that comes from curvature
    textbook: float  # max(1, the largest slope of f)
    rounded: float  # the share of a scale that rounding takes up, at this tol
    ceiling: float  # on F, and on G times the lengths; inf except in a narrow valley

    @classmethod
    def at(
        cls,
        evaluator: Differentiator,
        start: Sample,
        sample: Sample,
        multipliers: Array,
        local: Local,
        tol: float,
    ) -> Sizes:
        terms = sample.gradient_terms(multipliers)
        margin = _curvature_margin(terms.size)
        bends = minimum(scale(local.changes.copy(), margin), local.size / local.lengths)
        textbook = certificate.plain_size(evaluator, sample)
        rounded = min(max(ROUNDED, ROUNDING * norm_inf(evaluator.noise)) / tol, 1.0)
        ceiling = _ceiling(evaluator, sample, multipliers, local, tol)
        return cls(
            evaluator,
            start,
            sample,
            multipliers,
            local,
            tol,
            terms,
            bends,
            textbook,
            rounded,
            ceiling,
        )


def _ceiling(
    evaluator: Differentiator, sample: Sample, multipliers: Array, local: Local, tol: float
) -> float:
    """Where f is tiny beside its size, yet not on its way to 0, no slope may promise 0.001 of f.

    That size belongs to the walls of a valley, and would excuse any slope along its floor.
    """
    if (most := MARGIN * abs(sample.f) / tol) >= local.size:
        return inf
    r, errors = sample.lagrangian_gradient(multipliers), sample.gradient_errors(multipliers)
    slopes = abs(r) if errors is None else abs(r) + errors
    promised = norm_inf(slopes * minimum(local.lengths, certificate.room(evaluator, sample.x, r)))
    # Near a minimum of 0, f is what the slopes promise over the last tiny share of the lengths.
    return most if abs(sample.f) > MARGIN * promised else inf


def _curvature_margin(n: int) -> float:
    return clamp(n / MANY, CURVATURE_MARGIN, 1.0)


def objective_scale(sizes: Sizes, acceptable: bool) -> float:
    """F = 0.001 times the size of f."""
    size = sizes.local.size
    wanted = min(size if acceptable else min(size * MARGIN, sizes.ceiling), sizes.textbook)
    return float(max(wanted, size * sizes.rounded) + TINY.item())


def gradient_scales(sizes: Sizes, acceptable: bool, alone: Mask | None) -> tuple[Array, Array]:
    """G = max(a variable's own scale, 0.001 times the size of f over its length); and the former.

    The variables that are `alone` get only their own scale.
    """
    local, own = sizes.local, _own_scales(sizes)
    wanted = maximum(own, MARGIN * local.size / local.lengths)
    if not acceptable:
        if alone is not None:  # Nor does curvature count over more than a variable has travelled.
            untravelled = maximum(1 - local.reach / local.lengths, 0)
            wanted = np.where(alone, own - sizes.bends * untravelled, wanted)
        wanted = minimum(wanted, sizes.textbook)
        if sizes.ceiling < inf:
            wanted = minimum(wanted, sizes.ceiling / local.lengths)
    return _above_rounding(sizes, wanted), own


def _own_scales(sizes: Sizes) -> Array:
    """The terms of r[j], plus 0.01 of its change over the lengths.

    Singular constraints have huge multipliers, so neither counts for more than f's size explains.
    """
    sample = sizes.sample
    most = maximum(abs(sample.gradient), sizes.local.size / abs(sample.x))
    return np.fmin(sizes.terms, most) + sizes.bends


def _above_rounding(sizes: Sizes, wanted: Array) -> Array:
    """G is at least what rounding leaves of r[j], unless that slope would change f noticeably."""
    local, f = sizes.local, sizes.sample.f
    G = maximum(wanted, scale(sizes.terms + local.changes, sizes.rounded) + TINY)
    if norm_inf(G) <= sizes.textbook:
        return G
    noticeable = MARGIN * max(abs(f), abs(f - sizes.start.f)) / sizes.tol / local.lengths
    return minimum(G, maximum(noticeable, sizes.textbook))


def allow_for_errors(
    sizes: Sizes, G: Array, F: float, acceptable: bool, alone: Mask | None
) -> tuple[Array, float, bool]:
    """G, raised to the errors of differences, but not beyond what it would be without margins.

    Also those errors relative to that limit, and whether they have raised G much.
    """
    sample, local, tol, evaluator = sizes.sample, sizes.local, sizes.tol, sizes.evaluator
    if (errors := sample.gradient_errors(sizes.multipliers)) is None:
        return G, 0.0, False
    r = sample.lagrangian_gradient(sizes.multipliers)
    held = (abs(r) > errors) & (certificate.room(evaluator, sample.x, r) * G < F)
    errors = np.where(held, 0.0, errors * (evaluator.lb < evaluator.ub))
    bends = sizes.bends / _curvature_margin(G.size)
    limit = maximum(sizes.terms + bends, local.size / local.lengths) + TINY
    if acceptable:  # f may not depend on a variable at all. The challenge looks into that.
        whole = max(abs(sample.f - sizes.start.f), norm_inf(sample.gradient * local.lengths))
        limit = maximum(limit, whole / local.lengths * (True if alone is None else ~alone))
    if (slack := _slack_for_noise(sizes)) > 1:
        # Only against terms that cancel: in a narrow valley, curvature would excuse too much.
        terms = _own_scales(sizes) - sizes.bends
        forces = minimum(norm_inf(terms * local.lengths) / local.lengths, terms + bends)
        forces = slack * (forces if alone is None else np.where(alone, terms, forces))
        G, limit = maximum(G, forces), maximum(limit, forces)
    is_rough = norm_inf(errors / maximum(G, minimum(sizes.terms, sizes.textbook))) > ROUGH * tol
    return maximum(G, minimum(errors * (2 / tol), limit)), norm_inf(errors / limit), is_rough


def _slack_for_noise(sizes: Sizes) -> float:
    """A relative slope of s promises a gain of about s^2 in f, which noise may hide."""
    evaluator = sizes.evaluator
    if not (evaluator.has_noisy_differences and sizes.local.size):
        return 1.0
    noise = evaluator.lagrangian_noise(sizes.multipliers)
    return min(NOISY * float(noise / sizes.local.size) ** 0.5 / sizes.tol, NOISY)


def constraint_scales(sizes: Sizes, acceptable: bool, problem: ScaledProblem) -> Array:
    """C = 0.001 times the constraint's change over the lengths.

    It is less if that violation, times the multiplier, would buy more than tol of the size of f.
    """
    if not sizes.multipliers.size:
        return sizes.multipliers
    local, J = sizes.local, absolute(sizes.sample.jacobian)
    lengths = local.lengths * problem.movable
    travelled = minimum(lengths, local.reach)  # 0 for a variable that has never left 0
    moves = lengths if acceptable else travelled
    changes = J.dot(moves)
    for each in local.near:  # A gradient may vanish at the point itself.
        changes = maximum(changes, absolute(each.jacobian).dot(moves))
    affordable = np.fmax(local.size / abs(sizes.multipliers), SINGULAR_MARGIN * changes)
    wanted = minimum(minimum(changes if acceptable else scale(changes, MARGIN), ONE), affordable)
    if problem.relaxation is not None:
        wanted = maximum(wanted, problem.relaxation * (2 / sizes.tol))
    rounding = _row_rounding(sizes, J, lengths, travelled if acceptable else None)
    return maximum(wanted, scale(rounding, 1 / max(sizes.tol, ROUNDED))) + TINY


def _row_rounding(sizes: Sizes, J: Array, lengths: Array, travelled: Array | None) -> Array:
    """The violation that rounding may leave: in the row's terms, and in variables that end at 0."""
    evaluator, start, sample = sizes.evaluator, sizes.start, sizes.sample
    at_first = abs(start.c) + absolute(start.jacobian).dot(sizes.local.reach)
    nearest = clip(sample.c, evaluator.cl, evaluator.cu)
    terms, most = abs(sample.c) + J.dot(abs(sample.x)), EXPLODED * (at_first + abs(nearest))
    if any_of(exploded := terms > most):  # The nearer a pole, the less its rounding counts.
        terms = np.where(exploded, most * (most / terms), terms)
    residue = minimum(scale(J.dot(lengths), ROUNDING * EPSILON), MARGIN * sizes.tol)
    if travelled is not None:
        residue = maximum(residue, ROUNDING * EPSILON * minimum(J.dot(travelled), at_first))
    return add_multiple(residue, ROUNDING, evaluator.noise[1:] * terms)
