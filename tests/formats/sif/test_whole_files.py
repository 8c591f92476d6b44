"""The sample files, against the formulas in their headers."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import approx_fprime

from filterqn import ProblemFileError, load, solve
from filterqn.cli import main


def smooth(x):
    n, steps = x.size, np.abs(np.diff(x))
    i = np.arange(1, n + 1)
    huber = np.where(steps <= 0.5, steps**2 / 2, (steps - 0.25) / 2)
    f = (i / n) @ (x - np.sin(i)) ** 2 + huber.sum() + x[0] ** 2 + x[0] * x[-1]
    rises = x[2::2] - x[:-2:2] + 0.5
    return np.array([f, x.mean() - 0.25, *rises, x[0] ** 2 - x[1] ** 2 - 2])


@pytest.mark.parametrize("n", [3, 6, 41])
def test_values_and_derivatives_at_any_size(files, n):
    problem = load(files / "SMOOTH.SIF", N=n)
    x = np.random.default_rng(n).normal(size=n)
    assert_allclose([problem.objective(x), *problem.constraints(x)], smooth(x), atol=1e-12)
    derivatives = np.vstack([problem.gradient(x), problem.jacobian(x).toarray()])
    assert_allclose(derivatives, approx_fprime(x, smooth), atol=1e-5)


def test_data_and_names(files):
    problem = load(files / "SMOOTH.SIF")
    assert problem.name == "SMOOTH"
    assert list(problem.variable_names) == ["X1", "X2", "X3", "X4", "X5", "X6"]
    assert list(problem.constraint_names) == ["MEAN", "RISE1", "RISE3", "CURVE"]
    assert_array_equal(problem.x0, [0.5] + [0.1] * 5)
    assert_array_equal([problem.lb, problem.ub], [[0.5] + [-np.inf] * 5, [0.5] + [np.inf] * 5])
    assert_array_equal([problem.cl, problem.cu], [[0, 0, 0, -np.inf], [0, 1.5, 1.5, 0]])
    assert_array_equal(problem.linear, [True, True, True, False])


def test_columns_combined_rows_and_free_format(files):
    problem = load(files / "BLEND.SIF")
    assert_array_equal(problem.jacobian(problem.x0).toarray(), [[1, 1, 1], [0, 1, 2], [2, 1, 0]])
    assert_array_equal(problem.constraints(np.zeros(3)), [-10, -4, -18])
    result = solve(problem)
    assert result.success
    assert_allclose([*result.x, result.fun], [7, 2, 1, 23.5], atol=1e-5)


def test_the_command_sets_a_parameter_and_shows_the_names(files, capsys):
    assert main(["solve", str(files / "CAN.SIF"), "--param", "VOLUME=1000", "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["variable_names"] == ["RADIUS", "HEIGHT"]
    assert_allclose(answer["x"], (1000 / (2 * np.pi)) ** (1 / 3) * np.array([1, 2]), rtol=1e-4)


@pytest.mark.parametrize("given", [{"N": 4}, {"n": 4}, {"N": 4.0}, {"N": "4"}, {"N": np.int8(4)}])
def test_ways_to_give_a_parameter(files, given):
    assert load(files / "SMOOTH.SIF", **given).n == 4


@pytest.mark.parametrize("value", [4.5, "four", True, None, np.nan, 10**400, [4]])
def test_a_parameter_of_the_wrong_kind(files, value):
    with pytest.raises(ProblemFileError, match=r"line 13: the parameter N must be an integer"):
        load(files / "SMOOTH.SIF", N=value)


def test_only_marked_parameters_can_be_set(files):
    with pytest.raises(ProblemFileError, match="unknown parameter 'PI'; this problem has VOLUME"):
        load(files / "CAN.SIF", PI=3)


def test_a_problem_survives_pickling(files):
    problem = load(files / "SMOOTH.SIF")
    jacobian = problem.jacobian(problem.x0)
    copy = pickle.loads(pickle.dumps(problem))
    assert copy.objective(problem.x0) == problem.objective(problem.x0)
    assert_array_equal(copy.jacobian(problem.x0).toarray(), jacobian.toarray())


def test_the_hessian_against_differences(files):
    problem, rng = load(files / "CAN.SIF"), np.random.default_rng(0)
    x, multipliers = rng.uniform(1, 2, problem.n), rng.normal(size=problem.m)
    expected = approx_fprime(
        x, lambda x: 2 * problem.gradient(x) + multipliers @ problem.jacobian(x)
    )
    assert_allclose(problem.hessian(x, 2.0, multipliers).toarray(), expected, rtol=1e-5, atol=1e-6)
