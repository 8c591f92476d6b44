"""Rules that few problems need, each on a case that shows what it is for."""

import numpy as np
import pytest

from filterqn import Problem, Status, solve
from filterqn.hessian.lowrank import LowRank
from filterqn.methods.filter import objection
from filterqn.methods.trust_region import TrustRegion
from filterqn.methods.verdict import Verdict
from filterqn.scaling.scaled import Point
from filterqn.scaling.scales import choose_scaling
from filterqn.scaling.variables import Evidence


def test_a_long_step_up_to_a_plateau_is_rejected():
    def point(f, slope):
        return Point(None, f, None, None, 0.0, None, slope=slope)

    assert objection(point(2.0, 1e-12), point(1.0, 1.0), length=1.0) is Verdict.PLATEAU
    assert objection(point(0.0, 1e-12), point(1.0, 1.0), length=1.0) is None


def test_a_pair_that_is_orthogonal_but_for_rounding_adds_no_huge_curvature():
    model = LowRank(2, 2, sigma=1.0)
    model.update(np.array([1.0, 0.0]), np.array([1e-14, 1.0]))
    assert abs(model.factors().dot(np.ones(2))).max() < 10


def test_one_short_step_does_not_leave_the_region_tiny():
    region = TrustRegion(1.0)
    region.shrink(0.5, 1e-10)
    region.accept(1e-11, growth=2.0)
    assert region.radius > 1e-5


def test_a_row_whose_gradient_vanishes_at_the_start_is_not_blown_up():
    x, gaps = np.full(2, 1e-12), np.array([25.0])
    evidence = Evidence(x, np.full(2, np.inf), 0.0, gaps, np.ones(2), 2 * x[None])
    assert choose_scaling(evidence, 1.0, np.ones(2)).rows * gaps < 1e3


def test_curvature_that_only_a_far_point_shows_counts_for_little():
    def gradient_scale(start):
        problem = Problem(lambda x: (x - 3) @ (x - 3), [start], lambda x: 2 * (x - 3))
        return solve(problem).scales["gradient"]

    assert gradient_scale(1.0) < 0.2 * gradient_scale(2.9)


def test_a_constraint_that_only_seemed_linear_is_differenced_before_the_verdict():
    """Every iterate has y = 0, where the constraint is x <= 1. Lowering y lets x go further."""
    problem = Problem(
        lambda v: -v[0], [0.0, 0.0], constraints=lambda v: v[0] + v[1] * max(v[0] - 0.5, 0) ** 3,
        lb=[0, -1], ub=[3, 1], cu=1,
    )  # fmt: skip
    result = solve(problem)
    assert result.success and np.allclose(result.x, [3, -1])


@pytest.mark.parametrize("seed", [0, 5, 8])
def test_differences_are_shortened_for_variables_that_turn_out_tiny(seed):
    """A mixture's free energy is least at these amounts, which go down to traces of 1e-7."""
    random = np.random.default_rng(seed)
    best, atoms = 10 ** random.uniform(-7, 1, 9), random.integers(0, 3, (3, 9))
    energies = random.uniform(-30, 0, 3) @ atoms - np.log(best / best.sum())
    problem = Problem(
        lambda n: n @ (energies + np.log(n / n.sum())), np.ones(9),
        constraints=lambda n: atoms @ (n - best), lb=1e-10, cl=0, cu=0,
    )  # fmt: skip
    result = solve(problem)
    assert result.success and np.allclose(result.x, best, rtol=1e-3, atol=1e-6)


def test_a_curvature_that_overflows_leaves_every_scale_positive():
    """Where x[0] = 0 and x[1] = 1, the slope is 1e130. A scale of 0 would put NaN in the QP."""

    def f(x):
        return (x[0] * np.exp(300 * x[1]) - 1) ** 2 + (x[0] + 1) ** 2 + (x[1] - 2) ** 2

    with np.errstate(all="ignore"):
        result = solve(Problem(f, [2, 0], "cs", constraints=lambda x: x[1], cl=1, cu=1))
    assert result.status is not Status.QP_FAILURE
