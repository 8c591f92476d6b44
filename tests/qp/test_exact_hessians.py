"""QPs whose Hessian has an explicit part W, which may be singular or indefinite."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.linalg import null_space

from filterqn.hessian.protocol import Hessian
from filterqn.qp.solver import QPVerdict

inf = np.inf


def explicit(W, U=None, form=sp.csr_array):
    W = np.asarray(W, float)
    return Hessian.of(np.empty((len(W), 0)) if U is None else U)._replace(W=form(W))


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_a_hessian_that_is_only_convex_on_the_equalities_gives_the_minimum(layer, form):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        A, R, U = rng.normal(size=(5, 8)), rng.normal(size=(8, 8)), rng.normal(size=(8, seed % 3))
        B = explicit(R @ R.T - 30 * A[:2].T @ A[:2], U, form)
        d = np.append([1, -1], rng.uniform(-0.8, 0.8, 6))
        multipliers, pushes = np.array([1, -2, 0.5, 0, 0]), np.append([-1, 2], np.zeros(6))
        cl, cu = A @ d - [0, 0, 0, 1, inf], A @ d + [0, 0, inf, 1, 0.1]
        g = multipliers @ A + pushes - B @ d
        assert layer.posed(g, B, A, cl, cu).is_convex()
        step = layer.solve(g, B, A, cl, cu)
        assert step.verdict is QPVerdict.SOLVED
        assert_allclose(step.d, d, atol=1e-6)
        assert_allclose(step.multipliers, multipliers, atol=1e-4)
        assert step.predicted == pytest.approx(-g @ d - d @ B.dense() @ d / 2, abs=1e-4)


@pytest.mark.parametrize("curvature", [0, 4])
def test_a_singular_or_zero_hessian_is_convex_and_held_by_the_box(layer, curvature):
    qp = [1, -2], explicit(np.diag([curvature, 0])), [[1, 1]], [-inf], [5]
    assert layer.posed(*qp).is_convex()
    assert_allclose(layer.solve(*qp).d, [-0.25 if curvature else -1, 1], atol=1e-6)


def test_convexity_agrees_with_the_reduced_hessians_eigenvalues(layer):
    verdicts = set()
    for seed in range(40):
        rng = np.random.default_rng(seed)
        A, R, U = rng.normal(size=(4, 7)), rng.normal(size=(7, 7)), rng.normal(size=(7, seed % 3))
        A[1] = 2 * A[0]
        B = explicit(R + R.T + 2 * np.eye(7), U)
        solver = layer.posed(np.ones(7), B, A, [0, 0, 0, 0], [0, 0, 1, inf])
        for working_set in None, rng.choice((-1.0, 0, 0, 0, 0, 1), 11):
            held = (np.arange(11) < 2) | (working_set is not None and working_set != 0)
            Z = null_space(np.vstack((A, np.eye(7)))[held])
            convex = bool((np.linalg.eigvalsh(Z.T @ B.dense() @ Z) > 0).all())
            assert solver.is_convex(working_set) is convex
            verdicts.add(convex)
    assert verdicts == {True, False}


def test_a_working_set_on_which_the_hessian_is_convex_is_kept(layer):
    if layer.choice != "auto":
        pytest.skip("a back end starts cold, and may find the other minimum")
    solver = layer.posed([-1, 0.5], explicit(np.diag([-1, 1])), [], [], [])
    solver.working_set = np.array([-1.0, 0])
    assert not solver.is_convex() and solver.is_convex(solver.working_set)
    assert_allclose(solver.solve(np.array([[-1.0, -1], [1, 1]])).d, [1, -0.5], atol=1e-6)
