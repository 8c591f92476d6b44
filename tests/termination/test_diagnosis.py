"""What a result shows of a model's faults, and faults that must not end a solve."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

from filterqn import Problem, Status, solve
from filterqn.analysis.dependence import dependent_groups
from filterqn.linalg.kkt import Workspace


@pytest.mark.parametrize("n", [8, 300])
def test_a_conflict_has_no_member_to_spare(n):
    """A tank that gains at most 1 an hour cannot hold 10 after three."""
    steps = sp.csr_array(sp.eye_array(n) - sp.eye_array(n, k=-1))
    names = {
        "constraint_names": [f"hour{k}" for k in range(n)],
        "variable_names": [f"level{k}" for k in range(n)],
    }
    lb = np.where(np.arange(n) == 2, 10.0, 0.0)
    result = solve(
        Problem(
            lambda x: x @ x, lb, lambda x: 2 * x, steps.dot, lambda x: steps, lb=lb, cu=1, **names
        )
    )
    assert result.status is Status.INFEASIBLE
    assert result.conflict == (["hour0", "hour1", "hour2"], ["level2"], [0, 1, 2], [2])
    assert "Bounds in conflict: level2" in result.report()


def test_curved_constraints_that_miss_each_other_conflict():
    def rows(x):
        return [x[0] ** 2 + x[1] ** 2, (x[0] - 3) ** 2 + (x[1] - 1) ** 2, x[0] + x[2]]

    result = solve(Problem(np.sum, [0.3, 2, 1], constraints=rows, cl=[None, None, 1], cu=1))
    assert result.status is Status.INFEASIBLE and result.conflict.rows == [0, 1]


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("seed", range(4))
def test_dependent_rows_are_grouped_in_any_units(form, seed):
    random = np.random.default_rng(seed)
    J = np.eye(40, 50) - np.eye(40, 50, 1) * random.uniform(0.5, 2, (40, 1))
    J[30], J[39] = 3 * J[4], J[10] - 2 * J[20]
    J *= 10.0 ** random.uniform(-6, 6, (40, 1)) * 10.0 ** random.uniform(-1, 1, 50)
    active, movable = np.ones(40, bool), np.ones(50, bool)
    assert dependent_groups(form(J), active, movable, Workspace()) == [[4, 30], [10, 20, 39]]
    active[[4, 39]] = False
    assert dependent_groups(form(J), active, movable, Workspace()) == []


def test_the_report_shows_names_as_text():
    names = {"variable_names": ["<b>", "depth\x1b"], "constraint_names": ["sum", "again"]}
    problem = Problem(
        lambda x: x @ x,
        [1, 3],
        constraints=lambda x: [x.sum(), 2 * x.sum()],
        cl=[2, 4],
        ub=[0.5, 9],
        **names,
    )
    result = pickle.loads(pickle.dumps(solve(problem)))
    assert result.conflict is None and result.dependent == [["sum", "again"]]
    assert "sum and again repeat each other" in result.message
    report = result.report()
    assert "Active bounds: <b>" in report and "\x1b" not in report
    assert "<td>&lt;b&gt;</td>" in report._repr_html_() and "<b>" not in report._repr_html_()


@pytest.mark.parametrize(("excess", "status"), [(1e-12, Status.SOLVED), (1e-3, Status.INFEASIBLE)])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e7])
def test_a_parameter_past_its_limit(excess, status, unit):
    problem = Problem(
        lambda x, p: (x[0] - 2) ** 2,
        [0.0],
        constraints=lambda x, p: [p[0], x[0]],
        cu=[0.3 * unit, 1],
        parameters=[0.3 * unit * (1 + excess)],
    )
    assert solve(problem).status is status


def test_a_slope_that_is_nan_at_the_start_or_all_round_it():
    with np.errstate(all="ignore"):
        cone = Problem(
            lambda x: np.sum((x - [3, 4]) ** 2),
            [0, 0],
            lambda x: 2 * (x - [3, 4]),
            lambda x: [np.linalg.norm(x)],
            lambda x: x / np.linalg.norm(x),
            cu=1,
        )
        assert solve(cone).x == approx([0.6, 0.8])

        def slope(x):
            return 2 * (x + 2) + 900 * np.exp(-900 * x) / (1 + np.exp(-900 * x)) ** 2

        switch = solve(
            Problem(lambda x: (x[0] + 2) ** 2 + 1 / (1 + np.exp(-900 * x[0])), [-5], slope)
        )
    assert switch.success and switch.x == approx([-2])


@pytest.mark.parametrize("is_ring", [True, False])
def test_the_balances_of_a_long_ring_repeat_each_other_and_those_of_a_chain_do_not(is_ring):
    n = 20_000
    J = sp.csr_array(sp.eye_array(n) - sp.eye_array(n, k=1) - is_ring * sp.eye_array(n, k=1 - n))
    groups = dependent_groups(J, np.ones(n, bool), np.ones(n, bool), Workspace())
    assert groups == [list(range(n))] * is_ring


def test_second_differences_on_a_fine_grid_are_independent():
    n = 5000
    J = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    assert dependent_groups(J, np.ones(n, bool), np.ones(n, bool), Workspace()) == []


def test_the_report_shows_a_small_violation_beside_a_huge_one():
    rows = lambda x: [1e9 * (2 - x[0]), 1e-2 * (2 - x[0])]  # noqa: E731
    problem = Problem(lambda x: x[0], [0.5], lb=0, ub=1, constraints=rows, cu=[1e8, 1e-3])
    assert solve(problem).report().count("violated by") == 2
