import pickle

import numpy as np
import pytest
import scipy.sparse as sp

from filterqn import InputError, Problem, solve


def square(x):
    return x @ x


def pair(x):
    return np.array([x[0] * x[1], x[0] - x[1]])


def test_arguments_become_float_arrays_of_their_own():
    x0 = np.array([1, 2])
    problem = Problem(square, x0, None, pair, lb=[None, 0], ub=1e20, cl=0, cu=[1, None], linear=[1])
    x0[0] = 9
    assert problem.x0.dtype == float and problem.x0.tolist() == [1, 2]
    assert (problem.lb.tolist(), problem.ub.tolist()) == ([-np.inf, 0], [np.inf, np.inf])
    assert (problem.cl.tolist(), problem.cu.tolist()) == ([0, 0], [1, np.inf])
    assert problem.linear.tolist() == [False, True] and problem.objective is square


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"x0": [1, np.nan]}, r"x0\[1\] is nan"),
        ({"x0": [[1, 2]]}, "x0 must be a vector"),
        ({"x0": []}, "x0 must be a vector"),
        ({"x0": ["1", "2"]}, "x0 must hold real numbers"),
        ({"objective": 3}, "objective must be a function"),
        ({"gradient": "4-point"}, "gradient must be"),
        ({"lb": [0, 3], "ub": 2}, r"lb\[1\] is 3.0 and ub\[1\] is 2.0: the bounds are crossed"),
        ({"lb": np.inf}, "no number lies between"),
        ({"ub": [1, np.nan]}, r"ub\[1\] is nan"),
        ({"lb": [0, 0, 0]}, "lb has 3 entries"),
        ({"constraints": pair}, "need cl or cu"),
        ({"cl": 0}, "no constraints"),
        ({"constraints": pair, "cl": [0, 0], "linear": [2]}, "linear must be"),
        ({"constraints": pair, "cl": 0, "jac_sparsity": np.ones((2, 3))}, "has 3 columns"),
        ({"variable_names": ["a"]}, "variable_names has 1 entries"),
        ({"maximize": "yes"}, "maximize must be"),
    ],
)
def test_a_bad_argument_is_named(keywords, message):
    with pytest.raises(InputError, match=message):
        Problem(**{"objective": square, "x0": [1, 2]} | keywords)


@pytest.mark.parametrize("how", [None, "3-point", "cs", "pattern", "joint", "model"])
def test_the_four_functions_work_however_they_were_stated(how):
    def jacobian(x):
        return [[x[1], x[0]], [1, -1]]

    if how == "joint":
        both = lambda x: (square(x), 2 * x), lambda x: (pair(x), jacobian(x))
        problem = Problem(both[0], [1, 2], True, both[1], True, cl=0)
    elif how == "model":
        problem = Problem.from_model(lambda x: (square(x), pair(x)), [1, 2], cl=0)
    elif how == "pattern":
        problem = Problem(square, [1, 2], None, pair, cl=0, jac_sparsity=np.ones((2, 2)))
    else:
        problem = Problem(square, [1, 2], how, pair, how, cl=0, ub=3)
    x = np.array([3.0, 4.0])  # on one bound and beyond another
    assert problem.m == 2 and problem.objective(x) == 25
    assert problem.constraints(x).tolist() == [12, -1]
    assert np.allclose(problem.gradient(x), [6, 8])
    assert np.allclose(sp.csr_array(problem.jacobian(x)).toarray(), jacobian(x))


def test_without_constraints_there_are_no_rows():
    problem = Problem(square, [1, 2])
    assert problem.constraints([1, 2]).shape == (0,) and problem.jacobian([1, 2]).shape == (0, 2)


def test_a_problem_can_be_edited_between_solves():
    problem = Problem(square, [1, 2], "cs", np.sum, "cs", cl=2, cu=2)
    problem.cl, problem.cu, problem.lb, problem.x0 = 6, 6, [4, None], [0, 0]
    assert np.allclose(solve(problem).x, [4, 2], atol=1e-5)
    problem.ub[0] = 3
    with pytest.raises(InputError, match="crossed"):
        solve(problem)
    with pytest.raises(InputError, match="x0 has 3 entries"):
        problem.x0 = [1, 2, 3]


def test_a_problem_can_be_pickled():
    problem = pickle.loads(pickle.dumps(Problem(np.sum, [1, 2], None, np.sin, cl=0)))
    assert problem.m == 2 and problem.objective(problem.x0) == 3


@pytest.mark.parametrize(("linear", "m"), [([0, 1], 2), ((1, 0, 1), 3), (np.zeros(1, int), 1)])
def test_indices_that_could_be_a_mask_get_a_warning(linear, m):
    with pytest.warns(UserWarning, match="could be a mask, but is read as indices") as caught:
        problem = Problem(np.sum, [1], constraints=np.sum, cl=np.zeros(m), linear=linear)
    assert set(problem.linear.nonzero()[0]) == set(linear) and caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("linear", "m"), [([0, 1], 3), ({0, 1}, 2), (range(2), 2), ([True] * 2, 2)]
)
def test_indices_and_masks_that_are_plain_get_none(linear, m):
    assert Problem(np.sum, [1], constraints=np.sum, cl=np.zeros(m), linear=linear).linear[:2].all()


@pytest.mark.parametrize("args", [(2.0,), 2.0])
def test_args_reach_every_function(args):
    def model(x, k):
        return (x[0] - k) ** 2, [k * x[0]]

    apart = Problem(
        lambda x, k: model(x, k)[0],
        [0.0],
        lambda x, k: 2 * (x - k),
        lambda x, k: model(x, k)[1],
        lambda x, k: [[k]],
        cu=3,
        args=args,
    )
    for problem in (apart, Problem.from_model(model, [0.0], cu=3, args=args)):
        assert problem.objective([0.0]) == 4 and problem.jacobian([0.0]) == pytest.approx(2)
        assert solve(problem).x == pytest.approx(1.5)
