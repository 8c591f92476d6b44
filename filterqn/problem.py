"""`Problem`: a checked statement, with functions that can be called outside a solve."""

from __future__ import annotations

from typing import Any

import numpy as np

from filterqn.arrays import Array, Mask
from filterqn.derivatives.direct import DirectCalls
from filterqn.model import inputs
from filterqn.model.blocks import GIVEN, JOINT, Block
from filterqn.model.statement import Function, Rows, Statement


class Problem(Statement):
    """Minimise `objective(x)` subject to `cl <= constraints(x) <= cu` and `lb <= x <= ub`.

    `gradient` and `jacobian` are each a function of x (with a dense or SciPy sparse result),
    `"2-point"` (the default), `"3-point"`, `"cs"` for the complex step, or True if the function
    itself returns the pair of its value and its derivative. A bound is a number or a vector;
    None, or a size of 1e20 or more, is no bound. `linear` marks the linear constraints, by a mask,
    by indices or by True. `jac_sparsity` shows where a differenced Jacobian can be nonzero.
    `optimum` is the best known value of the objective. `hessian(x, weight, multipliers)` returns
    the whole symmetric matrix `weight * f'' + sum(multipliers[i] * c[i]'')`, dense or sparse.
    After its own arguments, every function gets the vector `parameters`, if it is given, and then
    `args`. The parameters can be assigned between solves, like the start and the bounds.

    Making a problem evaluates nothing. If no argument shows the number of constraints, the first
    use of `m`, `cl`, `cu` or `linear` before a solve evaluates them once. The four functions can
    be called with x alone, however they were stated.
    """

    def _known_rows(self) -> Rows:
        if self._rows is not None:
            return self._rows
        start = np.clip(self.x0, self.lb, self.ub)
        return self._fit_rows(self._direct().sizes(start))

    def _direct(self) -> DirectCalls:
        return DirectCalls(self)

    @property
    def m(self) -> int:
        """The number of constraints."""
        return self.cl.size

    @property
    def cl(self) -> Array:
        """The constraints' lower sides."""
        return self._known_rows().cl

    @cl.setter
    def cl(self, given: Any) -> None:
        self._set_sides(inputs.read_lower(given, self.m, ("cl", "cu")), self.cu)

    @property
    def cu(self) -> Array:
        """The constraints' upper sides."""
        return self._known_rows().cu

    @cu.setter
    def cu(self, given: Any) -> None:
        self._set_sides(self.cl, inputs.read_upper(given, self.m, ("cl", "cu")))

    def _set_sides(self, cl: Array, cu: Array) -> None:
        self._rows, self._sides = Rows(cl, cu, self.linear), [(cl, cu)]

    @property
    def linear(self) -> Mask:
        """Which constraints are linear."""
        return self._known_rows().linear

    @property
    def objective(self) -> Function:
        """The objective as stated: it is not negated for a maximum."""
        stated = None if self._loss else self._stated_values(self._blocks[:1])
        return stated or self._direct().objective

    @property
    def gradient(self) -> Function:
        """The objective's gradient."""
        stated = None if self._loss else self._stated_derivative(self._blocks[:1])
        return stated or self._direct().gradient

    @property
    def constraints(self) -> Function:
        """The values of all the constraints."""
        return self._stated_values(self._blocks[1:]) or self._direct().constraints

    @property
    def jacobian(self) -> Function:
        """The constraints' Jacobian, dense or sparse."""
        return self._stated_derivative(self._blocks[1:]) or self._direct().jacobian

    @property
    def hessian(self) -> Function | None:
        """The Lagrangian's Hessian, a function of `(x, weight, multipliers)`, if there is one."""
        if self._hessian is None or self.parameters is None:
            return self._hessian
        return self._direct().hessian

    def _take_x_alone(self, blocks: list[Block]) -> bool:
        return len(blocks) == 1 and not blocks[0].args and self.parameters is None

    def _stated_values(self, blocks: list[Block]) -> Function | None:
        plain = self._take_x_alone(blocks) and blocks[0].method != JOINT
        return blocks[0].function if plain else None

    def _stated_derivative(self, blocks: list[Block]) -> Function | None:
        plain = self._take_x_alone(blocks) and blocks[0].method == GIVEN
        return blocks[0].derivative if plain else None

    def __repr__(self) -> str:
        name = "" if self.name is None else f" {self.name!r}"
        m = "?" if self._rows is None and len(self._blocks) > 1 else self.m
        return f"<Problem{name}: n={self.n}, m={m}{', maximize' if self.maximize else ''}>"
