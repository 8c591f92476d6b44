import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from filterqn import Options, Problem, Status, solve
from filterqn.derivatives.differentiator import Differentiator
from filterqn.derivatives.noise import Line, measure_noise
from filterqn.derivatives.patterns import Pattern, group_columns
from filterqn.derivatives.stencils import Stencil

seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32 - 1)
BEST = np.array([1.0, 2.0, 3.0])


def hill(x):
    return 5 + np.cosh((x - BEST) / 2).sum()


def hill_gradient(x):
    return np.sinh((x - BEST) / 2) / 2


def sampler(function):
    return lambda points, count: (np.atleast_1d(function(x)) for x in points)


def estimates(problem, **options):
    """The derivatives at the start, and again after each refining."""
    evaluator = Differentiator(problem, Options(**options))
    start = evaluator.x0, evaluator.f0, evaluator.c0
    found = [evaluator.derivatives(*start)]
    while evaluator.refine(*start):
        found.append(evaluator.derivatives(*start))
    return found


@seeded
@given(seeds, st.sampled_from([1, 2, 4]))
def test_a_formula_is_exact_for_polynomials_of_its_order_within_any_bounds(spy, seed, order):
    rng = np.random.default_rng(seed)
    x, coefficients = rng.normal(size=5), rng.normal(size=(order + 1, 5))
    below, above = rng.choice([0, 0.01, 0.15, np.inf], (2, 5))
    function = spy(lambda x: np.polynomial.polynomial.polyval(x, coefficients, False).sum())
    y = np.array([function(x)])
    stencil = Stencil(sampler(function), Pattern((1, 5)), x, y, x - below, x + above)
    slopes = stencil.differentiate(np.full(5, 0.1), order, np.ones(5, bool)).slopes
    exact = np.polynomial.polynomial.polyval(
        x, np.polynomial.polynomial.polyder(coefficients), False
    )
    assert np.allclose(slopes, exact * (below + above > 0), atol=1e-9)
    assert function.stayed_within(x - below, x + above)
    assert len(function.points) == len(function.distinct)


@seeded
@given(seeds)
def test_columns_of_a_group_share_no_row(seed):
    pattern = np.random.default_rng(seed).random((12, 20)) < 0.15
    groups = group_columns(sp.csr_array(pattern))
    assert np.array_equal(groups < 0, ~pattern.any(axis=0))
    assert all(pattern[:, groups == g].sum(axis=1).max() == 1 for g in range(groups.max() + 1))


@pytest.mark.parametrize("n", [30, 3000])
@pytest.mark.parametrize(("method", "most_calls"), [("2-point", 6), ("3-point", 9), ("cs", 4)])
def test_a_band_of_three_takes_three_groups(spy, n, method, most_calls):
    chain, x = spy(lambda x: x[:-2] * x[1:-1] + np.sin(x[2:])), np.linspace(1, 2, n)
    exact = sp.diags_array([x[1:-1], x[:-2], np.cos(x[2:])], offsets=[0, 1, 2], shape=(n - 2, n))
    problem = Problem(np.sum, x, np.ones_like, chain, method, cl=0, jac_sparsity=exact)
    evaluator = Differentiator(problem, Options())
    J = evaluator.derivatives(x, evaluator.f0, evaluator.c0).jacobian
    assert abs(sp.csr_array(J) - exact).max() < 1e-6 and sp.issparse(J) == (n > 100)
    assert len(chain.points) <= most_calls


@pytest.mark.parametrize("deviation", [1e-12, 1e-8, 1e-3])
def test_noise_is_measured_within_a_small_factor_and_shape_is_not_taken_for_it(deviation):
    rng, x, free = np.random.default_rng(1), np.array([0.7, 1.3, 0.0]), np.full(3, np.inf)
    step = deviation * 12**0.5

    def rows(x):
        rounded = step * np.round(hill(x) / step)
        return np.array([hill(x) + deviation * rng.normal(), rounded, np.sin(3e4 * x[0])])

    white, rounded, wavy = measure_noise(Line(sampler(rows), x, np.ones(3), -free, free), rows(x))
    assert 1 / 3 < white / deviation < 3 and 1 / 3 < rounded / deviation < 3
    assert wavy < 1e-10


def noisy(deviation):
    rng = np.random.default_rng(2)
    return lambda x: hill(x) + deviation * rng.normal()


FLAWS = {  # how to make the function, and the accuracy that its gradient can reach
    "clean": (lambda: hill, 1e-9),
    "offset": (lambda: lambda x: 1e9 + hill(x), 3e-5),
    "float32": (lambda: lambda x: np.float32(hill(x)), 1e-4),
    "float32 inside": (lambda: lambda x: hill(x.astype(np.float32).astype(float)), 1e-5),
    "float32 widened": (lambda: lambda x: float(np.float32(hill(x))), 1e-4),
    "rounded": (lambda: lambda x: round(hill(x), 5), 1e-3),
    "ripple": (lambda: lambda x: hill(x) + 1e-8 * np.sin(1e8 * x.sum()), 1e-5),
    "faint noise": (lambda: noisy(1e-11), 1e-8),
    "loud noise": (lambda: noisy(1e-5), 2e-3),
}


@pytest.mark.parametrize("flaw", FLAWS)
def test_errors_are_as_estimated_and_refining_reaches_what_precision_allows(flaw):
    (make, reachable), x = FLAWS[flaw], np.array([2.3, 0.6, 4.1])
    found = estimates(Problem(make(), x))
    errors = [abs(each.gradient - hill_gradient(x)) for each in found]
    assert all((e <= 5 * d.gradient_error).all() for e, d in zip(errors, found, strict=True))
    assert errors[0].max() < 1e-2 and errors[-1].max() < reachable
    assert found[-1].gradient_error.max() < 3 * reachable


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_solve_ends_near_the_answer_and_says_if_noise_limits_it(flaw):
    result = solve(Problem(FLAWS[flaw][0](), np.zeros(3)))
    assert result.status in (Status.SOLVED, Status.NOISE_LIMIT)
    assert abs(result.x - BEST).max() < (1e-4 if result.success else 2e-2)


@pytest.mark.parametrize("x", [0.003, 0.02, 0.1])
def test_errors_are_as_estimated_near_a_pole_behind_a_bound(x):
    evaluator = Differentiator(Problem(lambda z: round(1 / z[0], 3), [x], lb=1e-4), Options())
    evaluator.use_scales(np.ones(1))
    start = evaluator.x0, evaluator.f0, evaluator.c0
    evaluator.derivatives(*start)
    assert evaluator.refine(*start)
    found = evaluator.derivatives(*start)
    gradient, error = found.gradient, found.gradient_error
    assert abs(gradient + x**-2) <= 5 * error and error < 0.01 * x**-2


@pytest.mark.parametrize("decimals", [1, 3])
def test_rounded_values_do_not_pass_for_a_minimum(decimals):
    result = solve(Problem(lambda x: round(hill(x), decimals), [4, -2, 7]))
    assert result.status == Status.NOISE_LIMIT and hill(result.x) < 8 + 3 * 10.0**-decimals


def test_noise_that_is_hidden_at_the_start_is_found_later():
    def eight_digits(x):
        return float(f"{np.sin(x[0] / 4) * np.cos(x[1] / 5):.7e}")

    assert solve(Problem(eight_digits, [0, 0])).fun == pytest.approx(-1, abs=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e-4, 1e7])
@pytest.mark.parametrize("start", [0.0, 0.4])
def test_the_first_gradient_is_usable_in_any_units(unit, start):
    def quartic(x):
        return ((x / unit - BEST) ** 4).sum()

    gradient = estimates(Problem(quartic, np.full(3, start * unit)))[0].gradient
    assert np.allclose(gradient * unit, 4 * (start - BEST) ** 3, rtol=0.02)


def test_a_large_offset_in_x_does_not_make_the_step_too_long():
    gradient = estimates(Problem(lambda x: np.sin(x[0] - 1e8), [1e8]))[0].gradient
    assert gradient == pytest.approx([1], rel=1e-2)


@pytest.mark.parametrize("method", ["2-point", "3-point"])
@pytest.mark.parametrize("side", [1, -1])
def test_nan_on_one_side_turns_the_step(method, side):
    x = np.array([0.5, 1.0, 1.5])
    problem = Problem(lambda z: np.nan if side * (z[1] - 1) > 0 else hill(z), x, method)
    assert all(np.allclose(d.gradient, hill_gradient(x), atol=1e-6) for d in estimates(problem))


def test_nan_on_both_sides_is_reported_in_that_entry_alone():
    problem = Problem(lambda x: hill(x) if x[1] == 1 else np.nan, np.ones(3))
    assert np.isnan(estimates(problem)[0].gradient).tolist() == [False, True, False]


@seeded
@given(seeds, st.sampled_from(["clean", "rounded", "loud noise"]))
def test_no_call_leaves_the_bounds(spy, seed, flaw):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=3)
    below, above = rng.choice([0, 1e-16, 1e-9, 1e-3, 1, np.inf], (2, 3))
    objective = spy(FLAWS[flaw][0]())
    found = estimates(Problem(objective, x, lb=x - below, ub=x + above))
    assert objective.stayed_within(x - below, x + above)
    assert all(np.isfinite(each.gradient).all() for each in found)


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"eps": 1e-3}, [1e-3] * 3),
        ({"finite_diff_rel_step": [1e-3, 1e-4, 1e-5]}, [2e-3, 4e-4, 8e-5]),
    ],
)
def test_the_users_steps_are_taken(spy, options, steps):
    objective, x = spy(hill), np.array([2.0, 4, 8])
    estimates(Problem(objective, x), **options)
    assert np.allclose(objective.points[1:4] - x, np.diag(steps), rtol=1e-6, atol=0)


@pytest.mark.parametrize("flaw", FLAWS)
def test_no_point_is_evaluated_twice(spy, flaw):
    objective = spy(FLAWS[flaw][0]())
    estimates(Problem(objective, [2.3, 0.6, 4.1]))
    assert len(objective.points) == len(objective.distinct)


def test_a_constant_objective_has_no_error():
    first = estimates(Problem(lambda x: 7, [1, 2], None, lambda x: x @ x, cl=1))[0]
    assert not first.gradient.any() and not first.gradient_error.any()


@pytest.mark.parametrize(
    ("gradient", "cu", "slope", "price"),
    [
        (None, 1, np.nan, np.nan),
        (lambda x: 2 * (x - 5), 1, -6, np.nan),  # An active row's slope is missing.
        (lambda x: 2 * (x - 5), 99, -6, -6),
        ("cs", 99, -6, -6),
    ],
)
def test_a_slope_that_was_never_measured_is_nan(gradient, cu, slope, price):
    fixed = {"lb": [None, 2], "ub": [None, 2]}
    problem = Problem(lambda x: (x - 5) @ (x - 5), [0, 2], gradient, np.sum, cu=cu, **fixed)
    result = solve(problem)
    assert result.success and np.isfinite([result.jac[0], result.bound_multipliers[0]]).all()
    np.testing.assert_allclose([result.jac[1], result.bound_multipliers[1]], [slope, price])
