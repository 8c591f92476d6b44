"""Predicting the next solution of a sweep from the last few, as continuation methods do.

Even Newton's method needs three gradients to go from one solution to the next. But solutions lie
on a path that is smooth between changes of the active set, and a polynomial follows it far better
than one step can. The parameter is unknown, so the path is measured by how much the KKT conditions
at each solution changed when the problem did.
"""

from __future__ import annotations

import numpy as np

from filterqn.arrays import ZERO, Array, concatenate, replace_where
from filterqn.scaling.sample import Sample
from filterqn.scaling.scaled import ScaledProblem

# Plain arrays in the user's units, for `Result.memory`. A row of "changes" follows each "point".
Path = dict[str, Array]

MOST_POINTS = 7  # A higher degree would magnify the solutions' own errors more than it gained.
ALIGNED = 0.9  # the least cosine of two changes that are taken for steps of one parameter
REACH = (0.1, 3.0)  # of a step, relative to the last one
SHRINKING = 0.5  # A term of the polynomial that is not so much below the last straddles a kink.


def conditions(problem: ScaledProblem, sample: Sample, multipliers: Array) -> Array:
    """All that the KKT conditions are made of: the Lagrangian's gradient, c and the bounds."""
    gradient, user = sample.lagrangian_gradient(multipliers), problem.evaluator
    limits = concatenate((user.cl, user.cu, user.lb, user.ub))
    replace_where(limits, np.isinf(limits), ZERO)
    return concatenate((gradient, sample.c, limits))


def extended(path: Path | None, x: Array, multipliers: Array, at_x: Array) -> Path:
    """The path with a further solution, where the conditions are `at_x`."""
    points, changes = x[None], np.empty((0, at_x.size))
    if path is not None:
        points = np.vstack((path["points"], x))[-MOST_POINTS:]
        changes = path["changes"][1 - MOST_POINTS :]
    return {"points": points, "changes": changes, "multipliers": multipliers, "conditions": at_x}


def with_change(path: Path, problem: ScaledProblem, start: Sample) -> Path:
    """The path with the change from the last problem to this one, which starts at its solution."""
    change = conditions(problem, start, path["multipliers"]) - path["conditions"]
    return path | {"changes": np.vstack((path["changes"], change))}


def predict(path: Path, problem: ScaledProblem) -> Array | None:
    """The next solution in scaled units, if the path leads on."""
    variables, _, rows = problem.scaling
    units = concatenate((problem.gradient_unit, rows, rows, rows, 1 / variables, 1 / variables))
    places = _places(path["changes"] * units)
    if len(places) < 2:
        return None
    # Newton's form, about the latest point, for as long as its terms shrink.
    differences = path["points"][::-1][: len(places)] / variables
    x, weight, last = differences[0], 1.0, np.inf
    for k in range(1, len(places)):
        differences = np.diff(differences, axis=0) / (places[k:] - places[:-k])[:, None]
        weight *= -places[k - 1]
        term = weight * differences[0]
        if not (size := float(np.linalg.norm(term))) < SHRINKING * last:
            break
        x, last = x + term, size
    return x


def _places(changes: Array) -> Array:
    """Where the solutions lie, the latest first, if the next is at 0. Only a steady run counts."""
    lengths = np.linalg.norm(changes, axis=1)
    count = 1
    for k in reversed(range(1, len(changes))):
        along = changes[k].dot(changes[k - 1]) > ALIGNED * lengths[k] * lengths[k - 1]
        if not (along and REACH[0] <= lengths[k] / lengths[k - 1] <= REACH[1]):
            break
        count += 1
    return -np.cumsum(lengths[::-1][:count])
