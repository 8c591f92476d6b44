"""The one form that every problem takes on its way to the solver."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from filterqn.arrays import Array, Mask
from filterqn.errors import InputError
from filterqn.evaluation import inputs
from filterqn.evaluation.blocks import GIVEN, JOINT, Block, read_method
from filterqn.evaluation.direct import DirectCalls

Function = Callable[..., Any]
Derivative = Function | str | bool | None


class Rows(NamedTuple):
    """What is known of each constraint once their number is."""

    cl: Array
    cu: Array
    linear: Mask


class Problem:
    """Minimise `objective(x)` subject to `cl <= constraints(x) <= cu` and `lb <= x <= ub`.

    `gradient` and `jacobian` are each a function of x (with a dense or SciPy sparse result),
    `"2-point"` (the default), `"3-point"`, `"cs"` for the complex step, or True if the function
    itself returns the pair of its value and its derivative. A bound is a number or a vector;
    None, or a size of 1e20 or more, is no bound. `linear` marks the linear constraints, by a mask,
    by indices or by True. `jac_sparsity` shows where a differenced Jacobian can be nonzero.
    `optimum` is the best known value of the objective.

    Making a problem evaluates nothing. If no argument shows the number of constraints, the first
    use of `m`, `cl`, `cu` or `linear` before a solve evaluates them once. The four functions can
    be called however they were stated.
    """

    def __init__(
        self,
        objective: Function,
        x0: ArrayLike,
        gradient: Derivative = None,
        constraints: Function | None = None,
        jacobian: Derivative = None,
        lb: Any = None,
        ub: Any = None,
        cl: Any = None,
        cu: Any = None,
        linear: Any = None,
        maximize: bool = False,
        name: str | None = None,
        *,
        jac_sparsity: Any = None,
        variable_names: Sequence[str] | None = None,
        constraint_names: Sequence[str] | None = None,
        optimum: float | None = None,
    ) -> None:
        self._x0 = inputs.read_point(x0, "x0")
        self.n = n = self._x0.size
        lower, upper = inputs.read_side(lb, "lb", -np.inf), inputs.read_side(ub, "ub", np.inf)
        self._lb, self._ub = inputs.fit_range(lower, upper, n, ("lb", "ub"))
        if not isinstance(maximize, int | np.bool_):
            raise InputError(f"maximize must be True or False, not {maximize!r}")
        self.maximize = bool(maximize)
        self.name = None if name is None else str(name)
        self.optimum = None if optimum is None else inputs.read_point(optimum, "optimum", 1).item()
        self.jac_sparsity = inputs.read_pattern(jac_sparsity, n, "jac_sparsity")
        self.variable_names = inputs.read_names(variable_names, n, "variable_names")
        self.constraint_names = inputs.read_names(constraint_names, None, "constraint_names")

        self._model: Function | None = None
        self._rows: Rows | None = None
        # As stated, for each block of constraints: they may be numbers until its size is known.
        self._sides = [(inputs.read_side(cl, "cl", -np.inf), inputs.read_side(cu, "cu", np.inf))]
        self._stated_linear = linear
        method, derivative = read_method(gradient, "gradient")
        function = inputs.read_function(objective, "objective")
        self._blocks = [Block("objective", "gradient", method, function, derivative, size=1)]
        if constraints is not None:
            if cl is None and cu is None:
                raise InputError("constraints need cl or cu: cl=0 for c(x) >= 0, both for c(x) = 0")
            self._add_constraints(inputs.read_function(constraints, "constraints"), jacobian)
        elif callable(jacobian) or (
            (cl is not None or cu is not None)
            and any(np.isfinite(side).any() for side in self._sides[0])
        ):
            raise InputError("jacobian, cl or cu is given, but no constraints")

    def _add_constraints(self, function: Function, jacobian: Derivative) -> None:
        counts = [side.size for side in self._sides[0] if side.ndim]
        if self.constraint_names is not None:
            counts.append(len(self.constraint_names))
        if self.jac_sparsity is not None:
            counts.append(self.jac_sparsity.shape[0])
        method, derivative = read_method(jacobian, "jacobian")
        block = Block("constraints", "jacobian", method, function, derivative)
        block.pattern = self.jac_sparsity
        self._blocks.append(block)
        if counts:
            block.size = counts[0]
            self._fit_rows(counts[:1])
        else:
            inputs.fit_range(*self._sides[0], 1, ("cl", "cu"))

    @classmethod
    def from_model(
        cls,
        model: Function,
        x0: ArrayLike,
        gradient: Derivative = None,
        jacobian: Derivative = None,
        **keywords: Any,
    ) -> Problem:
        """A problem whose `model(x)` returns `(f, c)`, and runs once for each point.

        With `gradient=True` and `jacobian=True` it returns `(f, c, gradient, jacobian)`; with one
        of them, three items. The other arguments are those of `Problem`.
        """
        model = inputs.read_function(model, "model")
        problem = cls(model, x0, gradient, model, jacobian, **keywords)
        problem._model = model
        for block in problem._blocks:
            block.function = None
        return problem

    def _fit_rows(self, sizes: Sequence[int]) -> Rows:
        """The rows, given the size of each block of constraints. They are kept, to be edited."""
        m = sum(sizes)
        if self._rows is None or self._rows.cl.size != m:
            inputs.read_names(self.constraint_names, m, "constraint_names")
            if self.jac_sparsity is not None and (count := self.jac_sparsity.shape[0]) != m:
                raise InputError(f"jac_sparsity has {count} rows, but there are {m} constraints")
            cl, cu = inputs.fit_range(*self._sides[0], m, ("cl", "cu"))
            self._rows = Rows(cl, cu, inputs.read_mask(self._stated_linear, m, "linear"))
        return self._rows

    def _row_name(self, i: int, sizes: Sequence[int]) -> str:
        names = self.constraint_names
        return f"constraint {i}" if names is None else f"constraint {names[i]}"

    def _known_rows(self) -> Rows:
        if self._rows is not None:
            return self._rows
        start = np.clip(self.x0, self.lb, self.ub)
        return self._fit_rows(self._direct().sizes(start))

    def _direct(self) -> DirectCalls:
        return DirectCalls(self._blocks, self._model, self.lb, self.ub)

    @property
    def x0(self) -> Array:
        """The start."""
        return self._x0

    @x0.setter
    def x0(self, given: ArrayLike) -> None:
        self._x0 = inputs.read_point(given, "x0", self.n)

    @property
    def lb(self) -> Array:
        """The variables' lower bounds."""
        return self._lb

    @lb.setter
    def lb(self, given: Any) -> None:
        self._lb = inputs.read_lower(given, self.n, ("lb", "ub"))

    @property
    def ub(self) -> Array:
        """The variables' upper bounds."""
        return self._ub

    @ub.setter
    def ub(self, given: Any) -> None:
        self._ub = inputs.read_upper(given, self.n, ("lb", "ub"))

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
        return self._stated_values(self._blocks[:1]) or self._direct().objective

    @property
    def gradient(self) -> Function:
        """The objective's gradient."""
        return self._stated_derivative(self._blocks[:1]) or self._direct().gradient

    @property
    def constraints(self) -> Function:
        """The values of all the constraints."""
        return self._stated_values(self._blocks[1:]) or self._direct().constraints

    @property
    def jacobian(self) -> Function:
        """The constraints' Jacobian, dense or sparse."""
        return self._stated_derivative(self._blocks[1:]) or self._direct().jacobian

    @staticmethod
    def _stated_values(blocks: list[Block]) -> Function | None:
        plain = len(blocks) == 1 and blocks[0].method != JOINT and not blocks[0].args
        return blocks[0].function if plain else None

    @staticmethod
    def _stated_derivative(blocks: list[Block]) -> Function | None:
        plain = len(blocks) == 1 and blocks[0].method == GIVEN and not blocks[0].args
        return blocks[0].derivative if plain else None

    def __repr__(self) -> str:
        name = "" if self.name is None else f" {self.name!r}"
        m = "?" if self._rows is None and len(self._blocks) > 1 else self.m
        return f"<Problem{name}: n={self.n}, m={m}{', maximize' if self.maximize else ''}>"
