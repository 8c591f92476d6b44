"""A fit's error bars: s^2 Z (Z'J'JZ)^-1 Z', where Z spans what the active constraints leave free.

s^2 is twice the cost over the degrees of freedom.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from filterqn.arrays import Array, Mask
from filterqn.derivatives.differentiator import Differentiator
from filterqn.linalg.inverse import REGULARISATION, with_variance
from filterqn.scaling.sample import Sample
from filterqn.termination.fit import CLEAR, Tangent

VERSION = 1  # of the factors that a large fit's result keeps


def error_bars(
    evaluator: Differentiator, sample: Sample, multipliers: Array, bound_multipliers: Array
) -> dict[str, Any]:
    """The result's fields. A large sparse fit gets `_normal`, to make them from on demand."""
    tangent = Tangent(evaluator, sample, least_weight=0.0)
    rows = (evaluator.cl == evaluator.cu) | (multipliers != 0)
    free = (evaluator.lb < evaluator.ub) & (bound_multipliers == 0)
    if not tangent.is_dense:
        freedom = tangent.r.size - np.count_nonzero(free) + np.count_nonzero(rows)
        variance = _variance(evaluator, sample, int(freedom))
        return {"_normal": _normal_equations(tangent, rows, free) | {"variance": variance}}
    face = tangent.face(rows, free)
    root = face.covariance_root()
    # Errors in J give every parameter some share in a flat direction, but only about its spread.
    shares, spreads = (np.linalg.norm(each, axis=1) for each in (face.flat, root))
    undetermined = shares > CLEAR * spreads + 1e-10 * shares.max(initial=0.0) * (spreads == 0)
    variance = _variance(evaluator, sample, tangent.r.size - face.rank)
    covariance = with_variance(root @ root.T, variance, undetermined)
    errors = np.sqrt(covariance.diagonal())
    return {"covariance": covariance, "std_errors": errors, "undetermined": undetermined}


def _variance(evaluator: Differentiator, sample: Sample, freedom: int) -> float:
    if evaluator.problem._has_unit_variance:
        return 1.0
    return 2 * sample.f / freedom if freedom > 0 else np.inf


def _normal_equations(tangent: Tangent, rows: Mask, free: Mask) -> dict[str, Any]:
    """The KKT matrix in unit columns, as plain arrays, since users pickle results."""
    units = 1 / np.where(tangent.norms > 0, tangent.norms, 1.0)
    scale = sp.diags_array(units, format="csr")[:, free.nonzero()[0]]
    J, A = tangent.J @ scale, sp.csr_array(tangent.sample.jacobian)[rows.nonzero()[0]] @ scale
    lengths = np.sqrt((A * A).sum(axis=1))
    A = sp.diags_array(1 / (lengths + (lengths == 0))) @ A
    shifts = np.repeat((REGULARISATION, -REGULARISATION), A.shape[::-1])
    K = sp.csc_array(sp.block_array([[J.T @ J, A.T], [A, None]]) + sp.diags_array(shifts))
    return {
        "version": VERSION,
        "matrix": (K.data, K.indices, K.indptr),
        "units": units,
        "free": free,
    }
