"""`FilterQNDriver`, which stands wherever OpenMDAO's `ScipyOptimizeDriver` does."""

from __future__ import annotations

import math
import warnings
import weakref
from collections.abc import Mapping
from dataclasses import fields
from numbers import Number
from typing import Any

import numpy as np
import scipy.sparse as sp

from filterqn.arrays import Array, Matrix
from filterqn.driver import solve_without_verdict
from filterqn.errors import EvaluationError, InputError
from filterqn.interfaces.extras import require_extra
from filterqn.interfaces.scipy import TIGHTEST_FTOL
from filterqn.model.inputs import INFINITE_BOUND
from filterqn.options import OPTION_NAMES, Options
from filterqn.problem import Problem
from filterqn.result import Result, Status

with require_extra("openmdao", "3.45"):
    import openmdao.drivers.autoscalers  # noqa: F401 (older releases scale in another way)
    from openmdao.core.analysis_error import AnalysisError
    from openmdao.core.component import Component
    from openmdao.core.driver import Driver, RecordingDebugging
    from openmdao.core.group import Group

__all__ = ["FilterQNDriver"]

_SUPPORTED = (
    *("optimization", "gradients", "simultaneous_derivatives", "linear_constraints"),
    *("equality_constraints", "inequality_constraints", "two_sided_constraints"),
)
_ROUGH = (Status.STALLED, Status.WRONG_DERIVATIVE, Status.NOISE_LIMIT)  # as poor derivatives end
_NO_BOUND = 1e30  # what OpenMDAO wrote for none before it took infinity
_FOR_DIFFERENCES = ("eps", "finite_diff_rel_step", "workers")  # OpenMDAO supplies the derivatives


class FilterQNDriver(Driver):
    """An OpenMDAO driver. It takes the options of `filterqn.solve`, as keywords or in `options`.

    After a run, `solution` is the `Result`, in the driver's scaling. `opt_settings` overrides
    `options`, and may hold another optimiser's settings, which draw one warning.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        for feature in _SUPPORTED:
            self.supports[feature] = True
        self.supports["integer_design_vars"] = self.supports["distributed_design_vars"] = False
        self.supports._read_only = True
        self.opt_settings: dict[str, Any] = {}
        self.solution: Result | None = None
        self.fail = False
        self._failure: AnalysisError | None = None  # of the run that is being recorded

    def _declare_options(self) -> None:
        declare = self.options.declare
        for option in fields(Options):
            meaning, kind = option.metadata["help"], option.metadata["kind"]
            if option.name == "disp":
                declare(
                    "disp", None, desc="True: the iterations; None: the verdict; False: failure"
                )
            else:  # A recorder pickles the options, and a callback or a pool may not allow that.
                plain = kind is not None and option.name not in ("hessian", "workers")
                declare(option.name, option.default, desc=meaning, recordable=plain)
        declare("optimizer", "filterqn", desc="ignored, so that a script for SLSQP can keep it")
        declare(
            "singular_jac_behavior",
            "warn",
            values=["error", "warn", "ignore"],
            desc="what a row or a column of zeros in the first Jacobian leads to",
        )
        declare("singular_jac_tol", 1e-16, desc="the size of an entry that counts as zero there")

    def _get_name(self) -> str:
        return "FilterQN"

    def _setup_driver(self, problem: Any) -> None:
        super()._setup_driver(problem)
        if sum(meta["global_size"] for meta in self._objs.values()) > 1:
            raise RuntimeError(f"{self.msginfo} does not support multiple objectives.")

    def _get_recorder_metadata(self, case_name: str) -> dict[str, Any]:
        metadata = super()._get_recorder_metadata(case_name)
        if self._failure is not None:
            metadata.update(success=0, msg=str(self._failure))
        return metadata

    def record_derivatives(self) -> None:
        """Record them with the case at which they were taken, which `iter_count` has passed."""
        self.iter_count -= 1
        try:
            super().record_derivatives()
        finally:
            self.iter_count += 1

    def run(self) -> bool:
        """Optimise, and leave the model at the answer. As OpenMDAO asks, True means failure."""
        self.result.reset()
        self.iter_count, self.solution, self.fail = 0, None, True
        self._total_jac = self._total_jac_linear = None
        self._check_for_missing_objective()
        if not self._designvars:
            raise RuntimeError("Problem has no design variables.")
        self._check_for_invalid_desvar_values()
        options, speaks = self._chosen_options(), self._problem().comm.rank == 0
        disp = options["disp"]
        options["disp"] = disp if speaks else False

        model = _Model(self, repeatable=options["journal"] is not None)
        self.solution = result = _solve(model, options)
        model.finish(result.x)
        model.check_huge_bounds(result)
        self.fail = not result.success
        result.message = result.message.replace("check_derivatives", "check_totals")
        if speaks and (self.fail or disp or disp is None):
            print(f"{self.msginfo}: {result.message}")
        return self.fail

    def _chosen_options(self) -> dict[str, Any]:
        given = {name: self.options[name] for name in OPTION_NAMES} | self.opt_settings
        if "ftol" in given:  # SLSQP's
            given["tol"] = max(given.pop("ftol"), TIGHTEST_FTOL)
        chosen = {name: given.pop(name) for name in OPTION_NAMES if name not in _FOR_DIFFERENCES}
        if ignored := [str(name) for name, value in given.items() if value is not None]:
            warnings.warn(f"{self.msginfo} ignores {', '.join(ignored)}", stacklevel=2)
        return chosen


def _solve(model: _Model, options: dict[str, Any]) -> Result:
    """Where OpenMDAO's differences are too rough to finish with, go on with our own."""
    result = solve_without_verdict(model.problem(), **options)
    if result.status not in _ROUGH or not (parts := model.differenced_parts()):
        return result
    # Ours cost what `approx_totals` does. A journal holds one statement of the problem.
    runs_left = options["maxfev"] and options["maxfev"] - result.nfev
    if parts[0] == "" and options["journal"] is None and runs_left != 0:
        problem, first = model.problem(with_totals=False), result
        problem.x0 = first.x
        left = {"maxiter": options["maxiter"] - first.nit, "maxfev": runs_left, "warm_start": None}
        result = solve_without_verdict(problem, **options | left)
        result.update({key: result[key] + first[key] for key in ("nit", "nfev", "njev", "history")})
    else:
        result.message += (
            f" OpenMDAO takes finite differences in {parts[0] or 'approx_totals'}, which may be "
            "too rough: try another step, form='central' or method='cs'."
        )
    return result


class _Model:
    """The model as functions of one vector, in the driver's scaling."""

    def __init__(self, driver: FilterQNDriver, repeatable: bool) -> None:
        # Weak, so that a journal knows the model by `_made_of`, not by its clocks and caches.
        self._driver_reference = weakref.ref(driver)
        constraints = driver._cons.items()
        self._linear = [name for name, meta in constraints if meta["linear"]]
        self._nonlinear = [name for name, meta in constraints if not meta["linear"]]
        flags = [np.full(meta["global_size"], bool(meta["linear"])) for _, meta in constraints]
        self._is_linear = np.concatenate([np.zeros(0, bool), *flags])
        self._bounds = self._sides(driver._designvars)
        self._at: Array | None = None  # where the model last ran, if that run succeeded
        self._guess = self._model._outputs.asarray(copy=True)
        # Runs repeat exactly, as a journal needs, only if all start from the first one's outputs.
        self._guesses_left = 1 if repeatable else math.inf
        self._totals: tuple[Array, Matrix] | None = None  # at `_at`
        self._linear_rows: Array | None = None
        self._linearised_at: Array | None = None
        self._made_of = _ingredients(self._model)

    @property
    def _driver(self) -> Any:
        return self._driver_reference()

    @property
    def _model(self) -> Any:
        return self._driver._problem().model

    def problem(self, with_totals: bool = True) -> Problem:
        driver, ((lb, ub), (cl, cu)) = self._driver, self._scaled_sides()
        x0, names = _joined(driver.get_design_var_values()), self._names(driver._designvars)
        rows: dict[str, Any] = {
            "constraints": self.constraints,
            "jacobian": self.jacobian if with_totals else None,
            "cl": cl,
            "cu": cu,
            "linear": self._is_linear,
            "constraint_names": self._names(driver._cons),
        }
        keywords = {"lb": lb, "ub": ub, "variable_names": names} | (rows if cl.size else {})
        return Problem(self.objective, x0, self.gradient if with_totals else None, **keywords)

    def differenced_parts(self) -> list[str]:
        """The paths of the systems that OpenMDAO differences. The whole model's, "", is first."""
        systems = self._model.system_iter(include_self=True)
        return [each.pathname for each in systems if "fd" in each._approx_schemes]

    def check_huge_bounds(self, result: Result) -> None:
        """Refuse an answer beyond a bound that is finite to OpenMDAO, but none to the solver."""
        kinds = self._driver._designvars, self._driver._cons
        for variables, (lower, upper), values in zip(
            kinds, self._scaled_sides(), (result.x, result.constr), strict=True
        ):
            nearest = np.clip(values, lower, upper)
            passed = (nearest != values) & (abs(nearest) >= INFINITE_BOUND)
            if result.success and passed.any():
                raise InputError(
                    f"{self._names(variables)[passed.argmax()]} has passed its bound, because one "
                    f"of size {INFINITE_BOUND:g} or more after scaling is none: give it a ref"
                )

    def _scaled_sides(self) -> tuple[Array, Array]:
        """Of the design variables and of the constraints."""
        scaler, rows = self._driver.autoscaler, self._sides(self._driver._cons)
        return (
            self._scaled(self._bounds, "design_var", scaler.apply_design_var_scaling),
            self._scaled(rows, "constraint", scaler.apply_constraint_scaling),
        )

    def _sides(self, variables: Mapping[str, Any]) -> Array:
        """The lower and the upper sides, not scaled."""
        parts = [np.zeros((2, 0))]
        for name, meta in variables.items():
            sides = np.full((2, meta["global_size"]), [[-np.inf], [np.inf]])
            for row, key in ((0, "lower"), (1, "upper"), (slice(2), "equals")):
                if meta.get(key) is not None:
                    sides[row] = np.ravel(meta[key])
            if (crossed := sides[0] > sides[1]).any():
                entry = self._names({name: meta})[crossed.argmax()]
                raise InputError(f"the lower bound of {entry} lies above its upper bound")
            parts.append(sides)
        sides = np.hstack(parts)
        sides[sides == [[-_NO_BOUND], [_NO_BOUND]]] *= np.inf  # before scaling hides them
        return sides

    def _scaled(self, sides: Array, kind: str, scale: Any) -> Array:
        vector, scaled = self._driver._vectors[kind], np.empty_like(sides)
        for row, side in enumerate(sides):
            vector.set_data(side, driver_scaling=False)
            scale(vector)
            scaled[row] = vector.asarray()
        return np.sort(scaled, axis=0)  # A negative scaler turns a range round.

    def _names(self, variables: Mapping[str, Any]) -> list[str]:
        """Each entry by its name or alias, with its index in the model's own array."""
        names = []
        for name, meta in variables.items():
            shape = self._model._var_allprocs_abs2meta["output"][meta["source"]]["global_shape"]
            places = np.arange(np.prod(shape, dtype=int))
            if places.size == 1:
                names.append(name)
                continue
            if meta["indices"] is not None:
                places = places[meta["indices"].as_array()]
            indices = np.transpose(np.unravel_index(places, shape)).tolist()
            names += [f"{name}{index}" for index in indices]
        return names

    def objective(self, x: Array) -> Array:
        self.move_to(x)
        return _joined(self._driver.get_objective_values())

    def constraints(self, x: Array) -> Array:
        self.move_to(x)
        return _joined(self._driver.get_constraint_values())

    def gradient(self, x: Array) -> Array:
        return self._derivatives(x)[0]

    def jacobian(self, x: Array) -> Matrix:
        return self._derivatives(x)[1]

    def move_to(self, x: Array) -> None:
        """Run the model at x, unless it is there."""
        if self._at is not None and np.array_equal(x, self._at):
            return
        driver, model, outputs = self._driver, self._model, self._model._outputs.asarray()
        # The model's solvers start from its outputs, which a failed run leaves in ruins.
        if self._at is not None and self._guesses_left and np.isfinite(outputs).all():
            self._guess[:], self._guesses_left = outputs, self._guesses_left - 1
        outputs[:] = self._guess
        self._at = self._totals = None
        vector = driver._vectors["design_var"]
        vector.set_data(model.comm.bcast(x) if model.comm.size > 1 else x, driver_scaling=True)
        driver.autoscaler.apply_design_var_unscaling(vector)
        # Rounding in the scaling must not take a variable past its bound.
        vector.set_data(np.clip(vector.asarray(), *self._bounds), driver_scaling=False)
        driver._set_design_vars(driver_scaling=False)
        with RecordingDebugging(driver._get_name(), driver.iter_count, driver):
            driver.iter_count += 1
            try:
                with model._relevance.nonlinear_active("iter"):
                    driver._run_solve_nonlinear()
            except AnalysisError as error:
                driver._failure = error
        failure, driver._failure = driver._failure, None
        if failure is not None:
            raise self._rejection(failure) from failure
        self._at = x.copy()

    def finish(self, x: Array) -> None:
        """Leave the model at x. That is the last case, with its derivatives if they are at hand."""
        self.move_to(x)  # A journal may have spared the model its last run.
        is_news = self._totals is None and np.array_equal(self._linearised_at, x)  # type: ignore[arg-type]
        if is_news and self._driver.recording_options["record_derivatives"]:
            self._driver.record_derivatives()

    def _rejection(self, error: AnalysisError) -> EvaluationError:
        self._model._clear_iprint()
        return EvaluationError(str(error))

    def _derivatives(self, x: Array) -> tuple[Array, Matrix]:
        self.move_to(x)
        if self._totals is None:
            try:
                self._totals = self._differentiate()
            except AnalysisError as error:
                raise self._rejection(error) from error
            self._linearised_at = self._at
        return self._totals

    def _differentiate(self) -> tuple[Array, Matrix]:
        driver, wrt = self._driver, list(self._driver._designvars)
        if self._linear and self._linear_rows is None:
            self._linear_rows = driver._compute_totals(self._linear, wrt, "array")
            if any(
                meta["units"] for meta in (*driver._designvars.values(), *driver._cons.values())
            ):
                # OpenMDAO converts the derivatives' units for the nonlinear responses alone.
                driver._total_jac_linear._identify_unit_active_vars()
                self._linear_rows = driver._total_jac_linear.compute_totals()
        if self._linearised_at is None:
            driver._problem().get_total_coloring(driver._coloring_info, run_model=False)
        totals = driver._compute_totals([*driver._objs, *self._nonlinear], wrt, "array")
        if self._linearised_at is None:
            self._check_for_zeros()
        jacobian = np.empty((self._is_linear.size, totals.shape[1]))
        jacobian[~self._is_linear] = totals[1:]
        if self._linear:
            jacobian[self._is_linear] = self._linear_rows
        coloured = driver._coloring_info.coloring is not None
        return totals[0].copy(), sp.csr_array(jacobian) if coloured else jacobian

    def _check_for_zeros(self) -> None:
        driver = self._driver
        behaviour = driver.options["singular_jac_behavior"]
        groups = self._model.system_iter(include_self=True, typ=Group)
        if behaviour != "ignore" and not any(group._has_approx for group in groups):
            driver._total_jac.check_total_jac(
                behaviour == "error", driver.options["singular_jac_tol"]
            )


def _ingredients(model: Any) -> dict[str, Any]:
    """The model's data, and its components' code, settings and tables."""
    data = {
        name: model._outputs._abs_get_val(name).copy()
        for name, meta in model._var_abs2meta["output"].items()
        if "openmdao:indep_var" in meta["tags"]
    }
    parts = {
        part.pathname: (
            type(part),
            getattr(part, "_exprs", None),
            [value for value in _settings(part) if isinstance(value, Number | str | np.ndarray)],
        )
        for part in model.system_iter(typ=Component)
    }
    tables = {
        part.pathname: {k: _numbers_in(v) for k, v in vars(part).items() if not k.startswith("_")}
        for part in model.system_iter(typ=Component)
    }
    return {"data": data, "parts": parts, "tables": tables}


def _numbers_in(thing: Any, depth: int = 3) -> Any:
    """Copies of the arrays and real numbers in an attribute, such as a table of training data."""
    if isinstance(thing, np.ndarray | float):
        return np.array(thing)
    if depth and isinstance(thing, dict | list | tuple):
        items = thing.values() if isinstance(thing, dict) else thing
        return [_numbers_in(item, depth - 1) for item in items]
    return None


def _settings(part: Any) -> list[Any]:
    return [entry["val"] for entry in part.options._dict.values()]


def _joined(values: Mapping[str, Array]) -> Array:
    return np.concatenate([np.zeros(0), *map(np.ravel, values.values())])
