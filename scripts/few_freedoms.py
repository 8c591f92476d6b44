"""The reduced-Hessian method beside the default, on many variables with five degrees of freedom.

The problem fits five parameters of y' = -p0 y - p1 y^3 + p2 sin(6 t) + p3 cos(10 t) + p4 to data.
The states are variables too, and the trapezoidal rule gives one equality for each. The data come
from known parameters with a ripple added, and the start is the data with all parameters at 0.
"""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np
from harness.command import new_parser, run_script
from harness.markdown import Row, print_table
from scipy import sparse
from scipy.integrate import solve_ivp

from filterqn import Problem, solve
from filterqn.arrays import Array, Matrix
from filterqn.cli.arguments import whole_number

PARAMETERS = np.array([1.0, 2.0, 3.0, -2.0, 0.5])
FIRST_STATE, HORIZON, RIPPLE = 1.0, 2.0, 0.05
HEADER = ("algorithm", "status", "objective", "violation", "gradients", "values", "CPU seconds")


def terms(t: Array, y: Array) -> Array:
    """What each parameter multiplies in y'."""
    return np.array([-y, -(y**3), np.sin(6 * t), np.cos(10 * t), np.ones_like(t)]).T


def fitting_problem(variables: int) -> Problem:
    k = PARAMETERS.size
    t, step = np.linspace(0, HORIZON, variables - k + 1, retstep=True)
    path = solve_ivp(
        lambda t, y: terms(np.array([t]), y) @ PARAMETERS,
        (0, HORIZON),
        [FIRST_STATE],
        t_eval=t,
        rtol=1e-10,
    )
    data = path.y[0, 1:] + RIPPLE * np.sin(40 * t[1:])

    def constraints(x: Array) -> Array:
        y = np.append(FIRST_STATE, x[k:])
        rates = terms(t, y) @ x[:k]
        return np.diff(y) - step / 2 * (rates[1:] + rates[:-1])

    def jacobian(x: Array) -> Matrix:
        y = np.append(FIRST_STATE, x[k:])
        each, decay = terms(t, y), step / 2 * (x[0] + 3 * x[1] * x[k:] ** 2)
        by_states = sparse.diags_array([decay + 1, decay[:-1] - 1], offsets=[0, -1])
        by_parameters = sparse.coo_array(-step / 2 * (each[1:] + each[:-1]))
        return sparse.hstack([by_parameters, by_states], format="csr")

    return Problem(
        lambda x: np.sum((x[k:] - data) ** 2) / 2,
        np.append(np.zeros(k), data),
        gradient=lambda x: np.append(np.zeros(k), x[k:] - data),
        constraints=constraints,
        jacobian=jacobian,
        cl=0,
        cu=0,
    )


def rows(problem: Problem, time_limit: float) -> Iterator[Row]:
    for algorithm in ("filter", "reduced"):
        started = time.process_time()
        result = solve(problem, algorithm=algorithm, maxtime=time_limit)
        yield (
            *(algorithm, result.status.name.lower(), f"{result.fun:.9g}"),
            *(f"{result.constr_violation:.1e}", result.njev, result.nfev),
            f"{time.process_time() - started:.1f}",
        )


def main() -> None:
    parser = new_parser(__doc__)
    parser.add_argument("--variables", type=whole_number, default=50_000, help="default: 50000")
    parser.add_argument("--time-limit", type=float, default=600, help="seconds for each run")
    arguments = parser.parse_args()
    if arguments.variables < 2 * PARAMETERS.size:
        parser.error(f"--variables must be at least {2 * PARAMETERS.size}")
    print_table(HEADER, rows(fitting_problem(arguments.variables), arguments.time_limit), "<<>>>>>")


if __name__ == "__main__":
    run_script(main)
