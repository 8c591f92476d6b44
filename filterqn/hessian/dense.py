"""Models that keep all of B: SR1, PSB and the Broyden family."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from filterqn.arrays import Array
from filterqn.hessian import secant
from filterqn.hessian.convexify import convexified
from filterqn.hessian.protocol import Hessian


class Dense:
    """B under a secant formula. It may be indefinite: only the QP's copy is made convex.

    It starts from I, as in the papers: the solver's scaling makes that a fair guess.
    """

    def __init__(self, n: int, formula: Callable[[Array, Array, Array], Array]) -> None:
        self.B: Array = np.eye(n)
        self._formula = formula

    def update(self, d: Array, y: Array) -> None:
        if not d @ d > 0:
            return
        updated = self._formula(self.B, d, y)
        if np.isfinite(updated).all():
            self.B = updated

    def factors(self, normals: Callable[[], Array]) -> Hessian:
        return convexified(self.B, normals)


def damped_broyden(B: Array, d: Array, y: Array, phi: float) -> Array:
    """The family keeps B positive definite only if d'y > 0, which a Lagrangian does not promise."""
    Bd = B @ d
    if not d @ Bd > 0:  # rounding has cost B its definiteness, which PSB does not need
        return secant.psb(B, d, y)
    return secant.broyden(B, d, secant.damped(d, y, Bd), phi)
