"""Solve from many starting points, and keep the distinct local solutions."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from filterqn.arrays import Array
from filterqn.driver import solve
from filterqn.errors import InputError, JournalError
from filterqn.evaluation.functions import Functions
from filterqn.evaluation.raised import Raised
from filterqn.evaluation.workers import open_workers
from filterqn.model.blocks import MATRIX
from filterqn.options import merge_options
from filterqn.problem import Problem
from filterqn.result import Result

STARTS = 16
SEPARATION = 1e-3
REACH = 3.0  # where a bound is missing, starts lie within this many times max(1, |x0|) of x0
MOST_COORDINATES = 10**8  # of all the drawn starts together: 800 MB


class FailedStart(NamedTuple):
    start: Array
    outcome: Result | Exception  # an unsolved result, or what the problem's functions raised


class Solutions(list[Result]):
    """The distinct local solutions, best first, and in `failures` the starts that found none."""

    def __init__(self) -> None:
        super().__init__()
        self.failures: list[FailedStart] = []


def multistart(
    problem: Problem,
    starts: int | ArrayLike = STARTS,
    seed: Any = 0,
    workers: Any = None,
    *,
    separation: float = SEPARATION,
    progress: Callable[[], object] | None = None,
    **options: Any,
) -> Solutions:
    """Solve `problem` from several starts, and return its distinct local solutions, best first.

    `starts` is an array with a row for each start, or their number: then the first is `x0`, and
    the rest fill the bounds evenly (a Sobol' sequence, scrambled by `seed`). `workers` spreads the
    starts as it spreads differences in `solve`. `progress` is called as each start is finished.
    The other keywords are the options of `solve`; a `journal` becomes a file for each start.

    Each solution is a `Result` with two more fields: `count`, how many starts found it, and
    `starts`, which they were. Two are the same if no variable differs by more than `separation`
    times its size, or by its square root if their objectives agree. A start that ends unsolved or
    raises goes into the list's `failures`, unless they all raise: then so does this.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, not {type(problem).__name__}")
    settings = merge_options(None, options)
    if settings.warm_start is not None:
        raise InputError("warm_start would put one point in the place of every start")
    if not (isinstance(separation, numbers.Real) and separation >= 0):
        raise InputError(f"separation must be a number, at least 0, not {separation!r}")
    if not (progress is None or callable(progress)):
        raise InputError(f"progress must be callable, not {progress!r}")
    points = starting_points(problem, starts, seed)

    outcomes: dict[int, Result | Exception] = {}

    def keep(task: tuple[int, Array], got: Result | _Failed) -> None:
        outcomes[task[0]] = got.raised.error if isinstance(got, _Failed) else got
        if progress:
            progress()

    attempt = partial(_attempt, problem, options | {"catch_interrupt": False})
    try:
        with open_workers(workers) as spread:
            for _ in spread(
                attempt, enumerate(points), keep=keep, sample=partial(_sample, problem)
            ):
                pass
    except KeyboardInterrupt:
        if not settings.catch_interrupt:
            raise
    errors = [outcomes[i] for i in sorted(outcomes) if isinstance(outcomes[i], Exception)]
    if len(errors) == len(points):
        raise errors[0]
    are_same = _Likeness(problem, points, separation, settings.tol)
    return _gather([(points[i], outcomes[i]) for i in sorted(outcomes)], problem.maximize, are_same)


def starting_points(problem: Problem, starts: int | ArrayLike, seed: Any) -> Array:
    """A row for each start."""
    if isinstance(starts, numbers.Integral) and not isinstance(starts, bool):
        count, most = int(starts), MOST_COORDINATES // problem.n
        if not 1 <= count <= most:
            raise InputError(f"starts must be from 1 to {most:,} for this problem, not {count}")
        return _fill_bounds(problem, count, seed)
    wanted = f"starts must be a count, or finite points in an array of shape (count, {problem.n})"
    try:
        points = np.array(starts, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{wanted}: {error}") from error
    if problem.n == 1 and points.ndim == 1:
        points = points[:, None]
    if points.shape[1:] != (problem.n,) or not points.size:
        raise InputError(f"{wanted}, not of shape {points.shape}")
    if not np.isfinite(points).all():
        raise InputError(f"{wanted}, but row {np.argwhere(~np.isfinite(points))[0, 0]} is not")
    return points


def _fill_bounds(problem: Problem, count: int, seed: Any) -> Array:
    from scipy.stats import qmc  # Slow to import, and needed only here.

    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise InputError(f"seed must be a whole number, at least 0, not {seed!r}") from error
    if problem.n <= qmc.Sobol.MAXDIM:
        # More starts extend the same sequence, so the journals of the earlier ones still serve.
        unit = qmc.Sobol(problem.n, seed=rng).random_base2(max(count - 2, 0).bit_length())
    else:
        unit = qmc.LatinHypercube(problem.n, seed=rng).random(count - 1)
    centre = np.clip(problem.x0, problem.lb, problem.ub)
    reach = REACH * np.maximum(1.0, np.abs(centre))
    low = np.where(np.isfinite(problem.lb), problem.lb, centre - reach)
    high = np.where(np.isfinite(problem.ub), problem.ub, centre + reach)
    return np.vstack([problem.x0, low + unit[: count - 1] * (high - low)])


class _Failed(NamedTuple):
    """An error that ends one start, and not the rest."""

    raised: Any


def _sample(problem: Problem, task: tuple[int, Array]) -> Any:
    """All that the user's functions give at a start, for a worker to be compared by."""
    blocks, x = problem._blocks, np.clip(task[1], problem.lb, problem.ub)
    functions = Functions(problem)
    try:
        values = functions.values(x, [k for k, b in enumerate(blocks) if b.method != MATRIX])
        return values, functions.derivatives(x, [k for k, b in enumerate(blocks) if b.derivative])
    except Exception:  # The solve from there will report it.
        return None


def _attempt(
    problem: Problem, options: dict[str, Any], task: tuple[int, Array]
) -> Result | _Failed:
    number, start = task
    moved = copy.copy(problem)
    moved.x0 = start.copy()
    if options.get("journal") is not None:
        path = Path(options["journal"])
        options = options | {"journal": path.parent / f"{path.stem}.{number}{path.suffix}"}
    try:
        return solve(moved, **options)
    except JournalError:  # no fault of this start, and to go on would lose evaluations
        raise
    except Exception as error:
        return _Failed(Raised(error))


class _Likeness:
    """Tells whether two results are one solution, in the units that the starts and bounds show."""

    def __init__(self, problem: Problem, starts: Array, separation: float, tol: float) -> None:
        self.separation, self.tol = separation, tol
        self.width = problem.ub - problem.lb
        largest = np.abs(starts).max(axis=0)
        self.extent = np.minimum(np.where(largest > 0, largest, 1.0), self.width)

    def __call__(self, one: Result, other: Result) -> bool:
        unit = np.minimum(self.extent, 1.0)
        reach = self.separation * np.clip(np.abs(one.x), unit, self.width)
        reach = np.maximum(reach, self.tol * self.extent)  # No solve places x more closely.
        size_of_f = max(abs(one.fun), min(abs(one.history[0]["fun"]), 1.0))
        if abs(one.fun - other.fun) <= self.tol * size_of_f:
            # Solves stop far apart at a flat minimum: for x^4, by the cube root of `tol`.
            reach = np.maximum(reach, self.separation**0.5 * unit)
        return bool((np.abs(one.x - other.x) <= reach).all())


def _gather(
    attempts: list[tuple[Array, Result | Exception]],
    maximize: bool,
    are_same: Callable[[Result, Result], bool],
) -> Solutions:
    solutions, solved = Solutions(), []
    for start, outcome in attempts:
        if isinstance(outcome, Result) and outcome.success:
            solved.append((start, outcome))
        else:
            solutions.failures.append(FailedStart(start, outcome))

    for start, result in sorted(solved, key=lambda pair: pair[1].fun, reverse=maximize):
        if known := next((known for known in solutions if are_same(known, result)), None):
            known.count += 1
            known.starts.append(start)
        else:
            solutions.append(solution := copy.copy(result))
            solution.update(count=1, starts=[start])
    return solutions
