from functools import partial, update_wrapper

import numpy as np
import pytest
import scipy.optimize as so
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

import filterqn
from filterqn import InputError, Status

TARGET = np.array([3.0, 4.0])
BALL = {"type": "ineq", "fun": lambda x: 1 - x @ x}


def through_scipy(*args, **keywords):
    return so.minimize(*args, method=filterqn.minimize, **keywords)


@pytest.fixture(params=[filterqn.minimize, through_scipy], ids=["direct", "as method"])
def minimize(request):
    return request.param


def distance(x, target=TARGET):
    return (x - target) @ (x - target)


def assert_solved(result, x):
    assert result.success, result.message
    assert np.allclose(result.x, x, atol=1e-5)


@pytest.mark.parametrize(
    "keywords",
    [
        {"fun": distance, "args": (TARGET,), "jac": lambda x, t: 2 * (x - t)},
        {"fun": distance, "args": TARGET, "jac": "3-point"},
        {"fun": lambda x, t: (distance(x, t), list(2 * (x - t))), "args": (TARGET,), "jac": True},
        {"fun": lambda x: np.array([[distance(x)]]), "jac": lambda x: 2 * (x - TARGET)[:, None]},
        {"fun": lambda x: np.array(distance(x)), "jac": "cs"},
        {"fun": lambda x: [distance(x)], "jac": False},
    ],
)
def test_every_form_of_the_objective(minimize, keywords):
    assert_solved(minimize(x0=[0, 0], constraints=BALL, **keywords), [0.6, 0.8])


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 1), (-np.inf, 1)],
        np.array([[0, 1], [0, 1]]),
        ((0, np.array([1])), (0, 1)),
        [(0, 1)],
        Bounds(0, 1),
        Bounds(ub=[1, 1], keep_feasible=True),
    ],
)
def test_every_form_of_bounds(minimize, bounds):
    assert_solved(minimize(distance, np.float32([5, -5]), bounds=bounds), [1, 1])


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "EQ", "fun": lambda x, s: s - x.sum(), "args": (1,)},
        [{"type": "ineq", "fun": lambda x, a, b: [a - x.sum(), b], "args": [1, 2], "jac": None}],
        ({"type": "eq", "fun": lambda x: x.sum() - 1, "jac": lambda x: [1, 1]},),
        LinearConstraint([1, 1], ub=1),
        LinearConstraint(sp.coo_matrix([[1, 1], [0, 0]]), -5, 1),
        NonlinearConstraint(np.sum, -np.inf, 1),
        NonlinearConstraint(np.sum, 1, 1, jac=lambda x: sp.csr_array([[1, 1]])),
        NonlinearConstraint(np.sum, [1], [1], jac="cs", finite_diff_jac_sparsity=[[1, 1]]),
        NonlinearConstraint(np.sum, 0, 1, jac="3-point", finite_diff_rel_step=1e-4),
        [{"type": "eq", "fun": lambda x: []}, LinearConstraint([[1, 1]], 1, 1)],
        [LinearConstraint(np.empty((0, 2))), NonlinearConstraint(np.sum, 1, 1)],
    ],
)
def test_every_form_of_constraint(minimize, constraints):
    assert_solved(minimize(distance, [0, 0], constraints=constraints), [0, 1])


@pytest.mark.parametrize("nothing", [None, (), []])
def test_nothing_may_be_spelled_in_any_way(minimize, nothing):
    result = minimize(lambda x: (x - 2) ** 2, 0, bounds=nothing, constraints=nothing)
    assert_solved(result, [2])
    assert result.multipliers.shape == (0,)


def test_multipliers_follow_the_constraints_in_the_order_given(minimize):
    constraints = [
        {"type": "ineq", "fun": lambda x: [x[0] - 1, x[0] + 9]},
        LinearConstraint([[0, 1, 0, 0]], -9, -2),
        {"type": "eq", "fun": lambda x: x[2] - 3},
    ]
    bounds = [(None, None)] * 3 + [(4, None)]
    result = minimize(lambda x: x @ x, np.zeros(4), bounds=bounds, constraints=constraints)
    assert np.allclose(result.multipliers, [2, 0, -4, 6], atol=1e-4)
    assert np.allclose(result.bound_multipliers, [0, 0, 0, 8], atol=1e-4)
    assert np.allclose(result.constr, [0, 10, -2, 0], atol=1e-5)


def test_functions_may_write_into_x_and_reuse_their_results(minimize):
    gradient, value = np.empty(2), np.empty(1)

    def fun(x):
        x -= TARGET
        return x @ x

    def jac(x):
        x -= TARGET
        return np.multiply(x, 2, out=gradient)

    def ball(x):
        x *= x
        value[0] = 1 - x.sum()
        return value

    x0 = np.zeros(2)
    assert_solved(minimize(fun, x0, jac=jac, constraints=BALL | {"fun": ball}), [0.6, 0.8])
    assert not x0.any()


def test_a_cache_of_one_entry_runs_the_model_once_for_each_point(minimize):
    runs = []

    def model(x):
        if not runs or runs[-1] != x.tobytes():
            runs.append(x.tobytes())
        return distance(x), 1 - x @ x, x[0] + 5

    constraints = [{"type": "ineq", "fun": lambda x, k=k: model(x)[k]} for k in (1, 2)]
    result = minimize(lambda x: model(x)[0], [0, 0], constraints=constraints)
    assert result.success and len(runs) == len(set(runs)) + 1 == result.nfev  # x comes twice


def test_slsqps_options_are_understood(minimize, capsys, recwarn):
    def run(**options):
        return minimize(so.rosen, [-1.2, 1], jac=so.rosen_der, options=options)

    assert run(maxiter=2, disp=True, iprint=0, eps=1e-7).status == Status.ITERATION_LIMIT
    assert not capsys.readouterr().out
    assert run(ftol=1e-20, finite_diff_rel_step=None, workers=None, disp=True).success
    assert capsys.readouterr().out and not recwarn.list
    assert "tol 0.01" in run(ftol=1e-2).message


@pytest.mark.parametrize(
    ("keywords", "category", "message"),
    [
        ({"options": {"maxitr": 3}}, OptimizeWarning, "did you mean 'maxiter'"),
        ({"constraints": BALL | {"jacobian": np.negative}}, OptimizeWarning, "'jacobian'"),
        (
            {"constraints": NonlinearConstraint(sum, 0, 1, keep_feasible=True)},
            OptimizeWarning,
            "keep",
        ),
    ],
)
def test_what_is_ignored_gets_a_warning_at_the_call(keywords, category, message):
    with pytest.warns(category, match=message) as caught:
        assert filterqn.minimize(distance, [0, 0], **keywords).success
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bounds": [(0, 1)] * 3}, "bounds has 3 pairs"),
        ({"bounds": (0, 1)}, "a pair"),
        ({"bounds": [(0, 1), (2, 1)]}, r"lb\[1\] is 2.0 .* crossed"),
        ({"constraints": [BALL, {"fun": sum}]}, r"constraints\[1\]\['type'\] must be"),
        ({"constraints": {"type": "eq"}}, r"constraints\[0\]\['fun'\] must be a function"),
        ({"constraints": sum}, r"constraints\[0\] must be a dict"),
        ({"constraints": LinearConstraint([1, 1, 1])}, r"constraints\[0\].A has shape \(1, 3\)"),
        ({"constraints": LinearConstraint([1, np.nan])}, "holds NaN"),
        ({"constraints": [BALL, NonlinearConstraint(sum, 2, 1)]}, r"constraints\[1\].lb\[0\] is 2"),
        ({"constraints": NonlinearConstraint(sum, [0, 0], 1)}, r"\[0\].lb has 2 entries"),
        (
            {"constraints": [BALL, BALL | {"fun": lambda x: [0, np.nan]}]},
            r"row 1 of constraints\[1",
        ),
        ({"options": {"eps": [1, 2, 3]}}, "option eps"),
        ({"options": {"ftol": -1}}, "option ftol"),
    ],
)
def test_bad_input_is_named_as_the_user_wrote_it(minimize, keywords, message):
    with pytest.raises(InputError, match=message):
        minimize(distance, [0, 0], **keywords)


def test_both_forms_of_callback(minimize):
    path = []

    def stop(intermediate_result):
        if intermediate_result.fun == so.rosen(path[1]):
            raise StopIteration

    assert minimize(so.rosen, [-1.2, 1], callback=path.append).nit == len(path)
    stopped = minimize(so.rosen, [-1.2, 1], callback=stop)
    assert stopped.status == 99 and np.array_equal(stopped.x, path[1])


def wells(x):
    return (x[0] ** 2 - 1) ** 2 + 0.3 * x[0] + (x[1] - 1) ** 2


def test_inside_basinhopping():
    local = {"method": filterqn.minimize, "constraints": LinearConstraint([0, 1], ub=0.5)}
    result = so.basinhopping(wells, [1, 0], 8, stepsize=2, minimizer_kwargs=local, seed=1)
    assert np.allclose(result.x, [-1.03558, 0.5], atol=1e-4)


def test_inside_shgo():
    below = {"type": "ineq", "fun": lambda x: 0.5 - x[1]}
    local = {"method": filterqn.minimize}
    result = so.shgo(wells, [(-2, 2)] * 2, constraints=below, minimizer_kwargs=local)
    assert np.allclose(result.x, [-1.03558, 0.5], atol=1e-4)


def test_a_partial_serves_in_shgo_once_it_has_our_attributes():
    method = update_wrapper(partial(filterqn.minimize, maxiter=50), filterqn.minimize)
    result = so.shgo(wells, [(-2, 2)] * 2, minimizer_kwargs={"method": method})
    assert np.allclose(result.x, [-1.03558, 1], atol=1e-4)


@pytest.mark.parametrize(
    "bounds", [np.array([(None, 1), (5, None)], float), Bounds([np.nan, 5], [1, np.nan])]
)
def test_nan_is_a_missing_bound(minimize, bounds):
    assert_solved(minimize(distance, [0, 0], bounds=bounds), [1, 5])


@pytest.mark.parametrize(
    "keywords", [{"tol": 0}, {"options": {"gtol": 0.0}}, {"options": {"maxiter": np.inf}}]
)
def test_no_tolerance_and_no_limit(minimize, keywords):
    assert_solved(minimize(distance, [0, 0], constraints=BALL, **keywords), [0.6, 0.8])


def test_a_fractional_limit_is_rounded_down_and_maxcv_is_the_violation(minimize):
    result = minimize(so.rosen, [-30, 20], constraints=BALL, options={"maxiter": 2.9})
    assert result.nit == 2 and result.maxcv == result.constr_violation > 0
