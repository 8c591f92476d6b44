"""The filter's invariants, and its verdicts on single steps."""

import itertools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import filterqn
from filterqn import load, solve
from filterqn.methods.filter import Filter
from filterqn.methods.filter_sqp.run import FilterRun
from filterqn.methods.verdict import Verdict
from filterqn.qp.solver import QPVerdict, Step
from filterqn.scaling.scaled import Point

seeded = settings(derandomize=True, deadline=None, max_examples=40)
# A coarse grid, so that ties are common.
pairs = st.tuples(st.integers(0, 8).map(lambda h: h / 4), st.integers(-4, 4).map(float))
histories = st.lists(pairs, max_size=12)


def filled(history, h_max=10.0):
    filter_ = Filter(h_max)
    for h, f in history:
        filter_.add(h, f)
    return filter_


def judge(old, new, predicted, entries=(), length=1.0, **noise):
    """The verdict on a step between two pairs (h, f)."""
    point, trial = (Point(None, f, None, None, h, None, slope=1.0) for h, f in (old, new))
    filter_ = filled(entries)
    before = list(filter_.entries)
    verdict = filter_.judge(
        trial, point, Step(QPVerdict.SOLVED, predicted=predicted), length, **noise
    )
    assert filter_.entries == before
    return verdict


def assert_none_dominates(entries):
    for (h1, f1), (h2, f2) in itertools.permutations(entries, 2):
        assert h1 > h2 or f1 > f2


@seeded
@given(histories)
def test_entries_are_infeasible_undominated_and_independent_of_order(history):
    entries = filled(history).entries
    assert_none_dominates(entries)
    assert all(h > 0 for h, _ in entries)
    assert sorted(entries) == sorted(filled(history[::-1]).entries)


@seeded
@given(histories, pairs)
def test_dropping_dominated_entries_loses_nothing(history, pair):
    by_each = all(filled([entry]).accepts(*pair) for entry in history)
    assert filled(history).accepts(*pair) == by_each


@seeded
@given(histories, pairs)
def test_a_better_point_than_an_acceptable_one_is_acceptable(history, pair):
    filter_, (h, f) = filled(history), pair
    if filter_.accepts(h, f):
        assert filter_.accepts(h / 2, f) and filter_.accepts(h, f - 1)
    assert filter_.accepts(0.0, 1e300)


@seeded
@given(histories)
def test_no_entry_is_acceptable_again_even_slightly_improved(history):
    filter_ = filled(history)
    for h, f in history:
        assert h == 0 or not filter_.accepts(h * (1 - 1e-6), f - 1e-6 * h)


def test_the_h_max_holds_whatever_f_and_nan_fails():
    assert filled([]).accepts(10.0, 0.0)
    assert not filled([]).accepts(10.1, -1e300)
    assert not filled([]).accepts(np.nan, 0.0)


@pytest.mark.parametrize(
    ("old", "new", "predicted", "verdict"),
    [
        ((0, 1), (0, 0.2), 1, Verdict.F_TYPE),
        ((0, 1), (5, 0.2), 1, Verdict.F_TYPE),
        ((0, 1), (0, 0.999), 1, Verdict.TOO_LITTLE),
        ((0, 1), (11, -1e9), 1, Verdict.ABOVE_H_MAX),
        ((0, 1), (np.inf, 0), 1, Verdict.NOT_FINITE),
        ((0, 1), (np.nan, 0), 1, Verdict.NOT_FINITE),
        ((1, 1), (1, 1), 1, Verdict.WORSE),
        ((1, 1), (0.5, 2), -1, Verdict.H_TYPE),
        # The switching condition: a promise that is small beside h^2 need not be kept.
        ((1, 1), (0.9, 1.01), 1e-9, Verdict.H_TYPE),
        ((1, 1), (0.9, 1.01), 1, Verdict.TOO_LITTLE),
        # The last trace of a violation is not worth any price.
        ((1e-9, 1), (0, 100), 0, Verdict.TOO_LITTLE),
    ],
)
def test_verdicts(old, new, predicted, verdict):
    assert judge(old, new, predicted) is verdict


def test_an_old_entry_blocks_a_step_that_improves_on_the_current_point():
    assert judge((2, 3), (1.5, 2), 1).accepted
    assert judge((2, 3), (1.5, 2), 1, entries=[(1, 1)]) is Verdict.BLOCKED


def test_a_rise_within_rounding_is_allowed_and_no_more():
    assert not judge((0, 1), (0, 1 + 1e-15), 1e-17).accepted
    assert judge((0, 1), (0, 1 + 1e-15), 1e-17, f_noise=1e-14).accepted
    assert not judge((0, 1), (0, 1 + 1e-12), 1e-17, f_noise=1e-14).accepted


@pytest.mark.parametrize(("rise", "accepted"), [(1e-11, True), (1e-9, False)])
def test_f_may_pay_for_mending_a_violation_that_is_within_rounding(rise, accepted):
    run = SimpleNamespace(
        filter=filled([]), noise=lambda point: (1e-15, 1e-12), _has_inner_tolerance=False
    )
    point = Point(None, 1.0, None, np.array([1e-13]), 1e-13, None, slope=1.0)
    step = Step(QPVerdict.SOLVED, multipliers=np.array([100.0]), predicted=-1e-11)
    trial = replace(point, f=1 + rise, h=0.0)
    assert FilterRun.judge(run, trial, point, step, 1e-8).accepted is accepted


def test_solves_leave_an_undominated_filter_of_points_that_they_visited():
    results = [solve(load(name)) for name in ("HS7", "HS39", "HS63", "HS71", "HS78")]
    assert any(result.filter for result in results)
    for result in results:
        assert_none_dominates(result.filter)
        visited = [(row["h"], row["fun"]) for row in result.history if row["accepted"]]
        assert all(pytest.approx(entry) in visited for entry in result.filter)


def test_without_an_objective_the_violation_must_fall():
    """Newton's method on arctan overshoots further each time, from here, if every step is taken."""
    result = filterqn.minimize(
        lambda x: 0.0, [3.0], constraints={"type": "eq", "fun": lambda x: np.arctan(8 * (x - 2.8))}
    )
    violations = [row["constr_violation"] for row in result.history if row["accepted"]]
    assert result.success and violations == sorted(violations, reverse=True)


@pytest.mark.parametrize(
    ("h", "length", "accepted"), [(0.8, 1, True), (0.8, 9, False), (0.4, 9, True)]
)
def test_a_far_step_for_feasibility_must_halve_the_violation(h, length, accepted):
    assert judge((1.0, 0.0), (h, 0.0), 0.0, length=length).accepted is accepted
