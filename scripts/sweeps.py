"""Count the gradients of a parameter sweep: warm, and cold from the previous x alone."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import rosen, rosen_der

from filterqn import Problem, solve
from filterqn.arrays import Array
from filterqn.cli.tables import table


def ellipsoid(t: float, x0: Any = None, n: int = 12, units: float = 1.0) -> Problem:
    """An ill-conditioned fit to a moving target, within a ball and on a plane."""
    root = np.random.default_rng(0).normal(size=(n, n))
    W, target = root @ root.T / n + 0.05 * np.eye(n), 2 * np.cos(np.arange(n) + t)
    return Problem(
        lambda x: units * ((e := x - target) @ W @ e + 0.01 * (e**4).sum()),
        np.zeros(n) if x0 is None else x0,
        lambda x: units * (2 * W @ (e := x - target) + 0.04 * e**3),
        lambda x: [x @ x, x.sum()],
        lambda x: [2 * x, np.ones(n)],
        lb=-1.5,
        cl=[0, 1],
        cu=[n, 1],
        linear=[1],
    )


def valley(t: float, x0: Any = None, n: int = 6) -> Problem:
    """Rosenbrock's function, tilted more and more."""
    x0 = np.zeros(n) if x0 is None else x0
    return Problem(lambda x: rosen(x) + t * x.sum(), x0, lambda x: rosen_der(x) + t)


def control(t: float, x0: Any = None, steps: int = 15) -> Problem:
    """Steer s' = u - s^3 from a drifting state to rest, with bounded controls."""
    shift, eye = sp.eye_array(steps, k=-1), sp.eye_array(steps)

    def states(x: Array) -> Array:
        return np.append(1 + t, x[: steps - 1])

    def jacobian(x: Array) -> Any:
        return sp.hstack((eye - sp.diags_array(1 - 0.3 * states(x) ** 2) @ shift, -0.1 * eye))

    weights = np.repeat([1, 0.1], steps)
    return Problem(
        lambda x: weights @ x**2,
        np.zeros(2 * steps) if x0 is None else x0,
        lambda x: 2 * weights * x,
        lambda x: x[:steps] - states(x) - 0.1 * (x[steps:] - states(x) ** 3),
        jacobian,
        lb=np.repeat([-np.inf, -1], steps),
        cl=0,
        cu=0,
    )


def sweep(family: Callable[..., Problem], values: Iterable[float]) -> tuple[int, int, float]:
    """The warm and the cold gradients, and the largest difference in x (inf after a failure)."""
    warm = cold = solve(family(0))
    counts, gap = np.zeros(2, int), 0.0
    for t in values:
        warm, cold = solve(family(t), warm_start=warm), solve(family(t, cold.x))
        gap = max(gap, abs(warm.x - cold.x).max() if warm.success and cold.success else np.inf)
        counts += warm.njev, cold.njev
    return int(counts[0]), int(counts[1]), gap


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solves", type=int, default=20, help="(default: %(default)s)")
    parser.add_argument("--steps", type=float, nargs="+", default=[0.005, 0.02, 0.1])
    arguments = parser.parse_args()
    rows = []
    for family in control, ellipsoid, valley:
        for step in arguments.steps:
            warm, cold, gap = sweep(family, step * np.arange(1, arguments.solves + 1))
            rows.append((family.__name__, step, warm, cold, f"{warm / cold:.2f}", f"{gap:.0e}"))
    print(table(("problem", "step", "warm", "cold", "ratio", "x differs by"), rows, "<>>>>>"))


if __name__ == "__main__":
    main()
