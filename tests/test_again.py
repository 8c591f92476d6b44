"""Solving again: sensitivities, and warm starts on noisy models."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from pytest import approx

import filterqn.interfaces.pyomo
from filterqn import InputError, Problem, sensitivity, solve
from filterqn.interfaces.casadi import to_problem


def nearest(units, exact, **keywords):
    """The point of a disc of radius p[2] that is nearest to p[:2]."""

    def f(x, p):
        return np.sum((x / units[:2] - p[:2] / units[2:4]) ** 2)

    def c(x, p):
        return [np.sum((x / units[:2]) ** 2) - (p[2] / units[4]) ** 2, x[0] / units[0] - 50]

    if exact:
        keywords["gradient"] = lambda x, p: 2 * (x / units[:2] - p[:2] / units[2:4]) / units[:2]
        keywords["jacobian"] = lambda x, p: [2 * x / units[:2] ** 2, [1 / units[0], 0]]
    if exact == "hessian":
        keywords["hessian"] = lambda x, w, y, p: np.diag(2 * (w + y[0]) / units[:2] ** 2)
    p = np.array([3.0, 4.0, 2.0]) * units[2:]
    return Problem(f, units[:2], constraints=c, cu=0, parameters=p, **keywords)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("exact", "tol"), [("", 1e-3), ("gradient", 1e-5), ("hessian", 1e-5)])
def test_slopes_in_any_units(seed, exact, tol):
    units = 10.0 ** np.random.default_rng(seed).uniform(-6, 6, 5)
    problem = nearest(units, exact)
    slopes = sensitivity(problem, solve(problem))
    u = np.array([0.6, 0.8])  # x = r u, f = (5 - r)^2, and the multiplier is 1 - 5 / r.
    expected = np.column_stack((0.4 * (np.eye(2) - np.outer(u, u)), u))
    assert slopes.is_smooth, slopes.message
    assert slopes.x / units[:2, None] * units[2:] == approx(expected, abs=tol)
    assert slopes.fun * units[2:] == approx([*(6 * u), -6], abs=10 * tol)
    assert slopes.multipliers * units[2:] == approx(
        np.array([[*(-u / 2), 1.25], [0, 0, 0]]), abs=tol
    )


def test_slopes_of_a_maximum_and_by_a_parameter_of_zero():
    problem = Problem(
        lambda x, p: 1e6 * p[0] * x[0] + x[0] - x[0] ** 2, [0.0], maximize=True, parameters=[0.0]
    )
    slopes = sensitivity(problem, solve(problem))
    assert (
        slopes.is_smooth
        and slopes.x[0] == approx([5e5], 1e-3)
        and slopes.fun == approx([5e5], 1e-3)
    )


@pytest.mark.parametrize(
    ("f", "settings", "words"),
    [
        (lambda x, p: (x[0] - p[0] + 1) ** 2 + x[1] ** 2, {"lb": [0, -9]}, "about to become"),
        (lambda x, p: (x[0] + x[1] - 3 * p[0]) ** 2, {}, "not isolated"),
    ],
)
def test_where_there_are_no_slopes_it_says_so(f, settings, words):
    problem = Problem(f, [1.0, 1.0], parameters=[1.0], **settings)
    slopes = sensitivity(problem, solve(problem))
    assert not slopes.is_smooth and words in slopes.message


def test_only_a_solution_has_slopes():
    problem = nearest(np.ones(5), "")
    with pytest.raises(InputError, match="no solution"):
        sensitivity(problem, solve(problem, maxiter=1))
    with pytest.raises(InputError, match="no parameters"):
        sensitivity(plain := Problem(lambda x: x @ x, [1.0]), solve(plain))


@pytest.mark.parametrize("n", [5, 2000])
def test_slopes_of_a_fit(n):
    A = sp.csr_array(
        sp.vstack((sp.eye_array(n), sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1)))
    )
    y = np.cos(np.arange(2 * n - 1))
    problem = Problem.from_residuals(
        lambda x, p: A @ x - p[0] ** 2 * y, np.ones(n), residual_sparsity=A, parameters=[2.0]
    )
    result = solve(problem)
    assert sensitivity(problem, result).x[:, 0] == approx(result.x, abs=1e-3)  # x = p^2 x(1)


def test_slopes_by_a_limit_in_an_opti_and_in_pyomo():
    opti = ca.Opti()
    x, top = opti.variable(2), opti.parameter()
    opti.minimize((x[0] - 5) ** 2 + (x[1] - 2 * x[0]) ** 2)
    opti.subject_to(x[0] <= top)
    opti.set_value(top, 1)
    problem = to_problem(opti)
    slopes = sensitivity(problem, solve(problem))
    assert slopes.x[:, 0] == approx([1, 2]) and slopes.fun == approx([-8])

    model = pyo.ConcreteModel()
    model.top = pyo.Param(initialize=1, mutable=True)
    model.a, model.b = pyo.Var(bounds=(None, model.top)), pyo.Var()
    model.cost = pyo.Objective(expr=(model.a - 5) ** 2 + (model.b - 2 * model.a) ** 2)
    with pytest.raises(InputError, match="solve it first"):
        filterqn.interfaces.pyomo.sensitivity(model, model.top)
    pyo.SolverFactory("filterqn").solve(model)
    found = filterqn.interfaces.pyomo.sensitivity(model, model.top)
    assert [*found[model.a], *found[model.b], *found.fun] == approx([1, 2, -8])
    assert model.top.value == 1


def noisy_bowl(noise):
    def f(x, p):
        z = np.log(x / p)
        return (1 + z @ z + 0.5 * z[0] * z[1]) * (1 + noise * np.sin(1e9 * z.sum()))

    return Problem(f, np.ones(3), lb=1e-12, parameters=[2.0, 3.0, 0.5])


def test_a_warm_start_does_not_measure_the_noise_again():
    problem = noisy_bowl(1e-11)
    first = solve(problem)
    problem.parameters = 1.05 * problem.parameters
    second = solve(problem, warm_start=first)
    assert second.success and second.x == approx(problem.parameters, rel=1e-4)
    assert second.history[0]["nfev"] <= 1 + 2 * problem.n < first.nfev / 10


@pytest.mark.parametrize("noise", [0, 1e-12, 1e-9])
@pytest.mark.parametrize("jump", [1e-5, 1e-2, 30, 1e6])
def test_no_jump_in_the_parameters_leads_to_a_false_success(noise, jump):
    problem = noisy_bowl(noise)
    first = solve(problem)
    problem.parameters = problem.parameters * [jump, 1, 1 / jump]
    second = solve(problem, warm_start=first)
    assert second.success or noise
    assert not second.success or second.x == approx(problem.parameters, rel=1e-3)


def test_pyomo_solves_again_from_its_last_answer():
    model, solver = pyo.ConcreteModel(), pyo.SolverFactory("filterqn")
    model.top = pyo.Param(initialize=0.5, mutable=True)
    model.x = pyo.Var(range(150), bounds=(0, model.top))
    model.cost = pyo.Objective(expr=sum((x - np.sin(k)) ** 2 for k, x in model.x.items()))
    solver.solve(model)
    cold = solver.solution.nit
    model.top = 0.6
    solver.solve(model)
    assert solver.solution.nit <= 2 < cold
    assert solver.solution.x == approx(np.clip(np.sin(np.arange(150)), 0, 0.6), abs=1e-6)
