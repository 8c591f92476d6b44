"""What Fletcher's paper claims of its update, and what the default adds to it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from filterqn.hessian.lowrank import DAMPING, GRACE, Fletcher, LowRank
from filterqn.hessian.rotations import mixed, proj

seeded = settings(derandomize=True, deadline=None, max_examples=30)
generators = st.integers(0, 2**32).map(np.random.default_rng)
sizes = st.integers(2, 9)
both_models = pytest.mark.parametrize("Model", [Fletcher, LowRank])


def close(actual, expected, tol=1e-7):
    assert_allclose(actual, expected, rtol=0, atol=tol * max(1.0, np.abs(expected).max(initial=0)))


def symmetric(rng, n, negative=0):
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    eigenvalues = rng.uniform(0.5, 5, n)
    eigenvalues[:negative] *= -1
    return basis * eigenvalues @ basis.T


def pairs(rng, n, count):
    """Steps with positive curvature, but from no one quadratic."""
    for d in rng.normal(size=(count, n)):
        yield d, symmetric(rng, n) @ d


def columns_and_pair(rng, n, r, excess):
    """U transposed, d, y and v, with d'y = excess v'v."""
    columns, d, y = rng.normal(size=(r, n)), rng.normal(size=n), rng.normal(size=n)
    v = columns @ d
    return columns, d, y + (excess * (v @ v) - d @ y) / (d @ d) * d, v


@both_models
@seeded
@given(generators, sizes, st.integers(1, 9))
def test_secant_condition_holds_within_the_memory_cap(Model, rng, n, rmax):
    model = Model(n, rmax)
    assert model.U.shape == (n, 0)
    for d, y in pairs(rng, n, 15):
        model.update(d, y)
        close(model.factors() @ d, y, 1e-6)
        assert model.U.shape[1] <= rmax


@seeded
@given(generators, sizes, sizes)
def test_all_columns_give_dense_sr1(rng, n, r):
    columns, d, y, v = columns_and_pair(rng, n, r, excess=2)
    B, updated = columns.T @ columns, mixed(columns, v, y, d @ y, r)
    u = y - B @ d
    close(updated.T @ updated, B + np.outer(u, u) / (u @ d))


@seeded
@given(generators, sizes, sizes)
def test_no_columns_give_dense_bfgs(rng, n, r):
    columns, d, y, v = columns_and_pair(rng, n, r, excess=0.3)
    B, updated = columns.T @ columns, mixed(columns, v, y, d @ y, 0)
    Bd = B @ d
    close(updated.T @ updated, B - np.outer(Bd, Bd) / (d @ Bd) + np.outer(y, y) / (d @ y))
    assert len(updated) == r


@seeded
@given(generators, sizes, st.integers(1, 4), st.integers(1, 4))
def test_mixed_update_is_formula_6_3(rng, n, r1, r2):
    first, d, y, _ = columns_and_pair(rng, n, r1, excess=1.5)
    second = rng.normal(size=(r2, n))
    columns = np.vstack((first, second))
    updated = mixed(columns, columns @ d, y, d @ y, r1)
    B1, B2 = first.T @ first, second.T @ second
    u, w = y - B1 @ d, B2 @ d
    close(updated.T @ updated, B1 + np.outer(u, u) / (u @ d) + B2 - np.outer(w, w) / (w @ d))


@seeded
@given(generators, sizes, sizes)
def test_the_forward_sweep_equals_the_papers_plane_rotations(rng, n, r):
    columns, d, y, v = columns_and_pair(rng, n, r, excess=2)
    alpha = np.sqrt(d @ y - v @ v)
    rotated = np.vstack(((y - v @ columns) / alpha, columns))
    for j in range(r, 0, -1):
        length = np.hypot(alpha, v[j - 1])
        cos, sin = alpha / length, v[j - 1] / length
        rotated[[0, j]] = np.array([[cos, sin], [-sin, cos]]) @ rotated[[0, j]]
        alpha = length
    close(mixed(columns, v, y, d @ y, r), rotated)


@pytest.mark.parametrize("v", [[1, 2, 0], [0, 3, 0], [0, 0, 2], [1e-170, 0, 1e-170], [-4]])
def test_projection_with_zeros_in_v(v):
    v = np.array(v, float)
    projected, unit = proj(np.eye(v.size), v), v / np.abs(v).max()
    assert len(projected) == v.size - 1
    close(projected.T @ projected, np.eye(v.size) - np.outer(unit, unit) / (unit @ unit))


def test_projection_keeps_columns_that_the_step_misses():
    close(proj(np.eye(3)[:2], np.zeros(2)), np.eye(3)[:2])


@seeded
@given(generators, sizes)
def test_priority_ordering(rng, n):
    """Column k depends on the last k pairs only, so any leading part keeps the newest secant."""
    W, model, steps = symmetric(rng, n), Fletcher(n, n), rng.normal(size=(n - 1, n))
    for d in steps:
        model.update(d, W @ d)
    for k in range(1, n):
        leading, recent = model.U[:, :k], W @ steps[-k:].T
        close(leading @ leading.T @ steps[-k:].T, recent, 1e-5)
        close(recent @ np.linalg.lstsq(recent, leading, rcond=None)[0], leading, 1e-5)


@both_models
@seeded
@given(generators, sizes)
def test_U_is_invariant_under_linear_changes_of_variables(Model, rng, n):
    T, plain, changed = symmetric(rng, n) @ symmetric(rng, n), Model(n, n), Model(n, n)
    for d, y in pairs(rng, n, n - 1):
        plain.update(d, y)
        changed.update(np.linalg.solve(T, d), T.T @ y)
    close(changed.U @ changed.U.T, T.T @ plain.U @ plain.U.T @ T, 1e-6)


@both_models
@seeded
@given(generators, sizes)
def test_theorem_2_2_and_the_hereditary_property(Model, rng, n):
    W, model = symmetric(rng, n), Model(n, n)
    steps = symmetric(rng, n)  # rows that are safely independent
    for k, d in enumerate(steps, 1):
        model.update(d, W @ d)
        assert np.linalg.matrix_rank(model.U) == k
        close(model.factors().dense() @ steps[:k].T, W @ steps[:k].T)
    close(model.U @ model.U.T, W)


@seeded
@given(generators, sizes, st.integers(1, 9))
def test_theorem_7_1_through_every_kind_of_update(rng, n, rmax):
    W, model = symmetric(rng, n, negative=n // 3), Fletcher(n, rmax)
    for d in rng.normal(size=(12, n)):
        model.update(d, W @ d)
        U = model.U
        close(U.T @ np.linalg.solve(W, U), np.eye(U.shape[1]), 1e-9 * (1 + np.square(U).sum()))


def test_rank_deficient_example_4_8():
    columns, d, y = np.array([[1.0, 1, 2], [1, 0, 0]]), np.array([1.0, 0, 0]), np.array([3.0, 2, 4])
    updated = mixed(columns, columns @ d, y, d @ y, 2)
    assert len(updated) == 3 and np.all(np.linalg.norm(updated, axis=1) > 1e-3)
    assert np.linalg.matrix_rank(updated) == 2
    close(updated.T @ updated @ d, y)


def test_negative_curvature_projects_in_the_paper_and_is_damped_by_default():
    paper, default, d = Fletcher(2, 2), LowRank(2, 2), np.array([1.0, 0])
    for model in (paper, default):
        model.update(d, 3 * d)
        model.update(d, -d)
    assert paper.U.shape[1] == 0
    assert d @ (default.factors() @ d) == pytest.approx(3 * DAMPING)


@seeded
@given(generators, sizes)
def test_D_is_the_image_of_U_and_completion_fills_the_rest(rng, n):
    W, model, steps = symmetric(rng, n), LowRank(n, n), rng.normal(size=(n - 1, n))
    for d in steps:
        model.update(d, W @ d)
    close(W @ model.D, model.U)
    added = model.factors().dense() - model.U @ model.U.T
    close(added @ steps.T, np.zeros((n, n - 1)), 1e-6)
    unexplored = np.linalg.svd(steps)[2][-1]
    assert unexplored @ added @ unexplored > 0.1 * np.linalg.eigvalsh(W)[0]


@seeded
@given(generators, st.integers(4, 30), st.integers(1, 3))
def test_completion_recovers_a_diagonal_hessian(rng, n, count):
    """Exactly, but for a slight pull towards the typical curvature. sigma I would miss by 0.7."""
    diagonal, model = 2 ** rng.uniform(-1, 1, n), LowRank(n, n)
    for d in rng.choice((-1.0, 1.0), (count, n)) * rng.uniform(0.8, 1.2, (count, n)):
        model.update(d, diagonal * d)
    assert_allclose(model.factors().dense(), np.diag(diagonal), rtol=0, atol=0.1)


def test_completion_leaves_a_linear_variable_almost_free_but_not_an_unseen_one():
    diagonal, model = np.array([2.0, 2, 2, 2, 0, 0]), LowRank(6, 6)
    d = np.array([1.0, -1, 1, 1, 1, 0])
    model.update(d, diagonal * d)
    *_, linear, unseen = model.factors().dense().diagonal()
    assert 0 < linear < 0.02 and 1 < unseen < 4


@seeded
@given(generators, sizes, st.integers(1, 9))
def test_the_guard_is_inert_on_a_quadratic(rng, n, rmax):
    W, paper, default = symmetric(rng, n), Fletcher(n, min(n, rmax)), LowRank(n, rmax)
    for d in rng.normal(size=(2 * n, n)):
        paper.update(d, W @ d)
        default.update(d, W @ d)
        close(default.U @ default.U.T, paper.U @ paper.U.T, 1e-6)


@seeded
@given(generators, sizes, st.integers(1, 9))
def test_damping_keeps_a_share_of_the_curvature_whatever_y_is(rng, n, rmax):
    model = LowRank(n, rmax)
    for d, y in pairs(rng, n, 3):
        model.update(d, y)
    for d, y in pairs(rng, n, 3):
        before = d @ (model.factors() @ d)
        model.update(d, -y)
        assert d @ (model.factors() @ d) == pytest.approx(DAMPING * before)
        eigenvalues = np.linalg.eigvalsh(model.factors().dense())
        assert eigenvalues[0] >= -1e-12 * eigenvalues[-1]


@both_models
@pytest.mark.parametrize("y", [[0.0, 0], [-1.0, 0], [0.0, 1]], ids=str)
def test_an_empty_model_learns_nothing_from_a_pair_without_curvature(Model, y):
    model = Model(2, 2)
    model.update(np.array([1.0, 0]), np.array(y))
    assert not model.factors().dense().any()


def test_a_model_that_keeps_projecting_goes_over_to_bfgs_and_reaches_full_rank():
    """Pairs from no one quadratic set off the guard, and each projection costs a column."""
    rng, n = np.random.default_rng(0), 8
    model, grown = LowRank(n, n), 0
    for k, (d, y) in enumerate(pairs(rng, n, n + GRACE + 2 * n)):
        rank = model.U.shape[1]
        model.update(d, y)
        close(model.factors() @ d, y, 1e-6)
        grown += k >= n + GRACE and model.U.shape[1] > rank
    assert grown > 0 and model.U.shape[1] == n


@seeded
@given(generators, sizes, st.integers(1, 9), st.sampled_from([1.0, 0.03]))
def test_D_stays_dual_to_U_on_any_function_until_the_rank_is_full(rng, n, rmax, share):
    """A small share of disagreement passes the guard, and the whole of it is projected."""
    model, W = LowRank(n, rmax), symmetric(rng, n)
    for d, y in pairs(rng, n, n + GRACE + 2 * n):
        model.update(d, share * y + (1 - share) * W @ d)
        close(model.U.T @ model.D, np.eye(model.U.shape[1]), 1e-6)
        if model.U.shape[1] == n:
            break


def test_guard_keeps_a_slightly_wrong_pair_from_flattening_a_direction():
    """Two nearly parallel steps on a function that is not quite quadratic, with Hessian near I."""
    paper, default = Fletcher(2, 2), LowRank(2, 2)
    for model in (paper, default):
        model.update(np.array([1.0, 0]), np.array([1.0, 0]))
        model.update(np.array([1.0, 0.01]), np.array([1.05, 0.01]))
    assert np.linalg.eigvalsh(paper.factors().dense())[0] < 0.01
    assert np.linalg.eigvalsh(default.factors().dense())[0] > 0.9


@pytest.mark.parametrize(("n", "r"), [(700, 12), (300, 90)])
def test_long_columns_get_the_same_update_and_an_orthonormal_basis(n, r):
    """They take other routes through the arithmetic."""
    rng = np.random.default_rng(0)
    columns, d, y, v = columns_and_pair(rng, n, r, excess=2)
    close(
        mixed(columns, v, y, d @ y, r // 2)[:, :9], mixed(columns[:, :9], v, y[:9], d @ y, r // 2)
    )
    for spread in (1.0, 1e-7):  # Nearly parallel steps are too much for the Gram matrix.
        model, diagonal = LowRank(n, r), rng.uniform(1, 9, n)
        for step in d + spread * rng.normal(size=(r, n)):
            model.update(step, diagonal * step)
        Q = model.factors().Q
        close(Q.T @ Q, np.eye(Q.shape[1]), 1e-8)
        close(model.factors() @ step, diagonal * step, 1e-6)


def test_a_step_along_a_flat_known_direction_does_not_flatten_the_unknown_ones():
    W, model = np.eye(6) * 100 - 99.9 / 6, LowRank(6, 6)
    for d in np.ones(6), np.ones(6) + 0.05 * np.array([1, -1, 1, -1, 1, -1]):
        model.update(d, W @ d)
    unexplored = np.array([1, 1, -1, -1, 0, 0]) / 2
    assert 30 < unexplored @ model.factors().dense() @ unexplored < 300
