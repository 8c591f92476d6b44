"""From CasADi expressions to a Problem."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import casadi
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from filterqn import InputError
from filterqn.formats.symbolic import hessian, to_problem

N = 80


def pattern(shape):
    """Patterns that each take another way through the splitting of rows."""
    rng = np.random.default_rng(0)
    arrow = np.eye(N)
    arrow[0], arrow[:, 0] = 1, 1
    pairs = np.eye(N)[np.transpose(np.triu_indices(N, 1))].sum(axis=1)
    gaps = rng.random((N, N)) < rng.choice([0, 0.05, 0.9], (N, 1))
    return {"arrow": arrow, "dense": np.ones((N, N)), "pairs": pairs, "gaps": gaps}[shape]


def build(weights, terms=None):
    """The constraints sin(weights @ x) + terms @ x."""
    x = casadi.SX.sym("x", weights.shape[1])
    c = casadi.sin(casadi.sparsify(casadi.DM(weights)) @ x)
    return to_problem(x, casadi.sumsqr(x), c, terms, x0=np.zeros(x.numel()), cl=np.zeros(c.numel()))


@pytest.mark.parametrize("shape", ["arrow", "dense", "pairs", "gaps"])
def test_the_jacobian_of_any_pattern(shape):
    rng, marks = np.random.default_rng(1), pattern(shape)
    weights, x = marks * rng.normal(size=marks.shape), rng.normal(size=N)
    terms = rng.normal(size=marks.shape) * (rng.random(marks.shape) < 0.05)
    problem = build(weights, sparse.csr_array(terms))
    assert_allclose(problem.constraints(x), np.sin(weights @ x) + terms @ x, atol=1e-12)
    expected = np.cos(weights @ x)[:, None] * weights + terms
    assert_allclose(problem.jacobian(x).toarray(), expected, atol=1e-12)
    assert_array_equal(problem.linear, ~marks.any(axis=1))


def test_the_pattern_is_the_same_at_every_point_whatever_the_caller_does():
    x = casadi.SX.sym("x", 2)
    problem = to_problem(x, 0, x[0] * x[1], x0=[0, 0], cl=[0])
    first = problem.jacobian([0, 0])
    assert first.nnz == 2
    first.eliminate_zeros()
    assert_array_equal(problem.jacobian([2, 3]).toarray(), [[3, 2]])


def test_steps_and_kinks_are_not_linear():
    x = casadi.SX.sym("x")
    c = casadi.vertcat(2 * x + 1, casadi.floor(x), x * x, casadi.fabs(x), 3, casadi.fmax(x, 0))
    problem = to_problem(x, x, c, x0=[0], cl=np.zeros(6))
    assert_array_equal(problem.linear, [True, False, False, False, True, False])


def test_threads_do_not_share_a_workspace():
    problem, points = build(np.ones((N, N))), np.random.default_rng(0).normal(size=(200, N))
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(problem.gradient, points)), 2 * points)


@pytest.mark.parametrize("x", [[1.0], [1j, 0]])
def test_a_wrong_point_is_refused(x):
    with pytest.raises(InputError):
        build(np.eye(2)).objective(x)


@pytest.mark.parametrize("shape", ["arrow", "dense", "pairs", "gaps"])
def test_the_hessian_of_any_pattern(shape):
    rng, marks = np.random.default_rng(1), pattern(shape)
    weights, x = marks * rng.normal(size=marks.shape), rng.normal(size=N)
    multipliers = rng.normal(size=len(marks))
    found = build(weights).hessian(x, 1.5, multipliers)
    expected = 3 * np.eye(N) - weights.T * (multipliers * np.sin(weights @ x)) @ weights
    assert_allclose(found.toarray(), expected, atol=1e-10)
    assert found.format == "csr" and found.has_canonical_format and not (found != found.T).nnz


def test_the_hessian_keeps_its_pattern_and_may_be_empty():
    x = casadi.SX.sym("x", 2)
    problem = to_problem(x, x[0] ** 3, x[0] * x[1], x0=[0, 0], cl=[0])
    first = problem.hessian([0, 0], 0.0, [0.0])
    assert first.nnz == 3
    first.eliminate_zeros()
    assert_array_equal(problem.hessian([1, 0], 1.0, [2.0]).toarray(), [[6, 2], [2, 0]])
    assert to_problem(x, x[0], None, x0=[0, 0]).hessian([0, 0], 1.0, []).nnz == 0
    with pytest.raises(InputError, match="multipliers"):
        problem.hessian([0, 0], 1.0, [])


def test_the_hessian_is_built_once_and_late_and_survives_pickling(monkeypatch):
    builds, derive = [], hessian._second_derivatives
    monkeypatch.setattr(hessian, "_second_derivatives", lambda *a: builds.append(1) or derive(*a))
    problem, x = build(np.eye(N)), np.ones(N)
    early = pickle.loads(pickle.dumps(problem))
    assert not builds
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda k: problem.hessian(x, k, 0 * x)[0, 0], range(8)))
    late = pickle.loads(pickle.dumps(problem))
    assert found == list(range(0, 16, 2)) and late.hessian(x, 1, 0 * x)[0, 0] == 2
    assert len(builds) == 1 and early.hessian(x, 1, 0 * x)[0, 0] == 2


def test_a_variable_in_every_term_costs_one_row_and_one_column():
    n = 5000
    x = casadi.SX.sym("x", n)
    problem = to_problem(x, casadi.sumsqr(x[0] * x[1:]), casadi.sum1(x), x0=np.ones(n), cl=[0])
    found = problem.hessian(problem.x0, 1.0, [1.0])
    assert found.nnz == 3 * n - 2 and found[0, 0] == 2 * (n - 1) and found[7, 0] == 4


def test_a_hessian_that_is_too_dear_is_declined(monkeypatch):
    x = casadi.SX.sym("x", 5000)
    dense = to_problem(x, casadi.sum1(x) ** 2, None, x0=np.ones(5000))
    assert dense.hessian(dense.x0, 1.0, []) is None
    monkeypatch.setattr(hessian, "MOST_WORK", 0)
    deep = to_problem(x[:200], casadi.norm_2(x[:200]), None, x0=np.ones(200))
    assert deep.hessian(deep.x0, 1.0, []) is None
