"""The barrier phase, through whole solves."""

import numpy as np
import pytest
import qdldl
import scipy.sparse as sp
from pytest import approx

from filterqn import InputError, Problem, Status, solve
from filterqn.linalg.kkt import Workspace
from filterqn.methods.barrier.system import NewtonSystem

N = 150
TARGET = np.sin(np.linspace(0, 9, N))
STEPS = sp.csr_array(sp.eye_array(N - 1, N, k=1) - sp.eye_array(N - 1, N))


def track(seen=None, factor=1.0, **keywords):
    """Follow a sine within bounds, at a limited rate. The start meets every constraint."""

    def objective(x):
        (seen if seen is not None else []).append(x)
        return np.sum(np.cosh(x - TARGET))

    return Problem(
        objective, np.zeros(N), lambda x: np.sinh(x - TARGET), STEPS.dot, lambda x: STEPS,
        lb=0, ub=0.8, cl=-0.03, cu=0.03, linear=True,
        hessian=lambda x, w, y: sp.diags_array(factor * w * np.cosh(x - TARGET)), **keywords,
    )  # fmt: skip


def used_barrier(result):
    return any("barrier" in row["verdict"] for row in result.history)


@pytest.mark.parametrize("seed", range(5))
def test_newtons_equations_are_solved_with_a_convex_matrix(seed):
    random = np.random.default_rng(seed)
    J, W = random.normal(size=(3, 8)), random.normal(size=(8, 8))
    W, D, E, right = W + W.T, random.uniform(0, 1, 8), np.array([0, 0, 0.5]), random.normal(size=11)
    system = NewtonSystem(Workspace())
    system.pose(J, W, np.ones(8))
    assert system.factor(D, E, np.ones(11, bool))
    K = np.block([[W + np.diag(D + system.shift), J.T], [J, -np.diag(E)]])
    assert K @ system.solve(right) == approx(right, abs=1e-7)
    assert np.count_nonzero(np.linalg.eigvalsh(K) < 0) == 3


def test_it_ends_on_an_exact_active_set_and_keeps_its_promises():
    seen = []
    result, expected = solve(track(seen)), solve(track(), algorithm="filter")
    assert result.success and used_barrier(result) and not used_barrier(expected)
    assert result.x == approx(expected.x, abs=1e-5)
    assert np.isin(result.x[result.bound_multipliers != 0], (0, 0.8)).all()
    assert np.min(seen) >= 0 and np.max(seen) <= 0.8 and abs(np.diff(seen)).max() <= 0.03 + 1e-9
    again = solve(track(), warm_start=result)
    assert again.success and again.nit <= 1 and not used_barrier(again)


@pytest.mark.parametrize("factor", [1e6, 1e-6, -1.0])
def test_a_wrong_hessian_causes_no_false_success(factor):
    result = solve(track(factor=factor), maxiter=500)
    assert not result.success or result.fun == approx(solve(track()).fun, rel=1e-6)


def test_limits_and_callbacks_hold_in_it():
    assert solve(track(), maxiter=3).nit == 3
    assert solve(track(), maxfev=4).status is Status.EVALUATION_LIMIT
    assert solve(track(), callback=lambda x, state: state.nit == 2).status is Status.STOPPED


def test_it_runs_on_a_small_problem_only_when_asked():
    problem = Problem(
        lambda x: x @ x,
        [3.0, 2],
        lambda x: 2 * x,
        lb=[1, -5],
        hessian=lambda x, w, y: 2 * w * np.eye(2),
    )
    assert not used_barrier(solve(problem))
    assert used_barrier(result := solve(problem, algorithm="barrier")) and result.x == approx(
        [1, 0], abs=1e-7
    )
    with pytest.raises(InputError, match="needs the problem's Hessian"):
        solve(Problem(np.sum, [1.0]), algorithm="barrier")


def test_a_soft_saddle_does_not_pass():
    """A long column under twice its buckling load, which starts straight."""
    n = 2000
    bends = sp.eye_array(n) - sp.eye_array(n, k=-1)
    K = sp.csr_array(n * bends.T @ bends)
    problem = Problem(
        lambda x: x @ (K @ x) / 2 + 5 / n * np.cos(x).sum(), np.zeros(n),
        lambda x: K @ x - 5 / n * np.sin(x),
        hessian=lambda x, w, y: w * (K - sp.diags_array(5 / n * np.cos(x))),
    )  # fmt: skip
    result = solve(problem)
    assert result.success and abs(result.x[-1]) > 1


def test_the_log_says_which_phase_is_running(capsys):
    solve(track(), disp=True)
    log = capsys.readouterr().out
    assert 0 < log.index("The barrier phase comes first") < log.index("filter SQP takes over")


def test_a_jammed_phase_gives_up_early():
    """The bounds allow a sum of 0.8 N, so steps towards the equation shrink to nothing."""
    problem = Problem(
        lambda x: x @ x, np.full(N, 0.4), lambda x: 2 * x, lambda x: x @ x, lambda x: 2 * x[None],
        lb=0, ub=0.8, cl=N, cu=N, hessian=lambda x, w, y: 2 * (w + y[0]) * sp.eye_array(N),
    )  # fmt: skip
    result = solve(problem)
    assert result.status.name == "INFEASIBLE"
    assert 0 < sum(row["accepted"] and "barrier" in row["verdict"] for row in result.history) <= 10


@pytest.mark.parametrize("algorithm", ["auto", "filter"])
def test_one_symbolic_factorisation_serves_a_solve(monkeypatch, algorithm):
    analyses, analyse = [], qdldl.Solver
    monkeypatch.setattr(qdldl, "Solver", lambda *a, **k: analyses.append(1) or analyse(*a, **k))
    assert solve(track(), algorithm=algorithm).success and len(analyses) == 1
