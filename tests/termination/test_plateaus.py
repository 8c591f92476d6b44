"""Models that saturate: a plateau is no answer if f is lower at its edge."""

import numpy as np
import pytest
from scipy.optimize import least_squares, lsq_linear
from scipy.special import expit

from filterqn import Problem, solve

both = pytest.mark.parametrize("exact", [True, False], ids=["gradient", "differences"])
PLATEAU = "hardly depends on"
SQUASHES = {  # the function, its slope, and the range of its values
    "tanh": (np.tanh, lambda z: np.cosh(z) ** -2.0, (-1, 1)),
    "logistic": (expit, lambda z: expit(z) * expit(-z), (0, 1)),
}


@both
@pytest.mark.parametrize("kind", SQUASHES)
@pytest.mark.parametrize("seed", range(25))
def test_bounds_that_are_written_as_a_change_of_variables(seed, kind, exact):
    """The problem is convex in x = squash(z), so every other end is false."""
    random, (squash, slope, bounds) = np.random.default_rng(seed), SQUASHES[kind]
    A = random.normal(size=(9, 6)) + 1.5
    b = A @ random.uniform(-0.2, 1.1, 6) + 0.1 * random.normal(size=9)

    def gradient(z):
        return 2 * (A @ squash(z) - b) @ A * slope(z)

    start = random.uniform(-5, 5, 6)
    with np.errstate(over="ignore"):
        result = solve(
            Problem(lambda z: np.sum((A @ squash(z) - b) ** 2), start, gradient if exact else None)
        )
    is_least = result.fun <= 2.002 * lsq_linear(A, b, bounds, tol=1e-14).cost
    assert is_least or not (result.success or exact), result.message


@pytest.mark.parametrize("sign", [1, -1])
def test_a_plateau_that_is_the_answer_is_named(sign):
    def f(x):
        return sign * ((np.exp(x[0]) + 1) ** 2 + (x[1] - 2) ** 2)

    names = ["log of the dose", "time"]
    result = solve(Problem(f, [1, 1], "cs", maximize=sign < 0, variable_names=names))
    assert result.success and np.isclose(result.fun, sign)
    assert f"{PLATEAU} log of the dose here" in result.message


@both
def test_a_variable_past_its_cap_is_no_reason_to_fail(exact):
    def f(x):
        return (min(x[0], 1.0) - 3) ** 2 + np.cosh(x[1] - 2)

    def gradient(x):
        return np.array([2 * (x[0] - 3) * (x[0] < 1), np.sinh(x[1] - 2)])

    result = solve(Problem(f, [0.3, 1], gradient if exact else None))
    assert result.success and np.isclose(result.fun, 5) and f"{PLATEAU} x[0]" in result.message


@both
@pytest.mark.parametrize("power", [2, 4])
@pytest.mark.parametrize("least", [0.0, 1.0])
def test_an_ordinary_minimum_is_no_plateau(least, power, exact):
    result = solve(
        Problem(lambda x: least + np.sum((x - [1, 2]) ** power), [4, -3], exact and "cs")
    )
    assert result.success and PLATEAU not in result.message


@pytest.mark.parametrize("start", [(2.6, 1.5), (4.2, 0.6), (2.7, 2.7), (2.4, 1.4), (5.0, 3.8)])
def test_a_first_step_does_not_mirror_the_model(start):
    """With both signs flipped, a (1 - exp(-bt)) rises too, but has no best fit."""
    t, truth = np.linspace(0.2, 5, 15), np.array([200, 0.55])
    y = 200 * (1 - np.exp(-0.55 * t)) + 3 * np.sin(40 * t)

    def residuals(p):
        return p[0] * (1 - np.exp(-p[1] * t)) - y

    result = solve(Problem(lambda p: np.sum(residuals(p) ** 2), truth * start, "cs"))
    assert result.success and np.allclose(result.x, least_squares(residuals, truth).x, rtol=1e-4)


@both
@pytest.mark.parametrize("seed", range(20))
def test_the_largest_box_is_not_one_with_two_sides_of_zero(seed, exact):
    """There every slope is 0, and a start far over the budget leads straight to it."""
    prices = np.random.default_rng(seed).uniform(0.3, 3, 4)
    how = "cs" if exact else None
    problem = Problem(
        np.prod, np.ones(4), how, lambda x: prices @ x, how, lb=0, cu=1, maximize=True
    )
    result = solve(problem)
    assert result.success and np.allclose(result.x, 0.25 / prices, rtol=1e-4), result.message


@pytest.mark.parametrize("seed", range(30))
def test_a_box_in_an_ellipsoid_that_is_far_smaller_than_the_start(seed):
    """The sides shrink as if to 0. There the Lagrangian is lower, but f is not."""
    random = np.random.default_rng(seed)
    axes, start = 10 ** random.uniform(-1, 1, 4), random.uniform(20, 80, 4)
    problem = Problem(
        np.prod, start, "cs", lambda x: np.sum((x / axes) ** 2), "cs", lb=0, cu=1, maximize=True
    )
    result = solve(problem)
    assert result.success and np.allclose(result.x, axes / 2, rtol=1e-4), result.message


@pytest.mark.parametrize("price", [4.0, 5.0, 8.0])
def test_a_start_far_out_in_a_tail(price):
    """The second product's demand has died away at that price, but its slope points home."""

    def profit(p):
        return np.sum([90, 60] * (p - 0.05) * np.exp(-np.array([1, 8]) * p))

    result = solve(Problem(profit, [2, price], "cs", lb=0, maximize=True))
    assert result.success and np.allclose(result.x, [1.05, 0.175], rtol=1e-4), result.message


@pytest.mark.parametrize("seed", range(12))
def test_the_cheapest_box_of_a_volume_is_not_called_infeasible(seed):
    """A first step to the bounds leaves little violation, and no slope to mend it by."""
    prices = 10 ** np.random.default_rng(seed).uniform(-1, 1, 4)
    problem = Problem(
        lambda x: prices @ x, np.full(4, 9.0), "cs", np.prod, "cs", lb=0, cl=0.2, cu=0.2
    )
    result = solve(problem)
    assert result.success and np.isclose(result.fun, 4 * (0.2 * prices.prod()) ** 0.25)


@both
def test_a_constraint_that_is_saturated_at_the_start_is_not_called_infeasible(exact):
    def response(x):
        return 1 - np.exp(-((x / [2, 3]) ** 2))

    how = "cs" if exact else None
    result = solve(Problem(np.sum, [40, 50], how, response, how, lb=0, cl=0.5, cu=0.5))
    assert result.success and np.allclose(result.x, np.log(2) ** 0.5 * np.array([2, 3]))


def test_a_variable_that_a_constraint_holds_is_on_no_plateau():
    """The row has no multiplier at the answer, yet y cannot move."""
    problem = Problem(
        lambda v: 1 + v[0] * (1 + v[1] ** 2), [2, 3], "cs", lambda v: v[1] ** 3 + v[1], "cs",
        lb=[0, -np.inf], cl=2, cu=2,
    )  # fmt: skip
    result = solve(problem)
    assert result.success and np.allclose(result.x, [0, 1]) and PLATEAU not in result.message


@pytest.mark.parametrize("is_fit", [False, True])
@pytest.mark.parametrize("start", [45.0, -300.0])
def test_a_sweep_comes_back_from_a_share_that_had_saturated(start, is_fit):
    """The last solution is the next start, and there differences show no slope at all."""

    def residuals(z):
        return np.array([[2, 1], [1, 3], [1, 1]]) @ expit(z) - [1.5, 1.4, 0.8]

    if is_fit:
        result = solve(Problem.from_residuals(residuals, [start, 0]))
    else:
        result = solve(Problem(lambda z: np.sum(residuals(z) ** 2), [start, 0]))
    assert result.success and np.allclose(result.x, least_squares(residuals, [0, 0]).x, atol=1e-3)
