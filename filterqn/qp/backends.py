"""Handing a subproblem to a back end of qpsolvers, in a form that avoids their known traps."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # it remarks on the back ends that are installed
    import qpsolvers

from filterqn.arrays import Array
from filterqn.errors import InputError
from filterqn.qp.forms import Layout, standard_form
from filterqn.qp.subproblem import Limits, Subproblem

DENSE_SIZE = 200  # most variables, elastic ones included, that a back end gets as dense matrices
SETTINGS: dict[str, dict[str, Any]] = {
    "daqp": {"primal_tol": 1e-13, "dual_tol": 1e-14, "zero_tol": 1e-16, "iter_limit": 2000},
    "piqp": {
        "eps_abs": 1e-10,
        "eps_rel": 1e-10,
        "eps_duality_gap_abs": 1e-11,
        # Its own regularisation stalls it on rows as ill-conditioned as second differences.
        "rho_init": 1e-9,
        "delta_init": 1e-9,
        "reg_lower_limit": 1e-14,
    },
    "osqp": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 10_000, "raise_error": False},
    "highs": {"qp_iteration_limit": 10_000},  # it has no limit of its own, and can cycle
}
SILENT = ("daqp", "piqp")  # these never warn, and muting warnings is not safe among threads


def check_choice(name: str) -> None:
    """Refuse a value of the option `qp_solver` that cannot serve."""
    if name != "auto" and name not in qpsolvers.available_solvers:
        installed = ", ".join(sorted(qpsolvers.available_solvers))
        raise InputError(f"option qp_solver must be 'auto' or one of {installed}, not {name!r}")


def in_order(choice: str, qp: Subproblem) -> tuple[str, ...]:
    """The back ends to try. One that takes only dense matrices never gets a large QP."""
    if _is_large(qp):
        if qp.factors.W is not None:  # piqp only needs it convex where the equalities hold.
            return (choice, "piqp") if choice in qpsolvers.sparse_solvers else ("piqp",)
        return (choice,) if choice in qpsolvers.sparse_solvers else ("piqp",)
    return ("daqp", "piqp") if choice == "auto" else (choice,)


def ask(name: str, qp: Subproblem, limits: Limits, layout: Layout) -> tuple[Array, Array] | None:
    """A back end's step and row multipliers, unchecked, whether or not it claims to have them."""
    size, lifted = qp.gradient_size(limits), _is_large(qp)
    form = standard_form(qp, limits, layout, size, lifted)
    if not lifted and name not in qpsolvers.dense_solvers:
        P, G, A = (M if M is None else sp.csc_matrix(M) for M in (form.P, form.G, form.A))
        form = form._replace(P=P, G=G, A=A)

    solution = _call(name, qpsolvers.Problem(*form))
    if solution is None or solution.x is None or len(solution.x) != len(form.q):
        return None
    d, rows = limits.radius * np.asarray(solution.x, float)[: qp.n], layout.rows
    pairs = (solution.z, form.h), (solution.y, form.b)
    duals = [each for each, sides in pairs if sides is not None]
    if not rows.size or any(each is None for each in duals):
        return d, np.zeros(qp.m)
    summed: Any = np.bincount(rows, np.concatenate(duals)[: rows.size] * layout.signs, qp.m)
    return d, summed * -size


def _call(name: str, problem: Any) -> Any:
    try:
        if name in SILENT:
            return qpsolvers.solve_problem(problem, name, **SETTINGS[name])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return qpsolvers.solve_problem(problem, name, **SETTINGS.get(name, {}))
    except MemoryError:
        raise
    except Exception:  # each back end has its own errors for a matrix that it cannot factor
        return None


def _is_large(qp: Subproblem) -> bool:
    return qp.sparse or (qp.elastic_weights is not None and qp.n + qp.m > DENSE_SIZE)
