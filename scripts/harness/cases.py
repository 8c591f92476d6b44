"""A sound problem as users meet it: in odd units, imprecise, wrongly stated or infeasible."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from filterqn.arrays import Array, Matrix

from .model import Model
from .runs import Run

NOISE = 1e-7  # relative
SHORTFALL = 0.1  # of max(1, |f|) at the optimum: by this much an infeasible target lies below it


def _unchanged(model: Model) -> tuple[Model, Model]:
    return model, model


def _with_relative_rows(model: Model) -> Model:
    """For judging: a constraint with imprecise values can only be met relative to its size."""
    rows = 1 / np.maximum(abs(model.c(model.start)), 1.0)
    return replace(
        model,
        c=lambda x: rows * model.c(x),
        jacobian=lambda x: sparse.diags_array(rows) @ model.jacobian(x),
        cl=rows * model.cl,
        cu=rows * model.cu,
    )


def _in_single_precision(model: Model) -> tuple[Model, Model]:
    """The values come back as doubles, so that their type does not tell."""

    def c(x: Array) -> Array:
        return model.c(x).astype(np.float32).astype(float)

    return _with_relative_rows(model), replace(
        model, f=lambda x: float(np.float32(model.f(x))), c=c
    )


def _noisy(model: Model) -> tuple[Model, Model]:
    noise = np.random.default_rng(0).normal
    return _with_relative_rows(model), replace(
        model,
        f=lambda x: model.f(x) * noise(1, NOISE),
        c=lambda x: model.c(x) * noise(1, NOISE, model.m),
    )


def _with_a_slip(model: Model) -> tuple[Model, Model]:
    """A factor of 2 in the entry of the gradient that is largest at the start."""
    factors = 1.0 + (np.arange(model.n) == abs(model.gradient(model.start)).argmax())
    return model, replace(model, gradient=lambda x: factors * model.gradient(x))


def _with_an_impossible_target(model: Model) -> tuple[Model, Model]:
    """One more constraint asks for an objective below the best that is known."""
    best = model.f(model.start) if model.optimum is None else model.optimum

    def jacobian(x: Array) -> Matrix:
        J, g = model.jacobian(x), model.gradient(x)[None]
        return sparse.vstack((J, g), format="csr") if sparse.issparse(J) else np.vstack((J, g))

    changed = replace(
        model,
        c=lambda x: np.append(model.c(x), model.f(x)),
        jacobian=jacobian,
        cl=np.append(model.cl, -np.inf),
        cu=np.append(model.cu, best - SHORTFALL * max(1.0, abs(best))),
        linear=np.append(model.linear, False),
        optimum=None,
    )
    return changed, changed


@dataclass(frozen=True)
class Case:
    change: Callable[[Model], tuple[Model, Model]] = _unchanged  # the true model, and the one seen
    differences: bool = False
    random_units: bool = False
    verdict: str | None = None  # the status that names the fault, if the model has one

    def is_right(self, run: Run) -> bool:
        """Imprecise values excuse a rougher answer, but not a point that is far off."""
        if self.verdict == "noise_limit":
            return run.status in ("solved", self.verdict) and not run.verdict.far_off
        return run.status == self.verdict or (run.claimed and run.solved)

    def is_false(self, run: Run) -> bool:
        """Infeasibility is only ever claimed locally, so that verdict is not held to be false."""
        blames = run.status in ("wrong_derivative", "unbounded") and run.status != self.verdict
        return run.false_claim or blames


CASES = {
    "plain": Case(),
    "units": Case(random_units=True),
    "differences": Case(differences=True, random_units=True),
    "single": Case(_in_single_precision, differences=True, verdict="noise_limit"),
    "noise": Case(_noisy, differences=True, verdict="noise_limit"),
    "slip": Case(_with_a_slip, verdict="wrong_derivative"),
    "infeasible": Case(_with_an_impossible_target, verdict="infeasible"),
}
