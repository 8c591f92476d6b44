"""Kinks, jumps and single precision: the accuracy that they allow, soon, and the right cause."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from filterqn import Problem, Status, solve
from filterqn.derivatives.differentiator import Derivatives
from filterqn.scaling.sample import Sample
from filterqn.termination.roughness import in_single_precision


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
