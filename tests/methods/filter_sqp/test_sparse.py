"""Large problems: Jacobians as people build them, and memory that grows with n alone."""

import itertools
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from filterqn import Problem, Status, load, solve
from filterqn.qp import backends


def chain(n, spelling=sp.csr_array, **changes):
    """Pairs (u, v) are drawn to (6, 8) and held in a disc of radius 5: all end at (3, 4)."""
    target, rows = np.tile([6.0, 8], n // 2), np.arange(n) // 2
    stated = {
        "objective": lambda x: (x - target) @ (x - target),
        "x0": np.arange(n) % 7 * 1.5,
        "gradient": lambda x: 2 * (x - target),
        "constraints": lambda x: x[::2] ** 2 + x[1::2] ** 2,
        "jacobian": lambda x: spelling(sp.coo_array((2 * x, (rows, np.arange(n))))),
        "cu": 25,
        "lb": 0,
    }
    return Problem(**stated | changes)


def without_zeros(J):
    J = J.tocsr()
    J.eliminate_zeros()
    return J


def unsorted(J):
    J, swapped = J.tocsr(), np.arange(J.nnz) ^ 1
    return sp.csr_array((J.data[swapped], J.indices[swapped], J.indptr), shape=J.shape)


def repeated(J):
    J = J.tocsr()
    return sp.csr_array((J.data.repeat(2) / 2, J.indices.repeat(2), 2 * J.indptr), shape=J.shape)


def with_wandering_zeros(J):
    """The same number of entries each time, in other columns."""
    rows = np.arange(J.shape[0])
    columns = (2 * rows + 2 + int(1e6 * J.data.sum()) % 50) % J.shape[1]
    return sp.coo_array((np.r_[J.data, 0 * rows], (np.r_[J.row, rows], np.r_[J.col, columns])))


SPELLINGS = [without_zeros, unsorted, repeated, with_wandering_zeros, sp.coo_array.toarray]


@pytest.mark.parametrize("spellings", [[each] for each in SPELLINGS[:4]] + [SPELLINGS])
def test_a_pattern_may_change_between_calls(assert_solved, spellings):
    turns = itertools.cycle(spellings)
    result = solve(chain(240, lambda J: next(turns)(J)))
    assert_solved(result, np.tile([3, 4], 120))
    assert_allclose(result.multipliers, -1, atol=1e-5)


@pytest.mark.parametrize(
    "options", [{"qp_solver": "osqp"}, {"qp_solver": "daqp"}, {"rmax": 1}], ids=str
)
def test_other_options_on_the_sparse_path(assert_solved, options):
    assert_solved(solve(chain(120), **options), np.tile([3, 4], 60))


def test_the_iterates_do_not_depend_on_where_arrays_lie_in_memory():
    """A journal replays only if they do not, and some BLAS sums do."""
    histories, ballast = [], []
    for k in range(4):
        ballast += [np.zeros(size + 2 * k) for size in range(250, 1300, 10)]
        histories.append([(row["h"], row["fun"]) for row in solve(chain(1200)).history])
    assert histories[1:] == histories[:-1]


def test_a_fine_grid_is_no_plateau_and_needs_no_back_end(assert_solved, monkeypatch):
    """Its rows are ill-conditioned and nearly cancel, more so the more steps there are."""
    monkeypatch.setattr(backends, "ask", lambda *_: pytest.fail("the fast path did not settle"))
    result = solve(load("DTOC5", N=40_000))
    assert_solved(result)
    assert not any("plateau" in row["verdict"] for row in result.history)


def test_the_one_impossible_row_among_hundreds_is_named():
    cu = np.where(np.arange(200) == 137, -1, 25)
    result = solve(chain(400, cu=cu))
    assert result.status is Status.INFEASIBLE and "137 cannot be met" in result.message
    assert result.constr_violation == pytest.approx(1, abs=1e-3)


def test_unbounded_along_hundreds_of_rows():
    D = sp.diags_array([-1.0, 1], offsets=[0, 1], shape=(199, 200))
    result = solve(Problem(np.sum, np.zeros(200), np.ones_like, D.dot, lambda x: D, cl=0, cu=1))
    assert result.status is Status.UNBOUNDED and result.fun < -1e10


@pytest.mark.parametrize("cl", [None, 25], ids=["inequalities", "equalities"])
def test_20_000_variables_make_no_dense_square_array(assert_solved, cl):
    n = 20_000
    problem = chain(n, cl=cl)
    tracemalloc.start()
    try:
        result = solve(problem)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert_solved(result, np.tile([3, 4], n // 2))
    assert peak < n * (n // 2)  # bytes: not even a mask of the Jacobian's shape would fit


@pytest.mark.parametrize(("n", "share"), [(10, 0.01), (300, 0.1), (6000, 1)])
def test_many_variables_are_asked_for_fewer_spare_digits(n, share):
    result = solve(
        Problem(lambda x: 1e-3 * (x - 3) @ (x - 3), np.full(n, 2.9), lambda x: 2e-3 * (x - 3))
    )
    assert result.success
    assert_allclose(result.scales["gradient"], share * 2e-3 * 3, rtol=1e-3)
