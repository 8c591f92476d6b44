"""Square and rank-deficient systems, and constraints that a small radius cannot reach."""

import casadi
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from filterqn import Problem, Status, solve
from filterqn.formats.symbolic import to_problem
from filterqn.hessian.exact import explicit
from filterqn.hessian.protocol import Hessian
from filterqn.linalg.kkt import Workspace
from filterqn.methods.filter_sqp import newton
from filterqn.methods.filter_sqp.run import _damped
from filterqn.methods.trust_region import TrustRegion


def equations(c, J, x0, **more):
    zeros = np.zeros(len(c(np.array(x0, float))))
    return Problem(lambda x: 0.0, x0, np.zeros_like, c, J, cl=zeros, cu=zeros, **more)


@pytest.mark.parametrize("copies", [1, 80])
@pytest.mark.parametrize("repeated", [1, 2])
def test_newton_crosses_a_curved_valley(copies, repeated):
    """On y = x^2, the way to x = 300 is long, and the other row barely pulls."""

    def c(z):
        x, y = z.reshape(2, -1)
        return np.tile(np.concatenate((y - x * x, np.log(x / 300))), repeated)

    def J(z):
        x = z[:copies]
        rows = [[sp.diags_array(-2 * x), sp.eye_array(copies)], [sp.diags_array(1 / x), None]]
        return sp.block_array(rows * repeated, format="csr")

    result = solve(equations(c, J, np.ones(2 * copies), lb=1e-3))
    assert result.success and result.njev <= 30
    assert_allclose(result.x, np.repeat([300, 9e4], copies), rtol=1e-5)


def test_equations_without_a_root_are_still_called_infeasible():
    problem = equations(lambda x: np.array([x @ x + 1]), lambda x: [2 * x], [0.1, 0.2])
    assert solve(problem).status is Status.INFEASIBLE


def test_newton_keeps_linear_rows_that_hold():
    seen = []

    def c(x):
        seen.append(x.sum())
        return np.array([x.sum() - 100, np.log(x[0] + 1) - np.log(96)])

    def J(x):
        return [[1, 1, 1], [1 / (x[0] + 1), 0, 0]]

    result = solve(equations(c, J, [0, 99.9, 0.1], lb=0, linear=[True, False]))
    assert result.success and any("Newton" in row["verdict"] for row in result.history)
    assert_allclose(seen, 100, rtol=1e-8)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_the_least_norm_step_with_dependent_rows(form):
    rng = np.random.default_rng(0)
    J, weights = rng.normal(size=(70, 60)) @ rng.normal(size=(60, 80)), rng.uniform(0.5, 2, 80)
    v = J @ rng.normal(size=80)
    expected = np.linalg.lstsq(J * weights, v, 1e-10)[0]
    solve = newton._least_norm(Workspace(), form(J), np.ones(70, bool), weights)
    assert_allclose(solve(v), expected, atol=1e-6)


def test_damping_adds_to_the_diagonal_and_spares_linear_variables():
    rng = np.random.default_rng(0)
    Q = np.linalg.qr(rng.normal(size=(6, 2)))[0]
    B = Hessian(rng.normal(size=(6, 2)), Q, 0.7, rng.uniform(0.1, 3, 6))
    for each in (B, Hessian.of(B.U)):
        assert_allclose(_damped(each, 2.0).dense(), each.dense() + 2 * np.eye(6) * each.scales**2)
    damped = _damped(explicit(sp.diags_array([5.0, 0.0], format="csr")), 2.0).W.diagonal()
    assert damped[0] == 7 and 0 < damped[1] < 0.01


def test_an_open_region_remembers_by_damping_and_forgets():
    region = TrustRegion(10.0)
    region.shrink(0.01)
    region.open()
    region.damp(3.0)
    assert (region.radius, region.damping) == (10.0, 3.0)
    for _ in range(6):
        region.relax(1.0)
    assert region.damping == 0


@pytest.mark.parametrize("hessian", ["auto", "lowrank"])
def test_a_long_chain_falls_into_place_without_cycling(hessian):
    """Its start is slack, so the first QPs see no curvature, and go to the box's edge."""
    links, z = 80, casadi.SX.sym("z", 158)
    x, y = casadi.vertcat(0, z[:79], 0.6), casadi.vertcat(0, z[79:], 0)
    lengths = links**2 * (casadi.diff(x) ** 2 + casadi.diff(y) ** 2)
    x0 = np.append(np.linspace(0, 0.6, links + 1)[1:-1], np.zeros(79))
    problem = to_problem(z, casadi.sum1(y) / links, lengths, x0=x0, cu=np.ones(links))
    result = solve(problem, hessian=hessian)
    assert sum(row["phase"] == "restoration" for row in result.history) < 30
    assert hessian == "lowrank" or result.njev < 120
    a = brentq(lambda a: 2 * a * np.sinh(0.3 / a) - 1, 0.05, 1)  # the catenary's parameter
    height = a * (0.3 + a * np.sinh(0.6 / a) / 2) - a * np.cosh(0.3 / a)
    assert result.success and result.fun == pytest.approx(height, rel=1e-3)


def test_a_dead_end_in_a_corner_is_not_visited_at_length():
    """The shaft is too weak at its largest size, and Newton's method cannot change that."""

    def rows(x):
        inertia = np.pi * x[0] ** 3 * x[1] / 8
        return [2e3 * x[0] / inertia + x[2] / (np.pi * x[0] * x[1]), 4e-9 / inertia, x[0] / x[1]]

    box = {"lb": [0.01, 5e-4, 0], "ub": [0.06, 0.003, 1e4], "cu": [2.5e8, 1e-3, 60]}
    result = solve(Problem(lambda x: x[0] * x[1], [0.05, 0.002, 1e3], constraints=rows, **box))
    assert result.status.name == "INFEASIBLE" and result.nit < 90


def test_a_fine_grid_without_a_hessian_takes_few_steps():
    """Control of -y'' + y^3 = u. LDL' squares its condition of 1e6, so its QPs need pivoting."""
    n = 1500
    L = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
    target, weights = np.r_[1 + np.sin(np.linspace(0, 6, n)), np.zeros(n)], np.repeat([1, 1e-4], n)
    problem = Problem(
        lambda x: weights @ (x - target) ** 2 / n, np.zeros(2 * n),
        lambda x: 2 * weights * (x - target) / n, lambda x: L @ x[:n] + x[:n] ** 3 - x[n:],
        lambda x: sp.hstack((L + sp.diags_array(3 * x[:n] ** 2), -sp.eye_array(n))),
        lb=np.repeat([-np.inf, -30], n), ub=np.repeat([np.inf, 40], n), cl=0, cu=0,
    )  # fmt: skip
    assert solve(problem, maxiter=30).success
