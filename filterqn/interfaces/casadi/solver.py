"""`nlpsol`: a solver that is called, and answers, as CasADi's own are and do."""

from __future__ import annotations

import functools
import time
from collections.abc import Mapping
from typing import Any

import casadi
import numpy as np

from filterqn.arrays import Array
from filterqn.driver import solve
from filterqn.errors import EvaluationError, InputError, warn
from filterqn.formats.symbolic.compiled import Compiled
from filterqn.interfaces.casadi import nlp
from filterqn.interfaces.settings import read_settings
from filterqn.options import Options
from filterqn.problem import Problem
from filterqn.result import Result, Status

INPUTS = ("x0", "p", "lbx", "ubx", "lbg", "ubg", "lam_x0", "lam_g0")
OUTPUTS = ("x", "f", "g", "lam_x", "lam_g", "lam_p")
_OBEYED = {"expand", "error_on_fail", "discrete", "iteration_callback", "calc_lam_p"}
# They govern CasADi's own printing and bookkeeping, of which there is none here.
_IDLE = {
    *("print_time", "record_time", "verbose", "verbose_init", "show_eval_warnings", "equality"),
    *("warn_initial_bounds", "inputs_check", "bound_consistency", "detect_simple_bounds"),
    *("calc_f", "calc_g", "calc_lam_x", "calc_multipliers", "no_nlp_grad", "eval_errors_fatal"),
}
# Ipopt's word for each status, since scripts compare with those, and CasADi's unified one.
_STATUSES = {
    Status.SOLVED: ("Solve_Succeeded", "SUCCESS"),
    Status.ITERATION_LIMIT: ("Maximum_Iterations_Exceeded", "LIMITED"),
    Status.EVALUATION_LIMIT: ("Maximum_Iterations_Exceeded", "LIMITED"),
    Status.TIME_LIMIT: ("Maximum_WallTime_Exceeded", "LIMITED"),
    Status.INFEASIBLE: ("Infeasible_Problem_Detected", "INFEASIBLE"),
    Status.UNBOUNDED: ("Diverging_Iterates", "UNKNOWN"),
    Status.NOT_FINITE: ("Invalid_Number_Detected", "NAN"),
    Status.QP_FAILURE: ("Error_In_Step_Computation", "UNKNOWN"),
    Status.STOPPED: ("User_Requested_Stop", "UNKNOWN"),
    Status.INTERRUPTED: ("User_Requested_Stop", "UNKNOWN"),
}
_STUCK = ("Search_Direction_Becomes_Too_Small", "UNKNOWN")


def nlpsol(name: str, solver: str, model: Any, options: Mapping[str, Any] | None = None) -> Solver:
    """In place of `casadi.nlpsol`. Whichever `solver` is named, filterqn solves.

    Ipopt's options and ours are read from `options["ipopt"]` and `options["filterqn"]`.
    """
    return Solver(name, model, dict(options or {}))


class Solver:
    """The derivatives are made once. `result` is the last call's, with its message."""

    def __init__(self, name: str, model: Any, options: dict[str, Any]) -> None:
        inner, self._outer = _split(options)
        if any(self._outer.get("discrete", ())):
            raise InputError("option discrete: integer variables are not supported")
        settings = read_settings(inner)
        self._name, self._restatement = name, settings.restatement
        self._options = Options(**settings.options)
        self._model = nlp.read_model(model, bool(self._outer.get("expand")))
        self._derived = nlp.derive(self._model)
        self._seconds = (0.0, 0.0)
        self.result: Result | None = None

    def __call__(self, *ordered: Any, **named: Any) -> Any:
        if ordered and (named or len(ordered) != len(INPUTS)):
            raise InputError(f"give the arguments by name, or all of {', '.join(INPUTS)} in order")
        return tuple(self.call(ordered)) if ordered else self.call(named)

    def call(self, arguments: Any) -> Any:
        """A dict for a dict of arguments, and a list for a list."""
        if not isinstance(arguments, Mapping):
            answer = self.call(dict(zip(INPUTS, arguments, strict=True)))
            return [answer[name] for name in OUTPUTS]
        if unknown := [name for name in arguments if name not in INPUTS]:
            raise InputError(f"no argument is called {unknown[0]}: they are {', '.join(INPUTS)}")
        began = time.process_time(), time.perf_counter()
        problem = nlp.with_arguments(self._derived, arguments)
        self._restatement.apply(problem)
        changes = {"warm_start": self._warm_start(problem, arguments)}
        if self._outer.get("iteration_callback") is not None:
            changes["callback"] = functools.partial(self._call_back, problem)
        self.result = result = solve(problem, self._options, **changes)
        self._seconds = time.process_time() - began[0], time.perf_counter() - began[1]
        if self._outer.get("error_on_fail") and not result.success:
            raise RuntimeError(f"{self._name} has failed. {result.message}")
        return self._answer(problem, result)

    def _warm_start(self, problem: Problem, arguments: Mapping[str, Any]) -> Any:
        """The last answer, if the call goes on from it. Given multipliers replace its own.

        The path of earlier answers is dropped: predicting from it costs more than it saves here.
        """
        last = self.result if self.result is not None and self.result.success else None
        if last is not None and np.array_equal(problem.x0, last.x):
            return {**last, "memory": last.memory and last.memory | {"path": None}}
        y = -nlp.read_vector(arguments, "lam_g0", problem.m, 0.0)
        z = -nlp.read_vector(arguments, "lam_x0", problem.n, 0.0)
        if not (y.any() or z.any()):
            return None
        start = {"x": problem.x0, "multipliers": y, "bound_multipliers": z}
        if last is not None and last.memory is not None:  # Its scales and curvature still serve.
            start["memory"] = last.memory | {"sides": None, "path": None}
        return start

    def _answer(self, problem: Problem, found: Mapping[str, Any]) -> dict[str, Any]:
        x, lam_g = found["x"], 0.0 - found["multipliers"]
        lam_x = 0.0 - found.get("bound_multipliers", np.zeros(x.size))
        values = x, [found["fun"]], found["constr"], lam_x, lam_g, self._lam_p(problem, x, lam_g)
        return {name: _column(each) for name, each in sorted(zip(OUTPUTS, values, strict=True))}

    def _lam_p(self, problem: Problem, x: Array, lam_g: Array) -> Array:
        if (p := problem.parameters) is None:
            return np.empty(0)
        if self._outer.get("calc_lam_p", True) and self._slopes_by_p is not None:
            try:
                return -self._slopes_by_p.evaluate(np.concatenate((x, lam_g)), p)
            except EvaluationError:
                return np.full(p.size, np.nan)
        return np.zeros(p.size)

    @functools.cached_property
    def _slopes_by_p(self) -> Compiled | None:
        """Of the Lagrangian. None if a Callback has no derivatives."""
        x, p, f, g, _ = self._model
        lam_g = type(x).sym("lam_g", g.numel())
        try:
            slopes = casadi.densify(casadi.gradient(f + casadi.dot(lam_g, g), p))
            return Compiled(casadi.vertcat(x, lam_g), slopes, p)
        except RuntimeError:
            return None

    def _call_back(self, problem: Problem, intermediate_result: Mapping[str, Any]) -> None:
        """The callback gets x, f and g. The multipliers that it gets are 0."""
        function, x = self._outer["iteration_callback"], intermediate_result["x"]
        found = {"constr": problem.constraints(x), "multipliers": np.zeros(problem.m)}
        answer = self._answer(problem, {**intermediate_result, **found})
        wanted: Any = [answer[name] if function.nnz_in(k) else [] for k, name in enumerate(OUTPUTS)]
        if float(function.call(wanted)[0]):
            raise StopIteration

    def stats(self) -> dict[str, Any]:
        """The last call's outcome, under the keys of CasADi's Ipopt, and our `message`."""
        if (result := self.result) is None:
            raise InputError("stats() needs a solve: call the solver first")
        status, unified = _STATUSES.get(result.status, _STUCK)
        rows = [row for row in result.history if row["accepted"]]
        columns = {
            "obj": "fun",
            "inf_pr": "constr_violation",
            "inf_du": "optimality",
            "d_norm": "step",
        }
        counts = {"f": result.nfev, "g": result.nfev, "grad_f": result.njev, "jac_g": result.njev}
        return {
            "success": result.success,
            "return_status": status,
            "unified_return_status": f"SOLVER_RET_{unified}",
            "message": result.message,
            "iter_count": result.nit,
            "iterations": {theirs: [row[ours] for row in rows] for theirs, ours in columns.items()},
            **{f"n_call_nlp_{name}": count for name, count in counts.items()},
            "n_call_nlp_hess_l": result.nhev,
            "t_proc_total": self._seconds[0],
            "t_wall_total": self._seconds[1],
        }

    def name(self) -> str:
        return self._name

    def name_in(self) -> list[str]:
        return list(INPUTS)

    def name_out(self) -> list[str]:
        return list(OUTPUTS)

    def __repr__(self) -> str:
        return f"<filterqn's nlpsol {self._name!r}: n={self._derived.n}, m={self._derived.m}>"


def _split(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The solver's options, nested or dotted, and those of `nlpsol` itself."""
    inner: dict[str, Any] = {}
    for solver in ("ipopt", "filterqn"):
        inner |= options.pop(solver, {})
        for key in [key for key in options if key.startswith(f"{solver}.")]:
            inner[key.partition(".")[2]] = options.pop(key)
    if "max_iter" in options:  # as CasADi's other solvers have it
        inner["max_iter"] = options.pop("max_iter")
    # Ipopt needs these to use the multipliers that it is given. We always use them.
    inner = {key: value for key, value in inner.items() if not key.startswith("warm_start_")}
    if ignored := [key for key in options if key not in _OBEYED | _IDLE]:
        warn(f"filterqn ignores these options of nlpsol's: {', '.join(ignored)}", UserWarning)
    return inner, options


def _column(values: Any) -> Any:
    return casadi.DM(values) if len(values) else casadi.DM(0, 1)
