"""Functions that look linear are not differenced again, and none is taken for linear wrongly."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from filterqn import Options, Problem, minimize, solve
from filterqn.derivatives.differentiator import Differentiator

N = 20
RNG = np.random.default_rng(0)
A, PRICES, TARGET = RNG.normal(size=(8, N)), RNG.normal(size=N), 3 * RNG.normal(size=N)


def test_a_linear_program_is_differenced_once(path, spy):
    objective = spy(lambda x: PRICES @ x)
    rows = {"type": "ineq", "fun": lambda x: 1 - A @ x}
    result = minimize(objective, np.zeros(N), bounds=[(-30, 30)], constraints=rows)
    assert result.success and result.njev > 1 and len(objective.points) < 3 * N
    assert result.fun == pytest.approx(linprog(PRICES, A, np.ones(8), bounds=(-30, 30)).fun)


@pytest.mark.parametrize("jac", [None, lambda x: np.sinh((x - TARGET) / 2) / 2])
def test_a_linear_function_is_spared_among_curved_ones(path, spy, jac):
    linear, curved = spy(lambda x: 1 - A @ x), spy(lambda x: 30 - x @ x)
    rows = [{"type": "ineq", "fun": function} for function in (linear, curved)]
    result = minimize(
        lambda x: np.cosh((x - TARGET) / 2).sum(), np.zeros(N), jac=jac, constraints=rows
    )
    assert result.success and len(linear.points) < len(curved.points) / 2
    pull = result.multipliers @ np.vstack([-A, -2 * result.x])
    assert_allclose(np.sinh((result.x - TARGET) / 2) / 2, pull, atol=1e-4)


def hinge(t):
    return np.maximum(t, 0.0)


@pytest.mark.parametrize(
    ("objective", "answer"),
    [
        (lambda x: hinge(x[0] - 5) ** 2 - x[0] + x[1], [5.5, 0]),  # linear, and then curved
        (lambda x: 1e-7 * x[0] ** 2 - 1e-3 * x[0] + x[1], [5e3, 0]),  # nearly linear nearby
        # Linear along the whole path, while the slope of a variable that has not moved turns.
        (lambda x: -x[0] / 1e3 + x[1] * (1 - hinge(x[0] - 5) ** 2), [1e4, 1]),
    ],
)
def test_a_function_that_only_looks_linear_is_found_out(objective, answer):
    result = solve(Problem(objective, [1.0, 0.0], lb=0, ub=[1e4, 1]))
    assert result.success
    assert_allclose(result.x, answer, rtol=1e-2, atol=1e-5)


def test_a_mistaken_guess_does_not_make_a_problem_infeasible():
    problem = Problem(
        lambda x: 0.0,
        [0.0, 0.0],
        constraints=lambda x: x[0] + x[1] * (hinge(x[0] - 0.5) ** 2 * 40 - 1),
        cl=5,
        lb=0,
        ub=1,
    )
    assert solve(problem).success


def guessing(objective, n=2):
    evaluator = Differentiator(Problem(objective, np.ones(n)), Options())
    evaluator.derivatives(evaluator.x0, evaluator.f0, evaluator.c0)
    return evaluator


def cost_of_derivatives(evaluator, x):
    values, before = evaluator.values(x := np.array(x, float)), evaluator.nfev
    evaluator.derivatives(x, *values)
    return evaluator.nfev - before


def test_any_value_can_drop_the_guess_even_at_a_rejected_point():
    evaluator = guessing(lambda x: abs(x).sum())
    assert cost_of_derivatives(evaluator, [2, 3]) == 0
    evaluator.values(np.array([-1.0, 3]))
    x = np.array([2.0, 3])
    assert evaluator.verify_linear(x, *evaluator.values(x))
    assert cost_of_derivatives(evaluator, x) >= 2
    assert not evaluator.verify_linear(x, *evaluator.values(x))


@pytest.mark.parametrize("side", [1, -1])
def test_a_kink_at_the_point_is_found_on_either_side(side):
    evaluator = guessing(lambda x: x.sum() + hinge(side * (x[0] - 1) - 3))
    assert cost_of_derivatives(evaluator, x := np.array([1.0 + 3 * side, 2])) == 0
    assert evaluator.verify_linear(x, *evaluator.values(x))


@pytest.mark.parametrize(("change", "dropped"), [(0.0, False), (1e-3, True)])
def test_one_slope_in_many_that_has_changed_is_found_by_two_values(change, dropped):
    evaluator = guessing(lambda x: x.sum() + change * hinge(x[0] - 2) * (x[7] - 1), 100)
    x = np.append(3.0, np.ones(99))
    assert cost_of_derivatives(evaluator, x) == 0
    values, before = evaluator.values(x), evaluator.nfev
    assert evaluator.verify_linear(x, *values) is dropped and evaluator.nfev == before + 2


def test_values_too_rough_to_show_curvature_are_not_guessed_at():
    assert cost_of_derivatives(guessing(lambda x: np.float32(x.sum())), [2, 3]) >= 2
