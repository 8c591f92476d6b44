"""`solve` as a caller sees it: options, the result, nesting and threads."""

import gc
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import OptimizeResult, rosen, rosen_der

from filterqn import InputError, Options, Problem, Status, load, solve
from filterqn.derivatives.differentiator import Differentiator


def test_the_result_is_scipys_and_its_fields_describe_x():
    result = solve(problem := load("HS71"))
    assert isinstance(result, OptimizeResult)
    assert result.success is True and result.status == 0 and result.status is Status.SOLVED
    assert result.fun == problem.objective(result.x)
    assert_allclose(result.jac, problem.gradient(result.x))
    assert_array_equal(result.constr, problem.constraints(result.x))
    assert f"optimality {result.optimality:.1e}" in result.message
    assert "multipliers" in repr(result) and len(repr(result).splitlines()) < 30


def test_counts_and_history_match_the_calls():
    values, gradients = [], []
    result = solve(
        Problem(
            lambda x: values.append(rosen(x)) or values[-1],
            [-1.2, 1],
            lambda x: gradients.append(rosen(x)) or rosen_der(x),
        )
    )
    assert (result.nfev, result.njev) == (len(values), len(gradients))
    assert {row["fun"] for row in result.history} == set(values)
    accepted = [row for row in result.history if row["accepted"]]
    assert [row["fun"] for row in accepted] == gradients  # none at a rejected point
    assert [row["iteration"] for row in accepted] == list(range(result.nit + 1))


@pytest.mark.parametrize("name", ["HS13", "HS61", "HS88"])
def test_a_solve_is_silent_under_the_strictest_settings(capfd, name):
    problem = load(name)
    with warnings.catch_warnings(), np.errstate(all="raise", under="ignore"):
        warnings.simplefilter("error")
        before = np.geterr(), list(warnings.filters)
        solve(problem, maxiter=30)
        assert before == (np.geterr(), warnings.filters)
    assert capfd.readouterr() == ("", "")


def test_a_solve_changes_neither_the_problem_nor_numpys_random_state():
    problem = Problem(np.sum, [0, 0], "cs", lambda x: [x @ x], "cs", cl=2, cu=2)  # needs a nudge
    state = str(np.random.get_state())  # noqa: NPY002
    first, second = solve(problem), solve(problem)
    assert first.success and str(np.random.get_state()) == state  # noqa: NPY002
    assert_array_equal(first.x, second.x)
    assert_array_equal(problem.x0, [0, 0])


def test_a_solve_within_a_solve():
    """The distance from p to the unit disc is |p| - 1, and the inner answer gives its gradient."""

    def squared_distance(p):
        inner = solve(
            Problem(lambda x: (x - p) @ (x - p), [0, 0], "cs", lambda x: [x @ x], "cs", cu=1),
            tol=1e-10,
        )
        assert inner.success
        return inner.fun, 2 * (p - inner.x)

    result = solve(Problem(squared_distance, [9, -2], True, lambda p: [p @ [3, 4]], "cs", cl=25))
    assert result.success and result.fun == pytest.approx(16)
    assert_allclose(result.x, [3, 4], atol=1e-5)


def test_a_limit_or_a_stop_in_an_inner_solve_does_not_end_the_outer_one():
    def objective(x):
        assert solve(load("HS1"), maxfev=2).status is Status.EVALUATION_LIMIT
        assert solve(load("HS1"), callback=lambda x, state: True).status is Status.STOPPED
        return x @ x

    assert solve(Problem(objective, [1, 2], lambda x: 2 * x)).success


def test_threads_get_the_very_answers_of_solves_in_turn():
    problems = [load("HS71"), load("HS38"), load("HS61"), load("DTOC5", N=100)] * 2
    expected = [solve(problem) for problem in problems[:4]] * 2
    with ThreadPoolExecutor(4) as pool:
        for result, alone in zip(pool.map(solve, problems), expected, strict=True):
            assert_array_equal(result.x, alone.x)
            assert (result.status, result.nfev, result.njev) == (0, alone.nfev, alone.njev)


def test_keywords_win_over_options():
    options = Options(maxiter=1, tol=1e-3)
    result = solve(load("HS38"), options, maxiter=2)
    assert result.nit == 2 and "tol 0.001" in result.message and options.maxiter == 1


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"max_iter": 5}, "'max_iter'.*'maxiter'"),
        ({"tol": 0}, "tol.*positive"),
        ({"tol": np.nan}, "tol.*nan"),
        ({"tol": "1e-6"}, "tol.*'1e-6'"),
        ({"rmax": 0}, "rmax.*at least 1"),
        ({"maxiter": 2.5}, "maxiter.*whole"),
        ({"maxfev": True}, "maxfev.*True"),
        ({"maxtime": -1}, "maxtime.*-1"),
        ({"algorithm": "sqp"}, "algorithm.*filter"),
        ({"callback": 3}, "callback.*callable"),
        ({"options": {"tol": 1e-3}}, "Options.*keywords"),
    ],
    ids=str,
)
def test_a_bad_option_is_named_before_anything_is_evaluated(keywords, message):
    with pytest.raises(InputError, match=message):
        solve(Problem(lambda x: pytest.fail("evaluated"), [1]), **keywords)


def test_what_is_no_problem_is_refused():
    with pytest.raises(InputError, match=r"Problem.*'HS71'"):
        solve("HS71")


def test_a_derivative_that_is_not_finite_at_the_start_is_named():
    def area(x):  # No difference by the depth can be had either.
        return [x[0] if x[1] == 2 else np.nan]

    names = {"variable_names": ["width", "depth"], "constraint_names": ["area"]}
    problem = Problem(np.sum, [1, 2], "cs", area, lambda x: [[1, np.nan]], cl=0, **names)
    with pytest.raises(InputError, match="area by depth is nan at the start"):
        solve(problem)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("HS71", {}),
        ("DTOC5", {"maxtime": 99}),
        ("DTOC5", {"hessian": "lowrank"}),
        ("DTOC5", {"algorithm": "reduced"}),
    ],
)
def test_a_finished_solve_frees_its_memory_without_the_garbage_collector(
    monkeypatch, name, options
):
    alive, start = [], Differentiator._start
    monkeypatch.setattr(
        Differentiator,
        "_start",
        lambda self, *given: (alive.append(weakref.ref(self)), start(self, *given)),
    )
    problem = load(name)
    gc.disable()
    try:
        assert solve(problem, **options).success
        assert [each() for each in alive] == [None]
    finally:
        gc.enable()
