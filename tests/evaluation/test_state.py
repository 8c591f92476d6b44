"""A simulator differentiates where it last ran, and its user reads the answer from it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

from filterqn import EvaluationError, Options, Problem, Status, check_derivatives, solve
from filterqn.derivatives.differentiator import Differentiator


class Simulator:
    """Each function keeps its own state, and each derivative insists on both."""

    def __init__(self, error=None, at_call=None):
        self.x = self.x_of_rows = None
        self.calls, self.error, self.at_call = [0], error, at_call

    def objective(self, x):
        self.calls[0] += 1
        self.x = x
        if self.calls[0] == self.at_call:
            self.x = None
            raise self.error
        return rosen(x)

    def constraints(self, x):
        self.x_of_rows = x
        return [x @ x]

    def is_at(self, x):
        return np.array_equal(self.x, x) and np.array_equal(self.x_of_rows, x)

    def gradient(self, x):
        assert self.is_at(x)
        return rosen_der(x)

    def jacobian(self, x):
        assert self.is_at(x)
        return 2 * x

    def hessian(self, x, weight, multipliers):
        assert self.is_at(x)
        return weight * rosen_hess(x) + 2 * multipliers[0] * np.eye(x.size)

    def problem(self, given=("gradient", "jacobian"), **keywords):
        stated = {name: getattr(self, name) for name in (*given, "constraints")}
        return Problem(self.objective, [-1.2, 1.0], **{"cu": 1.5} | stated | keywords)


GIVEN = [("gradient", "jacobian"), ("gradient",), ("jacobian", "hessian"), ()]


def stop(x):
    raise StopIteration


@pytest.mark.parametrize("given", GIVEN)
@pytest.mark.parametrize(
    ("stated", "options", "status"),
    [
        ({}, {}, Status.SOLVED),
        ({"cl": 1.5}, {"algorithm": "reduced", "tol": 1e-4}, Status.SOLVED),
        ({"cu": -1}, {}, Status.INFEASIBLE),
        ({}, {"maxiter": 3}, Status.ITERATION_LIMIT),
        ({}, {"maxtime": 0}, Status.TIME_LIMIT),
        ({}, {"callback": stop}, Status.STOPPED),
    ],
)
def test_the_model_is_left_at_the_answer_whatever_the_status(given, stated, options, status):
    model = Simulator()
    result = solve(model.problem(given, **stated), **options)
    assert result.status is status and model.is_at(result.x)
    assert result.nfev >= model.calls[0]  # Some points may be the constraints' alone.


@pytest.mark.parametrize("given", [GIVEN[0], ()])
def test_the_last_call_is_within_maxfev(given):
    for maxfev in range(1, 16):
        model = Simulator()
        result = solve(model.problem(given), maxfev=maxfev)
        assert model.is_at(result.x) and result.nfev == model.calls[0] <= maxfev


def test_an_interrupted_call_is_made_good():
    model = Simulator(KeyboardInterrupt, at_call=6)
    result = solve(model.problem(), catch_interrupt=True)
    assert result.status is Status.INTERRUPTED and model.is_at(result.x)


def test_threads_move_the_model_too():
    model = Simulator()
    with ThreadPoolExecutor(1) as threads:
        assert model.is_at(solve(model.problem(["jacobian"]), workers=threads).x)


def test_a_model_that_is_in_place_is_not_run_again():
    model = Simulator()
    evaluator = Differentiator(model.problem(("gradient", "jacobian", "hessian")), Options())
    start = evaluator.x0, evaluator.f0, evaluator.c0
    evaluator.derivatives(*start)
    evaluator.hessian(start[0], 1.0, np.ones(1))
    assert evaluator.nfev == 1
    evaluator.values(np.zeros(2))
    evaluator.values(start[0])  # from the cache, so the model stays where it is
    evaluator.hessian(start[0], 1.0, np.ones(1))
    evaluator.derivatives(*start)
    assert evaluator.nfev == model.calls[0] == 3 and evaluator.nhev == 2


def test_checking_derivatives_keeps_step():
    assert check_derivatives(Simulator().problem(("gradient", "jacobian", "hessian"))) == []


def test_a_model_that_fails_on_its_return_is_reported():
    calls = solve(Simulator().problem(())).nfev
    with pytest.warns(RuntimeWarning, match="once more at result.x"):
        assert solve(Simulator(EvaluationError, calls).problem(())).success


@pytest.mark.parametrize("given", [GIVEN[0], ("gradient", "jacobian", "hessian"), ()])
def test_a_resumed_solve_keeps_step_wherever_it_was_killed(tmp_path, given):
    path = tmp_path / "run.jsonl"
    whole = solve(Simulator().problem(given), journal=path, maxiter=4)
    lines = path.read_text().splitlines(keepends=True)
    for count in (2, 3, 4, 5, len(lines) - 1, len(lines)):
        path.write_text("".join(lines[:count]))
        model = Simulator()
        resumed = solve(model.problem(given), journal=path, maxiter=4)
        assert np.array_equal(resumed.x, whole.x) and resumed.nfev == whole.nfev
        assert model.is_at(resumed.x)
