"""Kinks, jumps and single precision: the accuracy that they allow, soon, and the right cause."""

from unittest.mock import patch

import numpy as np
import pytest
from numpy.testing import assert_allclose

from filterqn import Problem, Status, solve
from filterqn.derivatives.differentiator import Derivatives
from filterqn.evaluation.calls import LimitReached
from filterqn.methods.filter_sqp.run import FilterRun
from filterqn.methods.probes import Probes
from filterqn.scaling.sample import Sample
from filterqn.termination.roughness import in_single_precision, roughness


@pytest.mark.parametrize("exact", [True, False], ids=["gradient", "differences"])
def test_a_sum_of_abs(exact):
    """The least absolute deviations of a line, which runs through all but two of the points."""
    A, y = np.vander(np.linspace(0, 1, 11), 2), 2 * np.linspace(0, 1, 11) + 1
    y[[2, 7]] += [3, -4]
    gradient = (lambda p: np.where(A @ p < y, -1, 1) @ A) if exact else None
    result = solve(Problem(lambda p: abs(A @ p - y).sum(), [0, 0], gradient))
    assert result.status is Status.STALLED and "the objective has a kink" in result.message
    assert_allclose(result.x, [2, 1], atol=1e-3)
    assert result.nfev < 700


def test_a_kink_in_a_constraint_is_named():
    problem = Problem(
        lambda x: (x - [2, 0.1, 0.2]) @ (x - [2, 0.1, 0.2]),
        [0.1, 0.2, 0.3],
        "cs",
        lambda x: [abs(x).sum()],
        lambda x: [np.where(x < 0, -1, 1)],
        cu=1,
        constraint_names=["budget"],
    )
    result = solve(problem)
    assert result.status is Status.STALLED and "budget has a kink" in result.message
    assert_allclose(result.x, [1, 0, 0], atol=1e-3)


@pytest.mark.parametrize("exact", [True, False], ids=["gradient", "differences"])
def test_small_jumps_are_noise(exact):
    """As if an inner solver took one more iteration on the way to the minimum."""

    def offset(x):
        return x - (0.99 if x.sum() > 1.99 else 1)

    def f(x):
        return 1 + offset(x) @ offset(x) + 1e-3 * (x.sum() > 1.99)

    result = solve(Problem(f, [0.3, -2], (lambda x: 2 * offset(x)) if exact else None))
    assert result.status is Status.NOISE_LIMIT and "objective jumps by" in result.message
    assert_allclose(result.x, 1, atol=3e-2)
    assert result.nfev < 400


@pytest.mark.parametrize("converted", [False, True])
def test_single_precision(converted):
    rng = np.random.default_rng(5)
    A, y = rng.normal(size=(30, 6)).astype("f4"), (9 * rng.normal(size=30)).astype("f4")

    def f(x):
        r = A @ x.astype("f4") - y
        return (float(r @ r), (2 * r @ A).astype(float)) if converted else (r @ r, 2 * r @ A)

    result = solve(Problem(f, np.zeros(6), True))
    assert result.success and result.nfev < 250, result.message
    assert_allclose(result.x, np.linalg.lstsq(A.astype(float), y, rcond=None)[0], atol=1e-4)


def test_what_cancellation_leaves_is_not_taken_for_single_precision():
    def samples(residues):
        slopes = Derivatives(np.ones(1), np.ones((1, 1)))
        return [Sample(np.ones(1), np.pi, np.array([each]), slopes) for each in residues]

    assert not in_single_precision(samples((1 + np.array([1e-9, 2e-9])) - 1)).any()
    assert in_single_precision(samples(np.float32([0.1, 0.3]))).tolist() == [False, True]


def roughness_at(problem, d, **options):
    """At the start, after a step along d has failed."""
    found = []

    def phase(context, start):
        run = FilterRun(context, start)
        found.append(roughness(run.problem, run.first, np.array(d), Probes(run, run.first)))
        raise LimitReached(Status.ITERATION_LIMIT)

    with patch("filterqn.driver._phase", phase):
        solve(problem, **options)
    return found[0]


@pytest.mark.parametrize("d", [[0.0, 1, 0], [0.0, -1, 0]])
def test_a_bound_that_cuts_off_a_probe_is_no_kink(d):
    """To keep the linear row, a probe of x[1] moves x[0] too, which can only go one way."""
    g, A = np.array([3.0, 1, 1]), np.ones((1, 3))
    problem = Problem(
        lambda x: g @ x, [0, 1, 1], lambda x: g, lambda x: A @ x, lambda x: A, lb=0, cl=2, cu=2,
        linear=True,
    )  # fmt: skip
    assert roughness_at(problem, d) is None


def test_rounding_in_the_terms_of_a_variable_that_stays_is_no_jump():
    """x[0] is on its bound. Its square is 1, which leaves few digits for that of x[1]."""
    for tiny in np.geomspace(1e-7, 1e-4, 40):
        problem = Problem(
            np.sum, [1, tiny], np.ones_like, lambda x: [x @ x - 1], lambda x: [2 * x], [1, -1], cu=0
        )
        assert roughness_at(problem, [0.0, 1], x_scale=[1, tiny]) is None
