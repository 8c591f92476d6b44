"""Every way of ending unsolved: the status, the point that comes back, and the message."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der

from filterqn import Problem, Status, load, solve

inf = np.inf
on_both_paths = pytest.mark.usefixtures("path")


def exact(objective, x0, constraints=None, **keywords):
    rows = {} if constraints is None else {"constraints": constraints, "jacobian": "cs"}
    return Problem(objective, x0, "cs", **rows, **keywords)


def square(x):
    return x @ x


def assert_ended(result, status, *words):
    assert result.status is status and not result.success, result.message
    assert f"violation {result.constr_violation:.1e}" in result.message
    for each in ("tol 1e-06", *words):
        assert each in result.message


def discs(x):
    return np.array([(x[0] + 2) ** 2 + x[1] ** 2, x[1], (x[0] - 2) ** 2 + x[1] ** 2])


@on_both_paths
@pytest.mark.parametrize("marked", [True, None])
def test_infeasible_names_the_rows_that_conflict_and_no_others(marked):
    problem = exact(
        square,
        [5, -3, 1],
        lambda x: [x[0] + x[1], x[2], x[0] + x[1]],
        cl=[3, 2, -inf],
        cu=[inf, inf, 1],
        linear=marked,
        constraint_names=["demand", "bystander", "supply"],
    )
    result = solve(problem)
    assert_ended(result, Status.INFEASIBLE, "demand", "supply", "conflict", "least infeasible")
    assert "bystander" not in result.message
    assert result.constr_violation == pytest.approx(1, abs=1e-4)


@on_both_paths
@pytest.mark.parametrize("x0", [[-2, 0], [40, -25]])
def test_infeasible_returns_a_point_between_two_discs(x0):
    result = solve(
        exact(np.sum, x0, discs, cu=[1, 50, 1], constraint_names=["west", "sky", "east"])
    )
    assert_ended(result, Status.INFEASIBLE, "west", "east")
    assert "sky" not in result.message
    # Rows are weighed by their scale, so the least violation may be anywhere across the gap.
    assert abs(result.x[0]) <= 1 and abs(result.x[1]) < 1e-2
    assert result.constr_violation == pytest.approx(discs(result.x).max() - 1)


def test_infeasible_names_the_bounds_in_the_way():
    names = {"variable_names": ["width", "depth", "colour"], "constraint_names": ["area"]}
    result = solve(
        exact(square, [1, 1, 1], lambda x: x[:1] * x[1], cl=7, lb=0, ub=[2, 3, 4], **names)
    )
    assert_ended(result, Status.INFEASIBLE, "area", "width", "depth")
    assert "colour" not in result.message
    assert_allclose(result.x[:2], [2, 3])


@pytest.mark.parametrize(
    ("problem", "least"),
    [
        (exact(np.sum, [3, 4], lambda x: [x @ x], cu=-1), 1),
        (exact(np.sum, [3, 4], lambda x: [1e-8 * (x @ x + 1)], cu=0), 1e-8),
        (exact(square, [3, 4], lambda x: [0 * x[0]], cl=1, cu=1), 1),
        (exact(square, [1, 2], lambda x: [x @ x], cl=6, lb=[1, 2], ub=[1, 2]), 1),
        (exact(square, [0], lambda x: [x[0], x[0]], cl=[1, 1.001], cu=[1, 1.001]), 5e-4),
        (exact(lambda x: -x[0], [0, 1], lambda x: [x[1] ** 2], cu=-1), 1),
        (exact(square, [1], np.sin, cl=2), 1),
    ],
    ids=["ball", "small units", "zero row", "all fixed", "narrowly", "f has no floor", "sine"],
)
def test_infeasible_returns_the_least_violation(problem, least):
    result = solve(problem)
    assert_ended(result, Status.INFEASIBLE)
    assert result.constr_violation == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("maximize", [False, True])
def test_infeasible_is_found_soon_whichever_way_the_objective_pulls(maximize):
    sides = {"cl": [-inf, 3], "cu": [1, inf], "maximize": maximize}
    result = solve(exact(square, [3, 4], lambda x: [x @ x, x.sum()], **sides), maxiter=200)
    assert_ended(result, Status.INFEASIBLE)


def test_a_long_list_of_conflicting_rows_is_cut_short():
    result = solve(exact(square, np.ones(40), lambda x: x - np.roll(x, 1), cl=1))
    assert_ended(result, Status.INFEASIBLE, "more")
    assert len(result.message) < 500 and result.conflict.rows == list(range(40))


UNBOUNDED = {
    "line": exact(lambda x: x[0] ** 2 - x[1], [1, 1]),
    "small units": exact(lambda x: -1e-8 * x[0], [1]),
    "maximum": exact(square, [1, -2], maximize=True),
    "exponential": exact(lambda x: -np.exp(x[0]), [0]),
    "along a linear row": exact(np.sum, [0, 5], lambda x: [x[0] - 2 * x[1]], cl=1, cu=1),
    "within a cone": exact(lambda x: -x[0], [1, 1], lambda x: [x[1] - x[0]], cl=0, lb=0),
    "along a parabola": exact(lambda x: -x[0], [0, 1], lambda x: [x[1] - x[0] ** 2], cl=0, cu=0),
    "within a parabola": exact(lambda x: -x[0], [0, 1], lambda x: [x[1] - x[0] ** 2], cl=0),
    "along a hyperbola": exact(lambda x: -x[0], [2, 2], lambda x: x[:1] * x[1], cl=1, cu=1),
}


@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded_says_so_at_a_feasible_point(name):
    problem = UNBOUNDED[name]
    with np.errstate(over="ignore", invalid="ignore"):
        result = solve(problem)
    assert_ended(result, Status.UNBOUNDED, f"{result.fun:.3g}", "missing bound")
    assert re.search(r"x\[\d\]", result.message)
    assert abs(result.fun) > 1e5 and (result.fun > 0) == problem.maximize
    assert result.constr_violation <= 1e-6 * abs(result.x).max()
    assert result.njev < 500


@on_both_paths
@pytest.mark.parametrize(
    ("problem", "x"),
    [
        (exact(lambda x: -x[0], [0], ub=1e17), 1e17),
        (exact(lambda x: -x[0], [0], lambda x: x, cu=1e12), 1e12),
        (exact(lambda x: (x[0] - 1e12) ** 2, [0]), 1e12),
        (exact(lambda x: 1e30 * x[0] * (x[0] - 2), [0]), 1),
    ],
    ids=["far bound", "far row", "far minimum", "deep minimum"],
)
def test_far_is_not_unbounded(problem, x):
    result = solve(problem)
    assert result.success, result.message
    assert result.x[0] == pytest.approx(x, rel=1e-6)


@pytest.mark.parametrize("objective", [np.log, lambda x: -1 / x], ids=["log", "reciprocal"])
def test_a_pole_on_a_bound_is_no_solution(objective):
    with np.errstate(all="ignore"):
        result = solve(exact(objective, [1], lb=0), maxiter=300)
    assert not result.success and result.fun < -10


def box_with_a_wrong_slope(culprit, factor):
    error = {"objective": 1, "volume": 1, culprit: np.array([1, factor, 1])}
    return Problem(
        lambda x: x**2 @ [1, 2, 3],
        [3, 2, 1],
        lambda x: x * [2, 4, 6] * error["objective"],
        lambda x: [x.prod()],
        lambda x: [x.prod() / x * error["volume"]],
        cl=1,
        lb=0.1,
        variable_names=["width", "depth", "height"],
        constraint_names=["volume"],
    )


@pytest.mark.parametrize(
    ("culprit", "factor"), [("objective", -1), ("objective", 3), ("objective", 0), ("volume", 3)]
)
def test_a_wrong_derivative_is_named(culprit, factor):
    result = solve(box_with_a_wrong_slope(culprit, factor))
    assert_ended(result, Status.WRONG_DERIVATIVE, "depth", "check_derivatives")
    assert ("volume" in result.message) == (culprit == "volume")


@pytest.mark.parametrize("factor", [-1, 0])
def test_a_wrong_derivative_that_drives_its_variable_to_a_bound_is_named(factor):
    assert_ended(solve(box_with_a_wrong_slope("volume", factor)), Status.WRONG_DERIVATIVE, "depth")


@pytest.mark.parametrize(
    "gradient",
    [lambda x: -2 * (x - 1), lambda x: 2 * (x - [1, 2]), lambda x: (x - 1) * [2, 0], np.zeros_like],
    ids=["negated", "shifted", "entry forgotten", "zero"],
)
def test_a_wrong_gradient_without_constraints(gradient):
    assert_ended(solve(Problem(lambda x: square(x - 1), [3, 4], gradient)), Status.WRONG_DERIVATIVE)


def assert_best_so_far(problem, result):
    accepted = [row for row in result.history if row["accepted"]]
    if feasible := [row["fun"] for row in accepted if row["constr_violation"] <= 1e-9]:
        assert result.constr_violation <= 1e-6 and result.fun <= min(feasible)
    else:
        assert result.constr_violation <= max(
            1e-6, min(row["constr_violation"] for row in accepted)
        )
    assert result.fun == problem.objective(result.x)
    assert_allclose(result.jac, problem.gradient(result.x))
    assert_array_equal(result.constr, problem.constraints(result.x))


@pytest.mark.parametrize("name", ["HS100", "HS77", "HS1"])
@pytest.mark.parametrize("limit", [1, 2, 5])
def test_a_limit_returns_the_best_point(name, limit):
    problem = load(name)
    result = solve(problem, maxiter=limit)
    assert_ended(result, Status.ITERATION_LIMIT, f"maxiter={limit}", "best point", "warm_start")
    assert result.nit == limit
    assert_best_so_far(problem, result)


@pytest.mark.parametrize("limit", [1, 2, 7, 12])
def test_the_limit_on_values_returns_the_best_point(limit):
    problem = Problem(rosen, [-1.2, 1, -1], rosen_der, lambda x: [x @ x], lambda x: [2 * x], cu=2)
    result = solve(problem, maxfev=limit)
    assert_ended(result, Status.EVALUATION_LIMIT, f"maxfev={limit}", "best point")
    assert limit - 1 <= result.nfev <= limit  # The last is kept for leaving the model at x.
    assert_best_so_far(problem, result)


def test_no_iterations_or_no_time_return_the_start():
    problem = load("HS71")
    for status, option in (Status.ITERATION_LIMIT, "maxiter"), (Status.TIME_LIMIT, "maxtime"):
        result = solve(problem, **{option: 0})
        assert_ended(result, status, f"{option}=0")
        assert_array_equal(result.x, problem.x0)


@pytest.mark.parametrize("name", ["HS71", "HS35", "HS6"])
def test_a_limit_that_is_just_enough_changes_nothing(name):
    free = solve(load(name))
    assert_array_equal((limited := solve(load(name), maxiter=free.nit)).x, free.x)
    assert limited.success


def test_the_best_point_of_a_maximum_is_the_highest():
    result = solve(exact(lambda x: -rosen(x), [-1.2, 1], maximize=True), maxiter=6)
    assert result.fun == max(row["fun"] for row in result.history if row["accepted"]) > -24


def test_ctrl_c_is_raised_unless_it_is_to_be_caught():
    def interrupt(intermediate_result):
        if intermediate_result.nit == 3:
            raise KeyboardInterrupt

    problem = load("HS100")
    with pytest.raises(KeyboardInterrupt):
        solve(problem, callback=interrupt)
    result = solve(problem, callback=interrupt, catch_interrupt=True)
    assert_ended(result, Status.INTERRUPTED, "best point")
    assert_best_so_far(problem, result)


def test_the_callback_stops_at_the_point_that_it_saw():
    seen = []
    result = solve(load("HS100"), callback=lambda x, state: seen.append(x) or len(seen) == 3)
    assert_ended(result, Status.STOPPED, "callback")
    assert_array_equal(result.x, seen[2])


def spoilt(function, where, value):
    return lambda x: np.where(where(x), value, function(x))


@on_both_paths
@pytest.mark.parametrize("value", [np.nan, -inf])
@pytest.mark.parametrize("part", ["objective", "gradient", "constraints", "jacobian"])
def test_a_region_without_values_shortens_the_step(assert_solved, part, value):
    """The answer is just short of the region, so that long steps land in it."""
    hits = []
    functions = {
        "objective": lambda x: np.sqrt(1e-2 + square(x - 1)),
        "gradient": lambda x: (x - 1) / np.sqrt(1e-2 + square(x - 1)),
        "constraints": lambda x: [x[0] - x[1]],
        "jacobian": lambda x: [[1, -1]],
    }
    functions[part] = spoilt(
        functions[part], lambda x: hits.append(x[0] > 1.001) or hits[-1], value
    )
    for start in (-7, 0.4):
        assert_solved(solve(Problem(x0=[start, start], cl=0, cu=0, **functions)), [1, 1])
    assert any(hits)


@pytest.mark.parametrize("part", ["objective", "gradient"])
def test_a_wall_of_nan_before_the_minimum(part):
    functions = {"objective": square, "gradient": lambda x: 2 * x}
    functions[part] = spoilt(functions[part], lambda x: x[0] < 1, np.nan)
    result = solve(Problem(x0=[3], **functions))
    assert_ended(result, Status.NOT_FINITE, "NaN", "bounds")
    assert 1 <= result.x[0] < 1.001 and result.fun == square(result.x)


def slope(t):
    return np.where(t < 0, -1.0, 1.0)


KINKS = {
    "abs": Problem(lambda x: abs(x[0] - 0.1), [2], lambda x: slope(x - 0.1)),
    "start on it": Problem(lambda x: abs(x[0] - 0.1), [0.1], lambda x: slope(x - 0.1)),
    "small units": Problem(lambda x: 1e-8 * abs(x[0] - 0.1), [2], lambda x: 1e-8 * slope(x - 0.1)),
    "valley": Problem(
        lambda x: 5 * abs(x[0] - x[1]) + square(x - [1, 2]),
        [-3, 4],
        lambda x: slope(x[0] - x[1]) * [5, -5] + 2 * (x - [1, 2]),
    ),
    "in a row": Problem(
        lambda x: x[1],
        [2, 3],
        lambda x: [0, 1],
        lambda x: [x[1] - abs(x[0] - 0.1)],
        lambda x: [[-slope(x[0] - 0.1), 1]],
        cl=0,
    ),
    "jump": Problem(lambda x: x[0] + 5 * (x[0] < 1), [3], lambda x: [1], lb=0.5),
}


@pytest.mark.parametrize("name", KINKS)
def test_a_kink_is_a_stall_and_never_a_success(name):
    problem = KINKS[name]
    result = solve(problem)
    assert_ended(result, Status.STALLED, "jumps" if name == "jump" else "kink")
    assert result.fun <= problem.objective(problem.x0)
    assert result.nfev < 2000


def test_a_tolerance_beyond_rounding_ends_soon_and_near_the_answer():
    result = solve(problem := load("HS71"), tol=1e-30)
    assert result.status in (Status.SOLVED, Status.STALLED, Status.NOISE_LIMIT)
    assert result.fun == pytest.approx(problem.optimum) and result.njev < 200


def test_a_back_end_that_always_fails_is_not_taken_for_infeasibility(monkeypatch):
    def broken(*arguments, **keywords):
        raise RuntimeError("cannot factor")

    monkeypatch.setattr("qpsolvers.solve_problem", broken)
    for name in ("HS71", "HS35"):  # an infeasible start and a feasible one
        assert_ended(solve(load(name), qp_solver="piqp"), Status.QP_FAILURE, "'piqp'", "another")


@pytest.mark.parametrize("weight", [1.0, 1e6, 1e12])
def test_a_gradient_may_change_in_a_variable_that_has_not_moved(weight):
    """The step then shows no curvature at all, and that must not be divided by."""

    def f(x):
        assert np.isfinite(x).all()
        return weight * (x[0] + x[1] * (1 + x[0]))

    result = solve(Problem(f, [0.5, 0], lambda x: weight * (1 + x[::-1]), lb=0))
    assert result.success and not result.x.any()


@pytest.mark.parametrize("unit", [1e-4, 1e-2, 1.0, 1e4])
def test_differences_find_an_answer_of_zero_beside_a_constant_in_any_unit(unit):
    result = solve(Problem(lambda x: x[0] + (x[1] / unit) ** 2 - 100, [2, 0.3 * unit], lb=[2, -50]))
    assert result.success and abs(result.x[1]) < 1e-7 * unit


@pytest.mark.parametrize("constant", [0, 100])
def test_a_variable_that_nothing_depends_on_does_not_spoil_a_vertex(constant):
    problem = Problem(lambda x: constant + x[0] * x[1] - x[1], [0.5, 0.5, 0.5], lb=-1, ub=2)
    result = solve(problem)
    assert result.success and result.x[:2].tolist() == [-1, 2]


@pytest.mark.parametrize("seed", range(6))
def test_a_parabola_in_calendar_years_by_differences(seed):
    """Forward differences crawl in so narrow a valley, and that must not pass for its end."""
    t = np.arange(1990.0, 2021)
    A, y = np.vander(t, 3), np.sin(t / 15) + 0.05 * np.random.default_rng(seed).normal(size=t.size)
    result = solve(Problem(lambda p: ((A @ p - y) ** 2).sum(), np.full(3, seed % 2)))
    least = ((np.polynomial.Polynomial.fit(t, y, 2)(t) - y) ** 2).sum()
    assert result.success and result.fun < 1.001 * least


def test_a_variable_without_slope_does_not_stop_a_solve_at_its_start():
    result = solve(Problem(lambda x: 1e-9 * (100 - x[1]), [1, 0], lb=0, ub=2))
    assert result.success and result.x[1] == 2
