import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from filterqn import InputError, Options, Problem, Status, check_derivatives, load, minimize
from filterqn.derivatives.differentiator import Differentiator


def rows(x):
    return np.array([x[0] * x[1] ** 2, np.exp(x[2]) + x[0], np.sin(x[1] * x[2])])


def jacobian(x):
    wave = np.cos(x[1] * x[2])
    return np.array(
        [[x[1] ** 2, 2 * x[0] * x[1], 0], [1, 0, np.exp(x[2])], [0, x[2] * wave, x[1] * wave]]
    )


def stated(x0=(0.7, 1.3, 0.4), jacobian=jacobian, **keywords):
    return Problem(lambda x: x @ x, x0, lambda x: 2 * x, rows, jacobian, cl=0, **keywords)


def places(problem, *x):
    return [(entry.row, entry.column) for entry in check_derivatives(problem, *x)]


def at_a_stall(problem, direction):
    evaluator = Differentiator(problem, Options())
    start = evaluator.x0, evaluator.f0, evaluator.c0
    return evaluator.wrong_derivative(*start, evaluator.derivatives(*start), np.array(direction))


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2), st.integers(0, 2), st.sampled_from([1e-3, -1, 1e6, np.nan]))
def test_the_one_wrong_entry_is_found(i, j, error):
    mistake = np.zeros((3, 3))
    mistake[i, j] = error
    problem = stated(jacobian=lambda x: jacobian(x) + mistake)
    (entry,) = check_derivatives(problem)
    assert (entry.row, entry.column) == (i, j)
    assert entry.estimate == pytest.approx(jacobian(entry.x)[i, j], abs=1e-8)
    assert f"of constraint {i} with respect to x[{j}]" in at_a_stall(problem, [1.0, 0, 0])


def test_an_entry_prints_with_the_users_names_and_both_numbers():
    problem = Problem(lambda x: 3 * x[0], [1], lambda x: [-3], variable_names=["span"])
    assert [str(entry) for entry in check_derivatives(problem)] == [
        "gradient gives -3 for the derivative with respect to span, but differences give 3"
    ]


def test_a_mistake_that_the_start_hides_is_found_nearby():
    problem = Problem(lambda x: x[0] ** 3, [1], lambda x: 3 * x)
    assert places(problem) == [(None, 0)] and places(problem, [1]) == []


def test_a_pattern_that_misses_an_entry_is_found():
    pattern = [[1, 1, 0], [0, 0, 1], [0, 1, 1]]
    problem = stated(jacobian=None, jac_sparsity=pattern)
    assert (1, 0) in places(problem) and "sparsity pattern" in str(check_derivatives(problem)[0])


def test_one_wrong_entry_among_thousands_takes_few_evaluations():
    n, calls = 5000, []

    def squares(x):
        calls.append(1)
        return x**2

    def wrong(x):
        return sp.diags_array(2 * x + 0.01 * (np.arange(n) == 1234))

    problem = Problem(np.sum, np.linspace(1, 2, n), np.ones_like, squares, wrong, cl=0)
    assert places(problem) == [(1234, 1234)] and len(calls) < n / 5


def test_the_search_ends_at_the_limit():
    assert len(check_derivatives(Problem(np.sum, np.ones(50), np.zeros_like), limit=3)) == 3


def with_noise(x, rng=np.random.default_rng(0)):  # noqa: B008
    return x @ x + 1e-5 * rng.normal()


RIGHT = {
    "noise": (with_noise, lambda x: 2 * x),
    "rounded": (lambda x: round(x @ x, 2), lambda x: 2 * x),
    "float32": (lambda x: np.float32(100 + x @ x), lambda x: np.float32(2 * x)),
    "ripple": (lambda x: x @ x + 1e-7 * np.sin(1e7 * x[0]), lambda x: 2 * x),
    "offset": (lambda x: 1e12 + x @ x, lambda x: 2 * x),
    "kink": (lambda x: np.maximum(x - 1, 0).sum(), lambda x: 1.0 * (x >= 1)),
    "kink nearby": (lambda x: abs(x - 1.001).sum(), lambda x: np.sign(x - 1.001)),
    "jump": (lambda x: x.sum() + (x[0] > 1), np.ones_like),
    "steep": (lambda x: np.exp(300 * (x - 1)).sum(), lambda x: 300 * np.exp(300 * (x - 1))),
    "wavy": (lambda x: np.sin(1e5 * x).sum(), lambda x: 1e5 * np.cos(1e5 * x)),
    "flat": (lambda x: ((x - 1) ** 3).sum(), lambda x: 3 * (x - 1) ** 2),
    "differenced": (lambda x: (x - 1) @ (x - 1), lambda x: 2 * (x - 1) + 1.5e-8),
}


@pytest.mark.parametrize("kind", RIGHT)
def test_a_right_derivative_is_not_accused(kind):
    problem = Problem(RIGHT[kind][0], [1, 1], RIGHT[kind][1])
    assert places(problem) == []
    assert at_a_stall(problem, [1e-12, 1e-12]) is None and at_a_stall(problem, [0.0, 0]) is None


def test_noise_does_not_hide_a_wrong_sign():
    assert places(Problem(with_noise, [1, 1], lambda x: 2 * x * [1, -1])) == [(None, 1)]


@pytest.mark.parametrize("name", ["HS25", "HS54", "HS70", "HS87", "HS99", "HS109", "HS112"])
def test_badly_scaled_problems_pass(name):
    assert check_derivatives(load(name)) == []


def test_no_call_leaves_the_bounds():
    lb, ub = np.array([0, 1, 2.0]), np.array([1, 1, 2 + 1e-9])

    def objective(x):
        assert ((lb <= x) & (x <= ub)).all()
        return x[0] ** 1.5 + x[1]

    assert places(Problem(objective, [0, 1, 2], lambda x: [7, 1, 0], lb=lb, ub=ub)) == [(None, 0)]


def test_a_solve_names_the_wrong_derivative():
    result = minimize(lambda x: (x - 1) @ (x - 1), [3, 4], jac=lambda x: 2 * (x - [1, -2]))
    assert result.status == Status.WRONG_DERIVATIVE and "jac gives" in result.message
    assert "x[1]" in result.message


@pytest.mark.parametrize("keywords", [{"x": [1]}, {"limit": 0}, {"problem": "HS71"}])
def test_bad_arguments_are_named(keywords):
    with pytest.raises(InputError, match=f"^{next(iter(keywords))} "):
        check_derivatives(**{"problem": stated()} | keywords)
