"""The ways in which a model's values fall short of double precision."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from filterqn.arrays import Array

from .model import Model

FLAWS: dict[str, Callable[[Array, np.random.Generator], Any]] = {
    "none": lambda y, rng: y,
    "float32": lambda y, rng: y.astype(np.float32),
    "float32, widened": lambda y, rng: y.astype(np.float32).astype(float),  # The type won't tell.
    "8 digits": lambda y, rng: np.array([float(f"{value:.7e}") for value in y]),
    "6 decimals": lambda y, rng: y.round(6),
    "noise 1e-10": lambda y, rng: y + 1e-10 * rng.normal(size=y.size),
    "noise 1e-7 |y|": lambda y, rng: y * (1 + 1e-7 * rng.normal(size=y.size)),
}


def with_flaw(model: Model, name: str) -> Model:
    """The flaw is in the values of f and c. Its noise is the same in every run."""
    flaw, rng = FLAWS[name], np.random.default_rng(0)
    return replace(
        model,
        f=lambda x: flaw(np.array([model.f(x)]), rng)[0],
        c=lambda x: flaw(model.c(x), rng),
    )
