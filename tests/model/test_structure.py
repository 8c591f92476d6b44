"""No choice that the size makes has a cliff."""

import numpy as np

from filterqn.model.structure import Structure


def test_rank_and_first_step_change_gradually():
    structures = [Structure.of(n, 0, None) for n in range(20, 4000)]
    rank, radius, curvature = np.array([each[2:] for each in structures]).T
    assert (rank[:981] == np.arange(20, 1001)).all() and rank[-1] == 20
    assert abs(np.diff(np.log(rank))).max() < 0.06
    assert abs(np.diff(np.log(radius))).max() < 0.06 and abs(np.diff(curvature)).max() < 0.03


def test_rmax_is_a_cap_at_any_size():
    assert {Structure.of(n, 3, 7).rank for n in (50, 500, 50_000)} == {7}


def test_only_a_jacobian_with_many_places_is_sparse():
    shapes = [(50, 50), (100, 1000), (50_000, 0), (200, 2), (200, 100), (2, 200_000)]
    assert [Structure.of(n, m, None).sparse_jacobian for n, m in shapes] == [False] * 4 + [True] * 2
