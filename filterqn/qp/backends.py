"""Handing a subproblem to a back end of qpsolvers, in a form that avoids their known traps.

qpsolvers imports every back end that is installed, so it is only imported when one is needed.
"""

from __future__ import annotations

from math import inf
from typing import Any

import numpy as np
import scipy.sparse as sp

from filterqn.arrays import Array
from filterqn.errors import InputError
from filterqn.qp import costs
from filterqn.qp.forms import Layout, standard_form
from filterqn.qp.subproblem import Limits, Subproblem

DENSE_SIZE = 200  # variables, elastic ones included: below it a dense QP stays dense in any case
FAINTEST_SLOPE = 1e-8  # of the largest gradient in the trust region
PIQP_ITERATIONS = 250  # its own limit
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
    # Without the error, qpsolvers would warn. Muting a warning is not safe among threads.
    "osqp": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 10_000, "raise_error": True},
    "highs": {"qp_iteration_limit": 10_000},  # it has no limit of its own, and can cycle
}


def check_choice(name: str) -> None:
    """Refuse a value of the option `qp_solver` that cannot serve."""
    if name == "auto":
        return
    from qpsolvers import available_solvers

    if name not in available_solvers:
        installed = ", ".join(sorted(available_solvers))
        raise InputError(f"option qp_solver must be 'auto' or one of {installed}, not {name!r}")


def in_order(choice: str, qp: Subproblem) -> tuple[str, ...]:
    """The back ends to try. One that takes only dense matrices never gets a large QP."""
    from qpsolvers import sparse_solvers

    if not _is_lifted(qp):
        return ("daqp", "piqp") if choice == "auto" else (choice,)
    # Only piqp takes a Hessian that is not convex until the equalities hold.
    return (choice,) if choice in sparse_solvers and qp.factors.W is None else ("piqp",)


def ask(
    name: str, qp: Subproblem, limits: Limits, most_iterations: float = inf
) -> tuple[Array, Array] | None:
    """A back end's step and multipliers, unchecked, whether or not it claims to have them."""
    import qpsolvers

    size, lifted = qp.gradient_size(limits), _is_lifted(qp)
    if lifted and qp.slope and qp.factors.W is None and qp.elastic_weights is None:
        # One steep column of U would otherwise push the slope below the back end's tolerances.
        size = max(qp.slope, FAINTEST_SLOPE * size)
    layout = Layout(limits.lower[: qp.m], limits.upper[: qp.m])
    form = standard_form(qp, limits, layout, size, lifted)
    if not lifted and name not in qpsolvers.dense_solvers:
        P, G, A = (M if M is None else sp.csc_matrix(M) for M in (form.P, form.G, form.A))
        form = form._replace(P=P, G=G, A=A)
    settings = SETTINGS.get(name, {})
    if name == "piqp" and most_iterations < PIQP_ITERATIONS:  # It cannot be interrupted.
        settings = settings | {"max_iter": int(most_iterations) + 1}
    try:
        solution = qpsolvers.solve_problem(qpsolvers.Problem(*form), name, **settings)
    except MemoryError:
        raise
    except Exception:  # each back end has its own errors for a matrix that it cannot factor
        return None

    if solution.x is None or len(solution.x) != len(form.q):
        return None
    d, rows = limits.radius * np.asarray(solution.x, float)[: qp.n], layout.rows
    pairs = (solution.z, form.h), (solution.y, form.b)
    duals: list[Any] = [each for each, right in pairs if right is not None]
    if not rows.size or any(each is None for each in duals):
        return d, np.zeros(qp.m)
    summed: Any = np.bincount(rows, np.concatenate(duals)[: rows.size] * layout.signs, qp.m)
    return d, summed * -size


def _is_lifted(qp: Subproblem) -> bool:
    width = qp.n + np.count_nonzero(qp.elasticity)
    if width <= DENSE_SIZE and isinstance(qp.A, np.ndarray):
        return False
    return costs.lifted_back_end(qp) < costs.dense_back_end(qp)
