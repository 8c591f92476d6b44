"""The test that ends a fit: would the Gauss-Newton step change anything that matters?

That step does not depend on units, so the test needs no learnt scales. With s^2 the residuals'
variance, a step d passes in either of two ways:

    |Jd|^2 <= tol s^2, which moves each parameter by under sqrt(tol) of its standard error
                       (Bates and Watts's relative offset), and |d| <= 0.1 sqrt(tol) of its size;
    |d| <= tol |x|, or what the residuals' noise leaves open, as where they all vanish.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from filterqn.arrays import Array, Mask, Matrix, combine_rows, norm_2
from filterqn.derivatives.differentiator import Differentiator
from filterqn.derivatives.parameters import column_norms, natural_scales
from filterqn.linalg.least_squares import Face, Triangle
from filterqn.scaling.sample import Sample

MOST_DENSE_PARAMETERS, MOST_DENSE_ENTRIES = 300, 2e7  # up to here a sparse Jacobian is filled
LEAST_WEIGHT = 0.1  # of its reweighted curvature, that an outlier keeps in the model
EXACT = 1e-14  # the relative error of a derivative that has no other
CLEAR = 3.0  # times an error: a smaller effect cannot be told from it


class Tangent:
    """The residuals' linear model r + Jd in the user's units, weighted for a robust loss."""

    def __init__(
        self, evaluator: Differentiator, sample: Sample, least_weight: float = LEAST_WEIGHT
    ) -> None:
        assert evaluator.loss is not None and sample.derivatives is not None
        assert sample.derivatives.residuals is not None
        self._evaluator, self.sample = evaluator, sample
        self.unweighted = r, J, errors = sample.derivatives.residuals
        m, n = J.shape
        if sp.issparse(J) and n <= MOST_DENSE_PARAMETERS and m * n <= MOST_DENSE_ENTRIES:
            J = J.toarray()
        self.is_dense, self.slopes = isinstance(J, np.ndarray), evaluator.loss.slopes(r)
        self.roots: Array | float = 1.0
        if (weights := evaluator.loss.weights(r)) is not None:
            self.roots = np.sqrt(np.maximum(weights[1], least_weight * weights[0] + 1e-300))
            J, r = _scale_rows(J, self.roots), self.slopes / self.roots
            errors = None if errors is None else _scale_rows(errors, self.roots)
        self.r, self.J, self._errors = r, J, errors

    @cached_property
    def triangle(self) -> Triangle:
        return Triangle(self.J)

    @cached_property
    def norms(self) -> Array:
        """Of J's columns."""
        return column_norms(self.triangle.R if self.is_dense else self.J)

    @cached_property
    def noise(self) -> float:
        """The length of the errors in r."""
        return norm_2(self.roots * self._evaluator.residual_errors(self.sample.x, self.unweighted))

    @property
    def gradient_errors(self) -> Array:
        """Of J'r, with the errors in J's rows taken to be independent."""
        if self._errors is None:
            return np.zeros(self.sample.x.size)
        return np.sqrt(combine_rows(self.r * self.r, self._errors * self._errors))

    def face(self, rows: Mask, free: Mask) -> Face:
        """With these constraints held. Its rank is decided against the errors of J's columns."""
        errors, sizes = EXACT * self.norms, np.maximum(abs(self.sample.x), self._evaluator.scales)
        if self._errors is not None:
            errors = errors + column_norms(self._errors)
        errors = np.where(self.norms > 0, errors, ((errors * sizes).max() or 1.0) / sizes)
        normals = self.sample.jacobian[rows.nonzero()[0]]
        normals = normals if isinstance(normals, np.ndarray) else normals.toarray()
        return Face(self.triangle.R, normals, free, 1 / errors, CLEAR)

    def natural_scales(self) -> Array:
        return natural_scales(self.sample.x, self.norms, norm_2(self.r))


class Judgement(NamedTuple):
    passes: bool
    is_rough: bool  # the errors in J could account for the step, and are too large to pass
    allowed: float  # the length of Jd that passes


class Passed(NamedTuple):
    """What a pass tells the KKT test and the challenge."""

    allowed: float
    norms: Array  # of J's columns
    flat: Array  # the directions, as columns, in which J shows no change


def judge(tangent: Tangent, d: Array, sizes: Array, face: Face | None, tol: float) -> Judgement:
    """Of the Gauss-Newton step d on a face, which only a dense Jacobian has."""
    x, errors, r = tangent.sample.x, tangent.gradient_errors, tangent.r
    if face is None:
        change, rank = norm_2(tangent.J @ d), x.size
        spreads = np.where(tangent.norms > 0, 1 / tangent.norms, 0.0)
    else:
        change, rank = norm_2(tangent.triangle.R @ d), face.rank
        spreads = np.linalg.norm(face.covariance_root(), axis=1)
    # Each is a length of Jd: for one standard error, and for what errors and noise could cause.
    standard = norm_2(tangent.slopes) / max(r.size - rank, 1) ** 0.5
    doubt = norm_2(errors * spreads)
    hidden = (CLEAR * tangent.noise * standard) ** 0.5  # The cost changes by under its noise.
    if face is not None and face.flat.size:
        # A direction is only flat if the errors could hide little over the parameters' sizes.
        unseen = CLEAR / (abs(face.flat) / sizes[:, None]).max(axis=0).min()
        if unseen > max(tol**0.25 * standard, tol * _terms(tangent)):
            return Judgement(False, True, 0.0)
    is_settled = (abs(d) <= np.maximum(tol * abs(x), CLEAR * tangent.noise * spreads)).all()
    is_precise = tangent.noise <= tol * _terms(tangent)
    if is_settled and is_precise and (doubt * spreads <= tol**0.5 * sizes).all():
        return Judgement(True, False, max(change, doubt, tangent.noise))
    allowed = max(tol**0.5 * standard, min(hidden, tol**0.25 * standard), tangent.noise)
    if doubt > allowed:
        return Judgement(False, change <= CLEAR * doubt, allowed)
    is_short = (abs(d) <= 0.1 * tol**0.5 * sizes).all() or change <= max(hidden, CLEAR * doubt)
    return Judgement(bool(change <= allowed and is_short), False, allowed)


def _terms(tangent: Tangent) -> float:
    return float((tangent.norms * abs(tangent.sample.x)).max())


def _scale_rows(J: Matrix, factors: Array) -> Matrix:
    return J * factors[:, None] if isinstance(J, np.ndarray) else sp.diags_array(factors) @ J
