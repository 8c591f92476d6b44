"""Whether results from elsewhere, a journal or a worker, are those of the model in hand."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

ROUNDING = 1e-12  # Another machine or library may round differently,
OF_LARGEST = 1e-14  # also where terms cancel.
REPEATS = 8  # at most, to measure a model's noise,
NOISE_MARGIN = 10  # which so few samples may understate
LEAST_NOISE = 1e-7  # of a value that does not repeat: the effect of an inner solver's start
STATE = 1e-9  # of one that does: a solver that starts from its last answer may not move at all


def first_difference(
    given: Mapping[str, Any],
    evaluate: Callable[[], Mapping[str, Any]],
    disturb: Callable[[], Any],
    typical: Mapping[str, Any] | None = None,
) -> str | None:
    """The name of a result that `evaluate` does not give, as nearly as it repeats itself.

    Results are arrays, or tuples and dicts of them. `disturb` runs the model somewhere else, since
    one that starts from its last state repeats itself exactly at the same point. With `typical`
    results from another point, the share `STATE` of each entry is allowed in any case.
    """
    runs = [evaluate()]
    while True:
        for name, result in given.items():
            theirs, *ours = (list(_arrays(each)) for each in (result, *(r[name] for r in runs)))
            if len({tuple(array.shape for array in each) for each in (theirs, *ours)}) > 1:
                return name
            noise = [_spread(repeats) for repeats in zip(*ours, strict=True)]
            floors = [0.0] * len(theirs) if typical is None else _floors(theirs, typical.get(name))
            if not all(map(_are_close, theirs, ours[0], noise, floors)):
                break
        else:
            return None
        if len(runs) > REPEATS or (len(runs) > 2 and not any(map(np.any, noise))):
            return name
        if len(runs) > 1:
            disturb()
        runs.append(evaluate())


def _arrays(result: Any) -> Iterator[Any]:
    if isinstance(result, Mapping):
        result = tuple(result[key] for key in sorted(result))
    if isinstance(result, tuple):
        for part in result:
            yield from _arrays(part)
    elif sp.issparse(result) or np.ndim(result) == 2:
        # A matrix may be dense in one place and sparse in the other, and too large to fill.
        matrix = sp.csr_array(result.astype(float))
        for side in (matrix, matrix.T):
            weights = 2 + np.sin(np.arange(side.shape[1]))
            yield (abs(side) @ weights + side @ weights / 2).astype(result.dtype)  # No sum cancels.
    elif result is not None:
        yield np.asarray(result)


def _spread(repeats: tuple[Any, ...]) -> Any:
    with np.errstate(all="ignore"):
        return np.nan_to_num(abs(np.array(repeats) - repeats[0]), posinf=0).max(axis=0)


def _floors(arrays: list[Any], typical: Any) -> list[Any]:
    """An active constraint is near 0, so its size elsewhere counts too: but a start may be wild."""
    sizes = [np.fmin(abs(each), 1.0) for each in _arrays(typical)]
    if [each.shape for each in sizes] != [each.shape for each in arrays]:
        sizes = [0.0] * len(arrays)
    return [STATE * (abs(array) + size) for array, size in zip(arrays, sizes, strict=True)]


def _are_close(one: Any, other: Any, noise: Any, floor: Any) -> bool:
    largest = np.nan_to_num(abs(one), posinf=0).max(initial=0)
    rounding = max(ROUNDING, 4 * float(np.finfo(np.result_type(one, np.float16)).eps))
    with np.errstate(all="ignore"):
        allowed = rounding * abs(one) + OF_LARGEST * largest + NOISE_MARGIN * noise
        allowed += LEAST_NOISE * abs(one) * (noise > 0) + floor
        near = np.isfinite(one) & (abs(one - other) <= allowed)
    return bool((near | (one == other) | (np.isnan(one) & np.isnan(other))).all())
