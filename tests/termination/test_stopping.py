"""The KKT test is neither fooled nor put out of reach by units, offsets or the start."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen

from filterqn import Problem, load, solve

TARGET = np.array([1.0, 2, 3])


def bowl(x0, shift=0.0, level=0.0):
    return Problem(
        lambda x: level + ((e := x - shift - TARGET) ** 2 + 0.1 * e**4).sum(),
        shift + np.array(x0, float),
        lambda x: 2 * (e := x - shift - TARGET) + 0.4 * e**3,
    )


@pytest.mark.parametrize("factor", [1e-8, 1e-4, 1, 1e10])
@pytest.mark.parametrize("distance", [0, 1e-12, 1e-7, 1e-3, 1, 100, 1e4])
def test_any_start_in_any_units_of_the_objective(assert_solved, in_units, distance, factor):
    result = solve(in_units(bowl(TARGET + distance * np.array([1, -0.5, 2])), factor))
    assert_solved(result, TARGET, atol=1e-4)
    assert result.njev <= 60


@pytest.mark.parametrize(
    ("problem", "x"),
    [
        (Problem(rosen, [-120, 100], "cs"), 1),
        (Problem(lambda x: np.cosh(x - 1).sum(), [30, -20], "cs"), 1),
        (Problem(lambda x: -x[0], [40], "cs", np.exp, "cs", cu=2), np.log(2)),
    ],
    ids=["valley", "cosh", "exponential row"],
)
def test_a_steep_start_does_not_loosen_the_test_in_small_scales(
    assert_solved, in_units, problem, x
):
    assert_solved(solve(in_units(problem, 1e-8, 1e-8)), x, atol=1e-4)


@pytest.mark.parametrize("tiny", [1e-12, 1e-300])
def test_a_start_near_zero_is_not_taken_for_small_variables(assert_solved, tiny):
    assert_solved(solve(Problem(lambda x: x @ (x - 2), [tiny, tiny], "cs")), 1)


@pytest.mark.parametrize("tiny", [1e-30, 1e-16, 1e-10])
@pytest.mark.parametrize("name", ["HS74", "HS95", "HS109", "DTOC5"])
def test_rounding_residue_in_place_of_zeros_changes_nothing(name, tiny):
    """In DTOC5, rows of nothing but residue link the later states to the first."""
    problem = load(name, N=20) if name == "DTOC5" else load(name)
    clean = solve(problem)
    problem.x0[problem.x0 == 0] = tiny
    result = solve(problem)
    assert result.success, result.message
    assert result.fun == pytest.approx(clean.fun, rel=1e-6)
    assert result.njev <= 2 * clean.njev + 5


@pytest.mark.parametrize("tiny", [1e-6, 1e-10, 1e-30])
def test_a_product_of_tiny_guesses_is_no_small_variable(assert_solved, tiny):
    """The objective is the product, and at the start everything agrees that it is small."""
    problem = Problem(
        lambda x: x[0],
        [tiny] * 3,
        "cs",
        lambda x: [x[0] - x[1] * x[2], x[1] + x[2], x[1] - x[2]],
        "cs",
        cl=[0, 2, 0],
        cu=[0, 2, 0],
    )
    assert_solved(solve(problem), 1)


def test_huge_rows_whose_answer_is_at_zero(in_units):
    """The least t above every |x[i]|. Rounding leaves 1e-16 in x, and so 1e-6 in the rows."""
    A = np.column_stack((np.vstack((np.eye(10), -np.eye(10))), np.ones(20)))
    problem = Problem(lambda x: x[-1], [*np.arange(1, 11) * 1.7, 0], "cs", A.dot, "cs", cl=0)
    result = solve(in_units(problem, 1e-8, 1e11))
    assert result.success, result.message
    assert_allclose(result.x, 0, atol=1e-12)


def test_a_huge_minimum_from_a_start_where_f_is_zero_is_not_unbounded(assert_solved):
    result = solve(Problem(lambda x: 1e12 * x[0] * (x[0] - 2e6), [0], "cs"))
    assert_solved(result, 1e6, atol=1)


@pytest.mark.parametrize("size", [1e7, 1e9])
@pytest.mark.parametrize("name", ["HS66", "HS100"])
def test_large_variables_that_start_at_zero_are_not_left_there(in_units, name, size):
    problem = load(name)
    result = solve(in_units(problem, variables=size))
    assert result.success, result.message
    assert result.fun == pytest.approx(problem.optimum, rel=1e-6)


@pytest.mark.parametrize("size", [1e-7, 1e-9])
def test_small_variables_are_not_solved_at_a_start_that_is_near_rows(in_units, size):
    """Rows that barely depend on a variable hide how small it is, and so how wide the gaps are."""
    angles = np.linspace(0, 2 * np.pi, 200, endpoint=False) + 1e-6
    normals = np.column_stack((np.cos(angles), np.sin(angles)))
    polygon = Problem(lambda x: x[1], [0.8, 0.5], "cs", normals.dot, lambda x: normals, cl=-1)
    result = solve(in_units(polygon, variables=size))
    assert result.success, result.message
    assert result.fun == pytest.approx(-1, abs=1e-5)


@pytest.mark.parametrize("x0", [[0, 0, 0], [3, -1, 0.5]], ids=["zero", "typical"])
@pytest.mark.parametrize("sizes", [[1e-8] * 3, [1e8] * 3, [1e-4, 1, 1e4], [1e-8, 1, 1e8]], ids=str)
def test_variables_of_any_sizes(in_units, sizes, x0):
    result = solve(in_units(bowl(x0), variables=np.array(sizes)), maxiter=150)
    assert result.success, result.message
    assert_allclose(result.x / sizes, TARGET, rtol=1e-4)


@pytest.mark.parametrize("shift", [1e3, 1e6, -1e8])
def test_an_offset_in_x_does_not_fool_the_test(assert_solved, shift):
    assert_solved(solve(bowl([0, 0, 0], shift=shift)), shift + TARGET, atol=1e-4)


@pytest.mark.parametrize("level", [1e6, -1e12])
def test_an_offset_in_f_does_not_fool_the_test(assert_solved, level):
    assert_solved(solve(bowl([0, 0, 0], level=level)), TARGET)


@pytest.mark.parametrize("power", [4, 8])
def test_a_flat_minimum_is_reached(assert_solved, power):
    result = solve(Problem(lambda x: ((x - TARGET) ** power).sum(), [0, 0, 0], "cs"))
    assert_solved(result, TARGET, atol=1e-6 ** (1 / (power - 1)))


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-10])
@pytest.mark.parametrize("name", ["HS1", "HS43", "HS71", "HS77"])
def test_success_means_the_kkt_conditions_within_tol(name, tol):
    problem = load(name)
    result = solve(problem, tol=tol)
    assert result.success and result.optimality <= tol
    x, g, residual = result.x, problem.gradient(result.x), -result.bound_multipliers
    if problem.m:
        c, residual = problem.constraints(x), residual - result.multipliers @ problem.jacobian(x)
        assert np.maximum(problem.cl - c, c - problem.cu).max() <= tol
        gaps = np.where(result.multipliers > 0, c - problem.cl, problem.cu - c)
        assert abs(gaps[result.multipliers != 0]).max() <= 10 * tol
    assert abs(g + residual).max() <= tol * max(1, abs(g).max())


@pytest.mark.parametrize(("objective", "rows"), [(1e-8, 1e-8), (1e10, 1e10), (1e-8, 1e10)])
@pytest.mark.parametrize("name", ["HS5", "HS6", "HS39", "HS71"])
def test_problems_that_are_not_convex_in_other_units(in_units, name, objective, rows):
    problem = load(name)
    plain, result = solve(problem), solve(in_units(problem, objective, rows))
    assert result.success, result.message
    assert_allclose(result.x, plain.x, rtol=0, atol=1e-4)
    assert result.njev <= 3 * plain.njev


@pytest.mark.parametrize("bound", [0.5, 0.3, 0.0, -1e-3, 7.0])
def test_a_start_that_misses_a_vertex_by_its_last_digit_is_solved(bound):
    x0 = [bound - max(np.spacing(abs(bound)) / 2, 1e-20), np.nextafter(bound, -1), bound]
    result = solve(Problem(lambda x: -x.sum(), x0, lambda x: -np.ones(3), lb=-1, ub=bound))
    assert result.success and (result.x == bound).all() and result.nit <= 1
