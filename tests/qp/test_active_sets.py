"""The project's own methods, with no back end to fall back on."""

import warnings

import numpy as np
import pytest
import qdldl
import scipy.sparse as sp
from numpy.testing import assert_allclose

from filterqn import load, solve
from filterqn.hessian.protocol import Hessian
from filterqn.linalg.kkt import Workspace
from filterqn.qp import backends
from filterqn.qp.algebra import Algebra
from filterqn.qp.dual import ascend
from filterqn.qp.solver import QPSolver, QPVerdict
from filterqn.qp.subproblem import ACCURATE, Limits, Subproblem, unit_rows
from filterqn.qp.systems import DenseSystem, RangeSpaceSystem, SparseSystem
from filterqn.qp.working_set import Faces

inf = np.inf
every_algebra = pytest.mark.parametrize("kind", ["dense", "range_space", "sparse"])


@pytest.fixture
def no_back_end(monkeypatch):
    monkeypatch.setattr(backends, "ask", lambda *_: pytest.fail("a back end was asked"))


def low_rank(rng, n, r):
    U = rng.normal(size=(n, r))
    Q = np.linalg.qr(U + 0.3 * rng.normal(size=U.shape))[0]
    return Hessian(U, Q, 0.7, rng.uniform(0.5, 2, n))


def identity(n):
    return Hessian.of(np.empty((n, 0)), 1.0)


def crowded(rng, elastic=False, n=12, m=40):
    """Far more constraints than variables, some of them repeated, around a feasible point."""
    A = unit_rows(rng.normal(size=(m, n)))[0]
    A[-5:] = A[:5]
    values = A @ rng.uniform(-0.5, 0.5, n)
    below, above = rng.choice((0.01, 0.3, inf), (2, m))
    below[:2] = above[:2] = 0.0
    limits = Limits(np.r_[values - below, -np.ones(n)], np.r_[values + above, np.ones(n)], 1.0)
    weights = rng.choice((0.0, 0.1), m) if elastic else None
    qp = Subproblem(30 * rng.normal(size=n), low_rank(rng, n, 3), sp.csr_array(A), weights)
    return Faces(qp, limits, Algebra())


def posed(g, B, A, cl, cu, radius):
    solver, box = QPSolver("auto", cl, cu), np.full(g.size, float(radius))
    solver.pose(g, B, A)
    return solver, np.array([np.r_[cl, -box], np.r_[cu, box]])


@every_algebra
@pytest.mark.parametrize("elastic", [False, True])
def test_the_dual_method_finishes_from_any_guess(force_algebra, kind, elastic):
    force_algebra(kind)
    for seed in range(10):
        faces = crowded(rng := np.random.default_rng(seed), elastic)
        guess = rng.choice((-1.0, 0, 1), 52, p=(0.08, 0.84, 0.08))
        answer, finished = ascend(faces, guess, inf)
        assert finished and answer.error <= ACCURATE


@every_algebra
def test_the_dual_method_proves_infeasibility(force_algebra, kind):
    force_algebra(kind)
    for seed in range(10):
        faces = crowded(np.random.default_rng(seed))
        faces.limits.lower[-13], faces.limits.upper[-13] = 0.4, inf  # a copy of constraint 4
        faces.limits.lower[4], faces.limits.upper[4] = -inf, 0.39
        assert ascend(faces, np.zeros(52), inf) == (None, True)


def test_the_dual_method_keeps_to_its_budget():
    assert not ascend(crowded(np.random.default_rng(0)), np.zeros(52), 1.0)[1]


@pytest.mark.parametrize(
    ("n", "m", "r", "System"),
    [
        (200, 0, 150, DenseSystem),
        (200, 2, 10, RangeSpaceSystem),
        (20_000, 3, 5, RangeSpaceSystem),
        (2000, 1500, 10, SparseSystem),
        (300, 100, 200, DenseSystem),
    ],
)
def test_the_algebra_follows_size_rank_and_constraints(n, m, r, System):
    A = sp.eye_array(m, n, format="csr")
    qp = Subproblem(np.ones(n), low_rank(np.random.default_rng(0), n, r), A, None)
    assert isinstance(Algebra().system(qp, np.arange(m + n) < m, 1.0), System)


def test_thousands_of_bounds_change_at_once(no_back_end):
    rng, n, none = np.random.default_rng(0), 5000, np.zeros(0)
    B = low_rank(rng, n, 8)._replace(U=rng.normal(size=(n, 8)) / n**0.5)
    solver, limits = posed(np.zeros(n), B, np.empty((0, n)), none, none, 1)
    for _ in range(3):
        d = rng.uniform(-2, 2, n).clip(-1, 1)
        solver.pose(-(B @ d) - np.trunc(d) * rng.uniform(0.1, 1, n), B, np.empty((0, n)))
        assert_allclose(solver.solve(limits.copy()).d, d, atol=1e-7)


def test_a_square_system_that_is_too_ill_conditioned_for_ldl(no_back_end):
    """Second differences on 5,000 points have a condition number of 1e7."""
    n = 5000
    A = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    d = np.sin(np.linspace(0, np.pi, n + 2))[1:-1] / 2
    solver, limits = posed(np.zeros(n), identity(n), A, A @ d, A @ d, 1)
    assert_allclose(solver.solve(limits).d, d, atol=1e-6)


@pytest.mark.parametrize(("m", "n"), [(100_000, 2), (600, 300), (3000, 3000)])
def test_constraints_of_low_rank(m, n):
    """Each says that two neighbours add up to 1, and most are said many times."""
    t, pair = np.linspace(1, 2, m), 2 * (np.arange(m) % max(n // 6, 1))
    places = np.arange(m).repeat(2), np.c_[pair, pair + 1].ravel()
    A = sp.csr_array((t.repeat(2), places), shape=(m, n))
    solver, limits = posed(np.full(n, -3.0), identity(n), A, t, t, 10)
    step = solver.solve(limits)
    assert step.verdict is QPVerdict.SOLVED
    assert_allclose(step.d, np.where(abs(A).sum(axis=0), 0.5, 3), atol=1e-6)
    assert_allclose(A.T @ step.multipliers, step.d - 3, atol=1e-5)


@every_algebra
def test_least_squares_multipliers(force_algebra, kind):
    force_algebra(kind)
    rng, zeros = np.random.default_rng(0), np.zeros(3)
    g, A, held = rng.normal(size=8), rng.normal(size=(3, 8)), np.arange(8) < 2
    solver, limits = posed(g, low_rank(rng, 8, 2), sp.csr_array(A), zeros, zeros, 100)
    fitted = solver.least_squares(solver.solve(limits), held)
    assert_allclose(fitted, np.linalg.lstsq(A[:, 2:].T, g[2:], rcond=None)[0], atol=1e-9)


@pytest.mark.parametrize(("m", "rank"), [(2, 2), (3, 2), (6, 3)])
def test_dependent_rows_get_the_shortest_multipliers(m, rank):
    rng, zeros = np.random.default_rng(0), np.zeros(m)
    g, A = rng.normal(size=4), rng.normal(size=(m, rank)) @ rng.normal(size=(rank, 4))
    A /= np.linalg.norm(A, axis=1, keepdims=True)
    solver, limits = posed(g, low_rank(rng, 4, 2), A, zeros, zeros, 100)
    fitted = solver.least_squares(solver.solve(limits), np.zeros(4, bool))
    assert_allclose(fitted, np.linalg.lstsq(A.T, g, rcond=1e-12)[0], atol=1e-9)


@pytest.mark.parametrize("back_end", ["auto", "piqp", "osqp"])
def test_a_solve_leaves_the_warning_filters_alone(monkeypatch, back_end):
    """They belong to the whole process, so even a change that is undone upsets other threads."""
    solve(problem := load("HS101"), qp_solver=back_end, maxiter=2)  # for the imports
    with monkeypatch.context() as patch:
        patch.setattr(warnings, "catch_warnings", lambda: pytest.fail("the filters were swapped"))
        assert solve(problem, qp_solver=back_end, maxiter=5).nit == 5


def test_entries_that_come_and_go_need_no_new_analysis(force_algebra, monkeypatch):
    force_algebra("sparse")
    analyses, analyse = [], qdldl.Solver
    monkeypatch.setattr(qdldl, "Solver", lambda *a, **k: analyses.append(1) or analyse(*a, **k))
    rng, zeros = np.random.default_rng(0), np.zeros(4)
    g, full = rng.normal(size=9), rng.normal(size=(4, 9))
    solver, limits = posed(g, identity(9), sp.csr_array(full), zeros, zeros, 100)
    for share in (1.0, 0.7, 0.8, 1.0):
        A = full * (rng.random(full.shape) < share)
        solver.pose(g, identity(9), sp.csr_array(A))
        assert_allclose(solver.solve(limits.copy()).d, np.linalg.pinv(A) @ A @ g - g, atol=1e-9)
    assert len(analyses) == 1


def test_two_solvers_take_turns_with_one_workspace(force_algebra):
    force_algebra("sparse")
    rng, workspace, n = np.random.default_rng(0), Workspace(), 120
    A, zeros = (
        sp.csr_array(sp.eye_array(n - 20, n) - sp.eye_array(n - 20, n, k=1)),
        np.zeros(n - 20),
    )
    limits = np.array([np.r_[zeros, -np.ones(n)], np.r_[zeros, np.ones(n)]])
    first, second = (QPSolver("auto", zeros, zeros, None, workspace) for _ in range(2))
    first.pose(rng.normal(size=n) / 10, identity(n), A)
    second.pose(rng.normal(size=n), low_rank(rng, n, 2), sp.csr_array(A * np.linspace(1, 9, n)))
    before = first.solve(limits.copy()).d
    second.solve(limits.copy())
    held = np.arange(2 * n - 20) < n - 20
    assert first.on_null_space(held) == pytest.approx(before, abs=1e-12)


def test_ill_conditioned_equations_are_pivoted(force_algebra, no_back_end):
    """Each unknown is 1.1 times the last, so LDL' of the square system loses all its digits."""
    force_algebra("sparse")
    n = 190
    A, b = sp.csr_array(sp.eye_array(n) - 1.1 * sp.eye_array(n, k=-1)), np.eye(1, n)[0] * 1e-8
    solver, limits = posed(np.eye(1, n, n - 1)[0], identity(n), A, b, b, 1.0)
    step, powers = solver.solve(limits), 1.1 ** np.arange(n)
    assert step.d == pytest.approx(1e-8 * powers, rel=1e-6)
    assert solver.least_squares(step, np.zeros(n, bool)) == pytest.approx(powers[::-1], rel=1e-6)
