"""The sparse KKT matrix against dense linear algebra."""

import numpy as np
import pytest
import scipy.sparse as sp

from filterqn.linalg.kkt import SparseKKT

N, M = 12, 5


def random_system(rng):
    A = sp.csr_array(rng.normal(size=(M, N)) * (rng.random((M, N)) < 0.4))
    W = rng.normal(size=(N, N)) * (rng.random((N, N)) < 0.2)
    diagonal = np.append(rng.normal(size=N) + 1, -rng.random(M))
    return A, sp.csr_array(W + W.T), diagonal, rng.random(N + M) < 0.8


def dense(A, W, diagonal, kept):
    K = sp.block_array([[W, A.T], [A, None]]).toarray() * np.outer(kept, kept)
    np.fill_diagonal(K, np.where(kept, diagonal, np.repeat((1.0, -1.0), (N, M))))
    return K


@pytest.mark.parametrize("seed", range(5))
def test_solutions_and_inertia_hold_as_the_pattern_changes(seed):
    rng, matrix = np.random.default_rng(seed), SparseKKT()
    for _ in range(6):
        A, W, diagonal, kept = system = random_system(rng)
        K, right, entries = dense(*system), rng.normal(size=N + M), np.append(A.data, W.data)
        matrix.fit(A, W)
        assert K @ matrix.ldl(entries, diagonal, kept)(right) == pytest.approx(right, abs=1e-7)
        assert matrix.negative_eigenvalues() == (np.linalg.eigvalsh(K) < 0).sum()
        assert K @ matrix.pivoted_lu(entries, diagonal, kept)(right) == pytest.approx(right)
