"""filterqn and its peers behind one signature. Only the exact ones get second derivatives.

Each peer's tolerances are set so that its idea of success is near the judge's.
"""

from __future__ import annotations

import importlib.metadata
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, sparse

import filterqn
from filterqn.arrays import Array, Matrix

from .model import Model

MOST_ITERATIONS = filterqn.Options().maxiter


@dataclass(frozen=True)
class Answer:
    x: Array
    claimed: bool  # whether the solver reports success
    status: str
    multipliers: Array | None = None


def run_filterqn(
    model: Model, differences: bool = False, exact: bool = False, **options: Any
) -> Answer:
    stated: dict[str, Any] = {"gradient": None if differences else model.gradient}
    stated["hessian"] = model.hessian if exact else None
    if model.m:
        stated |= {"constraints": model.c, "cl": model.cl, "cu": model.cu, "linear": model.linear}
        stated |= {"jacobian": None if differences else model.jacobian}
    problem = filterqn.Problem(model.f, model.x0, lb=model.lb, ub=model.ub, **stated)
    result = filterqn.solve(problem, **options)
    if options.get("disp"):
        print(result.message)
    multipliers = np.append(result.multipliers, result.bound_multipliers)
    return Answer(result.x, result.success, result.status.name.lower(), multipliers)


def run_slsqp(model: Model, differences: bool = False, **options: Any) -> Answer:
    def dense_jacobian(x: Array) -> Array:
        matrix = model.jacobian(x)
        return matrix.toarray() if sparse.issparse(matrix) else matrix

    jacobian = None if differences else dense_jacobian
    return _run_scipy(model, "SLSQP", jacobian, **{"ftol": 1e-10, **options})


def run_trust_constr(model: Model, **options: Any) -> Answer:
    return _run_scipy(model, "trust-constr", model.jacobian, **options)


def _run_scipy(
    model: Model, method: str, jacobian: Callable[[Array], Matrix] | None, **options: Any
) -> Answer:
    constraint = optimize.NonlinearConstraint(model.c, model.cl, model.cu, jacobian or "2-point")
    result = optimize.minimize(
        model.f,
        model.x0.copy(),
        method=method,
        jac=model.gradient if jacobian else None,
        bounds=optimize.Bounds(model.lb, model.ub),
        constraints=[constraint] if model.m else [],
        options={"maxiter": MOST_ITERATIONS, **options},
    )
    return Answer(result.x, bool(result.success), result.message)


def run_ipopt(model: Model, exact: bool = False, **options: Any) -> Answer:
    import ipyopt

    settings: dict[str, Any] = dict.fromkeys(("tol", "constr_viol_tol", "compl_inf_tol"), 1e-6)
    settings["hessian_approximation"] = "exact" if exact else "limited-memory"
    settings["bound_relax_factor"] = 0.0  # Else it may end outside large bounds by over 1e-6.
    settings |= {"max_iter": MOST_ITERATIONS, "print_level": 0, "sb": "yes"}
    entries = _Entries(model.jacobian, model.pattern)
    second: dict[str, Any] = {"sparsity_indices_h": ([], [])}
    if exact and model.hessian:
        whole = _Entries(model.hessian, model.hessian_pattern)
        lower = whole.rows >= whole.columns

        def write_triangle(x: Array, multipliers: Array, weight: float, out: Array) -> None:
            out[:] = whole(np.array(x), weight, np.array(multipliers))[lower]

        places = whole.rows[lower].tolist(), whole.columns[lower].tolist()
        second = {"sparsity_indices_h": places, "eval_h": write_triangle}
    program = ipyopt.Problem(
        n=model.n,
        x_l=model.lb,
        x_u=model.ub,
        m=model.m,
        g_l=model.cl,
        g_u=model.cu,
        sparsity_indices_jac_g=(entries.rows.tolist(), entries.columns.tolist()),
        eval_f=model.f,
        eval_grad_f=partial(_write, model.gradient),
        eval_g=partial(_write, model.c),
        eval_jac_g=partial(_write, entries),
        ipopt_options=settings | options,
        **second,
    )
    x, _, code = program.solve(model.x0.copy())
    return Answer(x, code in (0, 1), f"return code {code}")  # 1 is "solved to acceptable level".


def run_uno(model: Model, **options: Any) -> Answer:
    import unopy

    program = unopy.Model(unopy.PROBLEM_NONLINEAR, model.n)
    program.set_initial_primal_iterate(model.x0.tolist())
    program.set_variables_lower_bounds(model.lb.tolist())
    program.set_variables_upper_bounds(model.ub.tolist())
    program.set_objective(unopy.MINIMIZE, lambda x, _: model.f(x), partial(_write, model.gradient))
    if model.m:
        entries = _Entries(model.jacobian, model.pattern)
        sides = model.cl.tolist(), model.cu.tolist()
        pattern = entries.rows.size, entries.rows.tolist(), entries.columns.tolist()
        values, derivatives = partial(_write, model.c), partial(_write, entries)
        program.set_constraints(model.m, values, *sides, *pattern, derivatives)
    uno = unopy.UnoSolver()
    uno.set_preset("filtersqp")
    settings = {"hessian_model": "LBFGS", "max_iterations": MOST_ITERATIONS, "logger": "SILENT"}
    for name, value in (settings | options).items():
        uno.set_option(name, value)
    outcome = uno.optimize(program)
    status = outcome.solution_status.name.lower()
    return Answer(
        np.array(outcome.primal_solution)[: model.n], status == "feasible_kkt_point", status
    )


def _write(function: Callable[[Array], Array], x: Array, out: Array, _context: Any = None) -> None:
    out[:] = function(x)


class _Entries:
    """A function's matrix as a vector, in the order of its pattern."""

    def __init__(self, function: Callable[..., Matrix], pattern: Matrix) -> None:
        self.function, self.pattern = function, pattern
        self.rows, self.columns = pattern.nonzero()

    def __call__(self, *arguments: Any) -> Array:
        matrix = self.function(*arguments)
        if not sparse.issparse(matrix):
            return np.ravel(matrix)
        matrix = matrix.tocsr()
        same_rows = np.array_equal(matrix.indptr, self.pattern.indptr)
        if same_rows and np.array_equal(matrix.indices, self.pattern.indices):
            return matrix.data
        return np.ravel(matrix[self.rows, self.columns])


@dataclass(frozen=True)
class Solver:
    run: Callable[..., Answer]
    package: str
    iteration_limit: str = "maxiter"  # its name for that option
    exact: bool = False  # whether it needs the problem's Hessian

    @property
    def version(self) -> str | None:
        """The package's version, or None if it is not installed."""
        try:
            return importlib.metadata.version(self.package)
        except importlib.metadata.PackageNotFoundError:
            return None


SOLVERS = {
    "filterqn": Solver(run_filterqn, "filterqn"),
    "slsqp": Solver(run_slsqp, "scipy"),
    "trust-constr": Solver(run_trust_constr, "scipy"),
    "ipopt": Solver(run_ipopt, "ipyopt", "max_iter"),
    "uno": Solver(run_uno, "unopy", "max_iterations"),
    "filterqn-exact": Solver(partial(run_filterqn, exact=True), "filterqn", exact=True),
    "ipopt-exact": Solver(partial(run_ipopt, exact=True), "ipyopt", "max_iter", exact=True),
}
