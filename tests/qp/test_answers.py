"""Every back end, dense and sparse, gives the one right answer to random QPs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from filterqn import InputError, load, solve
from filterqn.hessian.protocol import Hessian
from filterqn.qp.cascade import Cascade
from filterqn.qp.solver import QPSolver, QPVerdict

inf = np.inf


def random_factors(rng, n):
    U = rng.normal(size=(n, rng.integers(0, n)))
    scales = rng.uniform(0.5, 2, n)
    return Hessian(U, np.linalg.qr(U + 0.3 * rng.normal(size=U.shape))[0], 0.7, scales)


def known_qp(seed):
    """g, B, A, cl and cu of a QP in the unit box, with its step and multipliers."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(3, 9), rng.integers(1, 8)
    B, A, d = random_factors(rng, n), rng.normal(size=(m, n)), rng.uniform(-0.8, 0.8, n)
    bounds = np.zeros(m + n)
    bounds[rng.permutation(m + n)[: n - 1]] = rng.choice((-1, 1), n - 1)
    multipliers, pushes = np.split(bounds * rng.uniform(0.5, 2, m + n), [m])
    d = np.where(pushes, -np.sign(pushes), d)
    below, above = rng.choice((0.5, inf), (2, m))
    equal = (multipliers != 0) & (rng.random(m) < 0.4)
    cl = A @ d - np.where(equal | (multipliers > 0), 0, below)
    cu = A @ d + np.where(equal | (multipliers < 0), 0, above)
    return (multipliers @ A + pushes - B @ d, B, A, cl, cu), d, multipliers


@pytest.mark.parametrize("seed", range(3))
def test_the_forms_of_the_factors_agree(seed):
    rng = np.random.default_rng(seed)
    B, d = random_factors(rng, 6), rng.normal(size=6)
    S = np.diag(B.scales)
    expected = B.U @ B.U.T + B.sigma * S @ (np.eye(6) - B.Q @ B.Q.T) @ S
    assert_allclose(B.dense(), expected, atol=1e-12)
    assert_allclose(B.times(3) @ d, 3 * expected @ d, atol=1e-12)


def test_step_multipliers_and_prediction(layer):
    for seed in range(12):
        qp, d, multipliers = known_qp(seed)
        step, (g, B) = layer.solve(*qp), qp[:2]
        assert step.verdict is QPVerdict.SOLVED
        assert_allclose(step.d, d, atol=1e-6)
        assert_allclose(step.multipliers, multipliers, atol=1e-5)
        assert step.predicted == pytest.approx(-g @ d - d @ B.dense() @ d / 2, abs=1e-5)


@pytest.mark.parametrize(("radius", "size"), [(1e-10, 1), (1e-4, 1e-12), (1e3, 1e12)])
def test_no_tolerance_swallows_a_small_radius_row_or_objective(layer, radius, size):
    for seed in range(4):
        (g, B, A, cl, cu), d, multipliers = known_qp(seed)
        rows = 10 ** np.random.default_rng(seed).uniform(-10, 10, len(A))
        bounds = cl * rows * radius, cu * rows * radius
        step = layer.solve(g * size, B.times(size / radius), A * rows[:, None], *bounds, radius)
        assert step.verdict is QPVerdict.SOLVED
        assert_allclose(step.d / radius, d, atol=1e-6)
        assert_allclose(step.multipliers * rows / size, multipliers, atol=1e-5)


def test_what_is_kept_from_the_last_qp_never_changes_the_next_answer(layer):
    (g, B, A, cl, cu), d, _ = known_qp(5)
    rng, ones = np.random.default_rng(0), np.ones(d.size)
    solver = layer.posed(g, B, A, cl, cu)
    for radius in (1, 5, 0.9, 1e-3, 2, 1):
        shift = 0.1 * A @ rng.normal(size=d.size)
        limits = [np.append(cl + shift, -radius * ones), np.append(cu + shift, radius * ones)]
        step = solver.solve(np.array(limits))
        fresh = layer.solve(g, B, A, cl + shift, cu + shift, radius)
        assert step.verdict is fresh.verdict is not QPVerdict.FAILED
        assert_allclose(step.d, fresh.d, atol=1e-6)


def test_a_sum_of_rows_that_cannot_hold_is_infeasible(layer):
    """Each row alone is within reach."""
    for seed in range(4):
        rng = np.random.default_rng(seed)
        A, weights = rng.normal(size=(3, 5)), rng.uniform(0.5, 2, 3)
        A, cl = np.vstack((A, -weights @ A)), [0, 0, 0, 10.0**-seed / 2]
        step = layer.solve(rng.normal(size=5), random_factors(rng, 5), A, cl, [inf] * 4)
        assert step.verdict is QPVerdict.INFEASIBLE


def test_elastic_constraints_give_the_damped_least_squares_step(layer):
    rng = np.random.default_rng(0)
    A, b, elastic_weights = rng.normal(size=(7, 4)), rng.normal(size=7), rng.uniform(0.5, 2, 7)
    step = layer.solve(np.zeros(4), 0.1, A, b, b, radius=10, elastic_weights=elastic_weights)
    d = np.linalg.solve(A.T / elastic_weights @ A + 0.1 * np.eye(4), A.T @ (b / elastic_weights))
    assert_allclose(step.d, d, atol=1e-6)
    assert_allclose(step.multipliers, (b - A @ d) / elastic_weights, atol=1e-6)


@pytest.mark.parametrize("back_end", ["daqp", "piqp", "osqp"])
@pytest.mark.parametrize("name", ["HS5", "HS35", "HS61", "HS71"])
def test_each_required_back_end_serves_a_whole_solve(back_end, name):
    result = solve(problem := load(name), qp_solver=back_end)
    assert result.success, result.message
    assert result.fun == pytest.approx(problem.optimum, rel=1e-5)


def test_an_unknown_back_end_is_refused_with_the_installed_ones():
    with pytest.raises(InputError, match=r"qp_solver.*daqp.*piqp.*'simplex'"):
        solve(load("HS71"), qp_solver="simplex")


def test_a_range_that_rounding_closes_in_one_qp_is_open_in_the_next(layer):
    solver = layer.posed([0.5, 0], 1.0, [[1, 0]], [-1], [1])
    far = np.array([[-1e17 - 1, -1, -1], [-1e17 + 1, 1, 1]])
    assert solver.solve(far).verdict is QPVerdict.INFEASIBLE
    assert_allclose(solver.solve(np.array([[-1.0] * 3, [1.0] * 3])).d, [-0.5, 0], atol=1e-6)


def test_the_last_working_set_does_not_hide_a_tiny_row(layer):
    solver = layer.posed([-1, 0], 1.0, [[1e-14, 0]], [-inf], [1])
    assert solver.solve(np.array([[-inf, -2, -2], [1, 2, 2]])).d[0] == pytest.approx(1, abs=1e-6)
    step = solver.solve(np.array([[-inf, -2, -2], [0.5e-14, 2, 2]]))
    assert step.d[0] == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize(
    ("g", "B", "d", "multiplier"),
    [([0.0, 0.0, 0.0], 1.0, [0.25, 0.25, 0.0], 0.25), ([1.0, 1.0, 0.0], 0.0, [0.25, 0.25, 0], 1.0)],
    ids=["no slope", "many solutions"],
)
def test_a_small_degenerate_qp_needs_no_back_end(monkeypatch, g, B, d, multiplier):
    monkeypatch.delattr(Cascade, "verdict")
    solver = QPSolver("auto", np.ones(1), np.ones(1))
    solver.pose(np.array(g), Hessian.of(np.empty((3, 0)), B), np.array([[1.0, 1.0, 0.0]]))
    step = solver.solve(np.array([[0.5, -1, -1, -1], [0.5, 1, 1, 1]]))
    assert_allclose(step.d, d, atol=1e-6)
    assert_allclose(step.multipliers, [multiplier], rtol=1e-8)
