"""Problems that break the textbook's assumptions, and starts that mislead."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from filterqn import Problem, load, solve

pytestmark = pytest.mark.usefixtures("path")
inf = np.inf


def nearest(target, x0, *rows, **keywords):
    """The point nearest to `target`."""
    target = np.array(target, float)
    return Problem(
        lambda x: (x - target) @ (x - target), x0, lambda x: 2 * (x - target), *rows, **keywords
    )


def linear(A):
    A = np.array(A, float)
    return (lambda x: A @ x), (lambda x: A)


def circles(*factors):
    factors = np.array(factors, float)
    return (lambda x: factors * (x @ x)), (lambda x: np.outer(factors, 2 * x))


def equal(*sides):
    return {"cl": sides, "cu": sides}


def exact(objective, x0, constraints=None, **keywords):
    rows = {} if constraints is None else {"constraints": constraints, "jacobian": "cs"}
    return Problem(objective, x0, "cs", **rows, **keywords)


def three_curves(x):
    return np.array([x @ x, x[0] * x[1], x[1] ** 3 - x[0]])


DEGENERATE = {
    "repeated equality": (
        nearest([0, 0], [3, -1], *linear([[1, 1]] * 3), **equal(2, 2, 2)),
        [1, 1],
    ),
    "dependent equalities": (
        nearest([0, 0, 0], [5, 1, 2], *linear([[1, 1, 0], [0, 1, 1], [1, 2, 1]]), **equal(3, 3, 6)),
        [1, 2, 1],
    ),
    "dependent up to rounding": (
        nearest([0, 0], [9, 2], *linear([[0.1, 0.2], [0.3, 0.6]]), **equal(0.5, 0.1 * 15)),
        [1, 2],
    ),
    "repeated curved equality": (
        nearest([6, 8], [1, -2], *circles(1, -7, 1e-3), **equal(25, -175, 0.025)),
        [3, 4],
    ),
    "equality as two inequalities": (
        nearest([6, 8], [1, 1], *circles(1, -1), cl=[25, -25]),
        [3, 4],
    ),
    "row that repeats a bound": (nearest([0, 0], [3, 3], *linear([[1, 0]]), cl=1, lb=1), [1, 1]),
    "more linear equalities than variables": (
        nearest([0, 0], [7, 7], *linear([[1, 0], [0, 1], [1, 1], [2, -1]]), **equal(1, 2, 3, 0)),
        [1, 2],
    ),
    "more curved equalities than variables": (
        exact(np.sum, [2, 3], three_curves, **equal(5, 2, 7)),
        [1, 2],
    ),
    "many rows through one vertex": (
        nearest([-1, -1], [3, 4], *linear([[k, 20 - k] for k in range(21)]), cl=0),
        [0, 0],
    ),
    "zero rows": (
        nearest([0, 0], [3, 0], *linear([[0, 0], [1, 1], [0, 0]]), cl=[0, 2, -1], cu=[0, 2, inf]),
        [1, 1],
    ),
    "row with no side": (nearest([1, 2], [0, 0], *circles(1), cl=-inf, cu=inf), [1, 2]),
    "all variables fixed": (nearest([0, 0], [5, 5], lb=[1, 2], ub=[1, 2]), [1, 2]),
    "all fixed, with a row": (
        nearest([0, 0], [5, 5], *circles(1), lb=[1, 2], ub=[1, 2], **equal(5)),
        [1, 2],
    ),
    "bounds a rounding error apart": (
        nearest([1, 2], [0, 0], lb=[3, -inf], ub=[3 + 1e-15, inf]),
        [3, 2],
    ),
    "no objective": (
        exact(
            lambda x: 0 * x[0],
            [2, 3],
            lambda x: three_curves(x)[:2],
            lb=0,
            ub=[1.5, 9],
            **equal(5, 2),
        ),
        [1, 2],
    ),
    "constant objective and nothing else": (exact(lambda x: 7 + 0 * x[0], [2, 3]), [2, 3]),
    "variable that appears nowhere": (exact(lambda x: (x[0] - 1) ** 2, [5, 3]), [1, 3]),
    "zero multiplier at an active row": (nearest([3, 4], [0, 1], *circles(1), cu=25), [3, 4]),
    "inconsistent first linearisation": (
        exact(lambda x: x @ x, [0.1], lambda x: x**2, cl=4, lb=0, ub=3),
        [2],
    ),
    "linearisations that contradict each other": (
        nearest([5], [0.1], lambda x: [x[0] ** 2, x[0]], "cs", cl=[1, -inf], cu=[inf, 2]),
        [2],
    ),
    "start outside the bounds": (nearest([0, 5], [-1e9, 1e9], lb=1, ub=2), [1, 2]),
    "one variable": (exact(lambda x: np.exp(x[0]) - 2 * x[0], 5.0), [np.log(2)]),
    "empty constraints": (nearest([1, 2], [0, 0], *linear(np.zeros((0, 2))), cl=[]), [1, 2]),
    "linear program": (
        exact(
            lambda x: -3 * x[0] - 5 * x[1],
            [0, 0],
            lambda x: [3 * x[0] + 2 * x[1]],
            cu=18,
            lb=0,
            ub=[4, 6],
        ),
        [2, 6],
    ),
    "huge finite bounds": (
        nearest([1, 2], [0, 0], *circles(1), cu=1e18, lb=-1e15, ub=1e12),
        [1, 2],
    ),
    "feasible set far away": (nearest([0, 0], [0, 0], *linear([[1, 0]]), cl=1e7), [1e7, 0]),
}


@pytest.mark.parametrize("name", DEGENERATE)
def test_a_degenerate_problem_is_ordinary(assert_solved, name):
    problem, x = DEGENERATE[name]
    result = solve(problem)
    assert_solved(result, x)
    balance = result.bound_multipliers
    if problem.m:
        balance = balance + result.multipliers @ problem.jacobian(result.x)
    assert_allclose(result.jac, balance, rtol=1e-5, atol=1e-5)


WITHOUT_MULTIPLIERS = {
    "cusp": (
        exact(lambda x: x[0], [2, 1], lambda x: [x[0] ** 3 - x[1]], cl=0, lb=[-inf, 0]),
        [0, 0],
    ),
    "squared equality": (exact(lambda x: x[0], [2], lambda x: (x - 1) ** 2, **equal(0)), [1]),
    "discs that touch": (
        exact(np.sum, [1, 1], lambda x: (x[0] - np.array([1, -1])) ** 2 + x[1] ** 2, cu=1),
        [0, 0],
    ),
    "complementarity": (
        nearest([2, 1], [1, 0.5], lambda x: x[:1] * x[1], "cs", cu=0, lb=0),
        [2, 0],
    ),
}


@pytest.mark.parametrize("name", WITHOUT_MULTIPLIERS)
def test_a_solution_where_the_rows_are_singular(assert_solved, name):
    """A violation of 1e-6 allows its square or cube root in x."""
    problem, x = WITHOUT_MULTIPLIERS[name]
    assert_solved(solve(problem), x, atol=1e-2)


@pytest.mark.parametrize("seed", range(3))
def test_a_row_whose_only_point_has_no_multiplier_in_any_direction(assert_solved, seed):
    """The row holds the first three variables to one point, where its gradient vanishes."""
    target, x0 = np.random.default_rng(seed).normal(size=(2, 5))

    def rows(x):
        return [(x[:3] - x[3]) @ (x[:3] - x[3]), x[3] * x[4]]

    result = solve(nearest(target, x0, rows, "cs", cl=[0, -inf], cu=[0, 10]))
    assert_solved(result, [*[target[:4].mean()] * 4, target[4]], atol=2e-3)
    assert abs(rows(result.x)[0]) <= 1e-6
    assert result.history[-1]["constr_violation"] >= 0.9 * abs(rows(result.x)[0])
    assert "nearly singular here (constraint 0)" in result.message


def test_a_fixed_variable_may_have_any_slope(assert_solved):
    problem = Problem(
        lambda x: 1e14 * x[0] + (x[1] - 1) ** 2 + x[2] ** 2,
        [0, 3, 3],
        "cs",
        lambda x: [x[1] * x[2] + 1e9 * x[0]],
        "cs",
        lb=[0, -inf, -inf],
        ub=[0, inf, inf],
        cu=5,
    )
    assert_solved(solve(problem), [0, 1, 0])


@pytest.mark.parametrize(
    ("objective", "row", "side", "best"),
    [
        (lambda x: x[0] + 2 * x[1] + 2 * x[2], lambda x: [x @ x], 1, -3),
        (lambda x: x @ x, lambda x: [x[0] * x[1]], 1, 2),
        (lambda x: x @ x, lambda x: [x[0] * x[1]], -1, 2),
        (lambda x: x @ x, lambda x: [x.prod()], 8, 12),
        (lambda x: x @ x, lambda x: [x[0] ** 2 - x[1] ** 2], 1e4, 1e4),
        (lambda x: 0 * x[0], lambda x: [(x**4).sum()], 3, 0),
    ],
    ids=["sphere", "hyperbola", "other hyperbola", "product", "far away", "no objective"],
)
def test_a_jacobian_that_is_zero_at_the_start(assert_solved, objective, row, side, best):
    result = solve(exact(objective, np.zeros(3), row, **equal(side)))
    assert_solved(result)
    assert result.fun == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("name", ["HS61", "HS88", "HS93"])
def test_published_starts_that_mislead(assert_solved, name):
    result = solve(problem := load(name))
    assert_solved(result)
    assert result.fun == pytest.approx(problem.optimum, rel=1e-4)


@pytest.mark.parametrize("x0", [[3.5, 4.5, 0], [3, 4, 0]], ids=str)
def test_a_dead_end_in_a_corner_is_left_by_way_of_the_start(assert_solved, x0):
    """A sphere meets a plane. From these starts the way leads to a corner, far from the circle."""
    problem = load("HS63")
    problem.x0[:] = x0
    assert_solved(solve(problem))


@pytest.mark.parametrize("width", [0.03, 0.3])
def test_a_first_step_to_where_the_row_is_flat(assert_solved, width):
    """The objective pulls x off a narrow bump, and beyond it no slope shows the way back."""
    problem = exact(
        np.sum, [1 + width, 1], lambda x: [np.exp(-(x - 1) @ (x - 1) / width**2)], cl=0.5
    )
    assert_solved(solve(problem), 1 - width * np.sqrt(np.log(2) / 2))


@pytest.mark.parametrize("width", [0.01, 0.1])
def test_a_first_step_to_where_the_objective_is_flat(assert_solved, width):
    problem = exact(lambda x: -np.exp(-(x - 1) @ (x - 1) / width**2), [1 + 2 * width, 1 - width])
    assert_solved(solve(problem), [1, 1])


@pytest.mark.parametrize(
    ("problem", "best"),
    [
        (exact(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0]), 0),
        (exact(lambda x: (x @ x - 1) ** 2, [0, 0]), 0),
        (exact(lambda x: x[0] ** 2 - x[1] ** 2, [1, 0], lb=-2, ub=[2, 0]), -4),
        (exact(np.prod, [0, 0, 0], lambda x: [x.sum()], cu=6, lb=0, maximize=True), 8),
        (exact(lambda x: x[0] ** 2 + x[1] ** 2 / 4, [2, 0], lambda x: [x @ x], cl=1), 0.25),
        (exact(lambda x: x[0] * x[1] + (x**4).sum() / 4, [0, 0]), -0.5),
    ],
    ids=["saddle", "maximum", "on a bound", "box of no volume", "on a row", "bilinear"],
)
def test_a_saddle_that_symmetry_holds_is_left(assert_solved, problem, best):
    result = solve(problem)
    assert_solved(result)
    assert result.fun == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("limit", [{"maxtime": 1000}, {"maxiter": 50}, {"maxfev": 100}], ids=str)
def test_a_limit_that_is_not_reached_does_not_keep_the_solve_at_a_saddle(limit):
    result = solve(exact(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0]), **limit)
    assert result.success and result.fun == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("differenced", [False, True])
@pytest.mark.parametrize(
    ("objective", "gradient", "x"),
    [
        (lambda x: -np.sqrt(x) @ [1, 2], lambda x: -0.5 / np.sqrt(x) * [1, 2], [0.2, 0.8]),
        (lambda x: x @ np.log(x), lambda x: np.log(x) + 1, [1 / np.e, 1 / np.e]),
        (lambda x: (1 / x) @ [1, 9], lambda x: -1 / x**2 * [1, 9], [0.25, 0.75]),
        (lambda x: -np.log(x) @ [1, 4], lambda x: -1 / x * [1, 4], [0.2, 0.8]),
    ],
    ids=["sqrt", "entropy", "reciprocal", "log"],
)
def test_a_start_on_a_bound_where_the_derivative_is_infinite(
    assert_solved, objective, gradient, x, differenced
):
    gradient = None if differenced else gradient
    with np.errstate(all="ignore"):
        assert_solved(solve(Problem(objective, [0, 0], gradient, *linear([[1, 1]]), lb=0, cu=1)), x)


def test_an_answer_close_to_bounds_on_which_the_objective_is_undefined(assert_solved):
    """A Gibbs distribution, whose weights span five powers of ten."""
    t = np.linspace(0, 1, 90)
    energies = 5 * np.sin(9 * t) + 1.5 * np.cos(70 * t)
    problem = Problem(
        lambda x: x @ (np.log(x) + energies),
        np.full(90, 1 / 90),
        lambda x: np.log(x) + 1 + energies,
        *linear(np.ones((1, 90))),
        lb=0,
        **equal(1),
    )
    with np.errstate(all="ignore"):
        result = solve(problem, maxiter=250)
    assert_solved(result, np.exp(-energies) / np.exp(-energies).sum())


@pytest.mark.parametrize(("slope", "seed"), [(5, 7), (30, 14)])
def test_rounding_in_the_steps_does_not_put_off_the_kkt_test(slope, seed):
    """The circle touches the bound. Its rounding errors keep the quick estimate from falling."""
    result = solve(
        Problem(
            lambda x: (
                slope * x[1]
                + (x[1] - 1) ** 2
                + (x[2] ** 2 + x[0] - x[1]) ** 2
                + np.sin(x[2] - 1) ** 2
            ),
            np.random.default_rng(seed).uniform(-0.3, 0.3, 3) + np.array([1.5, 0.5, 0]),
            "cs",
            lambda x: [x[:2] @ x[:2] - 1],
            "cs",
            lb=[1, -9, -9],
            cl=0,
            cu=0,
        )
    )
    assert result.success and result.njev < 100
    assert result.x[:2] == pytest.approx([1, 0], abs=1e-4)


def test_long_steps_along_vertices_are_not_taken_for_the_end():
    """Each QP's multiplier balances g exactly, though its row is far from active."""
    result = solve(Problem(lambda x: x[0], [100], np.ones_like, *circles(1), lb=0, cl=1))
    far = [row for row in result.history if row["accepted"] and row["fun"] > 3]
    assert result.success and result.x == pytest.approx(1)
    assert len(far) > 3 and all(row["estimated"] for row in far)
