"""The quick reductions agree with NumPy's, at every size."""

import numpy as np
import pytest
import scipy.sparse as sp

from filterqn import arrays
from filterqn.arrays import FEW, any_of, joined, norm_1, norm_inf

SIZES = (0, 1, 5, FEW, FEW + 1, 1000)


@pytest.mark.parametrize("size", SIZES)
def test_norms_are_numpys(size):
    v = np.random.default_rng(size).normal(size=2 * size)[::2]
    assert norm_inf(v) == abs(v).max(initial=0.0)
    assert norm_inf(np.array([v, -2 * v])) == 2 * norm_inf(v)
    assert norm_1(v) == pytest.approx(abs(v).sum(), rel=1e-13)


@pytest.mark.parametrize("size", SIZES[1:])
@pytest.mark.parametrize("fill", [1.0, np.inf])
def test_no_norm_hides_nan(size, fill):
    for place in (0, size // 2, size - 1):
        v = np.full(size, fill)
        v[place] = np.nan
        assert np.isnan(norm_inf(v)) and np.isnan(norm_1(v))


def test_a_sum_has_the_same_bits_at_any_address():
    v, room = np.random.default_rng(0).normal(size=1001), np.empty(1017)
    for offset in range(16):
        room[offset : offset + v.size] = v
        assert norm_1(room[offset : offset + v.size]) == norm_1(v)


@pytest.mark.parametrize("mask", [[], [False], [True], [False, False, True]])
def test_any_of_and_all_of(mask):
    assert any_of(np.array(mask, bool)) is any(mask)
    assert arrays.all_of(np.repeat(np.array(mask, bool), 2)[::2]) is all(mask)


@pytest.mark.parametrize("size", SIZES[1:])
def test_operations_in_place_change_a_slice_and_nothing_beside_it(size):
    whole, other = np.random.default_rng(size).normal(size=(2, size + 2))
    expected, v, other = whole.copy(), whole[1:-1], other[1:-1]
    expected[1:-1] = np.where(other > 0, 0.0, -2 * v + 3 * other)
    arrays.scale(v, -2.0)
    arrays.add_multiple(v, 3.0, other)
    arrays.replace_where(v, other > 0, arrays.ZERO)
    assert whole == pytest.approx(expected)
    assert arrays.largest(whole) == abs(whole).max()


@pytest.mark.parametrize("value", [-np.inf, 0.0, 1.0, 1.5, 2.0, np.inf, np.nan])
def test_clamp(value):
    np.testing.assert_equal(arrays.clamp(value, 1.0, 2.0), np.clip(value, 1.0, 2.0))


def test_clip_keeps_nan_and_takes_infinite_sides():
    v, lower = np.array([-np.inf, -1, 0.5, 3, np.inf, np.nan]), np.array([0, -np.inf, 0, 0, 0, 0])
    np.testing.assert_equal(arrays.clip(v, lower, 2.0), [0, -1, 0.5, 2, 2, np.nan])


@pytest.mark.parametrize("form", [np.array, np.asfortranarray, sp.csr_array])
@pytest.mark.parametrize("shape", [(0, 3), (1, 1), (1, 3), (3, 1), (3, 3), (5, 7)])
def test_subtracting_rows_leaves_its_arguments_alone(form, shape):
    random = np.random.default_rng(0)
    J, weights, v = (random.normal(size=size) for size in (shape, *shape))
    expected, before = v - weights @ J, v.copy()
    assert arrays.subtract_rows(v, weights, form(J)) == pytest.approx(expected)
    assert (v == before).all()


def test_joined():
    assert joined(1.0, np.array([2.0, 3.0])).tolist() == [1, 2, 3]
    assert joined(1.0, np.zeros(0)).tolist() == [1]


@pytest.mark.parametrize("has_kernels", [True, False])
def test_sparse_products_agree_with_scipys(monkeypatch, has_kernels):
    if not has_kernels:
        monkeypatch.setattr(arrays, "kernels", None)
    random = np.random.default_rng(0)
    dense = random.normal(size=(5, 7)) * (random.random((5, 7)) < 0.4)
    v, w = random.normal(size=14)[::2], np.arange(5)
    for J in (sp.csr_array(dense), sp.csr_array(dense.astype(np.float32)), sp.csc_array(dense)):
        assert arrays.times(J, v) == pytest.approx(J @ v)
        assert arrays.combine_rows(w, J) == pytest.approx(w @ J)
    with pytest.raises(ValueError):
        arrays.times(sp.csr_array(dense), v[:3])
