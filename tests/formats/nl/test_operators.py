"""Each operator against Python's own arithmetic, and its derivative against differences."""

import math
import operator

import numpy as np
import pytest
from numpy.testing import assert_allclose

from filterqn.formats.nl.operators import OPERATORS

NAMED = {13: "floor", 14: "ceil", 15: "fabs", 37: "tanh", 38: "tan", 39: "sqrt", 40: "sinh"}
NAMED |= {41: "sin", 42: "log10", 43: "log", 44: "exp", 45: "cosh", 46: "cos", 47: "atanh"}
NAMED |= {49: "atan", 50: "asinh", 51: "asin", 52: "acosh", 53: "acos"}
UNARY = {code: getattr(math, name) for code, name in NAMED.items()} | {
    16: operator.neg,
    34: operator.not_,
    77: lambda a: a * a,
    79: lambda a: 1 / (1 + math.exp(-a)),
}
COMPARISONS = {22: "lt", 23: "le", 24: "eq", 28: "ge", 29: "gt", 30: "ne"}
BINARY = {code: getattr(operator, name) for code, name in COMPARISONS.items()} | {
    0: operator.add,
    1: operator.sub,
    2: operator.mul,
    3: operator.truediv,
    4: math.fmod,
    5: math.pow,
    6: lambda a, b: max(a - b, 0),
    20: lambda a, b: bool(a or b),
    21: lambda a, b: bool(a and b),
    48: math.atan2,
    55: lambda a, b: math.trunc(a / b),
    73: lambda a, b: bool(a) == bool(b),
    80: lambda a, b: math.copysign(math.pow(abs(a), b), a),
}
CASES = {f"o{code} v0": lambda a, b, f=f: f(a) for code, f in UNARY.items()}
CASES |= {f"o{code} v0 v1": f for code, f in BINARY.items()}
CASES |= {
    "o11 3 v0 v1 n0.5": lambda a, b: min(a, b, 0.5),
    "o12 3 v0 v1 n0.5": lambda a, b: max(a, b, 0.5),
    "o35 o22 v0 v1 o44 v0 o2 v0 v1": lambda a, b: math.exp(a) if a < b else a * b,
    "o54 4 v0 v1 v0 n3": lambda a, b: 2 * a + b + 3,
    "o56 v0 n2": lambda a, b: float(f"{a:.2g}"),
    "o57 v0 n1": lambda a, b: round(a, 1),
    "o58 v0 n1": lambda a, b: math.trunc(10 * a) / 10,
    "o70 3 o29 v0 n0 o29 v1 n0 n1": lambda a, b: a > 0 and b > 0,
    "o71 3 o29 v0 n0 o29 v1 n0 n0": lambda a, b: a > 0 or b > 0,
    "o72 o29 v0 n0 o29 v1 n0 o22 v1 n0": lambda a, b: b > 0 if a > 0 else b < 0,
    "o76 v0 n3": lambda a, b: a**3,
    "o78 n2 v0": lambda a, b: 2**a,
}
POINTS = [(0.376, 1.7), (-0.662, 0.45), (2.381, -0.9), (-13.57, -2.2), (1.234, 0.3)]


def evaluated(problem, *x):
    """The value and the gradient, which are the same as an objective and as a constraint."""
    x = np.array(x, dtype=float)
    value, gradient = problem.objective(x), problem.gradient(x)
    assert_allclose(problem.constraints(x), [value])
    assert_allclose(problem.jacobian(x).toarray(), [gradient])
    return [value, *gradient]


def test_every_operator_has_a_case():
    assert {int(tokens.split()[0][1:]) for tokens in CASES} == set(OPERATORS)


@pytest.mark.parametrize("tokens", CASES)
def test_value_and_derivative(expression, tokens):
    problem, f, h = expression(tokens), CASES[tokens], 1e-6
    for a, b in POINTS:
        try:
            value = f(a, b)
        except ValueError:
            assert math.isnan(problem.objective([a, b]))
            continue
        slopes = np.array([f(a + h, b) - f(a - h, b), f(a, b + h) - f(a, b - h)]) / (2 * h)
        found, *gradient = evaluated(problem, a, b)
        assert_allclose(found, value, rtol=1e-13)
        assert_allclose(gradient, slopes, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("code", [*COMPARISONS, 20, 21, 73])
def test_logic_at_ties_and_zeros(expression, code):
    problem = expression(f"o{code} v0 v1")
    for x in [(0, 0), (0, 2), (2, 0), (2, 2)]:
        assert problem.objective(x) == BINARY[code](*x)


@pytest.mark.parametrize(
    ("tokens", "x", "expected"),
    [
        ("o5 v0 n2", (-3, 0), (9, -6, 0)),
        ("o5 v0 n0", (0, 0), (1, 0, 0)),
        ("o5 v0 n1.5", (0, 0), (0, 0, 0)),
        ("o5 v0 v1", (0, 2.5), (0, 0, 0)),
        ("o80 v0 n1", (0, 0), (0, 1, 0)),
        ("o79 v0", (-800, 0), (0, 0, 0)),
        ("o79 v0", (800, 0), (1, 0, 0)),
        ("o12 2 v0 v1", (2, 2), (2, 1, 0)),
        ("o39 o12 2 v0 n0", (-1, 0), (0, 0, 0)),
        ("o57 v0 n0", (2.5, 0), (2, 0, 0)),
        ("o57 v0 n-2", (1251, 0), (1300, 0, 0)),
        ("o58 v0 n2", (0.29, 0), (0.29, 0, 0)),
        ("o56 v0 n3", (0, 0), (0, 1, 0)),
        ("o0 v1 o54 0", (0, 4), (4, 0, 1)),
    ],
)
def test_edges(expression, tokens, x, expected):
    assert_allclose(evaluated(expression(tokens), *x), expected)


@pytest.mark.parametrize(
    ("tokens", "defined"),
    [
        ("o35 o29 v0 n0 o2 v1 o43 v0 o2 n3 v1", []),
        ("o35 o21 o29 v0 n0 o29 o43 v0 n1 o39 v0 o2 n3 v1", []),
        ("o35 o29 v0 n0 o0 o41 v2 o2 v2 v2 o2 n3 v1", ["o2 v1 o39 v0"]),
        ("o0 o35 o29 v0 n0 v2 o2 n3 v1 o35 o29 v0 n1 o44 v2 n0", ["o2 v1 o39 v0"]),
        ("o0 o35 o29 v0 n0 o2 v2 o39 v0 n0 v2", ["o2 n3 v1"]),
        ("o35 o29 v0 n0 o35 o29 v1 n0 o39 v0 o43 v0 o2 n3 v1", []),
    ],
)
def test_a_branch_that_is_not_taken_does_no_harm(expression, tokens, defined):
    assert evaluated(expression(tokens, defined=defined), -1, 2) == [6, 0, 3]


@pytest.mark.parametrize(
    "tokens", ["o35 o29 o43 v0 n0 n1 n2", "o11 2 n1 o43 v0", "o12 2 o43 v0 n1", "o6 o43 v0 n1"]
)
def test_a_choice_does_not_hide_a_point_outside_the_domain(expression, tokens):
    assert math.isnan(expression(tokens).objective([-1, 0]))


@pytest.mark.parametrize(
    ("tokens", "linear"),
    [
        ("o1 o3 v0 n4 o2 n2 v2", True),
        ("o2 v0 v1", False),
        ("o15 v0", False),
        ("o13 v0", False),
        ("o4 v0 n2", False),
        ("o55 v0 n2", False),
        ("o57 v0 n2", False),
        ("o12 2 v0 v1", False),
        ("o35 o22 v0 n0 v0 v1", False),
    ],
)
def test_rows_are_linear_only_if_they_are_so_everywhere(expression, tokens, linear):
    assert expression(tokens, defined=["o0 v0 v1"]).linear.tolist() == [linear]


def test_a_sum_nested_100000_deep(expression):
    depth = 100_000
    problem = expression("v2", defined=["o0 v1 " * depth + "v0"])
    assert evaluated(problem, 0.5, 2) == [2 * depth + 0.5, 1, depth]


def test_a_long_chain_of_conditions(expression):
    steps = "".join(f"o35 o22 v0 n{k} o2 n{k} v1 " for k in range(1000))
    problem = expression("v2", defined=[steps + "n-1"])
    assert evaluated(problem, 900.5, 2) == [1802, 0, 901]
    assert evaluated(problem, 2000, 2) == [-1, 0, 0]


def test_defined_variables_are_shared_and_not_copied(expression):
    doublings = [f"o0 o15 v{i} v{i}" for i in range(1, 201)]
    assert evaluated(expression("v201", defined=doublings), 0, 1) == [2.0**200, 0, 2.0**200]


@pytest.mark.parametrize("tokens", CASES)
def test_the_hessian_against_differences_of_the_gradient(expression, tokens):
    # Within atan, even an operator that is piecewise linear has second derivatives to get right.
    problem, h = expression(f"o49 o0 v1 {tokens}"), 1e-6
    for x in np.array(POINTS):
        if math.isfinite(problem.objective(x)):
            changes = [problem.gradient(x + d) - problem.gradient(x - d) for d in h * np.eye(2)]
            found = problem.hessian(x, 3.0, [-2.0]).toarray()
            assert_allclose(found, np.array(changes) / (2 * h), rtol=1e-5, atol=1e-7)


def test_a_branch_that_is_not_taken_leaves_the_hessian_finite(expression):
    problem = expression("o35 o29 v0 n0 o2 v1 o39 v0 o2 v0 o2 v1 v1")
    assert_allclose(problem.hessian([-1, 2], 1.0, [0.0]).toarray(), [[0, 4], [4, -2]])
