"""Solves with the problem's own Hessian, right or wrong."""

import itertools

import casadi
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der, rosen_hess

from filterqn import Problem, solve
from filterqn.formats.symbolic import to_problem


def smoothing(n, hessian=lambda H: H):
    """An ill-conditioned convex QP, and its answer."""
    bend = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    H, y = sp.csr_array(sp.eye_array(n) + 100 * bend.T @ bend), np.cos(np.arange(n) ** 2 / 9)
    problem = Problem(
        lambda x: x @ (H @ x) / 2 - y @ x,
        np.zeros(n),
        lambda x: H @ x - y,
        hessian=lambda x, weight, _: hessian(weight * H),
    )
    return problem, np.linalg.solve(H.toarray(), y)


@pytest.mark.parametrize("n", [10, 300])
@pytest.mark.parametrize("form", [sp.csr_array, lambda H: H.toarray()], ids=["sparse", "dense"])
def test_a_convex_qp_takes_a_newton_step(n, form):
    problem, best = smoothing(n, form)
    result = solve(problem)
    assert result.success and result.njev <= 4 and 0 < result.nhev <= 4
    assert_allclose(result.x, best, atol=1e-7)


def test_a_named_model_never_asks():
    result = solve(smoothing(10, pytest.fail)[0], hessian="lowrank")
    assert result.success and result.nhev == 0


@pytest.mark.parametrize(
    "spoil",
    [
        *(lambda H, k=k: k * H for k in (0.0, -1.0, 1e-4, 1e6, np.nan)),
        lambda H: sp.diags_array(H.diagonal()),
        lambda H: None,
    ],
    ids=["zero", "negated", "small", "large", "nan", "diagonal", "none"],
)
def test_a_wrong_hessian_only_costs_iterations(spoil):
    problem, best = smoothing(10, spoil)
    result = solve(problem, maxiter=150)
    assert result.success
    assert_allclose(result.x, best, atol=1e-5)


def test_a_right_hessian_is_kept_through_a_curved_valley():
    result = solve(Problem(rosen, [-1.2, 1], rosen_der, hessian=lambda x, w, _: w * rosen_hess(x)))
    assert result.success and result.nhev >= result.njev - 1


@pytest.mark.parametrize("maximize", [False, True])
def test_signs_and_units_of_weight_and_multipliers(maximize):
    """All the curvature is the constraint's, so only the right multiplier converges quickly."""
    n = 30
    x, a, units = casadi.SX.sym("x", n), np.geomspace(1, 100, n), np.geomspace(1, 1e3, n)
    f, c = 1e4 * casadi.sum1(x / units), 1e5 * casadi.sumsqr(a * x / units)
    best = -units / a**2 / np.linalg.norm(1 / a)
    problem = to_problem(x, -f if maximize else f, c, x0=1.1 * best, cu=[1e5], maximize=maximize)
    result = solve(problem)
    assert result.success and result.njev <= 8 and result.nhev >= result.njev - 2
    assert_allclose(result.x, best, rtol=1e-5)


@pytest.mark.parametrize("n", [6, 200])
def test_negative_curvature_that_bounds_hold_does_not_slow_newton(n):
    x, k = casadi.SX.sym("x", n), n // 2
    chain = casadi.sumsqr(x[:k] - np.sin(np.arange(k))) + 1e3 * casadi.sumsqr(casadi.diff(x[:k]))
    problem = to_problem(x, chain - casadi.sumsqr(x[k:]), None, x0=np.full(n, 0.9), lb=-1, ub=1)
    result = solve(problem, algorithm="filter")
    assert result.success and result.njev <= 8
    assert_allclose(result.x[k:], 1)


def left_a_saddle(result):
    return any(row["accepted"] and "off a saddle" in row["verdict"] for row in result.history)


@pytest.mark.parametrize("n", [3, 150])
def test_a_saddle_that_no_axis_shows_is_left(n):
    x = casadi.SX.sym("x", n)
    f = casadi.sumsqr(x) - 2.2 * x[0] * x[1] + x[0] ** 4 + x[1] ** 4
    result = solve(to_problem(x, f, None, x0=np.zeros(n)))
    assert result.success and left_a_saddle(result)
    assert result.fun == pytest.approx(-0.005, rel=1e-6)


@pytest.mark.parametrize("n", [4, 150])
def test_an_eigenvector_that_is_not_the_lowest_is_left(n):
    x = casadi.SX.sym("x", n)
    f = casadi.dot(casadi.DM(np.arange(1.0, n + 1)), x * x)
    result = solve(to_problem(x, f, casadi.sumsqr(x), x0=np.eye(n)[2], cl=[1], cu=[1]))
    assert result.success and left_a_saddle(result) and result.fun == pytest.approx(1)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_bound_without_a_multiplier_is_left_only_inwards(sign):
    x = casadi.SX.sym("x", 2)
    result = solve(to_problem(x, sign * x[0] * x[1], None, x0=[0, 0], lb=0, ub=2))
    assert result.success and result.fun == pytest.approx(min(0, 4 * sign))


def test_a_square_system_never_asks():
    problem = Problem(
        np.sum, [1.0], np.ones_like, np.exp, lambda x: [np.exp(x)], cl=2, cu=2, hessian=pytest.fail
    )
    assert solve(problem).x == pytest.approx(np.log(2))


def test_a_creep_gives_the_fallback_a_turn():
    """W is far too large, and changes so much from point to point that its misses seldom count."""
    scales = itertools.cycle((1e3, 1.4e3, 2e3, 1.4e3))
    problem, best = smoothing(10, lambda H: next(scales) * H)
    result = solve(problem, maxiter=300)
    assert result.success
    assert_allclose(result.x, best, atol=1e-5)
