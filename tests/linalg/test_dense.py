"""Rank-revealing QR agrees with the SVD."""

import numpy as np
import pytest

from filterqn.linalg.dense import null_space, shortest_solution


@pytest.mark.parametrize(
    ("m", "n", "rank"), [(1, 1, 1), (3, 7, 3), (7, 3, 3), (6, 6, 4), (90, 70, 9), (2, 3, 0)]
)
def test_shortest_solution_and_null_space(m, n, rank):
    random = np.random.default_rng(m)
    A, b = random.normal(size=(m, rank)) @ random.normal(size=(rank, n)), random.normal(size=m)
    assert shortest_solution(A, b, 1e-12) == pytest.approx(np.linalg.pinv(A, 1e-12) @ b, abs=1e-10)
    Z = null_space(A, 1e-10)
    assert pytest.approx(np.eye(n - rank), abs=1e-12) == Z.T @ Z
    assert pytest.approx(np.zeros((m, n - rank)), abs=1e-10) == A @ Z
