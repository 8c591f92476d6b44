"""When the callback is called, and what it is told."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from filterqn import Problem, Status, load, solve


def two_spheres():
    """Their normals are all but parallel at the start, so both methods need restoration."""
    centres = np.array([[0.0, 0, 0], [1, 0, 0]])

    def rows(x):
        return ((x - centres) ** 2).sum(axis=1)

    return Problem(
        np.sum, [5, 1e-7, 0], np.ones_like, rows, lambda x: 2 * (x - centres), cl=1, cu=1
    )


@pytest.mark.parametrize("algorithm", ["filter", "reduced"])
def test_each_iteration_is_heard_of_once_with_a_number_for_optimality(algorithm):
    states = []
    result = solve(two_spheres(), algorithm=algorithm, callback=lambda x, it: states.append(it))
    assert result.success and any(state.phase == "restoration" for state in states)
    assert [state.nit for state in states] == list(range(1, result.nit + 1))
    assert all(0 <= state.optimality < np.inf for state in states)
    assert states[-1].optimality == result.optimality and not states[-1].estimated


@pytest.mark.parametrize("algorithm", ["filter", "reduced"])
def test_a_stop_returns_the_point_that_was_seen_and_tries_no_other(algorithm):
    total = solve(two_spheres(), algorithm=algorithm).nit
    for last in {1, 2, 3, total // 2, total}:
        seen = []

        def stop(x, state, last=last, seen=seen):
            seen.append(x)
            return state.nit == last

        result = solve(two_spheres(), algorithm=algorithm, callback=stop)
        assert result.status is Status.STOPPED and result.nit == len(seen) == last
        assert_array_equal(result.x, seen[-1])
        assert result.history[-1]["accepted"] and result.nfev <= result.history[-1]["nfev"] + 1


@pytest.mark.parametrize("limit", ["maxiter", "maxfev"])
def test_the_last_iteration_before_a_limit_is_heard_of(limit):
    for count in range(2, 12):
        seen = []
        result = solve(two_spheres(), callback=seen.append, **{limit: count})
        assert len(seen) == result.nit


def test_the_callback_runs_under_the_users_floating_point_settings():
    seen = []
    with np.errstate(divide="raise"):
        solve(load("HS35"), callback=lambda x: seen.append(np.geterr()["divide"]))
    assert set(seen) == {"raise"}
