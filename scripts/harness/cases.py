"""A sound problem as users meet it: in odd units, imprecise, wrongly stated or infeasible."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from filterqn.arrays import Array, Matrix

from .flaws import with_flaw
from .model import Model
from .runs import Run

SHORTFALL = 0.1  # of max(1, |f|) at the optimum: by this much an infeasible target lies below it

Change = Callable[[Model], tuple[Model, Model]]  # to the true model, and the one that is seen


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


def _imprecise(flaw: str) -> Change:
    return lambda model: (_with_relative_rows(model), with_flaw(model, flaw))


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
    change: Change = _unchanged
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
    "single": Case(_imprecise("float32, widened"), differences=True, verdict="noise_limit"),
    "noise": Case(_imprecise("noise 1e-7 |y|"), differences=True, verdict="noise_limit"),
    "slip": Case(_with_a_slip, verdict="wrong_derivative"),
    "infeasible": Case(_with_an_impossible_target, verdict="infeasible"),
}
