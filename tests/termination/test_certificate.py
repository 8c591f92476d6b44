"""The certificate and the learnt scales alone, on problems that are built around their answer."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from filterqn import InputError, Options, Problem, kkt_residuals, load, solve
from filterqn.derivatives.differentiator import Differentiator
from filterqn.scaling.sample import Sample
from filterqn.scaling.scaled import ScaledProblem
from filterqn.termination.kkt import KKTTest

seeded = settings(max_examples=40, derandomize=True, deadline=None, phases=[Phase.generate])
seeds = st.integers(0, 2**32)
RIGHT, WRONG = 1e-15, 1e-2  # relative errors in x


def verdict(problem, path, multipliers, x_scale=None):
    """Whether the test passes at the end of this path. No method is involved."""
    with Differentiator(problem, Options(), path[0]) as evaluator, np.errstate(all="ignore"):
        samples = []
        for x in path:
            f, c = evaluator.values(x)
            samples.append(Sample(x, f, c, evaluator.derivatives(x, f, c)))
        scaled = ScaledProblem.around(evaluator, samples[0], x_scale)
        test = KKTTest(evaluator, Options(), samples[0])
        for k, sample in enumerate(samples[:-1]):
            test.note_step(sample, 10.0**-k)
        return test.assess(scaled, samples[-1], multipliers).passes(1e-6)


class Bowl:
    """A convex QP with one equality, in any units. The last variable is held at 0 by its price."""

    def __init__(self, seed, units=0, objective=1.0, row=1.0, constant=0.0, price=1.0):
        rng = np.random.default_rng(seed)
        n = rng.integers(2, 7)
        root, a = rng.normal(size=(n, n)), rng.uniform(0.5, 2, n)
        H, best = root @ root.T / n + 0.3 * np.eye(n), rng.uniform(0.5, 2, n)
        multiplier = rng.choice([0.0, rng.normal()])
        self.moves = rng.normal(size=(4, n))
        self.moves -= np.outer(self.moves @ a, a) / (a @ a)
        self.moves /= abs(self.moves).max(axis=1)[:, None]
        self.best, self.unit = best, 10 ** (units * rng.uniform(-1, 1, n + 1))
        self.multipliers = np.array([multiplier * objective / row])

        def f(x):
            e = (x / self.unit)[:n] - best
            return constant + objective * (e @ H @ e / 2 + multiplier * a @ e + price * x[n])

        def gradient(x):
            slopes = (H @ ((x / self.unit)[:n] - best) + multiplier * a) / self.unit[:n]
            return objective * np.append(slopes, price)

        A = row * np.append(a, 0.0)[None] / self.unit
        side = row * a @ best
        self.problem = Problem(
            f, np.zeros(n + 1), gradient, A.dot, lambda x: A, lb=0, cl=side, cu=side
        )

    def passes(self, error):
        errors = np.array([0.3, 0.1, 0.03, error])[:, None]
        path = [np.append(z, 0.0) * self.unit for z in self.best + errors * self.moves]
        return verdict(self.problem, path, self.multipliers)


CHANGES = {
    "none": {},
    "variables": {"units": 8},
    "small objective": {"objective": 1e-12},
    "large objective": {"objective": 1e5},
    "small row": {"row": 1e-10},
    "large row": {"row": 1e10},
    "constant": {"constant": 1e12},
    "dear variable": {"price": 1e14},
    "all": {"units": 6, "objective": 1e-7, "row": 1e5, "constant": -1e3, "price": 1e9},
}


@pytest.mark.parametrize("change", CHANGES)
@seeded
@given(seed=seeds)
def test_the_verdict_does_not_change(change, seed):
    bowl = Bowl(seed, **CHANGES[change])
    assert bowl.passes(RIGHT) and not bowl.passes(WRONG)


@pytest.mark.parametrize("row", [1e-12, 1.0, 1e8])
@seeded
@given(seed=seeds)
def test_a_violation_counts_in_any_units(row, seed):
    bowl = Bowl(seed, units=4, row=row)
    bowl.problem.cl = bowl.problem.cu = bowl.problem.cl * (1 + 1e-5)
    assert not bowl.passes(RIGHT)


@pytest.mark.parametrize("maximize", [False, True])
def test_each_residual_by_hand(maximize):
    sign = -1 if maximize else 1
    problem = Problem(
        lambda x: sign * (x @ x), [0, 0], "cs", lambda x: [x.sum()], "cs", lb=[1, -9], cl=2
    )
    problem.maximize = maximize
    assert kkt_residuals(problem, [1, 1], [2 * sign]) == (0, 0, 0)
    assert kkt_residuals(problem, [1, 0.5], [sign]) == (0.5, 0, 0.25)
    assert kkt_residuals(problem, [1, 2], [sign]) == (0, 0.75, 0.25)
    assert kkt_residuals(problem, [0.75, 1], [2 * sign]).feasibility == 0.25
    assert kkt_residuals(problem, [1, 1], [-sign]).complementarity == np.inf
    scales = {"constraints": 0.5, "gradient": [1, 6], "objective": 2}
    assert kkt_residuals(problem, [1, 2], [sign], scales) == (0, 0.5, 0.5)


@pytest.mark.parametrize("options", [{}, {"maxiter": 3}, {"tol": 1e-10}], ids=str)
@seeded
@given(seed=seeds)
def test_optimality_can_be_recomputed(convex, options, seed):
    problem = convex(seed).problem()
    result = solve(problem, **options)
    found = kkt_residuals(problem, result.x, result.multipliers, result.scales)
    if not np.isnan(result.optimality):
        assert max(found[1:]) == pytest.approx(result.optimality, rel=1e-6, abs=1e-13)
    if result.success:
        tol = options.get("tol", 1e-6)
        assert max(found) <= tol >= max(kkt_residuals(problem, result.x, result.multipliers))


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        (([1, 2],), "x"),
        (([1] * 4, [1]), "multipliers"),
        (([1] * 4, [1, np.nan]), "multipliers"),
        (([1] * 4, None, {"objective": 1}), "scales"),
        (([1] * 4, None, {"objective": 0, "gradient": 1, "constraints": 1}), "objective"),
    ],
)
def test_bad_arguments_are_named(arguments, name):
    with pytest.raises(InputError, match=name):
        kkt_residuals(load("HS71"), *arguments)


@pytest.mark.parametrize(
    ("first", "second", "is_promising"),
    [(5.0, 2.0, True), (1e9, 2.0, True), (0.0, 2.0, True), (2.1, 2.09, False), (2.1, 5.0, False)],
)
def test_only_promising_multipliers_earn_a_second_test(first, second, is_promising):
    """The right multiplier of x >= 1 for x^2 is 2."""
    problem = Problem(lambda x: x @ x, [1.0], lambda x: 2 * x, lambda x: x, lambda x: [[1.0]], cl=1)
    with Differentiator(problem, Options()) as evaluator, np.errstate(all="ignore"):
        x, f, c = evaluator.x0, evaluator.f0, evaluator.c0
        sample = Sample(x, f, c, evaluator.derivatives(x, f, c))
        scaled = ScaledProblem.around(evaluator, sample)
        test = KKTTest(evaluator, Options(), sample)
        found = test.assess(scaled, sample, np.array([first]))
        assert not found.passes(1e-6)
        assert test.may_improve(sample, found, np.array([second])) is is_promising


@pytest.mark.parametrize("far", [1.0, 1e6, 1e12])
@pytest.mark.parametrize("x_scale", [None, np.array([1, 1, 1e40])])
def test_a_pole_excuses_no_violation_however_far_x_has_been(far, x_scale):
    rows = lambda x: [1 / x[0] ** 2 - 1 / x[1] ** 2 + 1 + x[2]]  # noqa: E731
    jacobian = lambda x: [[-2 / x[0] ** 3, 2 / x[1] ** 3, 1.0]]  # noqa: E731
    path = np.array([[1, 0.7, 1], [1, 0.7, far], [1e-20, 1e-20, 0]])
    problem = Problem(lambda x: 0.0, path[0], np.zeros_like, rows, jacobian, cl=0, cu=0)
    assert not verdict(problem, path, np.zeros(1), x_scale)
