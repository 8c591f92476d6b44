"""Carrying on from an earlier result."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import OptimizeResult, rosen, rosen_der

from filterqn import InputError, Problem, load, minimize, solve
from scripts.sweeps import control, ellipsoid, sweep, valley

STEPS = 0.02 * np.arange(1, 21)


@pytest.mark.parametrize("family", [control, ellipsoid, valley])
def test_a_sweep_needs_far_fewer_gradients_than_from_the_previous_x_alone(family):
    warm, plain, gap = sweep(family, STEPS)
    assert warm <= 0.6 * plain and gap <= 1e-4


@pytest.mark.parametrize(
    "values",
    [
        np.random.default_rng(0).uniform(0.01, 0.03, 10).cumsum(),
        [0.02, 0.04, 0.06, 0.06, 0.04, 0.02, 0.0, 0.5, 0.52, -1.0],
    ],
    ids=["uneven", "with turns and jumps"],
)
def test_a_sweep_need_not_be_steady(values):
    warm, plain, gap = sweep(ellipsoid, values)
    assert warm < plain and gap <= 1e-4


@pytest.mark.parametrize("moving", ["cl", "lb"])
def test_a_moving_bound_is_followed_too(moving):
    def problem(t):
        limits = {"cl": 2 + t} if moving == "cl" else {"cl": 2, "lb": [2 + t, -9]}
        return Problem(lambda x: np.cosh(x).sum(), [3, 3], np.sinh, np.prod, np.flip, **limits)

    result = solve(problem(0))
    for t in STEPS[:8]:
        result = solve(problem(t), warm_start=result)
    assert result.success and "predicted" in result.history[1]["verdict"]
    assert_allclose(result.x, solve(problem(t)).x, atol=1e-5)


def test_a_prediction_at_which_the_model_fails_is_passed_over():
    def problem(t):
        return Problem(lambda x: x[0] - t * np.log(x[0]), [1.0], lambda x: 1 - t / x)

    result = None
    with np.errstate(all="ignore"):
        for t in 1.0, 0.6, 0.2, 0.01:  # The changes of the gradient grow, and lead beyond 0.
            result = solve(problem(t), warm_start=result)
            assert result.success and result.x == pytest.approx(t, rel=1e-4)


@pytest.fixture(scope="module")
def first():
    return solve(ellipsoid(0))


@pytest.mark.parametrize("name", ["HS1", "HS38", "HS71", "HS100", "HS118"])
def test_the_same_problem_again_is_solved_at_once(name):
    result = solve(load(name))
    again = solve(load(name), warm_start=result)
    assert again.success and again.njev <= 3
    assert_allclose(again.x, result.x, atol=1e-5)
    assert_allclose(again.multipliers, result.multipliers, atol=1e-4)


@pytest.mark.parametrize("limit", [{"maxiter": 0}, {"maxiter": 8}, {"maxfev": 8}], ids=str)
def test_a_solve_that_met_a_limit_carries_on(first, limit):
    partial = solve(ellipsoid(0), **limit)
    rest = solve(ellipsoid(0), warm_start=partial)
    assert rest.success and not partial.success
    assert_allclose(rest.x, first.x, atol=1e-4)
    assert partial.njev + rest.njev <= 1.5 * first.njev


def test_a_result_is_left_unchanged_and_serves_as_well_when_pickled(first):
    stored = pickle.dumps(first)
    direct = solve(ellipsoid(0.1), warm_start=first)
    for source in (first, pickle.loads(stored)):
        result = solve(ellipsoid(0.1), warm_start=source)
        assert_array_equal(result.x, direct.x)
        assert result.njev == direct.njev


def test_a_bare_point_and_the_memory_of_another_version_give_the_start_alone(first):
    plain = solve(ellipsoid(0.1, first.x))
    for source in OptimizeResult(x=first.x), {**first, "memory": {"version": 99}}:
        assert_array_equal(solve(ellipsoid(0.1), warm_start=source).x, plain.x)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({"hessian": "lowrank"}, {"hessian": "bfgs"}),
        ({"hessian": "lowrank"}, {"hessian": "fletcher"}),
        ({"hessian": "bfgs"}, {"hessian": "lowrank"}),
        ({"hessian": "sr1"}, {"hessian": "psb"}),
        ({"hessian": "fletcher"}, {"hessian": "sr1"}),
        ({}, {"qp_solver": "osqp"}),
    ],
    ids=str,
)
def test_any_model_takes_over_from_any_other(before, after):
    earlier = solve(ellipsoid(0), **before)
    warm = solve(ellipsoid(0.02), warm_start=earlier, **after)
    plain = solve(ellipsoid(0.02, earlier.x), **after)
    assert warm.success and warm.njev < plain.njev
    assert_allclose(warm.x, plain.x, atol=1e-4)


@pytest.mark.parametrize("change", [{"t": 3}, {"units": 1e-8}, {"units": 1e10}], ids=str)
def test_a_result_of_a_very_different_problem_does_not_mislead(first, change):
    problem = ellipsoid(**{"t": 0.1} | change)
    result = solve(problem, warm_start=first, rmax=5)
    assert result.success, result.message
    assert_allclose(result.x, solve(problem).x, atol=1e-4)


def test_bounds_and_sides_may_change_under_the_working_set():
    def problem(**sides):
        return Problem(lambda x: x @ x, [5, 5], "cs", lambda x: [x.sum()], "cs", **sides)

    result = solve(problem(cl=4, lb=[3, -9]))
    for sides, x in [
        ({"cu": -2}, [-1, -1]),
        ({"cl": 6, "cu": 6, "ub": [1, 9]}, [1, 5]),
        ({"cl": -np.inf, "lb": [0, 7], "ub": [9, 7]}, [0, 7]),
    ]:
        result = solve(problem(**sides), warm_start=result)
        assert result.success, result.message
        assert_allclose(result.x, x, atol=1e-5)


def test_on_the_sparse_path():
    earlier, saved = solve(control(0, steps=80)), 0
    for change in (0.01, 0.02, 0.05, 0.2):  # Any one of them may go either way by a gradient.
        warm = solve(control(change, steps=80), warm_start=earlier)
        plain = solve(control(change, earlier.x, steps=80))
        assert warm.success
        assert_allclose(warm.x, plain.x, atol=1e-4)
        saved += plain.njev - warm.njev
    assert saved >= 0


def test_through_minimize():
    earlier = minimize(rosen, [-1.2, 1], jac=rosen_der)
    again = minimize(rosen, [-1.2, 1], jac=rosen_der, options={"warm_start": earlier})
    assert again.success and again.njev <= 3


def test_what_does_not_fit_is_refused_by_name(first):
    for problem, source, message in [
        (ellipsoid(0, n=5), first, "12 variables.* 5"),
        (valley(0, n=12), first, "2 constraints.* 0"),
        (ellipsoid(0), first.x, "x0"),
        (ellipsoid(0), {"x": np.full(12, np.nan)}, "not finite"),
    ]:
        with pytest.raises(InputError, match=f"warm_start.*{message}"):
            solve(problem, warm_start=source)
