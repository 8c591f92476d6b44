"""One-step superlinear convergence, and what it owes to the cross term.

The problem is min x0 + t x0 x1 - t x1^3 / 2 on the parabola x0 = x1^2 / 2. At its solution, 0,
Z'WZ = 1 and Z'WY = t. A long null step leaves an error in x0; without the cross term the next
step turns that into an error t times as large in x1, so only every other step gains.
"""

import numpy as np
import pytest

from filterqn import Problem, solve
from filterqn.methods.reduced import curvature
from filterqn.scaling.scales import Scaling

cases = pytest.mark.parametrize(("t", "x0"), [(1.0, [0.1, 0.3]), (2.0, [0.05, 0.1])])


@pytest.fixture(autouse=True)
def own_units(monkeypatch):
    units = Scaling(np.ones(2), 1.0, np.ones(1))
    monkeypatch.setattr("filterqn.scaling.scaled.choose_scaling", lambda *_: units)
    monkeypatch.setattr("filterqn.methods.run.Run.symptom_at", lambda *_: None)


@pytest.fixture
def exact_B(monkeypatch):
    """So that the error in B cannot hide that in the cross term."""
    monkeypatch.setattr(
        curvature.Curvature, "update_B", lambda model, *_: setattr(model, "R", np.eye(1))
    )


def last_two_ratios(t, x0):
    """Of the error after a step to the error before it."""
    problem = Problem(
        lambda x: x[0] + t * x[0] * x[1] - t * x[1] ** 3 / 2,
        x0,
        gradient=lambda x: [1 + t * x[1], t * x[0] - 1.5 * t * x[1] ** 2],
        constraints=lambda x: [x[0] - x[1] ** 2 / 2],
        jacobian=lambda x: [[1, -x[1]]],
        cl=0,
        cu=0,
    )
    points = []

    def until_rounding(x, state):
        points.append(x)
        return np.linalg.norm(x) < 1e-14

    solve(problem, algorithm="reduced", tol=1e-30, callback=until_rounding)
    assert np.linalg.norm(points[-1]) < 1e-14
    errors = np.linalg.norm(points[-3:], axis=1)
    return errors[1:] / errors[:-1]


@cases
def test_every_step_gains(t, x0):
    assert last_two_ratios(t, x0).max() < 0.01


@cases
def test_with_an_exact_reduced_hessian_the_rate_hangs_on_the_cross_term(
    t, x0, exact_B, monkeypatch
):
    assert last_two_ratios(t, x0).max() < 0.01
    monkeypatch.setattr(curvature, "damping", lambda *_: 0.0)
    without = last_two_ratios(t, x0)
    assert without.max() > 0.3
    assert without.prod() < 1e-4  # two steps together still gain superlinearly
