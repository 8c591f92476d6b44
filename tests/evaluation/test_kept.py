"""`keep_feasible` on linear constraints."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, OptimizeWarning

from filterqn import minimize
from filterqn.derivatives.differentiator import Differentiator

ROUNDING = 1e-13


def bowl(x):
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("jac", [None, "3-point", "cs", "given"])
@pytest.mark.parametrize("seed", range(4))
def test_no_call_is_outside_and_the_answer_is_the_same(path, spy, seed, jac):
    rng = np.random.default_rng(seed)
    A, target = rng.normal(size=(5, 4)), 3 * rng.normal(size=4)
    lower, upper = -rng.uniform(0.1, 1, 5), rng.uniform(0.1, 1, 5) * [0, 0, 1, 1, 1]
    objective = spy(lambda x: np.cosh((x - target) / 2).sum())
    gradient = spy(lambda x: np.sinh((x - target) / 2) / 2)

    def run(objective, jac, keep):
        rows = LinearConstraint(A, lower, upper, keep_feasible=keep)
        return minimize(objective, np.zeros(4), jac=jac, bounds=[(-1, 1)], constraints=rows)

    result = run(objective, gradient if jac == "given" else jac, True)
    values = np.real(objective.points + gradient.points) @ A.T
    assert (lower - ROUNDING <= values).all() and (values <= upper + ROUNDING).all()
    assert result.success and objective.stayed_within(-1, 1)
    assert result.nfev == len(objective.points)
    assert_allclose(result.x, run(objective.function, gradient.function, False).x, atol=1e-4)


def test_a_vertex_at_which_no_variable_can_move_alone(spy):
    objective = spy(lambda x: (x[0] + 1) ** 2 + (x[1] + 1) ** 2)
    wedge = LinearConstraint([[2, -1], [-1, 2]], 0, keep_feasible=True)
    result = minimize(objective, [0, 0], constraints=wedge)
    assert result.success and (np.array(objective.points) @ wedge.A.T >= -ROUNDING).all()
    assert_allclose(result.jac, [2, 2], atol=1e-5)


def test_only_the_marked_rows_are_kept(spy):
    objective = spy(bowl)
    rows = Bounds([-np.inf, 3], [1, np.inf], keep_feasible=[True, False])
    assert_allclose(minimize(objective, [0, 0], constraints=rows).x, [1, 3])
    assert max(x[0] for x in objective.points) <= 1 + ROUNDING


@pytest.mark.filterwarnings("ignore:a function raised")
def test_a_logarithm_that_the_row_guards():
    def objective(x):
        return (x[0] - x[1]) ** 2 - 30 * x.sum() - math.log(1 - x.sum())

    row = LinearConstraint([1, 1], ub=1, keep_feasible=True)
    assert_allclose(minimize(objective, [0, 0], constraints=row).x, 29 / 60, atol=1e-5)


def test_a_row_that_the_start_breaks_is_kept_once_it_holds(spy):
    objective = spy(bowl)
    with pytest.warns(OptimizeWarning, match="keep_feasible does not hold at the start"):
        result = minimize(objective, [3, 3], constraints=LinearConstraint([1, 1], -9, 1, True))
    assert result.success and np.allclose(result.x, [1, 0], atol=1e-5)
    inside = [x.sum() <= 1 + ROUNDING for x in objective.points]
    assert inside == sorted(inside) and sum(inside) > 3


@pytest.mark.parametrize(
    "rows",
    [LinearConstraint([1, 1], 1, 1, True), LinearConstraint([[1, 1], [-1, -1]], [1, -1], 9, True)],
)
def test_rows_without_an_inside_get_a_warning(rows):
    with pytest.warns(OptimizeWarning, match="keep_feasible") as caught:
        result = minimize(bowl, [0.5, 0.5], constraints=rows)
    assert len(caught) == 1 and result.success and np.allclose(result.x, [1, 0], atol=1e-5)


@pytest.mark.parametrize("slip", [0.0, 1.0])
def test_derivatives_are_judged_rightly_on_a_kept_row(monkeypatch, spy, slip):
    monkeypatch.setattr("filterqn.interfaces.scipy.solve", Differentiator)
    gradient = spy(lambda x: 2 * (x - [2, 1]) + [0, slip])
    row = LinearConstraint([1, 1], ub=1, keep_feasible=True)
    evaluator = minimize(bowl, [0.5, 0.5], jac=gradient, constraints=row)
    start = evaluator.x0, evaluator.f0, evaluator.c0
    wrong = evaluator.wrong_derivative(*start, evaluator.derivatives(*start), np.ones(2))
    assert ("x[1]" in wrong and "nan" not in wrong) if slip else wrong is None
    assert all(x.sum() <= 1 + ROUNDING for x in gradient.points)
