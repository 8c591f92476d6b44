"""Inputs on which some back end, called plainly, gives a wrong verdict, raises or prints."""

import numpy as np
import pytest
import qpsolvers
from numpy.testing import assert_allclose

from filterqn.hessian.protocol import Hessian
from filterqn.qp.small import SmallQP
from filterqn.qp.solver import QPVerdict

inf = np.inf


def assert_step(step, d, radius=1.0):
    assert step.verdict is QPVerdict.SOLVED
    assert_allclose(step.d, d, rtol=0, atol=1e-6 * radius)


@pytest.mark.parametrize(
    ("A", "b"),
    [([[1, 1], [1, 1]], [1, 2]), ([[1, 1], [1, 1]], [2, 1]), ([[0, 0]], [1]), ([[0, 0]], [-1])],
)
def test_inconsistent_equalities_are_infeasible_in_either_order(layer, A, b):
    assert layer.solve([0, 0], 1.0, A, b, b, radius=10).verdict is QPVerdict.INFEASIBLE


@pytest.mark.parametrize("error", [0, 1e-15, 1e-11])
def test_dependent_equalities_that_agree_to_rounding_are_solved(layer, error):
    b = [1, 2 + error, 0]
    step = layer.solve([0, 0], 1.0, [[1, 1], [2, 2], [0, 0]], b, b)
    assert_step(step, [0.5, 0.5])
    assert step.multipliers @ [1, 2, 0] == pytest.approx(0.5, abs=1e-5)


def test_strided_and_read_only_arrays_are_read_and_left_alone(layer):
    g, A, U = np.array([-1.0, 9, -2, 9]), np.array([[1.0, 9, 1, 9]]), np.diag([1.0, 9, 1, 9])
    for each in (g, A, U):
        each.flags.writeable = False
    assert_step(layer.solve(g[::2], Hessian.of(U[::2, ::2]), A[:, ::2], [-inf], [1], 5), [0, 1])


@pytest.mark.parametrize("size", [3e-6, 1e-30, 1e30])
def test_a_tiny_or_huge_row_is_kept(layer, size):
    assert_step(layer.solve([0, 0], 1.0, [[size, size]], [size], [size]), [0.5, 0.5])


@pytest.mark.parametrize("radius", [1e-4, 1e-8, 1e-13])
def test_a_small_box_is_neither_left_nor_stretched_to_reach_a_row(layer, radius):
    step = layer.solve([1, -1], 1.0, [[1, 1]], [1.9 * radius], [inf], radius)
    assert_step(step, [0.9 * radius, radius], radius)
    assert abs(step.d).max() <= radius
    beyond = layer.solve([1, -1], 1.0, [[1, 1]], [2.001 * radius], [inf], radius)
    assert beyond.verdict is QPVerdict.INFEASIBLE


@pytest.mark.parametrize("bound", [1e8, 1e12, 1e20, 1e25, inf])
def test_a_huge_or_infinite_bound_is_harmless(layer, bound):
    step = layer.solve([-1, -1], 1.0, [[1, 0], [1, 1]], [-bound, -bound], [bound, 1])
    assert_step(step, [0.5, 0.5])
    assert_allclose(step.multipliers, [0, -0.5], atol=1e-6)


def test_a_zero_or_singular_hessian_is_held_by_the_box(layer):
    assert_step(layer.solve([1, -2], 0.0, [[1, 1]], [-inf], [5], radius=3), [-3, 3])
    assert_step(layer.solve([1, -2], Hessian.of(np.array([[2.0], [0]]))), [-0.25, 1])


def test_no_rows_and_nothing_active(layer):
    step = layer.solve([0.5, -0.25], 1.0)
    assert_step(step, [-0.5, 0.25])
    assert step.multipliers.size == 0


def test_no_objective_at_all_gives_a_feasible_step(layer):
    step = layer.solve([0, 0], 0.0, [[1, 2]], [1], [1])
    assert step.verdict is QPVerdict.SOLVED and step.d @ [1, 2] == pytest.approx(1)


@pytest.mark.parametrize("bad", [np.nan, inf])
def test_data_that_is_not_finite_is_a_failure_and_not_a_step(layer, bad):
    with np.errstate(all="ignore"):  # as in a solve
        for g, U in ([bad, 1], np.eye(2)), ([1, 1], np.diag([bad, 1])):
            assert layer.solve(g, Hessian.of(U), [[1, 1]], [0], [0]).verdict is QPVerdict.FAILED


def raises(solution):
    raise RuntimeError("cannot factor")


def finds_nothing(solution):
    solution.found, solution.x = False, None


def claims_nan(solution):
    solution.x = np.full_like(solution.x, np.nan)


def claims_filler(solution):
    solution.x = np.full_like(solution.x, 2.143e9)


def claims_zero(solution):
    solution.x = np.zeros_like(solution.x)


def omits_multipliers(solution):
    solution.y = solution.z = None


@pytest.mark.parametrize(
    "fault",
    [raises, finds_nothing, claims_nan, claims_filler, claims_zero, omits_multipliers],
)
def test_a_faulty_back_end_never_causes_a_wrong_step_or_verdict(layer, monkeypatch, fault):
    """A named back end may end in failure. With "auto", the next one steps in."""
    honest, faulty = qpsolvers.solve_problem, "daqp" if layer.choice == "auto" else layer.choice

    def solve_problem(problem, solver, **settings):
        solution = honest(problem, solver, **settings)
        if solver == faulty:
            fault(solution)
        return solution

    monkeypatch.setattr(qpsolvers, "solve_problem", solve_problem)
    # From an empty working set, swapping constraints does not get far on so many rows.
    angles = np.linspace(0, 1, 41)
    A = np.column_stack((np.cos(angles), np.sin(angles)))
    step = layer.solve(A[20], 1.0, A, [0.5] * 41, [inf] * 41)
    if layer.choice == "auto" or step.verdict is not QPVerdict.FAILED:
        assert_step(step, (A[0] + A[-1]) / (2 * (1 + np.cos(1))))


@pytest.mark.parametrize("sigma", [0.0, 1.0])
@pytest.mark.parametrize("seed", range(5))
def test_a_repeated_equality_does_not_cost_a_small_qp_its_fast_path(seed, sigma):
    """In a transport problem, the supplies and the demands have the same sum."""
    random = np.random.default_rng(seed)
    A = np.vstack((np.kron(np.eye(3), np.ones(4)), np.kron(np.ones(3), np.eye(4))))
    g, b, box = random.normal(size=12), A @ random.uniform(-0.5, 0.5, 12), np.ones(12)

    def solved(rows):
        limits = np.array((np.append(b[:rows], -box), np.append(b[:rows], box)))
        qp = SmallQP(np.ones(rows, bool), np.zeros(12, bool))
        return qp.solve(g, sigma * np.eye(12), A[:rows], limits, None)

    assert_step(solved(7), solved(6).d)
