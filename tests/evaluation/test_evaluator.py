import pickle

import numpy as np
import pytest
import scipy.sparse as sp

from filterqn import InputError, Options, Problem, Status, solve
from filterqn.derivatives.differentiator import Differentiator
from filterqn.evaluation.calls import LimitReached
from filterqn.evaluation.error_state import ErrorState


def bowl(x):
    return (x - 2) @ (x - 2)


def circle(**keywords):
    stated = {"constraints": lambda x: [x @ x], "cu": 1} | keywords
    return Problem(stated.pop("objective", bowl), [0.5, 0.25], **stated)


def start_derivatives(problem, **options):
    evaluator = Differentiator(problem, Options(**options))
    return evaluator.derivatives(evaluator.x0, evaluator.f0, evaluator.c0)


def test_the_start_is_moved_within_the_bounds_and_evaluated_once(spy):
    objective = spy(bowl)
    with Differentiator(Problem(objective, [5, -5], lb=0, ub=1), Options()) as evaluator:
        assert evaluator.values(evaluator.x0)[0] == evaluator.f0 == 5
    assert np.array_equal(objective.points, [[1, 0]]) and evaluator.nfev == 1


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"objective": lambda x: np.nan}, "the objective is nan at the start"),
        ({"constraints": lambda x: [0, np.inf]}, "constraint 1 is inf at the start"),
        ({"constraints": lambda x: np.nan, "constraint_names": ["heat"]}, "heat is nan"),
        ({"objective": lambda x: None}, "objective returned None"),
        ({"objective": lambda x: x}, "objective returned 2 values"),
        ({"objective": lambda x: (1.0, x)}, "say gradient=True"),
        ({"objective": lambda x: "1"}, "must hold real numbers"),
        ({"gradient": lambda x: [1, 2, 3]}, r"gradient returned shape \(3,\), not \(2,\)"),
        ({"constraints": lambda x: [1, 2, 3], "jacobian": lambda x: np.ones((2, 3))}, "transposed"),
        ({"cu": [1, 2]}, "constraints returned 1 values, but must return 2"),
        ({"objective": lambda x: np.linalg.norm(x), "gradient": "cs"}, "drops the imaginary part"),
    ],
)
def test_a_bad_result_is_named(keywords, message):
    with pytest.raises(InputError, match=message):
        start_derivatives(circle(**keywords))


def test_exact_derivatives_have_no_error_and_float32_ones_have_some():
    exact = start_derivatives(circle(gradient="cs", jacobian=lambda x: 2 * x))
    assert exact.gradient.tolist() == [-3, -3.5]
    assert exact.gradient_error is None and exact.jacobian_error is None
    short = start_derivatives(circle(gradient="cs", jacobian=lambda x: np.float32(x / 3)))
    assert short.jacobian.dtype == float and short.gradient_error is None
    assert (abs(short.jacobian - [1 / 6, 1 / 12]) <= short.jacobian_error).all()
    assert short.jacobian_error.max() < 1e-7


@pytest.mark.parametrize("form", [np.array, sp.coo_matrix, sp.csc_array, np.asfortranarray])
@pytest.mark.parametrize("n", [3, 6000])
def test_the_jacobian_has_the_form_of_the_path_whatever_was_given(form, n):
    A = np.eye(2, n) - 2 * np.eye(2, n, 1)
    problem = Problem(np.sum, np.ones(n), np.ones_like, lambda x: A @ x, lambda x: form(A), cl=0)
    J = start_derivatives(problem).jacobian
    if n > 100:
        assert type(J) is sp.csr_array and J.has_canonical_format
        J = J.toarray()
    assert J.flags.c_contiguous and np.array_equal(J, A)


def test_repeated_sparse_entries_add_up_and_the_users_matrix_is_left_alone():
    given = sp.csr_array(([1.0, 2, 3], [5, 0, 5], [0, 3]), shape=(1, 20_000))
    problem = Problem(
        np.sum, np.ones(20_000), np.ones_like, lambda x: given @ x, lambda x: given, cl=0
    )
    J = start_derivatives(problem).jacobian
    assert (J.indices.tolist(), J.data.tolist()) == ([0, 5], [2, 4])
    assert given.indices.tolist() == [5, 0, 5]


@pytest.mark.parametrize("maxfev", [1, 2, 4, 5, 9, 14])
@pytest.mark.parametrize("method", ["2-point", "3-point", "cs"])
def test_maxfev_is_never_exceeded(spy, method, maxfev):
    objective = spy(lambda x: np.exp(x).sum() + bowl(x))
    result = solve(circle(objective=objective, gradient=method, jacobian=method), maxfev=maxfev)
    assert result.status == Status.EVALUATION_LIMIT
    assert result.nfev == len(objective.points) <= maxfev


def test_the_time_limit_interrupts_differences():
    with pytest.raises(LimitReached) as limit:
        start_derivatives(circle(), maxtime=0)
    assert limit.value.status == Status.TIME_LIMIT


@pytest.mark.parametrize("failing_call", [1, 2, 4, 8])
def test_an_exception_reaches_the_user_unchanged(failing_call):
    error, calls = KeyError("mesh"), iter(range(1, 100))

    def objective(x):
        if next(calls) == failing_call:
            raise error
        return bowl(x)

    with pytest.raises(KeyError) as caught:
        solve(circle(objective=objective))
    assert caught.value is error


@pytest.mark.parametrize("is_public", [False, True])
def test_functions_run_under_the_callers_error_handling(monkeypatch, is_public):
    if is_public:
        monkeypatch.setattr("filterqn.evaluation.error_state.variable", None)
    seen = set()

    def objective(x):
        seen.add(np.geterr()["divide"])
        return bowl(x)

    with np.errstate(divide="raise"):
        assert solve(circle(objective=objective)).success
    assert seen == {"raise"}


def test_the_callers_error_handling_goes_to_a_worker_and_is_undone_there():
    with np.errstate(divide="raise"):
        state = ErrorState()
    theirs, copy = np.geterr(), pickle.loads(pickle.dumps(state))
    before = copy.enter()
    inside = np.geterr()
    copy.leave(before)
    assert inside == theirs | {"divide": "raise"} and np.geterr() == theirs


@pytest.mark.parametrize("gradient", [None, "cs", True])
@pytest.mark.parametrize("jacobian", [None, "3-point", True])
def test_a_joint_model_runs_once_for_each_point(spy, gradient, jacobian):
    def everything(x):
        derivatives = [d for d, how in ((2 * x - 4, gradient), (2 * x, jacobian)) if how is True]
        return bowl(x), x @ x, *derivatives

    model = spy(everything)
    result = solve(Problem.from_model(model, [0.5, 0.25], gradient, jacobian, cu=1))
    assert result.success and np.allclose(result.x, 0.5**0.5, atol=1e-5)
    assert len(model.distinct) + 1 >= len(model.points) == result.nfev  # and again at the answer


def test_noise_in_values_with_exact_derivatives_is_measured_once():
    rng = np.random.default_rng(0)
    problem = Problem(lambda x: bowl(x) + 1e-6 * rng.normal(), [1, 1], lambda x: 2 * x - 4)
    evaluator = Differentiator(problem, Options())
    start = evaluator.x0, evaluator.f0, evaluator.c0
    assert evaluator.refine(*start) and not evaluator.refine(*start)
    assert 3e-7 < evaluator.absolute_noise[0] < 3e-6
