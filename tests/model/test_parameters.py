"""Every function gets the problem's parameters, after its own arguments and before `args`."""

import copy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

from filterqn import InputError, Problem, check_derivatives, multistart, solve


def objective(x, p, factor):
    return factor * (x - p) @ (x - p)


def constraints(x, p, factor):
    return [x.sum() - p[0]]


def model(x, p, factor):
    return objective(x, p, factor), constraints(x, p, factor)


DERIVATIVES = {
    "gradient": lambda x, p, factor: 2 * factor * (x - p),
    "jacobian": lambda x, p, factor: np.ones((1, 2)),
    "hessian": lambda x, weight, multipliers, p, factor: 2 * weight * factor * np.eye(2),
}
COMMON = {"x0": [0, 0], "lb": -9, "ub": 9, "cu": 0, "parameters": [1, 2], "args": 3.0}
FORMS = {
    "values": lambda: Problem(objective, constraints=constraints, **COMMON),
    "derivatives": lambda: Problem(objective, constraints=constraints, **DERIVATIVES, **COMMON),
    "model": lambda: Problem.from_model(model, **COMMON),
    "model with derivatives": lambda: Problem.from_model(model, **DERIVATIVES, **COMMON),
}


def answer(p):
    return np.array(p) - p[1] / 2


@pytest.mark.parametrize("form", FORMS)
def test_parameters_are_assigned_or_edited_between_solves(form):
    problem = FORMS[form]()
    assert_allclose(solve(problem).x, answer([1, 2]), atol=1e-5)
    problem.parameters = 3, 1
    assert_allclose(solve(problem).x, answer([3, 1]), atol=1e-5)
    problem.parameters[1] += 3
    assert_allclose(solve(problem).x, answer([3, 4]), atol=1e-5)
    assert_allclose(multistart(problem, 2)[0].x, answer([3, 4]), atol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_the_problems_functions_take_x_alone_and_follow_the_parameters(form):
    problem = FORMS[form]()
    f, g, c = problem.objective, problem.gradient, problem.constraints
    problem.parameters = [3, 4]
    assert f([0, 0]) == 75 and c([0, 0]) == [-3]
    assert_allclose(g([0, 0]), [-18, -24], rtol=1e-6)
    if "derivatives" in form:
        assert_allclose(problem.hessian([0, 0], 1.0, [0]), 6 * np.eye(2))
        assert check_derivatives(problem) == []


def test_a_fit_takes_parameters():
    problem = Problem.from_residuals(lambda x, p: x - p, [0, 0], parameters=[1, 2])
    assert_allclose(solve(problem).x, [1, 2], atol=1e-5)


def test_neither_a_function_nor_a_callback_changes_the_parameters_of_a_solve():
    def spoiling(x, p):
        p -= x
        return p @ p

    def callback(x):
        problem.parameters[:] = 7

    given = np.array([1.0, 2.0])
    problem = Problem(spoiling, [0, 0], parameters=given)
    assert_allclose(solve(problem, callback=callback).x, [1, 2], atol=1e-5)
    assert given.tolist() == [1, 2]


def test_copies_with_their_own_parameters_are_solved_in_threads():
    problem, values = FORMS["values"](), [[k, 1.0] for k in range(6)]

    def at(p):
        own = copy.copy(problem)
        own.parameters = p
        return solve(own).x

    with ThreadPoolExecutor(3) as threads:
        assert_allclose(list(threads.map(at, values)), list(map(answer, values)), atol=1e-5)
    assert problem.parameters.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([1, 2, 3], "parameters has 3 entries, but the problem was made with 2"),
        ([1, np.nan], r"parameters\[1\] is nan"),
        (np.eye(2), "parameters must be a number or a vector"),
        (None, "parameters must hold real numbers"),
        ({"a": 1}, "parameters must hold real numbers"),
    ],
)
def test_bad_parameters_are_refused(given, message):
    with pytest.raises(InputError, match=message):
        FORMS["values"]().parameters = given


def test_a_problem_made_without_parameters_takes_none():
    problem = Problem(np.sum, [1.0])
    assert problem.parameters is None
    with pytest.raises(InputError, match="functions take none"):
        problem.parameters = [1.0]
