"""The one form that every problem takes on its way to the solver."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from filterqn.arrays import Array, Mask, Matrix
from filterqn.errors import InputError
from filterqn.model import inputs
from filterqn.model.blocks import Block, WithArgs, read_method
from filterqn.model.limits import Limits
from filterqn.model.losses import Loss

Function = Callable[..., Any]
Derivative = Function | str | bool | None
Stated = TypeVar("Stated", bound="Statement")


class Rows(NamedTuple):
    """What is known of each constraint once their number is."""

    cl: Array
    cu: Array
    linear: Mask


class Statement:
    """What a user has stated, checked. It evaluates nothing; `Problem` adds what does."""

    # What only an interface to a modelling tool can state.
    _automatic = False  # the derivatives come from automatic differentiation, and cannot be wrong
    _iterates = False  # the functions hold an integrator or a root finder, with its own tolerance
    _has_unit_variance = False  # a fit's residuals are already divided by their true errors
    _sides_at: Callable[[Array | None], tuple[Array, Array]] | None = None  # cl and cu, given p
    _limits_at: Callable[[Array | None], Limits] | None = None  # rows that are bounds, given p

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
        hessian: Function | None = None,
        parameters: ArrayLike | None = None,
        args: Any = (),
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

        self._parameters = None if parameters is None else inputs.read_parameters(parameters)
        self._args = args = args if isinstance(args, tuple) else (args,)
        self._hessian = None if hessian is None else self._with_args(hessian, "hessian")
        self._model: Function | None = None
        self._loss: Loss | None = None  # only a fit has one
        self._rows: Rows | None = None
        # As stated, for each block of constraints: they may be numbers until its size is known.
        self._sides = [(inputs.read_side(cl, "cl", -np.inf), inputs.read_side(cu, "cu", np.inf))]
        self._stated_linear = linear
        method, derivative = read_method(gradient, "gradient")
        function = inputs.read_function(objective, "objective")
        self._blocks = [Block("objective", "gradient", method, function, derivative, args, size=1)]
        if constraints is not None:
            if cl is None and cu is None:
                raise InputError("constraints need cl or cu: cl=0 for c(x) >= 0, both for c(x) = 0")
            self._add_constraints(inputs.read_function(constraints, "constraints"), jacobian)
        elif callable(jacobian) or (
            (cl is not None or cu is not None)
            and any(np.isfinite(side).any() for side in self._sides[0])
        ):
            raise InputError("jacobian, cl or cu is given, but no constraints")

    def _with_args(self, given: Any, name: str) -> Function:
        function = inputs.read_function(given, name)
        return WithArgs(function, self._args) if self._args else function

    def _add_constraints(self, function: Function, jacobian: Derivative) -> None:
        counts = [side.size for side in self._sides[0] if side.ndim]
        if self.constraint_names is not None:
            counts.append(len(self.constraint_names))
        if self.jac_sparsity is not None:
            counts.append(self.jac_sparsity.shape[0])
        method, derivative = read_method(jacobian, "jacobian")
        block = Block("constraints", "jacobian", method, function, derivative, self._args)
        block.pattern = self.jac_sparsity
        self._blocks.append(block)
        if counts:
            block.size = counts[0]
            self._fit_rows(counts[:1])
        else:
            inputs.fit_range(*self._sides[0], 1, ("cl", "cu"))

    @classmethod
    def from_model(
        cls: type[Stated],
        model: Function,
        x0: ArrayLike,
        gradient: Derivative = None,
        jacobian: Derivative = None,
        **keywords: Any,
    ) -> Stated:
        """A problem whose `model(x)` returns `(f, c)`, and runs once for each point.

        With `gradient=True` and `jacobian=True` it returns `(f, c, gradient, jacobian)`; with one
        of them, three items. The other arguments are those of `Problem`.
        """
        model = inputs.read_function(model, "model")
        problem = cls(model, x0, gradient, model, jacobian, **keywords)
        problem._model = problem._with_args(model, "model")
        for block in problem._blocks:
            block.function = None
        return problem

    @classmethod
    def from_residuals(
        cls: type[Stated],
        residuals: Function,
        x0: ArrayLike,
        residual_jacobian: Derivative = None,
        *,
        residual_sparsity: Any = None,
        loss: str | Function = "linear",
        f_scale: float = 1.0,
        **keywords: Any,
    ) -> Stated:
        """A fit: minimise half the sum of the squares of the vector `residuals(x)`.

        `residual_jacobian` is stated as `jacobian` is, and `residual_sparsity` as `jac_sparsity`;
        those two belong to the constraints. `loss` and `f_scale` are those of SciPy's
        `least_squares`. The other arguments are those of `Problem`.
        """
        for name in ("gradient", "hessian", "maximize"):
            if keywords.get(name):
                raise InputError(f"a fit takes no {name}: it minimises the residuals' cost")
        for name, own in (("jacobian", "residual_jacobian"), ("jac_sparsity", "residual_sparsity")):
            if keywords.get(name) is not None and keywords.get("constraints") is None:
                raise InputError(f"{name} is for constraints, but there are none: give {own}")
        problem = cls(inputs.read_function(residuals, "residuals"), x0, **keywords)
        block = problem._blocks[0]
        block.name, block.derivative_name = "residuals", "residual_jacobian"
        block.method, block.derivative = read_method(residual_jacobian, block.derivative_name)
        pattern = inputs.read_pattern(residual_sparsity, problem.n, "residual_sparsity")
        problem._make_fit(Loss.read(loss, f_scale), pattern)
        return problem

    def _make_fit(self, loss: Loss, pattern: Matrix) -> None:
        """Let the first block give residuals, in the place of the objective."""
        self._loss, block = loss, self._blocks[0]
        block.pattern, block.size = pattern, None if pattern is None else pattern.shape[0]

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

    @property
    def x0(self) -> Array:
        """The start."""
        return self._x0

    @x0.setter
    def x0(self, given: ArrayLike) -> None:
        self._x0 = inputs.read_point(given, "x0", self.n)

    @property
    def parameters(self) -> Array | None:
        """The vector that every function gets after its own arguments, if there is one."""
        return self._parameters

    @parameters.setter
    def parameters(self, given: ArrayLike) -> None:
        if self._parameters is None:
            raise InputError(
                "parameters cannot be assigned, since this problem's functions take none: "
                "make it with Problem(..., parameters=p)"
            )
        self._parameters = inputs.read_parameters(given, self._parameters.size)
        self._follow_parameters()

    def _follow_parameters(self) -> None:
        if self._sides_at is not None and self._rows is not None:
            cl, cu = self._sides_at(self._parameters)
            self._rows, self._sides = Rows(cl, cu, self._rows.linear), [(cl, cu)]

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
