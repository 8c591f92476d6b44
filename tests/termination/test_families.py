"""Families of problems with known verdicts, in random units."""

import numpy as np
import pytest
from pytest import approx

import filterqn
from filterqn import Problem, Status, solve

seeds = pytest.mark.parametrize("seed", range(12))


@seeds
def test_solubility(seed):
    """A salt AB2 dissolves until [A][B]^2 is its product, which may be 1e-30."""
    product = 10.0 ** np.random.default_rng(seed).uniform(-30, -6)
    problem = Problem(
        lambda x: 0.0,
        [1.0, 1.0],
        constraints=lambda x: [x[0] * x[1] ** 2 - product, x[1] - 2 * x[0]],
        lb=0,
        cl=0,
        cu=0,
    )
    result = solve(problem)
    assert result.success and result.x / (product / 4) ** (1 / 3) == approx([1, 2], rel=1e-3)


@seeds
@pytest.mark.parametrize("error", [0, 3e-13, 1e-3])
def test_books_that_balance(seed, error):
    """Two accounts, and a total from another source that agrees to twelve digits, or does not."""
    random = np.random.default_rng(seed)
    unit = 10.0 ** random.uniform(-5, 9)
    a, b = unit * random.uniform(1, 2, 2)
    rows, sides = (
        np.array([[1, 1, 0, 0], [0, 0, 1, 1], [1, 1, 1, 1.0]]),
        [a, b, (a + b) * (1 + error)],
    )
    problem = Problem(
        lambda x: x @ x / unit,
        np.full(4, unit),
        constraints=lambda x: rows @ x,
        jacobian=lambda x: rows,
        cl=sides,
        cu=sides,
    )
    result = solve(problem)
    if error < 1e-9:
        assert result.success and result.x == approx([a / 2, a / 2, b / 2, b / 2], rel=1e-5)
    else:
        assert result.status is Status.INFEASIBLE


@seeds
@pytest.mark.parametrize("is_capped", [True, False])
def test_returns_that_diminish(seed, is_capped):
    """A yield of sqrt(x) pays for ever, unless a slight cost turns it round at up to 1e19."""
    best = 10.0 ** np.random.default_rng(seed).uniform(15, 19)
    cost = is_capped / (2 * best**0.5)
    result = solve(
        Problem(lambda x: cost * x[0] - x[0] ** 0.5, [1.0], lambda x: cost - 0.5 / x**0.5, lb=1e-3)
    )
    if is_capped:
        assert result.success and result.x == approx([best], rel=1e-4)
    else:
        assert result.status is Status.UNBOUNDED


def test_a_shortfall_between_two_dates_is_no_rounding():
    gap = {"constraints": lambda x: [x[1] - x[0]] * 2, "jacobian": lambda x: [[-1, 1]] * 2}
    problem = Problem(lambda x: 0.0, [1.7e9, 1.7e9], cl=[1, None], cu=[None, 0.999], **gap)
    assert not solve(problem).success


@pytest.mark.parametrize("weight", [0.0, 1.0])
def test_an_intermediate_below_rounding_is_resolved_only_without_an_objective(weight):
    """Beside an objective, new scales of 1e-24 would spoil the multipliers of a solved problem."""
    row = {
        "type": "eq",
        "fun": lambda v: v[1] - 1e-24 * v[0] ** 2,
        "jac": lambda v: [-2e-24 * v[0], 1],
    }
    result = filterqn.minimize(
        lambda v: weight * v[0], [1.0, 3e-24], jac=lambda v: [weight, 0], constraints=row,
        bounds=[(1, 2), (None, None)], x_scale=1.0,
    )  # fmt: skip
    assert result.success
    assert result.nit == 0 if weight else result.x[1] / 1e-24 == pytest.approx(result.x[0] ** 2)
