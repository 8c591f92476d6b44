"""Whole solves by `algorithm="reduced"`: known answers, and every other way to end."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from filterqn import InputError, Problem, Status, load, minimize, solve
from filterqn.methods.reduced import augmented

EQUALITIES_ONLY = [6, 7, 8, 9, 26, 27, 28, 39, 40, 42, 46, 48, 49, 50, 51, 52, 61, 77, 78, 79]


def reduced(problem, **options):
    return solve(problem, algorithm="reduced", **options)


def least_norm(constraints, jacobian, x0, **others):
    stated = {"gradient": lambda x: 2 * x, "cl": 0, "cu": 0, **others}
    return Problem(lambda x: x @ x, x0, constraints=constraints, jacobian=jacobian, **stated)


def on_planes(A, b, x0, **others):
    A = np.array(A, float)
    return least_norm(lambda x: A @ x - b, lambda x: A, x0, **others)


def on_the_circle(objective, gradient, x0, radius=1.0, **others):
    circle = {"constraints": lambda x: [x @ x], "jacobian": lambda x: [2 * x]}
    return Problem(objective, x0, gradient=gradient, cl=radius**2, cu=radius**2, **circle, **others)


@pytest.mark.parametrize("number", EQUALITIES_ONLY)
def test_hock_schittkowski(number):
    problem = load(f"HS{number}")
    result = reduced(problem)
    assert result.success
    assert result.fun == pytest.approx(problem.optimum, abs=1e-5)
    forces = result.multipliers @ problem.jacobian(result.x)
    assert_allclose(forces, result.jac, atol=1e-5 * max(1, np.abs(result.jac).max()))


def test_a_sparse_control_problem_with_a_fixed_state():
    problem = load("DTOC5", N=100)
    result = reduced(problem)
    assert result.success
    assert result.fun == pytest.approx(problem.optimum, rel=1e-6)


def test_fixed_variables_stay_and_get_multipliers():
    limits = {"lb": [-np.inf, -np.inf, 3], "ub": [np.inf, np.inf, 3]}
    result = reduced(on_planes([[1, 1, 1]], 1, [5, 0, 0], **limits))
    assert_allclose(result.x, [-1, -1, 3], atol=1e-6)
    assert_allclose(result.bound_multipliers, [0, 0, 8], atol=1e-5)


def test_every_variable_fixed():
    assert reduced(on_planes([[1, 1]], 2, [1, 1], lb=1, ub=1)).success
    assert reduced(on_planes([[1, 1]], 3, [1, 1], lb=1, ub=1)).status is Status.INFEASIBLE


def test_a_free_row_is_ignored():
    result = reduced(on_planes([[1, 1], [1, 0]], 2, [5, 0], cl=[0, -np.inf], cu=[0, np.inf]))
    assert_allclose(result.x, [1, 1], atol=1e-6)


def test_no_constraints():
    result = reduced(Problem(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1]))
    assert result.success
    assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.parametrize("differences", [False, True])
def test_dependent_equalities(differences):
    def constraints(x):
        return (x.sum() - 3) * np.array([1, 0.3, 0, -7])

    slopes = np.outer([1, 0.3, 0, -7], np.ones(3))
    result = reduced(least_norm(constraints, None if differences else lambda x: slopes, [9, 0, 1]))
    assert result.success
    assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize("x0", [[0.0, 0.0], [1e-9, 0.0], [0.0, -1.0], [300.0, 400.0]])
def test_the_basis_follows_a_circle_from_any_start(x0):
    result = reduced(on_the_circle(lambda x: x[0] + 0.01 * x[1], lambda x: [1, 0.01], x0))
    assert result.success
    assert result.fun == pytest.approx(-np.hypot(1, 0.01))


def test_maximising():
    result = reduced(on_the_circle(np.sum, np.ones_like, [1.0, 0.0], 2**0.5, maximize=True))
    assert_allclose(result.x, 1, atol=1e-5)
    assert result.multipliers == pytest.approx([0.5], abs=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    def gradient(x):
        return unit * np.array([1.0, 2.0])

    result = reduced(on_the_circle(lambda x: gradient(x) @ x, gradient, [1.0, 0.5], 5**0.5))
    assert result.success
    assert_allclose(result.x, [-1, -2], atol=1e-4)


def test_the_maratos_effect_does_not_shorten_steps():
    start = [np.cos(0.05), np.sin(0.05)]
    result = reduced(on_the_circle(lambda x: 20 * x @ x - x[0], lambda x: 40 * x - [1, 0], start))
    assert result.success
    accepted = [row["verdict"] for row in result.history if row["accepted"]]
    assert all("(1" in verdict for verdict in accepted[2:])


def test_a_step_to_where_the_functions_are_undefined_is_shortened():
    def objective(x):
        return np.nan if x.min() <= 0 else 100 * x @ np.log(x)

    plane = {"constraints": lambda x: [x.sum()], "jacobian": lambda x: [[1, 1]], "cl": 1, "cu": 1}
    result = reduced(
        Problem(objective, [3, 0.1], gradient=lambda x: 100 * np.log(x) + 100, **plane)
    )
    assert result.success
    assert_allclose(result.x, 0.5, atol=1e-5)
    assert any("NaN" in row["verdict"] for row in result.history)


@pytest.mark.parametrize(
    "problem",
    [
        on_planes([[1, 1], [2, 2]], [1, 5], [3, 0]),
        on_planes([[1, 0], [0, 1], [1, 1]], [0, 0, 1], [3, 0]),
        least_norm(lambda x: [x @ x + 1], lambda x: [2 * x], [1.0, 2.0]),
    ],
)
def test_infeasibility_is_named(problem):
    result = reduced(problem)
    assert result.status is Status.INFEASIBLE
    assert "constraint 0" in result.message


def test_an_endless_fall_does_not_hide_infeasibility():
    row = {"constraints": lambda x: [x[1] ** 2], "jacobian": lambda x: [[0, 2 * x[1]]]}
    problem = Problem(lambda x: x[0], [0, 1], gradient=lambda x: [1, 0], cl=-1, cu=-1, **row)
    assert reduced(problem).status is Status.INFEASIBLE


def test_noise_is_named():
    def objective(x):
        return np.sum((x - 1) ** 2) + 1e-5 * np.random.default_rng(x.view(np.uint64)).normal()

    result = reduced(Problem(objective, [3, -2], constraints=lambda x: [x[0] - x[1]], cl=0, cu=0))
    assert result.status is Status.NOISE_LIMIT
    assert_allclose(result.x, 1, atol=0.01)


def test_a_tolerance_beyond_rounding_ends_soon():
    result = reduced(load("HS77"), tol=1e-30)
    assert result.status in (Status.STALLED, Status.NOISE_LIMIT)
    assert result.fun == pytest.approx(load("HS77").optimum)


def test_unboundedness_is_named():
    line = {"constraints": lambda x: [x[0] - 2 * x[1]], "cl": 1, "cu": 1}
    problem = Problem(np.sum, [0, 0], gradient=np.ones_like, jacobian=lambda x: [[1, -2]], **line)
    assert reduced(problem).status is Status.UNBOUNDED


@pytest.mark.parametrize(
    "problem",
    [
        on_planes([[1, 1]], 2, [5, 0], gradient=lambda x: 2 * x * [1, -3]),
        on_planes([[1, 1]], 2, [5, 0], gradient=lambda x: 2 * x - [0, 1]),
        least_norm(lambda x: [x[0] + x[1] - 2], lambda x: [[-1, -1]], [5, 0]),
    ],
)
def test_a_wrong_derivative_is_named(problem):
    assert reduced(problem).status is Status.WRONG_DERIVATIVE


def test_a_wall_of_nan_is_named():
    problem = Problem(lambda x: x[0] if x[0] >= 0 else np.nan, [1.0], gradient=np.ones_like)
    assert reduced(problem).status is Status.NOT_FINITE


def test_a_kink_is_no_success():
    problem = Problem(lambda x: abs(x[0] - 0.1), [1.0], gradient=lambda x: [(x[0] > 0.1) * 2 - 1])
    result = reduced(problem)
    assert not result.success
    assert result.x == pytest.approx([0.1])


def test_limits_and_the_callback():
    def stop(x):
        raise StopIteration

    problem = load("HS46")
    assert reduced(problem, maxiter=2).nit == 2
    assert reduced(problem, maxfev=3).status is Status.EVALUATION_LIMIT
    assert reduced(problem, maxtime=0).status is Status.TIME_LIMIT
    assert reduced(problem, callback=stop).status is Status.STOPPED


def test_a_warm_start_carries_on():
    problem = load("HS77")
    first = pickle.loads(pickle.dumps(reduced(problem, maxiter=5)))
    second = reduced(problem, warm_start=first)
    assert second.success
    assert second.history[0]["fun"] == first.fun


def test_through_minimize_with_differences():
    circle = {"type": "eq", "fun": lambda x: x @ x - 2}
    result = minimize(np.sum, [1, 0], constraints=circle, options={"algorithm": "reduced"})
    assert result.success
    assert_allclose(result.x, -1, atol=1e-5)


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (on_planes([[1, 1]], 2, [0, 0], cu=np.inf), {}, "constraint 0 is an inequality"),
        (on_planes([[1, 1]], 2, [0, 0], lb=0), {}, r"x\[0\] has a bound \(and 1 more\)"),
        (on_planes([[1, 1]], 2, [0, 0]), {"hessian": "sr1"}, "BFGS matrix of its own"),
        (Problem(np.sum, np.zeros(2001)), {}, "at most 2000 degrees of freedom"),
    ],
)
def test_what_the_method_does_not_cover_points_to_the_default(problem, options, message):
    with pytest.raises(InputError, match=f"{message}.*algorithm='filter'"):
        reduced(problem, **options)


def test_a_start_with_too_large_a_null_space_is_left_by_restoration(monkeypatch):
    monkeypatch.setattr(augmented, "MOST_VECTORS", 10)
    result = reduced(least_norm(lambda x: x * x - 1, lambda x: sp.diags(2 * x), np.eye(150)[0]))
    assert result.success
    assert_allclose(np.abs(result.x), 1, atol=1e-6)
