"""The KKT test: the certificate, in the scales that have been learnt at the point."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from filterqn.arrays import EPSILON, Array, any_of, combine_rows, norm_inf
from filterqn.options import Options
from filterqn.scaling.learning import TINY, Local
from filterqn.scaling.sample import Sample
from filterqn.scaling.scaled import ROUNDING, ScaledProblem
from filterqn.termination import certificate
from filterqn.termination.certificate import Scales

# Shares of tol. Ill-conditioning magnifies a residual, and the last steps gain digits cheaply.
CURVATURE_SHARE = 1e-2
MANY = 3e3  # variables: their last digits are dear, and their curvature is learnt far too low
SHARE = 1e-3  # for the constraints, and for a variable that has no scale of its own
CLOSED = 1e-5  # for a singular constraint: the QP cannot resolve less
EXPLODED = 1e8  # times a constraint's terms at the start
ROUNDED = 4e-15  # of its terms: what rounding may leave of an entry of the Lagrangian's gradient
ROUGH = 5.0  # times what the test allows: differences that may be off by more are worth refining


class Assessment(NamedTuple):
    """The KKT errors at a point, each of which passes at `tol` or below."""

    feasibility: float
    optimality: float  # the larger of stationarity and complementarity
    uncertainty: float  # how large that could be through errors in the derivatives
    is_rough: bool  # whether those errors have loosened the test
    multipliers: Array  # in the user's units, like the rest
    scales: Scales
    local: Local
    own: Array  # the part of `scales.gradient` that a variable owes to no other
    acceptable: bool

    def passes(self, tol: float) -> bool:
        return self.feasibility <= tol and self.optimality <= tol and self.uncertainty <= tol


def assess(
    problem: ScaledProblem,
    options: Options,
    sample: Sample,
    multipliers: Array,
    acceptable: bool = False,
) -> Assessment:
    """`acceptable` says that no step makes progress, so that the shares of tol are out of reach."""
    evaluator, tol, x = problem.evaluator, options.tol, sample.x
    terms = slopes = abs(sample.gradient)
    if multipliers.size:
        multipliers = certificate.signed(evaluator, multipliers)
        terms = terms + combine_rows(abs(multipliers), abs(sample.jacobian))
    local = problem.learner.local(sample, multipliers, problem.scaling.variables)
    lengths, changes, size = local.lengths, local.changes, local.size
    plain = certificate.plain_size(evaluator, sample)

    # Singular constraints have huge multipliers, whose terms and curvature say nothing of f.
    share = min(max(CURVATURE_SHARE, x.size / MANY), 1.0)
    bends = np.minimum(share * changes, size / lengths)
    own = np.fmin(terms, np.maximum(slopes, size / abs(x))) + bends
    gradient = np.maximum(own, SHARE * size / lengths)
    if (alone := problem.learner.alone) is not None and not acceptable:
        gradient = np.where(alone, own - bends * np.maximum(1 - local.reach / lengths, 0), gradient)
    if not acceptable:
        gradient = np.minimum(gradient, plain)
    rounded = min(max(ROUNDED, ROUNDING * norm_inf(evaluator.noise)) / tol, 1.0)
    gradient = np.maximum(gradient, (terms + changes) * rounded + TINY)
    # In a valley whose walls are steep enough, rounding hides a slope that would change all of f.
    gain = max(abs(sample.f), abs(sample.f - problem.learner.start.f))
    if not norm_inf(gradient) <= plain:
        gradient = np.minimum(gradient, np.maximum(SHARE * gain / tol / lengths, plain))
    objective = max(min(size * (1.0 if acceptable else SHARE), plain), size * rounded) + TINY
    constraints = multipliers
    if multipliers.size:
        constraints = _constraint_scales(problem, options, sample, multipliers, local, acceptable)

    uncertainty, is_rough = 0.0, False
    if (errors := sample.gradient_errors(multipliers)) is not None:
        r = sample.lagrangian_gradient(multipliers)
        held = (abs(r) > errors) & (certificate.room(evaluator, x, r) * gradient < objective)
        errors = np.where(held, 0.0, errors * problem.movable)
        most = np.maximum(terms + bends / share, size / lengths) + TINY
        if acceptable:  # f may not depend on a variable at all. The challenge looks into that.
            whole = max(abs(sample.f - problem.learner.start.f), norm_inf(slopes * lengths))
            most = np.maximum(most, whole / lengths * (True if alone is None else ~alone))
        wanted = np.maximum(gradient, np.minimum(terms, plain))
        uncertainty, is_rough = norm_inf(errors / most), norm_inf(errors / wanted) > ROUGH * tol
        gradient = np.maximum(gradient, np.minimum(errors * (2 / tol), most))

    scales = Scales(constraints, gradient, float(objective))
    feasibility, *rest = certificate.residuals(evaluator, sample, multipliers, scales)
    return Assessment(
        feasibility, max(rest), uncertainty, is_rough, multipliers, scales, local, own, acceptable
    )


def may_improve(
    problem: ScaledProblem, sample: Sample, found: Assessment, multipliers: Array, tol: float
) -> bool:
    """In the scales at hand, do other multipliers halve the error, or come near to passing?"""
    multipliers = certificate.signed(problem.evaluator, multipliers)
    _, *errors = certificate.residuals(problem.evaluator, sample, multipliers, found.scales)
    return not max(errors) > max(found.optimality / 2, 2 * tol)


def _constraint_scales(
    problem: ScaledProblem,
    options: Options,
    sample: Sample,
    multipliers: Array,
    local: Local,
    acceptable: bool,
) -> Array:
    if options.feasibility_tol is not None:
        return np.full(multipliers.size, options.feasibility_tol / options.tol)
    J, lengths = abs(sample.jacobian), local.lengths * problem.movable
    start = problem.learner.start
    at_first = abs(start.c) + abs(start.jacobian).dot(np.maximum(local.reach, lengths))
    nearest = np.minimum(np.maximum(sample.c, problem.evaluator.cl), problem.evaluator.cu)
    # Beside a pole the terms explode, and the further they have, the less their rounding excuses.
    terms, most = abs(sample.c) + J.dot(abs(sample.x)), EXPLODED * (at_first + abs(nearest))
    if any_of(exploded := terms > most):
        terms = np.where(exploded, most * (most / terms), terms)
    shown = np.minimum(lengths, local.reach)  # 0 if it has never left 0
    # Steps leave a residue of rounding in a variable whose answer is 0.
    residue = np.minimum(ROUNDING * EPSILON * J.dot(lengths), SHARE * options.tol)
    if acceptable:
        residue = np.maximum(residue, ROUNDING * EPSILON * np.minimum(J.dot(shown), at_first))
    else:
        lengths = shown
    sizes = J.dot(lengths)
    for each in local.near:  # A gradient may vanish at the point itself.
        sizes = np.maximum(sizes, abs(each.jacobian).dot(lengths))
    # A violation buys its multiplier's worth of f, which must stay within the tolerance.
    affordable = np.fmax(local.size / abs(multipliers), CLOSED * sizes)
    sizes = np.minimum(np.minimum(sizes if acceptable else SHARE * sizes, 1.0), affordable)
    rounding = ROUNDING * problem.evaluator.noise[1:] * terms + residue
    if problem.relaxation is not None:
        sizes = np.maximum(sizes, problem.relaxation * (2 / options.tol))
    return np.maximum(sizes, rounding / max(options.tol, ROUNDED)) + TINY
