"""Success in raw units, and under a slipped derivative: whole solves with known answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

from filterqn import Problem, Status, load, solve

both = pytest.mark.parametrize("exact", [True, False], ids=["gradient", "differences"])
methods = pytest.mark.parametrize("algorithm", ["filter", "reduced"])


def fit(A, y, x0, exact):
    """A linear fit, and a function that tells by what share its sum of squares is too large."""
    unit = 1 / np.linalg.norm(A, axis=0)

    def f(p):
        return np.sum((A @ p - y) ** 2)

    least = f(np.linalg.lstsq(A * unit, y, rcond=None)[0] * unit)
    gradient = (lambda p: 2 * (A @ p - y) @ A) if exact else None
    return Problem(f, np.full(A.shape[1], x0), gradient), lambda result: result.fun / least - 1


@both
@pytest.mark.parametrize("x0", [0.0, 1.0])
@pytest.mark.parametrize(("reach", "size"), [(5e3, 30.0), (1e-2, 1e-6), (1.0, 1e-9)])
def test_a_polynomial_in_raw_units(reach, size, x0, exact):
    t = np.linspace(0.1, 1, 15)
    y = size * (np.log(1 + 4 * t) + 0.03 * np.sin(40 * t))
    problem, excess = fit(np.vander(reach * t, 4), y, x0, exact)
    result = solve(problem)
    assert result.success and excess(result) < 1e-4, result.message


@both
@pytest.mark.parametrize("x0", [0.0, 1.0])
@pytest.mark.parametrize("size", [1e-10, 1e-7])
def test_an_answer_that_is_tiny_is_not_taken_for_zero(size, x0, exact):
    A = np.random.default_rng(3).normal(size=(9, 2))
    problem, excess = fit(A, size * (A @ [1, -2] + 0.3 * np.cos(np.arange(9))), x0, exact)
    result = solve(problem)
    assert result.success and excess(result) < 1e-4, result.message


@pytest.mark.parametrize("power", [2, 4])
def test_an_answer_of_zero_is_reached_soon(power):
    result = solve(Problem(lambda x: (x**power) @ [1, 2, 3], [1, -2, 3], "cs"))
    assert result.success and abs(result.x).max() < 1e-9 and result.njev < 30


@both
@pytest.mark.parametrize("weight", [1e-6, 1e-13])
@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e7])
def test_a_variable_that_matters_little_is_solved_in_its_own_scale(weight, unit, exact):
    weights, units = np.array([1, weight]), np.array([1, unit])
    problem = Problem(lambda x: 1e-3 * weights @ (x / units - 1.5) ** 2, [0, 0], exact and "cs")
    result = solve(problem)
    assert result.success, result.message
    assert_allclose(result.x / units, 1.5, rtol=1e-3)


@both
def test_curvature_from_a_far_start_is_not_believed(exact):
    """A decay of small amplitude, whose rate matters far less at the answer than at the start."""
    t = np.linspace(0, 0.7, 15)
    y = 2e-4 * np.exp(-1.3 * t)
    result = solve(
        Problem(lambda p: np.sum((p[0] * np.exp(-p[1] * t) - y) ** 2), [1, 0], exact and "cs", lb=0)
    )
    assert result.success, result.message
    assert_allclose(result.x, [2e-4, 1.3], rtol=1e-3)


@both
@pytest.mark.parametrize("x0", [[1e10, 9000], [1e10, 10500], [3e10, 10250], [1e11, 10750]])
@pytest.mark.parametrize(("span", "scatter"), [(40, 5e-3), (20, 5e-3), (10, 5e-4), (5, 2e-3)])
def test_the_steep_wall_of_a_valley_excuses_no_slope_along_it(span, scatter, x0, exact):
    """Arrhenius's law over a few kelvin. The first steps only reach the valley's floor."""
    kelvin = np.linspace(350, 350 + span, 10)
    y = 1e10 * np.exp(-1.2e4 / kelvin) * (1 + scatter * np.cos(2.5 * np.arange(10)))

    def f(p):
        return np.sum((p[0] * np.exp(-p[1] / kelvin) - y) ** 2)

    def with_the_best_factor(energy):
        shape = np.exp(-energy / kelvin)
        return f([shape @ y / (shape @ shape), energy])

    least = minimize_scalar(with_the_best_factor, (1e4, 1.3e4)).fun
    result = solve(Problem(f, x0, exact and "cs", lb=0))
    assert result.success and result.fun < 1.001 * least, result.message


@both
@pytest.mark.parametrize("x0", [[0.5, 0.5, 0], [0, 0, 1]], ids=str)
def test_a_dear_slack_lends_no_tolerance(x0, exact):
    problem = Problem(
        lambda x: 1e-3 * (x[0] ** 2 + 3 * x[1] ** 2) + 1e10 * x[2],
        x0,
        exact and "cs",
        lambda x: [x.sum()],
        lambda x: np.ones((1, 3)),
        lb=0,
        cl=1,
        cu=1,
        linear=True,
    )
    result = solve(problem)
    assert result.success, result.message
    assert_allclose(result.x, [0.75, 0.25, 0], atol=1e-4)


def test_a_ball_whose_axes_differ_by_ten_powers_is_rescaled_early():
    units, a = np.array([1e-6, 1e4, 1e-3]), np.array([2.0, -1, 2])
    problem = Problem(
        lambda x: a @ (x / units),
        [0, 0, 0],
        "cs",
        lambda x: [(x / units) @ (x / units)],
        "cs",
        cu=1,
    )
    result = solve(problem)
    assert result.success and result.fun == pytest.approx(-3)
    assert len(result.history) < 250


def test_x_scale_saves_the_learning():
    units = np.array([1e-9, 1e7])
    problem = Problem(lambda x: np.cosh(x / units - [1, 2]).sum(), [0, 0], "cs")
    with np.errstate(over="ignore", invalid="ignore"):
        told, untold = solve(problem, x_scale=units), solve(problem)
    assert told.success and untold.success and told.nfev < untold.nfev
    assert_allclose(told.x / units, [1, 2], rtol=1e-5)


def test_feasibility_tol_is_in_the_users_units():
    problem = Problem(lambda x: 0 * x[0], [3], "cs", lambda x: 1e3 * (x - 1) ** 3, "cs", cl=0, cu=0)
    loose, tight = (solve(problem, feasibility_tol=each) for each in (1e-2, 1e-13))
    assert loose.success and 1e-6 < loose.constr_violation <= 1e-2
    assert tight.success and tight.constr_violation <= 1e-13


@pytest.mark.parametrize("column", range(3))
@pytest.mark.parametrize("factor", [-1, 0, 2])
def test_a_slip_that_holds_a_variable_on_a_bound_is_named(column, factor):
    slopes, slip = np.array([1.0, -2, 3]), np.where(np.arange(3) == column, factor, 1)
    result = solve(Problem(slopes.dot, [0.5] * 3, lambda x: slopes * slip, lb=0, ub=1))
    assert result.status is Status.WRONG_DERIVATIVE and f"x[{column}]" in result.message


@methods
def test_a_slip_that_no_step_meets_is_named(algorithm):
    """The start passes the KKT test by the wrong Jacobian."""
    circle = lambda x: [x @ x], lambda x: [[2 * x[0], 0]]
    problem = Problem(lambda x: x[0], [-0.6, 0.8], lambda x: [1, 0], *circle, cl=1, cu=1)
    result = solve(problem, algorithm=algorithm)
    assert result.status is Status.WRONG_DERIVATIVE and "x[1]" in result.message


def test_one_slip_among_thousands_is_named_and_the_challenge_has_a_fixed_price():
    slopes = 1 + np.arange(3000) / 3000
    right = solve(Problem(slopes.dot, np.ones(3000), lambda x: slopes, lb=0, ub=2))
    assert right.success and right.nfev <= right.njev + 4
    slipped = np.where(np.arange(3000) == 1234, -slopes, slopes)
    wrong = solve(Problem(slopes.dot, np.ones(3000), lambda x: slipped, lb=0, ub=2))
    assert wrong.status is Status.WRONG_DERIVATIVE and "x[1234]" in wrong.message
    assert wrong.nfev < 400


def test_a_curved_row_that_is_marked_linear_is_named():
    problem = Problem(np.sum, [3, 1], "cs", lambda x: [x @ x], "cs", cu=1, linear=True)
    result = solve(problem)
    assert result.status is Status.WRONG_DERIVATIVE and "marked linear" in result.message


@pytest.mark.parametrize("level", [1e-12, 1e-8, 1e-5])
@pytest.mark.parametrize("name", ["HS5", "HS35", "HS71"])
def test_right_derivatives_of_a_noisy_model_are_not_accused(name, level):
    clean, rng = load(name), np.random.default_rng(0)
    rows = (clean.constraints, clean.jacobian) if clean.m else (None, None)
    sides = {"cl": clean.cl, "cu": clean.cu} if clean.m else {}
    problem = Problem(
        lambda x: clean.objective(x) + level * rng.normal(),
        *(clean.x0, clean.gradient, *rows, clean.lb, clean.ub),
        **sides,
    )
    result = solve(problem)
    assert result.status in (Status.SOLVED, Status.NOISE_LIMIT), result.message
    assert result.fun == pytest.approx(clean.optimum, abs=1e-6 + 100 * level)


def test_no_limit_makes_a_success_of_a_point_that_was_not_challenged():
    problem = Problem(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0], "cs")
    for limit in [{"maxiter": k} for k in range(1, 6)] + [{"maxfev": k} for k in range(2, 25)]:
        result = solve(problem, **limit)
        assert not result.success or result.fun < 1e-9, limit
        assert result.nfev <= limit.get("maxfev", np.inf)


def test_a_lower_point_that_was_passed_over_is_returned_to():
    """The first trial lands in a deeper well, but gains too little of what the slope promised."""

    def f(x):
        return -np.exp(-(((x[0] - 0.01) / 0.02) ** 2)) - 1.2 * np.exp(-(((x[0] - 1) / 0.1) ** 2))

    result = solve(Problem(f, [0], "cs"), x_scale=1)
    assert result.success and result.fun == pytest.approx(-1.2)


def test_a_regular_answer_gains_nothing_from_the_tolerance():
    """The row is in small units, so its multiplier is huge."""
    problem = Problem(np.sum, [2, 1], "cs", lambda x: [1e-7 * (x @ x)], "cs", cu=2e-7)
    result = solve(problem)
    assert result.success and result.fun == pytest.approx(-2, abs=1e-8)
    assert "singular" not in result.message


@both
def test_a_squared_distance_is_met_closely(exact):
    target = np.array([1.0, 2, 4])
    rows = lambda x: [(x[0] - 3) ** 2 + (x[1] - x[2]) ** 2]  # noqa: E731
    problem = Problem(
        lambda x: (x - target) @ (x - target), [0, 0, 1], exact and "cs", rows, exact and "cs", cu=0
    )
    result = solve(problem)
    assert result.success and result.njev < 150, result.message
    assert_allclose(result.x, 3, atol=3e-5)


@pytest.mark.parametrize("miss", [1e-13, 1e-8])
def test_a_row_that_misses_a_bound_of_zero_by_rounding_is_met(miss):
    rows = lambda x: [x[0], x[1] ** 2]  # noqa: E731
    sides = {"cl": [-miss, 3], "cu": [-miss, 3]}
    result = solve(Problem(lambda x: 0 * x[0], [0, 9], "cs", rows, "cs", lb=0, **sides))
    assert result.success and result.x[1] == pytest.approx(3**0.5)


def test_a_conflict_in_tiny_units_is_a_conflict():
    result = solve(Problem(np.sum, [5e-10], "cs", lambda x: x, "cs", lb=0, ub=1e-9, cl=2e-9))
    assert result.status is Status.INFEASIBLE


@pytest.mark.parametrize("x0", [0.0, 1e-11])
def test_a_faint_slope_of_the_violation_is_no_minimum(x0):
    rows = lambda x: [1e-12 * x[0] + x[1] ** 2]  # noqa: E731
    problem = Problem(lambda x: 0 * x[0], [x0, 0.2], "cs", rows, "cs", [None, 0], [None, 0.5], 1, 1)
    result = solve(problem)
    assert result.success and result.x[0] >= 0.7e12, result.message


def test_a_stall_in_restoration_is_not_called_infeasible():
    """The row jumps back just short of its bound, so the violation has a slope where it stops."""
    rows = lambda x: x - 10.0 * (x > 1) * (x - 0.5), lambda x: [1 - 10.0 * (x > 1)]
    result = solve(Problem(lambda x: 0 * x[0], [0], lambda x: [0], *rows, cl=2))
    assert result.status is Status.STALLED and "not at a minimum" in result.message


def test_the_rounding_of_terms_that_explode_excuses_no_violation():
    """The row holds as x goes to 0 only in the sense that its two poles swamp the 1."""
    rows = lambda x: [1 / x[0] ** 2 - 1 / x[1] ** 2 + 1]  # noqa: E731
    with np.errstate(all="ignore"):
        result = solve(Problem(lambda x: x @ x, [1, 0.7], "cs", rows, "cs", cl=0, cu=0))
    assert not result.success or result.constr_violation < 1e-3


@pytest.mark.parametrize("size", [1e-2, 5e-3, 3e-3])
@pytest.mark.parametrize("start", [-1.2, -1.25, -1.3, -1.35])
def test_the_zero_of_a_users_rough_differences_is_no_solution(size, start):
    """A forward step of 1e-6 moves that zero by a percent or more along the valley."""

    def valley(v):
        return 100 * (v[1] - (v[0] / size) ** 2) ** 2 + (1 - v[0] / size) ** 2

    def forward(v):
        return [(valley(v + step) - valley(v)) / 1e-6 for step in 1e-6 * np.eye(2)]

    result = solve(Problem(valley, [start * size, 1], forward))
    assert result.status in (Status.WRONG_DERIVATIVE, Status.STALLED)
