"""The bases, the augmented system and the two matrices, by their identities."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from filterqn.methods.reduced.augmented import Augmented, SparseLU
from filterqn.methods.reduced.basis import Basis, BasisChooser
from filterqn.methods.reduced.curvature import Curvature, damping

quickly = settings(derandomize=True, deadline=None, max_examples=20)
seeds = st.integers(0, 2**32)


def chooser_for(J):
    return BasisChooser(np.ones(J.shape[0], bool), np.ones(J.shape[1], bool), 1e-11)


def basis_for(J):
    return chooser_for(J).choose(J)


@quickly
@given(seeds, st.integers(0, 12), st.integers(1, 9), st.integers(0, 9))
@example(0, 12, 9, 2)
def test_the_bases_satisfy_their_equations_at_any_rank(seed, m, n, rank):
    rng, rank = np.random.default_rng(seed), min(rank, m, n)
    J = rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n))
    basis, g, target = basis_for(J), rng.normal(size=n), J @ rng.normal(size=n)
    rows, dependent, basic, nonbasic = basis.partition
    assert (rows.size, dependent.size, basic.size) == (rank, m - rank, rank)
    assert_allclose(J @ basis.dense_Z, 0, atol=1e-9)
    assert_allclose(J @ basis.range_step(target), target, atol=1e-9)
    assert_allclose(basis.Zt(g), g @ basis.dense_Z, atol=1e-9)
    left = g - basis.multipliers(g) @ J
    assert_allclose(left[basic], 0, atol=1e-9)
    assert_allclose(left[nonbasic], basis.Zt(g), atol=1e-9)


def test_unstable_dynamics_are_solved_backwards():
    # y[t+1] = 1.5 y[t]: with the first state as the free one, Z would reach 1.5^300.
    J = sp.diags_array([-1.5, 1.0], offsets=[0, 1], shape=(300, 301))
    basis = basis_for(J)
    assert basis.partition.nonbasic.tolist() == [300]
    assert np.abs(basis.dense_Z).max() == 1


def test_a_fine_grid_is_not_taken_for_dependent_rows():
    J = sp.diags_array([-1.0, 2.0, -1.0], offsets=[0, 1, 2], shape=(20_000, 20_002))
    basis = basis_for(J)
    assert not basis.partition.dependent.size
    assert np.abs(basis.dense_Z).max() < 2


def test_a_dense_row_does_not_fill_the_factors():
    n = 2000
    chain = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n))
    matrix = sp.vstack([chain, 5 * np.ones((1, n))])
    lu, x = SparseLU(matrix), np.sin(np.arange(n))
    assert lu._lu.nnz < 20 * n
    assert_allclose(lu.solve(matrix @ x), x, atol=1e-9)
    assert_allclose(lu.solve_transposed(x @ matrix), x, atol=1e-9)


@pytest.mark.parametrize(("slope", "kept"), [(0.9, True), (1e-3, False), (0.0, False)])
def test_the_partition_is_kept_until_it_turns_ill_conditioned(slope, kept):
    first = np.array([[1.0, 0.5]])
    chooser = chooser_for(first)
    basis = chooser.choose(first)
    following = chooser.follow(np.array([[slope, 0.5]]), basis)
    assert (following.partition is basis.partition) == kept
    assert following.size <= 1


def test_a_row_that_becomes_independent_rejoins():
    first = np.array([[1.0, 1.0, 0.0], [2.0, 2.0, 0.0]])
    chooser = chooser_for(first)
    basis = chooser.choose(first)
    assert chooser.follow(3 * first, basis).partition is basis.partition
    assert chooser.follow(first + np.eye(2, 3), basis).partition.rows.size == 2


@quickly
@given(seeds)
def test_the_augmented_system_gives_the_regularised_step(seed):
    rng = np.random.default_rng(seed)
    A, target = rng.normal(size=(4, 3)), rng.normal(size=4)
    expected = np.linalg.solve(A.T @ A + 0.25 * np.eye(3), target @ A)
    assert_allclose(Augmented(sp.csr_array(A), 0.5).least_squares(target), expected)


@quickly
@given(seeds)
def test_secant_conditions_hold_and_a_change_of_basis_keeps_the_step(seed):
    rng = np.random.default_rng(seed)
    J, (d, g) = rng.normal(size=(3, 6)), rng.normal(size=(2, 6))
    old, (s, change) = basis_for(J), rng.normal(size=(2, 3))
    model, y = Curvature(old), s * [1, 2, 3]
    model.update_S(d, change)
    model.update_B(s, y, tangential=False, far=True)
    assert_allclose(model.S @ d, change)
    assert_allclose(model.R.T @ model.R @ s, y)

    def step(basis):
        return basis.Z(model.null_step(basis.Zt(g), model.cross_term(d, np.inf), np.inf))

    before = step(old)
    swapped = old.partition._replace(basic=old.partition.nonbasic, nonbasic=old.partition.basic)
    model.change_basis(old, new := Basis(J, swapped))
    assert_allclose(step(new), before, atol=1e-6)


def test_negative_curvature_is_skipped_unless_the_step_was_tangential():
    model, s = Curvature(basis_for(np.array([[1.0, 0.0]]))), np.ones(1)
    model.update_B(s, -s, tangential=False, far=True)
    assert model.R.item() == 1
    model.update_B(s, -s, tangential=True, far=True)
    assert model.R.item() ** 2 == pytest.approx(0.2)


def test_the_safeguard_cuts_a_cross_term_that_has_grown():
    model, d = Curvature(basis_for(np.array([[1.0, 0.0]]))), np.array([1.0, 0.0])
    model.update_S(d, np.array([1e6]))
    assert model.cross_term(d, 20.0) == pytest.approx(20.0)


@quickly
@given(seeds, st.floats(0, 10))
def test_damping_is_the_most_that_keeps_descent(seed, allowance):
    g, w = np.random.default_rng(seed).normal(size=(2, 3))
    zeta = damping(g, w, allowance)
    cost = zeta * (2 * abs(g @ w) + g @ w + zeta * w @ w)  # (3.38)
    assert 0 <= zeta <= 1
    assert cost == pytest.approx(allowance) if zeta < 1 else cost <= allowance
    assert g @ -(g + zeta * w) <= -g @ g + allowance + 1e-12
