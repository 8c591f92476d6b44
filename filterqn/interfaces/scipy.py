"""`minimize`: SciPy's calling convention, turned into a `Problem`."""

from __future__ import annotations

import numbers
import reprlib
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.optimize import (
    Bounds,
    HessianUpdateStrategy,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
)

from filterqn.arrays import INFINITY, ZERO, Array, Matrix, all_of
from filterqn.driver import solve
from filterqn.errors import InputError, warn
from filterqn.evaluation.functions import canonical_csr
from filterqn.model import inputs
from filterqn.model.blocks import MATRIX, Block, read_method, spans_of
from filterqn.model.second import sum_of_hessians
from filterqn.model.statement import Rows
from filterqn.options import DEFAULTS, OPTION_NAMES, Options, describe_unknown
from filterqn.problem import Problem
from filterqn.result import Result

# SLSQP's ftol bounds a change in f, which near a minimum is the square of the gradient's size.
# So a small one asks for less than it seems to, and is held where double precision can deliver.
TIGHTEST_FTOL = 1e-8


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    jac: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | Options | None = None,
    *,
    method: Any = None,
    hess: Any = None,
    hessp: Any = None,
    **keywords: Any,
) -> Result:
    """Minimise `fun`, with the arguments of `scipy.optimize.minimize`.

    It also serves as that function's `method`. Options are those of `solve`, in `options` or as
    keywords, and SLSQP's. `result.multipliers` and `result.constr` have an entry for each row of
    `constraints`, in the order given. `method` is ignored, so that a call can move here unchanged.
    `hess` is used if every nonlinear constraint has one too; `hessp` is not.
    """
    if isinstance(jac, str) and jac.lower() in ("slsqp", "trust-constr"):
        raise InputError(f"jac is {jac!r}: the fourth argument here is jac, so name the method")
    settings = _read_options(options, keywords, tol, callback)
    return solve(SciPyProblem(fun, x0, args, jac, hess, bounds, constraints), settings)


# shgo takes any method for a name, and this is what SciPy calls one that is a function.
minimize.lower = lambda: "_custom"  # type: ignore[attr-defined]


def _read_options(options: Any, keywords: dict[str, Any], tol: Any, callback: Any) -> Options:
    if isinstance(options, Options):
        options = vars(options) | {"tol": options.tol if tol is None else tol}
    elif not (options is None or isinstance(options, Mapping)):
        raise InputError(f"options must be a dict, not {reprlib.repr(options)}")
    stated = {"tol": tol, "callback": callback}
    for source in (options or {}, keywords):
        stated.update((name, value) for name, value in source.items() if value is not None)
    given = {name: value for name, value in stated.items() if value is not None}
    if not given:
        return DEFAULTS

    if "gtol" in given:
        given["tol"] = given.pop("gtol")
    if isinstance(given.get("tol"), numbers.Real) and given["tol"] == 0:
        given["tol"] = TIGHTEST_FTOL
    for name in ("maxiter", "maxfev"):
        if isinstance(limit := given.get(name), float | np.floating) and limit >= 0:
            given[name] = int(min(float(limit), sys.maxsize))
    if "ftol" in given:
        ftol = inputs.read_point(given.pop("ftol"), "option ftol", 1).item()
        if ftol < 0:
            raise InputError(f"option ftol must be at least 0, not {ftol}")
        given["tol"] = max(ftol, TIGHTEST_FTOL)
    if given.pop("iprint", 1) <= 0:
        given["disp"] = False
    if given.pop("verbose", 0):
        given["disp"] = True
    for name in [name for name in given if name not in OPTION_NAMES]:
        del given[name]
        warn(describe_unknown(str(name)), OptimizeWarning)
    return Options(**given)


class _Constraint(NamedTuple):
    block: Block
    lower: Array
    upper: Array


class SciPyProblem(Problem):
    """A problem with a block of rows for each of the user's constraints."""

    def __init__(
        self, fun: Any, x0: Any, args: Any, jac: Any, hess: Any, bounds: Any, constraints: Any
    ) -> None:
        method, derivative = read_method(jac, "jac")
        x0 = inputs.read_floats(x0, "x0")
        lb, ub = _read_bounds(bounds, x0.size)
        super().__init__(inputs.read_function(fun, "fun"), x0, lb=lb, ub=ub)
        args = args if isinstance(args, tuple) else (args,)
        self._blocks = [Block("fun", "jac", method, fun, derivative, args, size=1)]
        self._blocks[0].hessian = _read_hess(hess, "hess")
        if constraints is None:
            constraints = ()
        elif isinstance(constraints, Mapping) or not np.iterable(constraints):
            constraints = (constraints,)
        read = [
            _read_constraint(each, f"constraints[{k}]", self.n)
            for k, each in enumerate(constraints)
        ]
        self._blocks += [each.block for each in read]
        self._sides = [(each.lower, each.upper) for each in read]
        # A part of the curvature would mislead more than a model that learns the whole.
        if all(block.hessian is not None or block.method == MATRIX for block in self._blocks):
            self._hessian = self._sum_of_hessians

    def _sum_of_hessians(self, x: Array, weight: float, multipliers: Array) -> Matrix | None:
        return sum_of_hessians(self._blocks, self._spans, x, weight, multipliers)

    def _fit_rows(self, sizes: Sequence[int]) -> Rows:
        blocks, spans = self._blocks[1:], spans_of(sizes)
        sides, linear = np.empty((2, sum(sizes))), np.zeros(sum(sizes), bool)
        for block, span, (lower, upper) in zip(blocks, spans, self._sides, strict=True):
            inputs.fill_range(sides[:, span], lower, upper, _side_names(block.label))
            linear[span] = block.method == MATRIX
        if not inputs.settle_range(sides):
            for block, span in zip(blocks, spans, strict=True):
                inputs.refuse_range(sides[0, span], sides[1, span], _side_names(block.label))
        self._rows, self._spans = Rows(sides[0], sides[1], linear), spans
        return self._rows

    def _row_name(self, i: int, sizes: Sequence[int]) -> str:
        for block, size in zip(self._blocks[1:], sizes, strict=True):
            if i < size:
                return block.label if size == 1 else f"row {i} of {block.label}"
            i -= size
        raise IndexError(i)


def _read_hess(given: Any, name: str) -> Callable[..., Any] | None:
    """A scheme of differences or an update strategy asks for an estimate, which is our default."""
    if given is None or isinstance(given, str | HessianUpdateStrategy):
        return None
    return inputs.read_function(given, name)


def _read_bounds(bounds: Any, n: int) -> tuple[Array, Array]:
    """NaN is no bound: it is what None becomes in an array of floats."""
    lb, ub = _stated_bounds(bounds, n)
    return np.fmax(lb, -INFINITY), np.fmin(ub, INFINITY)


def _stated_bounds(bounds: Any, n: int) -> tuple[Array, Array]:
    if isinstance(bounds, Bounds):
        return _read_sides(bounds.lb, bounds.ub, "bounds")
    try:
        pairs = [
            (None, None) if pair is None else pair for pair in (() if bounds is None else bounds)
        ]
        lower, upper = [_scalar(low) for low, _ in pairs], [_scalar(high) for _, high in pairs]
    except (TypeError, ValueError):
        raise InputError(
            f"bounds must be a Bounds, or a pair (min, max) for each variable, "
            f"not {reprlib.repr(bounds)}"
        ) from None
    if len(pairs) not in (0, 1, n):
        raise InputError(f"bounds has {len(pairs)} pairs, but x0 has {n} entries")
    return _read_sides(lower, upper, "bounds") if pairs else (-INFINITY, INFINITY)


def _scalar(side: Any) -> Any:
    return side.item() if isinstance(side, np.ndarray) else side


def _side_names(label: str) -> tuple[str, str]:
    return f"{label}.lb", f"{label}.ub"


def _read_sides(lower: Any, upper: Any, label: str) -> tuple[Array, Array]:
    """In SciPy a side of one entry stands for all."""
    names = _side_names(label)
    low = inputs.read_side(lower, names[0], -np.inf)
    high = inputs.read_side(upper, names[1], np.inf)
    return low.reshape(()) if low.size == 1 else low, high.reshape(()) if high.size == 1 else high


def _read_constraint(given: Any, label: str, n: int) -> _Constraint:
    if isinstance(given, Mapping):
        return _read_dict(given, label)
    if isinstance(given, NonlinearConstraint):
        block = _nonlinear_block(given, label, n)
    elif isinstance(given, LinearConstraint):
        block = _linear_block(given.A, label, n)
    elif isinstance(given, Bounds):
        block = _linear_block(sp.eye_array(n), label, n)
    else:
        raise InputError(
            f"{label} must be a dict, a LinearConstraint or a NonlinearConstraint, "
            f"not {reprlib.repr(given)}"
        )
    constraint = _Constraint(block, *_read_sides(given.lb, given.ub, label))
    if np.count_nonzero(given.keep_feasible):
        block.kept = _kept_rows(constraint, given.keep_feasible)
    return constraint


def _kept_rows(constraint: _Constraint, marked: Any) -> tuple[Matrix, Array] | None:
    """The marked inequalities of a linear constraint, as A x <= b."""
    block, label = constraint.block, constraint.block.label
    advice = "only bounds and linear inequalities can hold at every call"
    if block.method != MATRIX:
        warn(f"{label}.keep_feasible is ignored: {advice}", OptimizeWarning)
        return None
    A = sp.csr_array(block.matrix, copy=True)
    A.eliminate_zeros()
    lower, upper = inputs.fit_range(*constraint[1:], A.shape[0], _side_names(label))
    marked = np.asarray(marked, bool)
    if (marked & (lower == upper)).any():
        warn(f"{label}.keep_feasible is ignored for equalities: {advice}", OptimizeWarning)
    sides = np.append(upper, -lower)
    rows = np.tile(marked & (lower < upper), 2) & np.isfinite(sides)
    return (sp.vstack([A, -A], format="csr")[rows], sides[rows]) if rows.any() else None


def _read_dict(given: Mapping[str, Any], label: str) -> _Constraint:
    kind = given.get("type")
    if not (isinstance(kind, str) and kind.lower() in ("eq", "ineq")):
        raise InputError(f"{label}['type'] must be 'eq' or 'ineq', not {kind!r}")
    for key in given.keys() - {"type", "fun", "jac", "args"}:
        if callable(given[key]):  # Other keys are often labels, but a function was meant for use.
            message = f"{label}[{key!r}] is ignored: the keys are 'type', 'fun', 'jac' and 'args'"
            warn(message, OptimizeWarning)
    names = f"{label}['fun']", f"{label}['jac']"
    function = inputs.read_function(given.get("fun"), names[0])
    method, derivative = read_method(given.get("jac"), names[1])
    args = given.get("args", ())  # SLSQP unpacks whatever this is, so a list or an array too.
    args = tuple(args) if np.iterable(args) and not isinstance(args, str | Mapping) else (args,)
    block = Block(*names, method, function, derivative, args, label=label)
    return _Constraint(block, ZERO, ZERO if kind.lower() == "eq" else INFINITY)


def _nonlinear_block(given: NonlinearConstraint, label: str, n: int) -> Block:
    names = f"{label}.fun", f"{label}.jac"
    method, derivative = read_method(given.jac, names[1])
    block = Block(
        *names, method, inputs.read_function(given.fun, names[0]), derivative, label=label
    )
    block.hessian = _read_hess(given.hess, f"{label}.hess")
    if given.finite_diff_jac_sparsity is not None:
        name = f"{label}.finite_diff_jac_sparsity"
        block.pattern = inputs.read_pattern(given.finite_diff_jac_sparsity, n, name)
        block.size = block.pattern.shape[0]
    if given.finite_diff_rel_step is not None:
        name = f"{label}.finite_diff_rel_step"
        block.relative_step = inputs.read_steps(given.finite_diff_rel_step, n, name)
    return block


def _linear_block(given: Any, label: str, n: int) -> Block:
    name = f"{label}.A"
    if isinstance(given, np.ndarray) or not sp.issparse(given):
        matrix = entries = np.atleast_2d(inputs.read_floats(given, name))
    else:
        matrix = canonical_csr(given, name).astype(float, copy=False)
        entries = matrix.data
    if matrix.ndim != 2 or matrix.shape[1] != n:
        raise InputError(f"{name} has shape {matrix.shape}, but x0 has {n} entries")
    if not all_of(np.isfinite(entries)):
        raise InputError(f"{name} holds NaN or inf")
    return Block(name, name, MATRIX, matrix=matrix, size=matrix.shape[0], label=label)
