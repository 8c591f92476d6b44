"""Random convex problems, built around their solution, in any units and from any start."""

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from filterqn import solve

seeds = st.integers(0, 2**32)
pytestmark = pytest.mark.usefixtures("path")


def examples(count):
    """A smaller seed is no simpler, so nothing is shrunk. `path` is the same for each example."""
    return settings(
        max_examples=count,
        derandomize=True,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )


def assert_found(known, result, objective=1.0, rows=1.0, variables=1.0):
    assert result.success, result.message
    assert_allclose(result.x / variables, known.x, rtol=0, atol=1e-4)
    assert result.fun / objective == pytest.approx(1, abs=1e-5)
    assert_allclose(result.multipliers * rows / objective, known.multipliers, rtol=0, atol=2e-3)
    duals = result.bound_multipliers * variables / objective
    assert_allclose(duals, known.bound_multipliers, rtol=0, atol=2e-3)


def assert_within_bounds(known):
    calls = np.array(known.calls)
    assert ((known.lb <= calls) & (calls <= known.ub)).all()


@examples(20)
@given(seed=seeds)
def test_the_answer_and_its_multipliers_without_leaving_bounds_or_linear_rows(convex, seed):
    known, iterates = convex(seed), []
    result = solve(known.problem(), callback=lambda x: iterates.append((len(known.calls), x)))
    assert_found(known, result)
    assert_within_bounds(known)
    assert not result.multipliers[known.multipliers == 0].any()

    def violation(x):
        rows = known.values + known.A @ (x - known.x)
        return np.maximum(known.cl - rows, rows - known.cu)[known.linear].max(initial=0)

    first = next(call for call, x in [(0, known.calls[0]), *iterates] if violation(x) <= 1e-6)
    assert all(violation(x) <= 1e-6 for x in known.calls[first:])


@examples(6)
@given(seed=seeds)
def test_maximising_turns_the_signs(convex, seed):
    known = convex(seed)
    negated = {"objective": lambda x: -known.objective(x), "gradient": lambda x: -known.gradient(x)}
    result = solve(known.problem(maximize=True, **negated))
    assert_found(known, result, objective=-1)
    assert_allclose(result.jac, -known.g, atol=1e-3)


@examples(6)
@given(seed=seeds)
def test_differences_and_unmarked_linear_rows_find_the_same(convex, seed):
    known = convex(seed)
    result = solve(known.problem(gradient=None, jacobian=None, linear=None))
    assert_within_bounds(known)
    # No difference can be taken across a fixed variable, so its multiplier is not known.
    known.bound_multipliers[known.lb == known.ub] = result.bound_multipliers[known.lb == known.ub]
    assert_found(known, result)


@examples(5)
@given(seed=seeds)
def test_units_change_neither_the_answer_nor_much_of_the_cost(convex, in_units, seed):
    known, rng = convex(seed), np.random.default_rng(seed)
    (m, n), plain = known.A.shape, solve(known.problem())
    rows, variables = 10 ** rng.uniform(-8, 10, m), 10 ** rng.uniform(-6, 6, n)
    for units in (1e-8, 1e10, 1.0), (1e10, 1e-8, 1.0), (10 ** rng.uniform(-8, 10), rows, variables):
        result = solve(in_units(known.problem(), *units))
        assert_found(known, result, *units)
        assert result.njev <= 3 * plain.njev + 5


@pytest.mark.parametrize("distance", [0, 1e-9, 1e-4])
@examples(4)
@given(seed=seeds)
def test_a_start_at_or_near_the_answer_is_a_success(convex, in_units, distance, seed):
    known, rng = convex(seed), np.random.default_rng(seed)
    near = known.problem(x0=known.x + distance * rng.normal(size=known.x.size))
    units = 10 ** rng.uniform(-8, 10), 10 ** rng.uniform(-8, 10, len(known.A))
    result = solve(in_units(near, *units))
    assert_found(known, result, *units)
    assert result.njev <= (20 if distance else 3)
