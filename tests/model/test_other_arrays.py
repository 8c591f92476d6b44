"""Series and tensors are read as lists and arrays are."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from filterqn import InputError, Problem, minimize, solve


def bowl(x):
    return (x - 3) @ (x - 3)


@pytest.mark.parametrize("dtype", [object, "Float64"])
def test_a_series_is_read_by_position_and_none_is_no_bound(dtype):
    pd = pytest.importorskip("pandas")

    def series(items, dtype=None):
        return pd.Series(items, index=[2, 0, 1], dtype=dtype)

    problem = Problem(
        lambda x: bowl(series(x)),
        series([0, 0, 0]),
        constraints=series,
        ub=series([None, 2, None], dtype),
        cu=series([1, None, None], dtype),
        linear=series([True, True, False], object),
        variable_names=series(list("abc")),
    )
    assert_allclose(solve(problem).x, [1, 2, 3], atol=1e-5)
    pairs = series([(None, 1), (0, 2), (None, None)])
    assert_allclose(minimize(bowl, series([0, 0, 0]), bounds=pairs).x, [1, 2, 3], atol=1e-5)
    with pytest.raises(InputError, match=r"ub\[0\] is nan"):
        Problem(bowl, [0, 0, 0], ub=series([np.nan, 2, 1]))


@pytest.mark.parametrize("graph", [False, True])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.filterwarnings("error")
def test_functions_may_return_tensors(graph, sparse):
    torch = pytest.importorskip("torch")

    def tensor(x):
        return torch.tensor(x, requires_grad=graph)

    def matrix(rows):
        return tensor(rows).to_sparse() if sparse else tensor(rows)

    problem = Problem(
        lambda x: bowl(tensor(x)),
        tensor(np.zeros(2)),
        lambda x: 2 * (tensor(x) - 3),
        lambda x: [tensor(x).sum(), tensor(x)[0]],
        lambda x: matrix(np.array([[1.0, 1], [1, 0]])),
        hessian=lambda x, weight, multipliers: matrix(2 * weight * np.eye(2)),
        cu=[3, 1],
    )
    result = solve(problem)
    assert result.success and result.nhev
    assert_allclose(result.x, [1, 2], atol=1e-6)
    single = minimize(lambda x: bowl(tensor(x).float()), [0.0, 0.0])
    assert_allclose(single.x, 3, atol=1e-3)
