"""The KKT test: the certificate, in the scales that have been learnt at the point."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from filterqn.arrays import EPSILON, Array, combine_rows, norm_inf
from filterqn.options import Options
from filterqn.scaling.learning import TINY, Local
from filterqn.scaling.sample import Sample
from filterqn.scaling.scaled import ROUNDING, ScaledProblem
from filterqn.termination import certificate
from filterqn.termination.certificate import Scales

# Shares of tol. Ill-conditioning magnifies a residual, and the last steps gain digits cheaply.
CURVATURE_SHARE = 1e-2
SHARE = 1e-3  # for the constraints, and for a variable that has no scale of its own
ROUNDED = 1e-13  # of its terms: what rounding may leave of an entry of the Lagrangian's gradient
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
    terms, precision = abs(sample.gradient), ROUNDING * norm_inf(evaluator.noise)
    if multipliers.size:
        multipliers = certificate.signed(evaluator, multipliers)
        J = abs(sample.jacobian)
        terms = terms + combine_rows(abs(multipliers), J)
    local = problem.learner.local(sample, multipliers, problem.scaling.variables)
    lengths, changes, size = local.lengths, local.changes, local.size
    plain = certificate.plain_scales(evaluator, sample).objective

    own = np.fmin(terms, size / abs(x)) + CURVATURE_SHARE * changes
    gradient = np.maximum(own, SHARE * size / lengths)
    if not acceptable:
        gradient = np.minimum(gradient, plain)
    gradient = np.maximum(gradient, (terms + changes) * (max(ROUNDED, precision) / tol) + TINY)
    objective = max(float(local.terms.sum()), size) * (1.0 if acceptable else SHARE)
    objective = min(objective, max(plain, objective * (ROUNDED / SHARE / tol))) + TINY

    constraints = multipliers
    if multipliers.size:
        constraints, rounding = _constraint_scales(problem, options, sample, local, acceptable)
        objective = max(objective, float(abs(multipliers).dot(rounding)) / tol)

    uncertainty, is_rough = 0.0, False
    if (errors := sample.gradient_errors(multipliers)) is not None:
        r = sample.lagrangian_gradient(multipliers)
        held = (abs(r) > errors) & (certificate.room(evaluator, x, r) * gradient < objective)
        errors = np.where(held, 0.0, errors * problem.movable)
        most = np.maximum(terms + changes, size / lengths) + TINY
        uncertainty, is_rough = norm_inf(errors / most), norm_inf(errors / gradient) > ROUGH * tol
        gradient = np.maximum(gradient, np.minimum(errors * (2 / tol), most))

    scales = Scales(constraints, gradient, objective)
    feasibility, *rest = certificate.residuals(evaluator, sample, multipliers, scales)
    return Assessment(
        feasibility, max(rest), uncertainty, is_rough, multipliers, scales, local, own, acceptable
    )


def _constraint_scales(
    problem: ScaledProblem, options: Options, sample: Sample, local: Local, acceptable: bool
) -> tuple[Array, Array]:
    """Each constraint's scale, and its rounding error."""
    evaluator, J = problem.evaluator, abs(sample.jacobian)
    # Steps leave a residue in a variable whose answer is 0.
    reach = np.minimum(local.lengths, problem.learner.reach(sample.x))
    rounding = ROUNDING * evaluator.noise[1:] * (abs(sample.c) + J.dot(abs(sample.x)))
    lengths = (local.lengths if acceptable else reach) * problem.movable
    sizes = J.dot(lengths)
    for each in local.near:  # A gradient may vanish at the point itself.
        sizes = np.maximum(sizes, abs(each.jacobian).dot(lengths))
    if options.feasibility_tol is not None:
        return np.full(
            sizes.size, options.feasibility_tol / options.tol
        ), rounding + EPSILON * sizes
    residue = EPSILON * J.dot(local.lengths * problem.movable)
    rounding += ROUNDING * residue if acceptable else np.minimum(residue, 1e-3 * options.tol)
    sizes = np.minimum(sizes if acceptable else SHARE * sizes, 1.0)
    return np.maximum(sizes, rounding / options.tol) + TINY, rounding
