"""Solve one problem again and again: two control loops beside Ipopt, and a front beside SLSQP."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
import scipy.optimize
from harness.command import new_parser, run_script
from harness.markdown import print_table
from scipy.integrate import solve_ivp

import filterqn
from filterqn.interfaces.casadi import nlpsol

HORIZON = 20
WARM = {"warm_start_init_point": "yes", "mu_init": 1e-4, "warm_start_bound_push": 1e-6}
OPTIONS = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-6, **WARM}}


def crane(x: Any, u: Any) -> Any:
    """A trolley's place and speed, and the angle and rate of the load that hangs from it."""
    return ca.vertcat(x[1], u[0], x[3], -(9.81 * ca.sin(x[2]) + u[0] * ca.cos(x[2])) / 2)


def boat(x: Any, u: Any) -> Any:
    """Its place, heading and speed."""
    return ca.vertcat(x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]), u[0], u[1] - 0.3 * x[3])


def control_loop(make: Callable[..., Any], has_obstacle: bool, steps: int) -> Any:
    """A row for each step: its seconds, whether it succeeded, and its first control."""
    slope, goal, width = (boat, [9, 7, 0, 0], 2) if has_obstacle else (crane, [6, 0, 0, 0], 1)
    state, control = ca.SX.sym("state", 4), ca.SX.sym("control", width)
    middle = state + 0.1 * slope(state, control)
    advance = ca.Function("advance", [state, control], [state + 0.2 * slope(middle, control)])
    u, x, now = ca.SX.sym("u", width, HORIZON), ca.SX.sym("x", 4, HORIZON), ca.SX.sym("now", 4)
    gaps = ca.vec(x - advance.map(HORIZON)(ca.horzcat(now, x[:, :-1]), u))
    weights = ca.diag([1, 1, 0, 0.5] if has_obstacle else [1, 0.5, 30, 1])
    f = ca.sumsqr(weights @ (x - ca.repmat(ca.DM(goal), 1, HORIZON))) + ca.sumsqr(u)
    clear = ((x[0, :] - 4) ** 2 + (x[1, :] - 3.6) ** 2 - 2).T if has_obstacle else ca.SX(0, 1)
    solver = make(
        "loop",
        "ipopt",
        {"x": ca.veccat(u, x), "p": now, "f": f, "g": ca.vertcat(gaps, clear)},
        OPTIONS,
    )
    most = np.r_[np.ones(u.numel()), np.full(x.numel(), np.inf)]
    given = {
        "lbx": -most,
        "ubx": most,
        "lbg": 0,
        "ubg": np.r_[np.zeros(gaps.numel()), np.full(clear.numel(), np.inf)],
    }
    measured, random, rows = np.array([0, 0, 0.3 * has_obstacle, 0]), np.random.default_rng(0), []
    for _ in range(steps):
        began = time.process_time()
        answer = solver(p=measured, **given)
        seconds, first = time.process_time() - began, answer["x"].full()[:width, 0]
        given |= {"x0": answer["x"], "lam_x0": answer["lam_x"], "lam_g0": answer["lam_g"]}
        rows.append((seconds, solver.stats()["success"], first[0]))
        measured = advance(measured, first).full()[:, 0] + random.normal(0, 1e-3, 4)
    return np.array(rows)


def mount(x: Any) -> tuple[float, Any]:
    """A machine's mount under a shock: its peak force, and then its travel, from a simulation."""
    stiffness, hardening, damping = x

    def force(y: Any) -> Any:
        return stiffness * y[0] + hardening * y[0] ** 3 + damping * y[1]

    times = np.linspace(0, 0.5, 60)
    y = solve_ivp(
        lambda t, y: [y[1], -force(y) / 50], (0, 0.5), [0, 1], "LSODA", times, rtol=1e-7, atol=1e-9
    ).y
    return float(np.linalg.norm(force(y), 8)), np.array([np.linalg.norm(y[0], 8)])


def front(uses_slsqp: bool, points: int) -> tuple[int, int, float]:
    """The model's runs after the first point, the points solved, and their total objective."""
    start, lb, ub = np.array([[2e4, 1e6, 800], [1e3, 1e4, 50], [1e6, 1e8, 2e4]])
    runs: dict[bytes, Any] = {}

    def run(x: Any) -> Any:
        if x.tobytes() not in runs:
            runs[x.tobytes()] = mount(x)
        return runs[x.tobytes()]

    last, results = None, []
    for travel in np.linspace(0.03, 0.06, points + 1):
        if uses_slsqp:  # scaled by hand
            limit = {"type": "ineq", "fun": lambda z, most=travel: 1 - run(z * start)[1] / most}
            last = scipy.optimize.minimize(
                lambda z: run(z * start)[0] / 1e3, np.ones(3) if last is None else last.x,
                method="SLSQP", bounds=np.column_stack((lb, ub)) / start[:, None],
                constraints=limit,
            )  # fmt: skip
        else:
            problem = filterqn.Problem.from_model(run, start, lb=lb, ub=ub, cu=travel)
            last = filterqn.solve(problem, warm_start=last)
        results.append((len(runs), last.success, last.fun * (1e3 if uses_slsqp else 1)))
    counts, solved, values = np.array(results).T
    return int(counts[-1] - counts[0]), int(solved[1:].sum()), float(values[1:].sum())


def main() -> None:
    parser = new_parser(__doc__)
    parser.add_argument("--steps", type=int, default=60, help="of each control loop")
    parser.add_argument("--points", type=int, default=10, help="of the front")
    arguments, rows = parser.parse_args(), []
    warnings.filterwarnings("ignore", "filterqn ignores")
    for name, has_obstacle in (("Crane", False), ("Boat and island", True)):
        ours, theirs = (
            control_loop(make, has_obstacle, arguments.steps) for make in (nlpsol, ca.nlpsol)
        )
        ratios = (f"{of(ours[:, 0]) / of(theirs[:, 0]):.2f}" for of in (np.sum, np.median, np.max))
        solved = f"{ours[:, 1].sum():.0f}, {theirs[:, 1].sum():.0f}"
        rows.append((name, solved, *ratios, f"{abs(ours[:, 2] - theirs[:, 2]).max():.0e}"))
    header = (
        "Loop",
        "Solved: filterqn, Ipopt",
        "Time",
        "Median step",
        "Worst step",
        "Controls differ by",
    )
    print_table(header, rows, "<>>>>>")
    print()
    fronts = [
        (name, *front(name != "filterqn", arguments.points))
        for name in ("filterqn", "SLSQP, scaled by hand")
    ]
    header = ("Solver", "Model runs", "Points solved", "Sum of the objectives")
    print_table(header, [(*row[:3], f"{row[3]:.2f}") for row in fronts], "<>>>")


if __name__ == "__main__":
    run_script(main)
