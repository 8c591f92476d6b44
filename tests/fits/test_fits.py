"""Fits, by known answers."""

import pickle

import numpy as np
import pytest
import scipy.optimize as so
import scipy.sparse as sp
from pytest import approx

import filterqn
from filterqn import EvaluationError, InputError, Problem, Status, curve_fit, least_squares, solve
from filterqn.linalg.least_squares import Face, Triangle

T = np.linspace(0, 6, 40)
DATA = 5 * np.exp(-0.8 * T) + 1 + np.random.default_rng(0).normal(0, 0.05, T.size)


def decay(p):
    return p[0] * np.exp(-p[1] * T) + p[2] - DATA


def decay_jacobian(p):
    return np.column_stack((np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T), np.ones(T.size)))


BEST = so.least_squares(decay, [5, 1, 1], decay_jacobian, xtol=1e-15, ftol=1e-15, gtol=1e-15)
COVARIANCE = np.linalg.inv(BEST.jac.T @ BEST.jac) * 2 * BEST.cost / (T.size - 3)
ERRORS = np.sqrt(COVARIANCE.diagonal())


@pytest.mark.parametrize("seed", range(5))
def test_a_face_solves_the_damped_kkt_equations(seed):
    random = np.random.default_rng(seed)
    J, r, A, b = (random.normal(size=shape) for shape in ((9, 5), 9, (2, 5), 2))
    units, free, damping = random.uniform(0.1, 10, 5), np.arange(5) > 0, seed / 2
    triangle = Triangle(J)
    face = Face(triangle.R, A, free, units)
    d = face.solve(triangle.project(r), b, 0.3 * ~free, damping)
    gradient = J.T @ (J @ d + r) + damping * d / units**2
    assert A @ d == approx(b) and d[0] == 0.3
    assert gradient[free] == approx((face.multipliers(gradient) @ A)[free])


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("exact", [False, True])
def test_neither_the_answer_nor_its_errors_depend_on_units(seed, exact):
    random = np.random.default_rng(seed)
    units, weight = 10.0 ** random.uniform(-9, 9, 3), 10.0 ** random.uniform(-9, 9)
    jac = (lambda z: weight * decay_jacobian(z / units) / units) if exact else "2-point"
    result = least_squares(lambda z: weight * decay(z / units), [2, 2, 2] * units, jac)
    assert result.success and result.x / units == approx(BEST.x, rel=1e-5)
    assert result.std_errors / units == approx(ERRORS, rel=1e-3)


def test_the_fields_are_scipys():
    result = least_squares(decay, [2, 2, 2], bounds=([0, 0, 1.2], 10))
    assert result.status > 0 and result.status.name == "SOLVED"
    assert result.fun == approx(decay(result.x)) and result.cost == approx(
        result.fun @ result.fun / 2
    )
    assert result.jac == approx(decay_jacobian(result.x), abs=1e-3)
    assert result.active_mask.tolist() == [0, 0, -1] and result.std_errors[2] == 0
    assert least_squares(decay, [2, 2, 2], max_nfev=2).status == 0
    apart = {"type": "ineq", "fun": lambda p: -1 - p[0] ** 2}
    failed = least_squares(decay, [2, 2, 2], constraints=apart)
    assert failed.status < 0 and failed.status.name == "INFEASIBLE"
    assert np.isnan(failed.std_errors).all()


def test_a_curved_constraint_leaves_errors_only_along_itself():
    target = np.array([3.0, 4.0])
    noise = np.array([[0.1, -0.2], [-0.1, 0.2]])
    circle = so.NonlinearConstraint(lambda x: x @ x, 1, 1)
    result = least_squares(lambda x: np.ravel(x - target + noise), [1, 0], constraints=circle)
    assert result.success and result.x == approx([0.6, 0.8], abs=1e-5)
    along = np.array([0.8, -0.6])
    assert result.covariance == approx(np.outer(along, along) / 2 * 2 * result.cost / 3, rel=1e-3)


def test_only_the_undetermined_parameters_lose_their_errors():
    result = least_squares(lambda p: decay([p[0] * p[1], p[2], p[3]]), [1, 2, 1, 1])
    assert result.success and result.undetermined.tolist() == [True, True, False, False]
    assert result.std_errors == approx([np.inf, np.inf, *ERRORS[1:]], rel=1e-3)
    assert "do not determine x[0] and x[1]" in result.message


def test_a_symmetric_start_does_not_end_on_its_saddle():
    def two(t, a, b, c, d):
        return a * np.exp(-b * t) + c * np.exp(-d * t)

    p, _ = curve_fit(two, T, two(T, 2, 0.3, 5, 3))
    assert sorted(p[1::2]) == approx([0.3, 3])


@pytest.mark.parametrize(("centre", "width"), [(600, 0.01), (1.7e9, 3600)])
def test_a_position_far_from_zero(centre, width):
    def peak(t, height, at, spread):
        return height * np.exp(-(((t - at) / spread) ** 2))

    t = centre + width * (T - 3)
    p, _ = curve_fit(peak, t, peak(t, 7, centre, width), [5, centre + width / 2, 1.5 * width])
    assert (p - [7, centre, width]) / [7, width, width] == approx(np.zeros(3), abs=1e-5)


def test_large_residuals_do_not_crawl():
    result = least_squares(lambda x: [x[0] + 1, -4 * x[0] ** 2 + x[0] - 1], [1.0])
    assert result.success and abs(result.x[0]) < 1e-4 and result.nit < 15


def test_a_noisy_model_is_solved_within_its_errors():
    def noisy(p):
        return decay(p) + 1e-6 * np.sin(1e9 * (p.sum() + T))

    result = least_squares(noisy, [2, 2, 2])
    assert result.success and (abs(result.x - BEST.x) < 0.05 * ERRORS).all()


def test_a_wrong_jacobian_is_no_success():
    result = least_squares(decay, [2, 2, 2], lambda p: decay_jacobian(p) + np.outer(T, [0, 0, 0.3]))
    assert result.status.name == "WRONG_DERIVATIVE"


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses(loss):
    def spoilt(p):
        return decay(p) + 3 * (np.arange(T.size) % 10 == 4)

    ours = least_squares(spoilt, BEST.x, loss=loss, f_scale=0.1)
    theirs = so.least_squares(spoilt, BEST.x, loss=loss, f_scale=0.1, ftol=1e-14, xtol=1e-14)
    assert ours.success and ours.x == approx(theirs.x, rel=1e-4)


@pytest.mark.parametrize("jac", ["2-point", "3-point"])
def test_very_many_residuals(jac):
    t = np.linspace(0, 1, 5000)
    basis, y = np.vander(t, 3), np.exp(t) + np.random.default_rng(1).normal(0, 0.1, t.size)
    result = least_squares(lambda p: basis @ p**3 - y, np.ones(3), jac)
    assert result.success and result.x**3 == approx(np.linalg.lstsq(basis, y, rcond=None)[0], 1e-5)
    assert result.jac == approx(3 * basis * result.x**2, rel=1e-3, abs=1e-6)


def test_a_large_sparse_fit_makes_its_errors_on_demand():
    n = 400
    A = sp.csr_array(
        sp.vstack((sp.eye_array(n), sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1)))
    )
    y = np.random.default_rng(2).normal(size=2 * n - 1)
    result = least_squares(
        lambda x: A @ x[:n] - y, np.zeros(n + 1), lambda x: sp.hstack((A, 0 * A[:, [0]]))
    )
    assert result.success and "covariance" not in result
    result = pickle.loads(pickle.dumps(result))
    expected = np.linalg.inv((A.T @ A).toarray()) * 2 * result.cost / (n - 2)
    assert result.std_errors == approx([*np.sqrt(expected.diagonal()), np.inf])
    assert result.covariance[:n, :n] == approx(expected, abs=1e-9)


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("sigma", [None, 0.3, 1 + T, 0.5 ** abs(T - T[:, None])])
def test_curve_fit_is_scipys(sigma, absolute):
    def model(t, a, k, c):
        return a * np.exp(-k * t) + c

    sigmas = sigma if sigma is None or np.ndim(sigma) else np.full(T.size, sigma)
    ours = curve_fit(model, T, DATA, sigma=sigma, absolute_sigma=absolute)
    theirs = so.curve_fit(model, T, DATA, sigma=sigmas, absolute_sigma=absolute)
    assert ours[0] == approx(theirs[0], rel=1e-4) and ours[1] == approx(theirs[1], rel=2e-3)


def test_bad_data_are_named():
    def line(t, a, b):
        return a * t + b

    with pytest.raises(InputError, match=r"ydata\[1\] is nan"):
        curve_fit(line, [0, 1, 2], [0, np.nan, 2])
    assert curve_fit(line, [0, 1, 2, 3], [1, np.nan, 3, 4], nan_policy="omit")[0] == approx([1, 1])
    with pytest.raises(InputError, match=r"sigma\[2\] is 0"):
        curve_fit(line, [0, 1, 2], [0, 1, 2], sigma=[1, 1, 0])
    with pytest.raises(InputError, match="give p0"):
        curve_fit(lambda t, *p: t, [0, 1], [0, 1])
    with pytest.raises(InputError, match="fun"):
        least_squares(lambda x: np.ones(2 + (x[0] != 1)) * x[0], [1.0])
    with pytest.warns(so.OptimizeWarning, match="Covariance"):
        assert np.isinf(curve_fit(line, [1.0], [2.0])[1]).all()
    with pytest.raises(RuntimeError, match="not found"):
        curve_fit(lambda t, a, k: a * np.exp(-k * t), T, DATA, maxfev=4)


def test_a_fit_is_a_problem_like_any_other(tmp_path):
    runs = []

    def residuals(p):
        runs.append(p)
        if p[1] < 0.5:
            raise EvaluationError("too slow")
        return decay(p)

    problem = Problem.from_residuals(residuals, [2, 2, 2], lb=0, ub=10)
    first = solve(problem, journal=tmp_path / "fit.jsonl")
    assert first.status is Status.SOLVED and first.fun == approx(BEST.cost)
    assert first.residuals == approx(decay(first.x)) and first.std_errors == approx(ERRORS, 1e-3)
    count = len(runs)
    assert (solve(problem, journal=tmp_path / "fit.jsonl").x == first.x).all()
    assert len(runs) <= count + 4
    assert solve(problem, warm_start=first).nit <= 1
    assert filterqn.multistart(Problem.from_residuals(decay, [2, 2, 2], lb=0, ub=10), 3)[
        0
    ].fun == approx(BEST.cost)
