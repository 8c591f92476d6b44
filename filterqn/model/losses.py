"""The cost of a fit's residuals: half the sum of their squares, or of a robust loss of those."""

from __future__ import annotations

import reprlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from filterqn.arrays import Array
from filterqn.errors import InputError
from filterqn.model import inputs

# Each gives rho(z) and its first two derivatives, where z is a squared residual.


def _soft_l1(z: Array) -> tuple[Array, Array, Array]:
    root = np.sqrt(1 + z)
    return 2 * z / (1 + root), 1 / root, -0.5 / root**3  # root - 1 would cancel for a small z


def _huber(z: Array) -> tuple[Array, Array, Array]:
    root, inside = np.sqrt(np.maximum(z, 1.0)), z <= 1
    return np.where(inside, z, 2 * root - 1), 1 / root, np.where(inside, 0.0, -0.5 / root**3)


def _cauchy(z: Array) -> tuple[Array, Array, Array]:
    slope = 1 / (1 + z)
    return np.log1p(z), slope, -slope * slope


def _arctan(z: Array) -> tuple[Array, Array, Array]:
    slope = 1 / (1 + z * z)
    return np.arctan(z), slope, -2 * z * slope * slope


LOSSES: dict[str, Callable[[Array], Any] | None] = {
    "linear": None,
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": _cauchy,
    "arctan": _arctan,
}


@dataclass(frozen=True)
class Loss:
    """The cost is the sum of scale^2 rho((r / scale)^2) / 2. Without `rho` it is r'r / 2."""

    rho: Callable[[Array], Any] | None = None
    scale: float = 1.0

    @classmethod
    def read(cls, loss: Any, f_scale: Any) -> Loss:
        """From SciPy's arguments of these names."""
        if not (callable(loss) or (isinstance(loss, str) and loss in LOSSES)):
            raise InputError(
                f"loss must be a function or one of {', '.join(LOSSES)}, not {reprlib.repr(loss)}"
            )
        if not (scale := inputs.read_point(f_scale, "f_scale", 1).item()) > 0:
            raise InputError(f"f_scale must be positive, not {scale}")
        return cls(loss if callable(loss) else LOSSES[loss], scale)

    def cost(self, r: Array) -> float:
        """Not finite if some residual is not, even where rho is bounded."""
        with np.errstate(all="ignore"):
            # NumPy's own sum, since the last digit from BLAS can depend on the array's address.
            squares = float(np.add.reduce(r * r))
            if self.rho is None or not squares < np.inf:
                return squares / 2
            return self.scale**2 * float(self._table(r)[0].sum()) / 2

    def weights(self, r: Array) -> tuple[Array, Array] | None:
        """The cost's slope by each residual, over that residual, and its second derivative.

        None stands for all ones.
        """
        if self.rho is None:
            return None
        with np.errstate(all="ignore"):
            _, first, second = self._table(r)
            return first, first + 2 * second * (r / self.scale) ** 2

    def slopes(self, r: Array) -> Array:
        """The cost's derivative by each residual."""
        weights = self.weights(r)
        return r if weights is None else weights[0] * r

    def _table(self, r: Array) -> Array:
        assert self.rho is not None
        table = inputs.read_floats(self.rho((r / self.scale) ** 2), "the result of loss")
        if table.shape != (3, r.size):
            raise InputError(
                f"loss returned shape {table.shape}, not {(3, r.size)}: return rho(z) and its "
                "first two derivatives as three rows"
            )
        return table
