"""`least_squares` and `curve_fit`, with SciPy's arguments and fields, and with constraints."""

from __future__ import annotations

import inspect
import reprlib
from collections.abc import Callable, Mapping
from enum import IntEnum
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from filterqn.arrays import Array
from filterqn.driver import solve
from filterqn.errors import FilterQNError, InputError, warn
from filterqn.interfaces.scipy import TIGHTEST_FTOL, SciPyProblem
from filterqn.model import inputs
from filterqn.model.losses import Loss
from filterqn.options import Options, merge_options
from filterqn.result import Result, Status


class FitStatus(IntEnum):
    """The names of `Status` with the signs of SciPy's `least_squares`: positive is success."""

    SOLVED = 1
    EVALUATION_LIMIT = 0
    STOPPED = -2
    TIME_LIMIT = -3
    INFEASIBLE = -4
    UNBOUNDED = -5
    STALLED = -6
    WRONG_DERIVATIVE = -7
    NOISE_LIMIT = -8
    NOT_FINITE = -9
    QP_FAILURE = -10
    INTERRUPTED = -11
    ITERATION_LIMIT = -12


class FitError(FilterQNError, RuntimeError):
    """`curve_fit` has found no solution. SciPy's raises a RuntimeError too."""


def least_squares(
    fun: Callable[..., Any],
    x0: ArrayLike,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: Any = None,
    tr_options: Any = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
    *,
    constraints: Any = (),
    **options: Any,
) -> Result:
    """Minimise half the sum of the squares of `fun(x)`, as `scipy.optimize.least_squares` does.

    `constraints` are as `minimize` takes them, and `options` are those of `solve`. The result adds
    `covariance` and `std_errors` to SciPy's fields. `method`, `x_scale`, `tr_solver` and
    `tr_options` only tune SciPy's algorithms, and have no effect.
    """
    _check_choice("method", method, ("trf", "dogbox", "lm"))
    _check_choice("tr_solver", tr_solver, (None, "exact", "lsmr"))
    _check_choice("verbose", verbose, (0, 1, 2))
    unit_variance = options.pop("_has_unit_variance", False)
    if (x0 := inputs.read_floats(x0, "x0")).ndim > 1:
        raise InputError(f"x0 must have at most 1 dimension, not the shape {x0.shape}")
    if not (x_scale is None or (isinstance(x_scale, str) and x_scale == "jac")):
        inputs.read_steps(x_scale, x0.size, "x_scale")
    fun = inputs.read_function(fun, "fun")
    if kwargs:
        fun, jac = _WithKeywords(fun, kwargs), _WithKeywords(jac, kwargs) if callable(jac) else jac
    problem = SciPyProblem(fun, x0, tuple(args), jac, None, _read_bounds(bounds), constraints)
    pattern = None if callable(jac) else inputs.read_pattern(jac_sparsity, x0.size, "jac_sparsity")
    problem._make_fit(Loss.read(loss, f_scale), pattern)
    problem._has_unit_variance = unit_variance

    stated = {"finite_diff_rel_step": diff_step, "workers": workers, "disp": verbose == 2}
    # As a tolerance on the cost or the step, SciPy's 1e-8 asks for what our default gives.
    asked = [each for each in (ftol, xtol, gtol) if each is not None]
    stated["tol"] = max(min(100 * min(asked, default=1.0), Options.tol), TIGHTEST_FTOL)
    if max_nfev is not None:  # SciPy leaves the runs for differences out of this count.
        if not max_nfev > 0:
            raise InputError(f"max_nfev must be positive or None, not {max_nfev!r}")
        stated |= {"maxfev": int(max_nfev)} if callable(jac) else {"maxiter": int(max_nfev) - 1}
    if callback is not None:
        stated["callback"] = _Observer(inputs.read_function(callback, "callback"))
    result = _as_scipys(solve(problem, merge_options(None, stated | options)), problem)
    if max_nfev is not None and result.status is FitStatus.ITERATION_LIMIT:
        result.status = FitStatus.EVALUATION_LIMIT
    if verbose == 1:
        print(result.message)
    return result


def _as_scipys(result: Result, problem: SciPyProblem) -> Result:
    r, J = result.residuals, result.residual_jacobian
    assert problem._loss is not None
    if J is not None and (weights := problem._loss.weights(r)) is not None:
        roots = np.sqrt(np.maximum(weights[1], np.finfo(float).eps))  # J'J is then the curvature.
        J = sp.diags_array(roots) @ J
    at_bounds = (result.x >= problem.ub).astype(int) - (result.x <= problem.lb)
    result.update(cost=result.fun, grad=result.jac, fun=r, jac=J, active_mask=at_bounds)
    result.status = FitStatus[Status(result.status).name]
    return result


def _check_choice(name: str, given: Any, choices: tuple[Any, ...]) -> None:
    if given not in choices:
        raise InputError(f"{name} must be one of {choices}, not {reprlib.repr(given)}")


def _read_bounds(bounds: Any) -> Bounds:
    if isinstance(bounds, Bounds):
        return bounds
    try:
        lower, upper = (None, None) if bounds is None else bounds
    except (TypeError, ValueError):
        raise InputError(
            f"bounds must be a Bounds or the pair (lower, upper), not {reprlib.repr(bounds)}"
        ) from None
    sides = (
        inputs.read_side(lower, "bounds[0]", -np.inf),
        inputs.read_side(upper, "bounds[1]", np.inf),
    )
    if all(side.size > 1 for side in sides) and sides[0].size != sides[1].size:
        raise InputError(f"bounds has {sides[0].size} lower sides, but {sides[1].size} upper ones")
    return Bounds(*sides)


class _WithKeywords:
    def __init__(self, function: Callable[..., Any], keywords: Mapping[str, Any]) -> None:
        self.function, self.keywords = function, dict(keywords)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments, **self.keywords)


class _Observer:
    """SciPy's callback gets x, or a result with `cost` if its parameter has this one name."""

    def __init__(self, callback: Callable[..., Any]) -> None:
        self._callback = callback
        self._takes_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}

    def __call__(self, intermediate_result: OptimizeResult) -> Any:
        state = intermediate_result
        if not self._takes_result:
            return self._callback(state.x)
        state.update(cost=state.fun, fun=state.residuals)
        return self._callback(intermediate_result=state)


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    constraints: Any = (),
    **keywords: Any,
) -> tuple[Any, ...]:
    """Fit `f(xdata, *p)` to `ydata`, as SciPy's `curve_fit` does. Returns p and its covariance.

    `constraints` are functions of the vector p. Other keywords go to `least_squares`.
    """
    if "args" in keywords:
        raise InputError("curve_fit takes no args: put what f needs into xdata, or into a closure")
    f, bounds = inputs.read_function(f, "f"), _read_bounds(bounds)
    p0 = _first_guess(f, bounds) if p0 is None else inputs.read_floats(p0, "p0").ravel()
    xdata, ydata, sigma = _read_data(xdata, ydata, sigma, check_finite, nan_policy)
    curve = _Curve(f, jac, xdata, ydata, sigma)
    for name in ("epsfcn", "factor", "diag"):  # They tune MINPACK.
        keywords.pop(name, None)
    if not keywords.get("maxfev"):  # There, 0 asks for the default.
        keywords.pop("maxfev", None)
    if keywords.pop("col_deriv", False):
        raise InputError("col_deriv is not supported: let jac return a column for each parameter")
    result = least_squares(
        curve.residuals,
        p0,
        curve.jacobian if callable(jac) else jac or "2-point",
        bounds,
        method or "trf",
        constraints=constraints,
        _has_unit_variance=bool(absolute_sigma),
        **keywords,
    )
    if not result.success:
        raise FitError(f"Optimal parameters not found: {result.message}")
    if not np.isfinite(result.covariance).all():
        cause = result.message if result.undetermined.any() else "No degree of freedom is left."
        warn(f"Covariance of the parameters could not be estimated. {cause}", OptimizeWarning)
    if not full_output:
        return result.x, result.covariance
    details = {"nfev": result.nfev, "fvec": result.fun, "result": result}
    return result.x, result.covariance, details, result.message, int(result.status)


def _first_guess(f: Callable[..., Any], bounds: Bounds) -> Array:
    """Ones, or a point within the bounds, for as many parameters as f's signature shows."""
    try:
        kinds = [each.kind for each in inspect.signature(f).parameters.values()]
    except (TypeError, ValueError):
        kinds = []
    if (n := sum(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds) - 1) < 1:
        raise InputError("f's signature does not show the number of parameters: give p0")
    lb, ub = inputs.fit_range(np.squeeze(bounds.lb), np.squeeze(bounds.ub), n, ("lb", "ub"))
    has_lb, has_ub = np.isfinite(lb), np.isfinite(ub)
    with np.errstate(invalid="ignore"):
        return np.select([has_lb & has_ub, has_lb, has_ub], [(lb + ub) / 2, lb + 1, ub - 1], 1.0)


def _read_data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> tuple[Any, Array, Array | None]:
    """xdata may be any object that f understands. Only a sequence or an array is made numbers."""
    _check_choice("nan_policy", nan_policy, (None, "raise", "omit"))
    if not (ydata := inputs.read_floats(ydata, "ydata")).size:
        raise InputError("ydata must not be empty")
    arrays = {"ydata": ydata}
    if isinstance(xdata, list | tuple | np.ndarray) or nan_policy == "omit":
        xdata = arrays["xdata"] = inputs.read_floats(xdata, "xdata")
    if sigma is not None:
        sigma = inputs.read_floats(sigma, "sigma")
        if sigma.size == 1:
            sigma = np.full(ydata.size, sigma.item())
        if sigma.shape not in ((ydata.size,), (ydata.size, ydata.size)):
            raise InputError(
                f"sigma has the shape {sigma.shape}, but ydata has {ydata.size} entries"
            )
    checks = nan_policy is None if check_finite is None else check_finite
    for name, values in arrays.items():
        bad = ~np.isfinite(values) if checks else np.isnan(values) & (nan_policy == "raise")
        if bad.any():
            place = ", ".join(map(str, np.argwhere(bad)[0]))
            raise InputError(
                f"{name}[{place}] is {values[bad][0]}, but the data must not contain infs or NaNs; "
                "nan_policy='omit' leaves out the points with NaN"
            )
    if nan_policy == "omit":
        kept = ~(np.isnan(ydata) | np.isnan(xdata).reshape(-1, *ydata.shape).any(axis=0))
        xdata, ydata = xdata[..., kept], ydata[kept]
        if sigma is not None:
            sigma = sigma[kept] if sigma.ndim == 1 else sigma[np.ix_(kept, kept)]
    return xdata, ydata, sigma


class _Curve:
    """The residuals, divided by sigma or by its Cholesky factor."""

    def __init__(self, f: Any, jac: Any, xdata: Any, ydata: Array, sigma: Array | None) -> None:
        self._f, self._jac, self._xdata, self._ydata, self._root = f, jac, xdata, ydata, sigma
        if sigma is not None and sigma.ndim == 2:
            try:
                self._root = scipy.linalg.cholesky(sigma, lower=True)
            except (np.linalg.LinAlgError, ValueError):
                raise InputError("sigma must be positive definite, if it is a matrix") from None
        elif sigma is not None and not (sigma > 0).all():
            i = int((sigma > 0).argmin())
            raise InputError(f"sigma[{i}] is {sigma[i]}, but must be positive")

    def residuals(self, p: Array) -> Any:
        values = np.asarray(inputs.plain(self._f(self._xdata, *p)))
        if 1 not in (values.size, self._ydata.size) and values.shape != self._ydata.shape:
            if values.size != self._ydata.size:
                raise InputError(
                    f"f returned the shape {values.shape}, but ydata has {self._ydata.shape}"
                )
            values = values.reshape(self._ydata.shape)
        return self._whitened(np.ravel(values - self._ydata))

    def jacobian(self, p: Array) -> Any:
        J = self._jac(self._xdata, *p)
        return self._whitened(J if sp.issparse(J) else np.asarray(J))

    def _whitened(self, rows: Any) -> Any:
        if (root := self._root) is None:
            return rows
        if root.ndim == 2:
            rows = rows.toarray() if sp.issparse(rows) else rows
            return scipy.linalg.solve_triangular(root, rows, lower=True, check_finite=False)
        return rows / root if rows.ndim == 1 else sp.diags_array(1 / root) @ rows
