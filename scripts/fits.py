"""Fit made-up data from rough starts, beside SciPy's `least_squares`, and count the model's runs.

A fit is right if its cost is within 1e-6 of what a polished fit from the true parameters reaches.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
from harness.command import new_parser, run_script
from harness.markdown import print_table
from numpy import cos, exp
from scipy.linalg import expm

import filterqn

T = np.linspace(0.02, 1, 50)
DOSES = 10 ** (5 * T - 9)


def _chain(p: Any) -> Any:
    """The middle species of A -> B -> C, over an hour."""
    step = expm(np.array([[-p[0], 0], [p[0], -p[1]]]) * 72)
    return np.array([np.linalg.matrix_power(step, k + 1)[1, 0] for k in range(T.size)]) * p[2]


MODELS: dict[str, tuple[Callable[[Any], Any], list[float]]] = {
    "decay": (lambda p: p[0] * exp(-p[1] * 1e-6 * T) + p[2], [3e-9, 4e6, 5e-10]),
    "two decays": (lambda p: p[0] * exp(-p[1] * T) + p[2] * exp(-p[3] * T), [5, 20, 2, 1.5]),
    "saturation": (lambda p: p[0] * 1e-3 * T / (p[1] + 1e-3 * T), [250, 2e-4]),
    "dose": (lambda p: p[0] + p[1] / (1 + (p[2] / DOSES) ** p[3]), [8, 90, 3e-7, 1.2]),
    "growth": (lambda p: p[0] / (1 + exp(-p[1] * (100 * T - p[2]))), [4e6, 0.12, 45]),
    "peak": (lambda p: p[0] / (1 + ((T - p[1]) / p[2]) ** 2) + p[3], [800, 0.5, 0.15, 60]),
    "ringing": (lambda p: p[0] * exp(-p[1] * T) * cos(p[2] * T + p[3]), [0.02, 2, 7, 0.6]),
    "Arrhenius": (lambda p: p[0] * exp(-p[1] / (300 + 100 * T)), [2e6, 4e3]),
    "power law": (lambda p: p[0] * (1e4 * T) ** p[1] + p[2], [0.03, 0.7, 2]),
    "reactions": (_chain, [2e-3, 5e-4, 1e3]),
}  # fmt: skip
SOLVERS: dict[str, Callable[..., Any]] = {
    "filterqn": filterqn.least_squares,
    "SciPy, trf": scipy.optimize.least_squares,
    "SciPy, lm": lambda fun, x0: scipy.optimize.least_squares(fun, x0, method="lm"),
}


def attempts(name: str, seed: int) -> list[tuple[bool, bool, int, float]]:
    """For each solver: whether it is right, whether it claims success, its runs and its time."""
    (model, truth), random = MODELS[name], np.random.default_rng(seed)
    true = np.array(truth, float)
    data = model(true) + random.normal(0, 0.02 * model(true).std(), T.size)
    start = true * 1.5 ** random.uniform(-1, 1, true.size)
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    best = (
        true
        * scipy.optimize.least_squares(
            lambda z: (model(z * true) - data) / data.std(), np.ones(true.size), **tight
        ).x
    )
    rows = []
    for solver in SOLVERS.values():
        points: set[bytes] = set()

        def residuals(p: Any, points: set[bytes] = points) -> Any:
            points.add(p.tobytes())
            return model(p) - data

        began = time.process_time()
        result = solver(residuals, start)
        seconds, runs = time.process_time() - began, len(points)
        is_least = np.sum(residuals(result.x) ** 2) <= (1 + 1e-6) * np.sum(residuals(best) ** 2)
        rows.append((bool(result.success and is_least), bool(result.success), runs, seconds))
    return rows


def main() -> None:
    parser = new_parser(__doc__)
    parser.add_argument("--seeds", type=int, default=10, help="fits of each model")
    seeds = parser.parse_args().seeds
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        table = np.array([attempts(name, seed) for name in MODELS for seed in range(seeds)])
    rows = []
    for k, name in enumerate(SOLVERS):
        right, claimed = table[:, k, 0] > 0, table[:, k, 1] > 0
        both = right & (table[:, 0, 0] > 0)
        ratios = np.exp(np.log(table[both, k, 2:] / table[both, 0, 2:]).mean(axis=0))
        rows.append((name, right.sum(), (claimed & ~right).sum(), *(f"{x:.2f}" for x in ratios)))
    header = ("Solver", f"Right of {len(table)}", "Success elsewhere", "Model runs", "Time")
    print_table(header, rows, "<>>>>")


if __name__ == "__main__":
    run_script(main)
