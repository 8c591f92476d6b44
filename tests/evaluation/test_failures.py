"""Models that raise: on purpose, by accident on a bound, or for reasons of their own."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

from filterqn import EvaluationError, InputError, Options, Problem, Status, solve
from filterqn.derivatives.differentiator import Differentiator

PARTS = {
    "objective": lambda x: np.cosh(x - 1).sum(),
    "gradient": lambda x: np.sinh(x - 1),
    "constraints": lambda x: x**2,
    "jacobian": lambda x: np.diag(2 * x),
    "hessian": lambda x, w, v: np.diag(w * np.cosh(x - 1) + 2 * v),
}


def fail(x):
    raise EvaluationError("the mesh failed")


def with_hole(function, instead):
    """It cannot be evaluated at the first point after the start."""
    seen = []

    def holed(x, *rest):
        seen.append(x.tolist())
        hole = next((point for point in seen if point != seen[0]), None)
        return instead(x) if x.tolist() == hole else function(x, *rest)

    return holed


@pytest.mark.parametrize("name", ["objective", "gradient", "constraints", "jacobian"])
def test_an_evaluation_error_acts_as_nan_does(path, name):
    def run(instead):
        parts = PARTS | {name: with_hole(PARTS[name], instead), "hessian": None}
        return solve(Problem(x0=[-4.0, 3], cu=30, **parts))

    raised, nan = run(fail), run(lambda x: np.nan * PARTS[name](x))
    assert raised.success and any("NaN" in row["verdict"] for row in raised.history)
    assert (raised.status, raised.nfev, raised.fun) == (nan.status, nan.nfev, nan.fun)


def test_an_evaluation_error_in_the_hessian_leaves_it_unavailable():
    problem = Problem(x0=[-2.0, 3], cu=30, **PARTS | {"hessian": lambda x, w, v: fail(x)})
    assert Differentiator(problem, Options()).hessian(problem.x0, 1, np.ones(2)) is None
    assert solve(problem).success


def up_to_the_start(x):
    return fail(x) if x[0] > 3 else (x[0] - 1) ** 2


@pytest.mark.parametrize("workers", [None, 2])
def test_a_difference_that_fails_tries_the_other_side(workers):
    result = solve(Problem(lambda x: up_to_the_start(x), [3.0]), workers=workers)
    assert result.success and result.x == pytest.approx(1)


@pytest.mark.parametrize("joint", [False, True])
def test_a_start_that_fails_on_a_bound_moves_inside_before_any_size_is_known(tmp_path, joint):
    def model(x):
        return fail(x) if x[0] <= 0 else ((x[0] - 1) ** 2, [x[0], -x[0], x[0] ** 2])

    stated = {"x0": [0.0], "lb": 0, "cu": 4}
    if joint:
        problem = Problem.from_model(model, **stated)
    else:
        problem = Problem(lambda x: model(x)[0], constraints=lambda x: model(x)[1], **stated)
    for _ in range(2):
        result = solve(problem, journal=tmp_path / "run.jsonl")
        assert result.success and result.constr.size == 3


@pytest.mark.parametrize("name", ["objective", "jacobian"])
@pytest.mark.parametrize("maxfev", [1, None])
def test_a_start_that_fails_is_an_input_error_with_its_cause(name, maxfev):
    maxfev = maxfev if name == "objective" else None
    with pytest.raises(InputError, match=r"at the start.*the mesh failed") as caught:
        solve(Problem(x0=[0.0, 3], lb=0, cu=30, **PARTS | {name: fail}), maxfev=maxfev)
    assert isinstance(caught.value.__cause__, EvaluationError)


def test_a_model_that_fails_everywhere_else_ends_with_a_status():
    problem = Problem(lambda x: 1.0 if x[0] == 2 else fail(x), [2.0], lambda x: [1.0])
    assert solve(problem).status is Status.NOT_FINITE


@pytest.mark.parametrize(
    ("objective", "gradient", "answer"),
    [
        (lambda t: 20 * t - math.log(t), None, 0.05),
        (lambda t: 400 * t + 1 / t, None, 0.05),
        (lambda t: 400 * t + t**-1.0, lambda t: 400 - t**-2.0, 0.05),
        (lambda t: 10 * t - math.sqrt(t), lambda t: 10 - 0.5 / math.sqrt(t), 0.0025),
        (lambda t: (t + 1) ** 2 + 0 * math.exp(1e3 * (t == 0)), None, 0.0),
    ],
)
@pytest.mark.parametrize("side", [1, -1])
def test_the_solver_steps_back_from_a_bound_and_warns_once(objective, gradient, answer, side):
    problem = Problem(
        lambda x: objective(side * float(x[0])) + (x[1] - 1) ** 2,
        [side * 0.9, 0.0],
        gradient and (lambda x: [side * gradient(side * float(x[0])), 2 * (x[1] - 1)]),
        lb=[min(0, side), None],
        ub=[max(0, side), None],
    )
    with pytest.warns(RuntimeWarning, match="on a bound") as caught:
        result = solve(problem)
    assert result.success and len(caught) == 1 and caught[0].filename == __file__
    assert_allclose(result.x, [side * answer, 1], atol=1e-3)


def test_a_difference_on_a_newly_reached_bound_may_fail_too():
    def objective(x):
        return 1 / float(x[0]) if x[0] == 0 and x[1] != 1 else x @ x

    with ThreadPoolExecutor(1) as threads:
        problem = Problem(objective, [1.0, 1.0], lb=[0, None])
        with Differentiator(problem, Options(workers=threads)) as evaluator:
            x = np.array([0.0, 1.0])
            assert np.isnan(evaluator.derivatives(x, *evaluator.values(x)).gradient[1])


def test_a_hessian_may_fail_on_any_bound_but_nowhere_else():
    def hessian(x, weight, multipliers):
        return weight * 0.75 / math.sqrt(x[0] * (x[0] - 1) ** 2)

    problem = Problem(lambda x: x[0] ** 1.5, [0.0], lb=0, hessian=hessian)
    evaluator = Differentiator(problem, Options())
    assert evaluator.hessian(np.zeros(1), 1, np.zeros(0)) is None
    with pytest.raises(ZeroDivisionError):
        evaluator.hessian(np.ones(1), 1, np.zeros(0))


class Divergence(ArithmeticError):
    pass


@pytest.mark.parametrize(
    ("error", "x0", "failing"),
    [
        (ValueError("no licence"), 0.5, lambda t: t == 0),
        (Divergence(), 0.5, lambda t: t == 0),
        (ZeroDivisionError(), 0.0, lambda t: t == 0),  # the user's own start
        (ZeroDivisionError(), 9.0, lambda t: 0 < t < 8),  # not on a bound
    ],
)
def test_any_other_error_arrives_at_once(error, x0, failing, recwarn):
    raised = []

    def objective(x):
        if failing(x[0]):
            raised.append(error)
            raise error
        return (x[0] - x0 * 0.9 * (x0 > 1) + 1) ** 2

    with pytest.raises(type(error)) as caught:
        solve(Problem(objective, [x0], lb=0 if x0 < 1 else -1e3))
    assert caught.value is error and len(raised) == 1 and not recwarn.list


def test_a_start_that_was_moved_onto_a_bound_has_landed_there():
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError"):
        result = solve(Problem(lambda x: 1 / float(x[0]) + x[0], [-1.0], lb=0))
    assert result.success and result.x == pytest.approx(1, abs=1e-4)


@pytest.mark.filterwarnings("ignore:a function raised")
def test_the_original_error_arrives_if_stepping_back_does_not_help():
    errors = []

    def objective(x):
        if x[0] < 0.5:
            errors.append(OverflowError(x[0]))
            raise errors[-1]
        return x[0]

    with pytest.raises(OverflowError) as caught:
        solve(Problem(objective, [0.5], lambda x: [1.0], lb=0))
    assert caught.value is errors[0] and caught.value.args == (0,)


@pytest.mark.filterwarnings("ignore:a function raised")
@pytest.mark.parametrize("stated", [{}, {"constraints": lambda x: x + 1, "cu": 0}])
def test_the_original_error_arrives_if_the_bound_bars_the_way(stated):
    problem = Problem(lambda x: math.log(x[0]), [0.5], lambda x: 1 / x, lb=0, **stated)
    with pytest.raises(ValueError, match=r"math domain error|expected a positive"):
        solve(problem)


@pytest.mark.parametrize(
    "constraints",
    [
        lambda x: x[0] <= 1,
        lambda x: bool(x[0] <= 1),
        lambda x: x <= 1,
        lambda x: [x[0] - 1, x[1] <= 1],
        lambda x: (x[0], x <= 1),
        lambda x: np.array([x[0] <= 1, x[1]], object),
        lambda x: x[0] if x[0] < 0.1 else True,
    ],
)
def test_a_comparison_is_no_constraint(constraints):
    with pytest.raises(InputError, match="constraints returned True or False"):
        solve(Problem(PARTS["objective"], [0.0, 0.0], constraints=constraints, cl=0))
