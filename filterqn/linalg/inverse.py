"""A large fit's covariance, from its sparse normal equations, when it is asked for."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from filterqn.arrays import Array, Mask

REGULARISATION = 1e-12  # of a sparse J'J with a unit diagonal
BLOCK = 2**21  # entries of the inverse that are held at one time


def on_demand(normal: Mapping[str, Any], name: str) -> Array:
    """`covariance`, `std_errors` or `undetermined`, by one solve for each parameter."""
    units, variance, (places,) = normal["units"], normal["variance"], normal["free"].nonzero()
    n = units.size
    whole = np.zeros((n, n)) if name == "covariance" else None
    diagonal, undetermined = np.zeros(n), np.zeros(n, bool)
    for span, columns in _columns_of_inverse(normal["matrix"], places.size):
        own, at = columns[span].diagonal(), places[span]
        diagonal[at] = own * units[at] ** 2
        # Such a parameter owes most of its variance to the regularisation.
        undetermined[at] = (REGULARISATION * (columns**2).sum(axis=0) > own / 2) & (own > 1)
        if whole is not None:
            whole[np.ix_(places, at)] = columns * units[places, None] * units[at]
    if whole is not None:
        return with_variance(whole, variance, undetermined)
    if name == "undetermined":
        return undetermined
    errors = np.sqrt(np.where(diagonal > 0, variance, 0.0) * abs(diagonal))
    return np.where(undetermined, np.inf, errors)


def _columns_of_inverse(matrix: Any, count: int) -> Iterator[tuple[slice, Array]]:
    size = matrix[2].size - 1
    lu, width = splu(sp.csc_array(matrix, (size, size))), max(BLOCK // size, 1)
    for first in range(0, count, width):
        span = slice(first, min(first + width, count))
        yield span, lu.solve(np.eye(size, span.stop - first, -first, order="F"))[:count]


def with_variance(covariance: Array, variance: float, undetermined: Mask) -> Array:
    covariance *= variance if variance < np.inf else 1.0
    covariance[(covariance != 0) & (variance == np.inf)] = np.inf
    covariance[undetermined], covariance[:, undetermined] = np.inf, np.inf
    return covariance
