"""Carrying on from an earlier result."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import OptimizeResult, rosen, rosen_der

from filterqn import InputError, Problem, load, minimize, solve


def ellipsoid(t, x0=None, n=12, units=1.0):
    """An ill-conditioned fit to a moving target, within a ball and on a plane."""
    root = np.random.default_rng(0).normal(size=(n, n))
    W, target = root @ root.T / n + 0.05 * np.eye(n), 2 * np.cos(np.arange(n) + t)
    return Problem(
        lambda x: units * ((e := x - target) @ W @ e + 0.01 * (e**4).sum()),
        np.zeros(n) if x0 is None else x0,
        lambda x: units * (2 * W @ (e := x - target) + 0.04 * e**3),
        lambda x: [x @ x, x.sum()],
        lambda x: [2 * x, np.ones(n)],
        lb=-1.5,
        cl=[0, 1],
        cu=[n, 1],
        linear=[1],
    )


def valley(t, x0=None, n=6):
    """Rosenbrock's function, tilted more and more."""
    x0 = np.zeros(n) if x0 is None else x0
    return Problem(lambda x: rosen(x) + t * x.sum(), x0, lambda x: rosen_der(x) + t)


def control(t, x0=None, steps=15):
    """Steer s' = u - s^3 from a drifting state to rest, with bounded controls."""
    shift, eye = sp.eye_array(steps, k=-1), sp.eye_array(steps)

    def states(x):
        return np.append(1 + t, x[: steps - 1])

    def jacobian(x):
        return sp.hstack((eye - sp.diags_array(1 - 0.3 * states(x) ** 2) @ shift, -0.1 * eye))

    weights = np.repeat([1, 0.1], steps)
    return Problem(
        lambda x: weights @ x**2,
        np.zeros(2 * steps) if x0 is None else x0,
        lambda x: 2 * weights * x,
        lambda x: x[:steps] - states(x) - 0.1 * (x[steps:] - states(x) ** 3),
        jacobian,
        lb=np.repeat([-np.inf, -1], steps),
        cl=0,
        cu=0,
    )


def sweep_gradients(family, step, **options):
    """The gradients of 20 warm starts, and of 20 starts from the previous x alone."""
    warm = plain = solve(family(0), **options)
    counts = np.zeros(2, int)
    for t in step * np.arange(1, 21):
        warm = solve(family(t), warm_start=warm, **options)
        plain = solve(family(t, plain.x), **options)
        assert warm.success and plain.success
        assert_allclose(warm.x, plain.x, atol=1e-4)
        counts += warm.njev, plain.njev
    return counts


@pytest.mark.parametrize("family", [ellipsoid, valley])
def test_a_sweep_needs_far_fewer_gradients_than_from_the_previous_x_alone(family):
    warm, plain = sweep_gradients(family, 0.02)
    assert warm <= 0.6 * plain


def test_a_sweep_gains_less_where_a_cold_model_learns_the_hessian_at_once():
    """This Hessian is almost diagonal, so a plain start needs only about five gradients."""
    warm, plain = sweep_gradients(control, 0.02)
    assert warm < plain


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
    earlier = solve(control(0, steps=80))
    warm = solve(control(0.02, steps=80), warm_start=earlier)
    plain = solve(control(0.02, earlier.x, steps=80))
    assert warm.success and warm.njev <= plain.njev
    assert_allclose(warm.x, plain.x, atol=1e-4)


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
