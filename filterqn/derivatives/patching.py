"""Differences in place of the entries of a stated derivative that are not finite.

A formula for a slope can overflow where the function does not, as that of 1 / (1 + exp(-k x)).
"""

from __future__ import annotations

import numpy as np

from filterqn.arrays import Array, Matrix
from filterqn.evaluation.evaluator import Evaluator

STEP = 1e-5  # of a variable's size
MOST_COLUMNS = 1000  # each costs evaluations, so a Jacobian with more bad ones is not patched


def patch(evaluator: Evaluator, parts: dict[int, Matrix], x: Array, sizes: Array) -> None:
    """Replace each block's matrix in `parts` by a copy that is mended."""
    faults = {}
    for k, matrix in parts.items():
        if isinstance(matrix, np.ndarray):
            rows, columns = (~np.isfinite(matrix)).nonzero()
            places = rows * x.size + columns
        else:
            (places,) = (~np.isfinite(matrix.data)).nonzero()
            rows, columns = matrix.indptr.searchsorted(places, "right") - 1, matrix.indices[places]
        if places.size:
            parts[k] = matrix = matrix.copy()
            entries = matrix.reshape(-1) if isinstance(matrix, np.ndarray) else matrix.data
            faults[k] = entries, places, rows + evaluator.spans[k].start, columns
    needed = sorted({j for *_, columns in faults.values() for j in columns.tolist()})
    for j in needed if len(needed) <= MOST_COLUMNS else ():
        ends = x.copy(), x.copy()
        ends[0][j] = max(x[j] - STEP * sizes[j], evaluator.lb[j])
        ends[1][j] = min(x[j] + STEP * sizes[j], evaluator.ub[j])
        below, above = (evaluator.all_rows(end, *evaluator.values(end)) for end in ends)
        slopes = (above - below) / ((ends[1][j] - ends[0][j]) or 1.0)
        for entries, places, rows, columns in faults.values():
            entries[places[columns == j]] = slopes[rows[columns == j]]
