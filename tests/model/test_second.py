"""Second derivatives as users state them, and the check of them."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import BFGS, LinearConstraint, NonlinearConstraint, rosen, rosen_der, rosen_hess
from scipy.sparse.linalg import aslinearoperator

import filterqn.interfaces.scipy
from filterqn import InputError, Options, Problem, check_derivatives, minimize
from filterqn.derivatives.differentiator import Differentiator

X = np.array([0.7, 1.3, 0.4])
FORMS = [np.array, np.ndarray.tolist, sp.coo_matrix, sp.csc_array, aslinearoperator]
W = np.array([[2.0, 1, 0], [1, 3, 0], [0, 0, 4]])


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


def read(given, x=X):
    problem = Problem(np.sum, x, hessian=lambda *_: given)
    return Differentiator(problem, Options()).hessian(problem.x0, 1.0, np.zeros(0))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_comes_out_fresh_as_an_array_or_csr(form):
    matrix = read(given := form(W))
    assert type(matrix) is (sp.csr_array if sp.issparse(given) else np.ndarray)
    assert np.array_equal(dense(matrix), W) and matrix is not given


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("matrix", "message"),
    [(np.tril(W), "lower triangle"), (np.triu(W), "upper triangle"), (W[:2], r"shape \(2, 3\)")],
)
def test_a_triangle_or_a_wrong_shape_is_refused(form, matrix, message):
    with pytest.raises(InputError, match=f"hessian returned.*{message}"):
        read(form(matrix))


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_a_slight_asymmetry_is_averaged(form):
    assert_allclose(dense(read(form([[1, 2e-9], [0, 1]]), X[:2])), [[1, 1e-9], [1e-9, 1]])


def test_one_variable_may_have_a_number():
    assert read(3, X[:1]).tolist() == [[3]]


def test_an_operator_too_large_for_a_matrix_is_done_without():
    assert read(aslinearoperator(sp.eye_array(5000)), np.ones(5000)) is None


@pytest.fixture
def problem_of(monkeypatch):
    """The problem that `minimize` makes of its arguments."""
    monkeypatch.setattr(filterqn.interfaces.scipy, "solve", lambda problem, options: problem)
    return minimize


def squares(**keywords):
    return NonlinearConstraint(np.square, 0, 1, **keywords)


@pytest.mark.parametrize("first", FORMS)
@pytest.mark.parametrize("second", [np.array, sp.csr_matrix])
def test_scipys_hessians_add_up_with_their_own_multipliers(problem_of, first, second):
    rows = [
        NonlinearConstraint(lambda x: x @ W @ x, 0, 1, hess=lambda x, v: second(2 * v[0] * W)),
        LinearConstraint(np.ones((2, 3))),
        squares(hess=lambda x, v: second(np.diag(2 * v))),
    ]
    problem = problem_of(
        lambda x, k: k * rosen(x),
        X,
        3,
        hess=lambda x, k: first(k * rosen_hess(x)),
        constraints=rows,
    )
    matrix = Differentiator(problem, Options()).hessian(X, 0.5, np.arange(1.0, 7))
    assert_allclose(dense(matrix), 1.5 * rosen_hess(X) + 2 * W + np.diag([8, 10, 12]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "keywords",
    [
        {"hess": "2-point"},
        {"hess": BFGS()},
        {"hessp": lambda x, p: rosen_hess(x) @ p},
        {"hess": rosen_hess, "constraints": squares()},
        {"hess": rosen_hess, "constraints": {"type": "ineq", "fun": lambda x: 4 - x @ x}},
        {"constraints": squares(hess=lambda x, v: np.diag(2 * v))},
    ],
)
def test_a_partial_set_solves_from_first_derivatives(keywords):
    result = minimize(rosen, X, jac=rosen_der, **keywords)
    assert result.success and result.nhev == 0 and np.allclose(result.x, 1, atol=1e-3)


def test_a_bad_part_is_named(problem_of):
    problem = problem_of(rosen, X, hess=rosen_hess, constraints=squares(hess=lambda x, v: v))
    with pytest.raises(InputError, match=r"constraints\[0\].hess returned shape \(3,\)"):
        Differentiator(problem, Options()).hessian(X, 1, X)
    with pytest.raises(InputError, match="hess must be a function"):
        problem_of(rosen, X, hess=W)


def test_a_journal_keeps_hessians(tmp_path, spy):
    hessian = spy(lambda x, weight, multipliers: weight * W)
    problem = Problem(np.sum, X, hessian=hessian)
    with Differentiator(problem, Options(journal=tmp_path / "run.jsonl")) as evaluator:
        for _ in range(2):
            assert np.array_equal(evaluator.hessian(X, 2.0, np.zeros(0)), 2 * W)
    assert len(hessian.points) == 1 and evaluator.nhev == 2


UNITS = np.array([1e6, 1.0, 1e-6])


def curvatures(x):
    """Of the objective, and of each constraint."""
    rows = [np.diag(unit * np.exp(x) * (np.arange(3) == i)) for i, unit in enumerate(UNITS)]
    return np.array([rosen_hess(x), *rows])


def stated(hessian, first=True, **keywords):
    derivatives = {"gradient": rosen_der, "jacobian": lambda x: np.diag(UNITS * np.exp(x))}
    keywords = (derivatives if first else {}) | keywords
    return Problem(
        rosen, X, constraints=lambda x: UNITS * np.exp(x), cu=9, hessian=hessian, **keywords
    )


def weighted(mistake=0.0):
    return lambda x, w, v: np.tensordot(np.append(w, v), curvatures(x) + mistake, 1)


@pytest.mark.parametrize("first", [True, False])
def test_a_right_hessian_passes_the_check(first):
    assert check_derivatives(stated(weighted(), first, lb=X - [0, 1, 1])) == []


@pytest.mark.parametrize(("row", "j", "k"), [(None, 0, 1), (None, 2, 2), (0, 0, 2), (2, 1, 1)])
def test_the_one_wrong_second_derivative_is_named(row, j, k):
    mistake, index = np.zeros((4, 3, 3)), 0 if row is None else row + 1
    mistake[index, j, k] = mistake[index, k, j] = 1.0 if row is None else UNITS[row] / 100
    (entry,) = check_derivatives(stated(weighted(mistake)))
    assert (entry.row, entry.column, entry.second_column) == (row, j, k)
    assert entry.given - entry.estimate == pytest.approx(mistake.max(), rel=1e-3)
    assert f"x[{j}] and x[{k}]" in str(entry)


def test_a_forgotten_weight_and_a_wrong_sign_are_found():
    assert "all 0" in str(check_derivatives(stated(lambda x, w, v: weighted()(x, 1, v)))[0])
    entries = check_derivatives(stated(lambda x, w, v: weighted()(x, w, -v)))
    assert [entry.row for entry in entries] == [0, 1, 2]


def test_a_wrong_gradient_is_not_blamed_on_the_hessian():
    entries = check_derivatives(stated(weighted(), gradient=lambda x: 2 * rosen_der(x)))
    assert entries and all(str(entry).startswith("gradient") for entry in entries)


def scaled_hessian(x, weight, multipliers, k):
    return k * weight * W


def test_a_hessian_with_args_can_be_called_and_pickled():
    problem = pickle.loads(pickle.dumps(Problem(np.dot, X, hessian=scaled_hessian, args=2)))
    assert np.array_equal(problem.hessian(X, 3, []), 6 * W)
    assert Problem(np.sum, X).hessian is None
