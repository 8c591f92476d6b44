"""The dense updates by their defining identities, and the convex copy that the QP gets."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import null_space
from scipy.stats import ortho_group

from filterqn.hessian import DENSE_MODELS, Settings, new_update, secant
from filterqn.hessian.cholesky import CholeskyBFGS, bfgs_factor
from filterqn.hessian.convexify import MOST_ADDED, convexified


def for_random_sizes(test):
    cases = given(rng=st.integers(0, 2**32).map(np.random.default_rng), n=st.integers(2, 8))
    return settings(derandomize=True, deadline=None, max_examples=25)(cases(test))


def agree(actual, expected, tol=1e-8):
    return np.abs(actual - expected).max(initial=0) <= tol * np.abs(expected).max(initial=1)


def with_spectrum(rng, eigenvalues):
    V = ortho_group.rvs(len(eigenvalues), random_state=rng)
    W = V * eigenvalues @ V.T
    return (W + W.T) / 2


def definite(rng, n):
    return with_spectrum(rng, rng.uniform(0.6, 2.5, n))


def model_of(name, n, phi=0.3):
    return new_update(name, Settings(n, n, 0.0, phi))


def matrix_of(model):
    return model.R.T @ model.R if isinstance(model, CholeskyBFGS) else model.B


def textbook_bfgs(B, d, y):
    return B + np.outer(y, y) / (d @ y) - np.outer(B @ d, B @ d) / (d @ B @ d)


@pytest.mark.parametrize("name", DENSE_MODELS)
@for_random_sizes
def test_secant_condition_and_symmetry(name, rng, n):
    model = model_of(name, n)
    for d in rng.normal(size=(6, n)):
        y = definite(rng, n) @ d
        undamped = name in ("sr1", "psb") or d @ y >= secant.DAMPING * d @ matrix_of(model) @ d
        model.update(d, y)
        B = matrix_of(model)
        assert np.array_equal(B, B.T)
        assert agree(B @ d, y) == undamped


@for_random_sizes
def test_the_family_runs_from_bfgs_to_dfp(rng, n):
    B, d = definite(rng, n), rng.normal(size=n)
    y = definite(rng, n) @ d
    bfgs = textbook_bfgs(B, d, y)
    dfp = np.linalg.inv(textbook_bfgs(np.linalg.inv(B), y, d))  # its dual
    for phi in (0.0, 0.3, 1.0):
        assert agree(secant.broyden(B, d, y, phi), (1 - phi) * bfgs + phi * dfp)


@for_random_sizes
def test_psb_is_the_least_symmetric_change(rng, n):
    B, (d, y) = definite(rng, n), rng.normal(size=(2, n))
    Z = null_space(d[None])
    # The change is orthogonal to every symmetric matrix that would keep the secant condition.
    assert agree(Z.T @ (secant.psb(B, d, y) - B) @ Z, np.zeros((n - 1, n - 1)))


@for_random_sizes
def test_cholesky_form_equals_dense_damped_bfgs(rng, n):
    factored, dense = model_of("bfgs", n), model_of("broyden", n, phi=0.0)
    for d in rng.normal(size=(8, n)):
        y = with_spectrum(rng, rng.uniform(-1, 3, n)) @ d
        expected = textbook_bfgs(dense.B, d, secant.damped(d, y, dense.B @ d))
        factored.update(d, y)
        dense.update(d, y)
        assert agree(factored.factors().dense(), expected, 1e-6)
        assert agree(dense.B, expected)
        assert not np.tril(factored.R, -1).any()


@pytest.mark.parametrize("name", ["bfgs", "dfp", "broyden"])
def test_negative_curvature_is_damped_to_a_fifth(name):
    model, d = model_of(name, 3), np.array([1.0, 2.0, 2.0])
    model.update(d, np.array([-5.0, 1.0, 0.0]))
    assert d @ matrix_of(model) @ d == pytest.approx(0.2 * 9)
    assert np.linalg.eigvalsh(matrix_of(model))[0] > 0


def test_cholesky_form_stays_definite_through_thousands_of_ill_conditioned_updates():
    rng, n = np.random.default_rng(0), 6
    model, changes = CholeskyBFGS(n), 0
    for count in range(4000):
        if count % 200 == 0:
            signs = rng.choice([1, 1, 1, -1], n)
            W = with_spectrum(rng, np.logspace(-9, 9, n) * signs)
        d = rng.normal(size=n) * 10.0 ** rng.uniform(-10, 2, n)
        before = model.R
        model.update(d, W @ d)
        changes += model.R is not before
        assert np.isfinite(model.R).all() and model.R.diagonal().all()
    assert changes > 3000
    W = definite(rng, n)
    for d in rng.normal(size=(1500, n)):
        model.update(d, W @ d)
    assert agree(model.factors().dense(), W, 1e-6)  # and it can still learn


def test_a_pivot_that_cancels_is_not_left_at_zero():
    R, d = np.eye(2), np.array([1.0, 0.0])
    assert bfgs_factor(R, d, 1e-40 * d).diagonal().all()


@for_random_sizes
def test_sr1_recovers_an_indefinite_quadratic_in_n_steps(rng, n):
    W, model = with_spectrum(rng, np.linspace(-3, 4, n) + 0.1), model_of("sr1", n)
    for d in rng.normal(size=(n, n)):
        model.update(d, W @ d)
        assert np.linalg.eigvalsh(model.factors(lambda: np.zeros((0, n))).dense())[0] > -1e-8
    assert agree(model.B, W, 1e-6)


def test_sr1_skips_a_vanishing_denominator():
    B, d = np.eye(2), np.array([1.0, 0.0])
    assert secant.sr1(B, d, np.array([1 + 1e-9, 1.0])) is B
    assert secant.sr1(B, d, d) is B
    assert secant.sr1(B, d, np.array([1 + 1e-7, 1.0]))[1, 1] == pytest.approx(1e7)


@pytest.mark.parametrize("name", ["bfgs", "dfp", "broyden"])
@for_random_sizes
def test_exact_line_searches_end_a_quadratic_in_n_steps(name, rng, n):
    W, model = with_spectrum(rng, np.linspace(1.5, 30, n)), model_of(name, n)
    x = rng.normal(size=n)
    for _ in range(n):
        p = -np.linalg.solve(matrix_of(model), W @ x)
        d = -(p @ W @ x) / (p @ W @ p) * p
        model.update(d, W @ d)
        x = x + d
    assert np.abs(x).max() < 1e-8
    assert agree(matrix_of(model), W, 1e-5)


@pytest.mark.parametrize("name", DENSE_MODELS)
def test_a_useless_pair_leaves_the_model_alone(name):
    model = model_of(name, 2)
    with np.errstate(all="ignore"):
        model.update(np.zeros(2), np.ones(2))
        model.update(np.ones(2), np.array([np.inf, 1.0]))
    assert np.array_equal(matrix_of(model), np.eye(2))


@pytest.mark.parametrize("name", DENSE_MODELS)
def test_copies_carry_on_alike_and_apart(name):
    model, d, y = model_of(name, 2), np.array([1.0, 2.0]), np.array([3.0, 4.0])
    model.update(d, y)
    copies = [copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    model.update(y, d)
    for other in copies:
        assert not agree(matrix_of(other), matrix_of(model))
        other.update(y, d)
        assert agree(matrix_of(other), matrix_of(model))


def test_a_definite_matrix_reaches_the_qp_unchanged():
    B = definite(np.random.default_rng(0), 4)
    assert agree(convexified(B, lambda: pytest.fail("normals are not needed")).dense(), B)


@for_random_sizes
def test_convexifying_keeps_the_step_on_the_active_constraints(rng, n):
    A = rng.normal(size=(rng.integers(1, n), n))
    B, Z = definite(rng, n) - 10 * np.linalg.pinv(A) @ A, null_space(A)
    redundant = np.vstack((A, 1e6 * A[0], np.zeros(n)))
    assert agree(Z.T @ convexified(B, lambda: redundant).dense(), Z.T @ B)


@for_random_sizes
def test_convexifying_removes_only_negative_curvature_from_the_null_space(rng, n):
    A = rng.normal(size=(rng.integers(0, n), n))
    B, Z = with_spectrum(rng, np.linspace(-2, 1, n)), np.linalg.qr(A.T, "complete")[0][:, len(A) :]
    values, vectors = np.linalg.eigh(Z.T @ B @ Z)
    nearest = vectors * np.maximum(values, 0) @ vectors.T
    assert agree(Z.T @ convexified(B, lambda: A).dense() @ Z, nearest)


def test_a_flat_direction_does_not_blow_up_the_convex_copy():
    B = np.array([[1e-12, 1.0], [1.0, 0.0]])
    convex = convexified(B, lambda: np.array([[0.0, 1.0]])).dense()
    assert convex[0, 0] == pytest.approx(1e-12, abs=0)
    assert convex.max() <= 1.01 * MOST_ADDED
