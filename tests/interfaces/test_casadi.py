"""CasADi's models, with its own Ipopt as the reference."""

import pickle

import casadi as ca
import numpy as np
import pytest
import scipy.sparse as sp
from casadi.tools import entry, struct_symSX
from pytest import approx

from filterqn import InputError, Problem, Status, solve
from filterqn.interfaces.casadi import Solution, to_problem

QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}
both_kinds = pytest.mark.parametrize("kind", [ca.SX, ca.MX])


def hs71(kind):
    a, b, p = kind.sym("a"), kind.sym("b", 3), kind.sym("p", 2)
    x = ca.vertcat(a, b)
    g = ca.vertcat(a * b[0] * b[1] * b[2], ca.sumsqr(x) - p[0], a + p[1] * b[2])
    nlp = {"x": x, "p": p, "f": a * b[2] * ca.sum1(x[:3]) + b[1], "g": g}
    limits = {"lbx": 1, "ubx": ca.DM.ones(4) * 5, "lbg": [25, 0, -ca.inf], "ubg": [ca.inf, 0, 50]}
    return nlp, {"x0": np.array([[1, 5, 5, 1]]).T, "p": [40, 2], "lam_g0": 0, **limits}


@both_kinds
def test_the_answer_is_nlpsols(kind):
    nlp, arguments = hs71(kind)
    theirs = ca.nlpsol("solver", "ipopt", nlp, QUIET)(**arguments)
    problem = to_problem(nlp, **arguments)
    result = solve(pickle.loads(pickle.dumps(problem)))
    assert result.success and result.nhev and problem.linear.tolist() == [False, False, True]
    assert problem.variable_names[0] == "a" and problem.variable_names[3] in ("b_2", "b[2]")
    ours = {"x": result.x, "g": result.constr, "lam_g": -result.multipliers}
    for key, value in (ours | {"lam_x": -result.bound_multipliers}).items():
        assert value == approx(theirs[key].full().ravel(), abs=1e-5)


@both_kinds
def test_derivatives_are_exact_and_sparse(kind):
    n, rng = 300, np.random.default_rng(0)
    x = kind.sym("x", n)
    problem = to_problem({"x": x, "f": ca.sum1(x**4), "g": x[1:] * x[:-1]}, lbg=0)
    point, weights = rng.normal(size=n), rng.normal(size=n - 1)
    jacobian, hessian = problem.jacobian(point), problem.hessian(point, 0.5, weights)
    assert (jacobian.nnz, hessian.nnz) == (2 * n - 2, 3 * n - 2)
    assert abs(jacobian - sp.diags([point[1:], point[:-1]], [0, 1], (n - 1, n))).max() == 0
    assert abs(hessian - sp.diags([weights, 6 * point**2, weights], [-1, 0, 1])).max() < 1e-13


@both_kinds
def test_parts_may_be_missing_and_symbols_may_be_matrices(kind):
    x, p, target = kind.sym("x", 2, 3), kind.sym("p", 2, 3), np.arange(6.0).reshape(2, 3)
    result = solve(to_problem({"x": x, "p": p, "f": ca.sumsqr(x - p)}, p=target))
    assert result.x == approx(target.ravel(order="F"), abs=1e-6)
    result = solve(to_problem({"x": x, "g": x**2 - target - 1}, x0=1, lbg=0, ubg=0))
    assert result.success and result.x**2 == approx(target.ravel(order="F") + 1)
    nlp, arguments = hs71(kind)
    function = ca.Function("nlp", [nlp["x"], nlp["p"]], [nlp["f"], nlp["g"]])
    assert solve(to_problem(function, **arguments)).fun == approx(17.0140173)


def test_structures():
    w = struct_symSX([entry("u", shape=2), entry("v")])
    lower = w(-ca.inf)
    lower["v"] = 2
    result = solve(to_problem({"x": w, "f": ca.sumsqr(w.cat - 1)}, x0=w(3), lbx=lower))
    assert result.x == approx([1, 1, 2], abs=1e-6)


@both_kinds
def test_a_step_is_not_linear(kind):
    x = kind.sym("x")
    stairs = ca.Function("stairs", [x], [ca.floor(x)], {"never_inline": kind is ca.MX})
    assert not to_problem({"x": x, "g": x + stairs(x)}, lbg=0).linear.any()


def cart():
    opti = ca.Opti()
    x, u, spare, goal = (
        opti.variable(2, 11),
        opti.variable(1, 10),
        opti.variable(),
        opti.parameter(),
    )
    opti.minimize(ca.sumsqr(u))
    opti.subject_to(x[:, 1:] == x[:, :-1] + 0.3 * ca.vertcat(x[1, :-1], u - ca.sin(x[0, :-1])))
    opti.subject_to([x[:, 0] == 0, opti.bounded(-0.8, u, 0.8)])
    opti.subject_to(arrives := x[0, -1] >= goal)
    opti.set_value(goal, 1.8)
    opti.set_initial(u, 0.5)
    opti.set_initial(spare, 7)
    return opti, goal, [x, u, x[0, -1] * goal, opti.dual(arrives), opti.lam_g, opti.f], spare


def test_an_opti_reads_as_after_its_own_solve():
    opti, goal, expressions, spare = cart()
    problem = to_problem(opti)
    assert problem.x0.tolist() == [0] * 22 + [0.5] * 10
    ours = Solution(opti, solve(problem))
    opti.solver("ipopt", QUIET)
    theirs = opti.solve()
    opti.set_value(goal, 1)  # Neither answer follows this.
    for expression in expressions:
        assert ours.value(expression) == approx(theirs.value(expression), abs=1e-4)
    assert ours.value(spare) == 7
    opti.set_initial(ours.value_variables())
    assert to_problem(opti).x0 == approx(ours.result.x)


def test_a_conflict_names_the_line_of_the_script():
    opti, goal, *_ = cart()
    opti.set_value(goal, 100)
    result = solve(to_problem(opti))
    assert result.status == Status.INFEASIBLE and "] (test_casadi.py:" in result.message
    with pytest.warns(UserWarning, match="no solution: Locally infeasible"):
        assert Solution(opti, result).stats()["return_status"] == "INFEASIBLE"


def test_an_integrator_and_its_failures():
    """y' = k y^2 from 1 reaches 1 / (1 - k) at t = 1, and for k > 1 it never gets there."""
    y, k = ca.SX.sym("y"), ca.SX.sym("k")
    settings = {"reltol": 1e-10, "abstol": 1e-12, "disable_internal_warnings": True}
    flow = ca.integrator("flow", "cvodes", {"x": y, "p": k, "ode": k * y * y}, 0, 1, settings)
    rate = ca.MX.sym("rate")
    problem = to_problem({"x": rate, "f": (flow(x0=1, p=rate)["xf"] - 10) ** 2}, x0=0.3)
    result = solve(problem, tol=1e-5)
    assert result.success and result.x == approx(0.9, abs=1e-5)
    assert any(np.isnan(trial["fun"]) for trial in result.history)


def test_a_callback_without_derivatives_is_differenced_and_can_be_interrupted():
    class Simulator(ca.Callback):
        limit = np.inf

        def eval(self, arguments):
            if float(arguments[0]) > self.limit:
                raise KeyboardInterrupt
            return [np.cosh(float(arguments[0]) - 2)]

    simulator, x = Simulator(), ca.MX.sym("x")
    simulator.construct("simulator", {})
    result = solve(to_problem({"x": x, "f": simulator(x)}))
    assert result.success and result.x == approx(2, abs=1e-4)
    simulator.limit = 1
    with pytest.raises(KeyboardInterrupt):
        solve(to_problem({"x": x, "f": simulator(x)}))


@both_kinds
def test_a_journal_knows_the_parameters(kind, tmp_path):
    x, p, path = kind.sym("x"), kind.sym("p"), tmp_path / "run.jsonl"
    nlp = {"x": x, "p": p, "f": (x - 2) ** 2 + p * x**4}  # At the start, p does not show.
    first = solve(to_problem(nlp, p=1), journal=path)
    assert solve(to_problem(nlp, p=1), journal=path).x == first.x
    other = solve(to_problem(nlp, p=2), journal=path)
    assert other.x == solve(to_problem(nlp, p=2)).x != approx(first.x)


def test_a_sparse_dm_from_the_users_own_function_stays_sparse(monkeypatch):
    n = 400
    x = ca.SX.sym("x", n)
    slopes = ca.Function("slopes", [x], [ca.jacobian(x**2, x)])
    monkeypatch.setattr(ca.DM, "full", None)  # as is every other way to a dense array
    problem = Problem(
        np.sum,
        np.ones(n),
        np.ones_like,
        np.square,
        slopes,
        cu=4,
        hessian=lambda x, _, y: ca.diag(2 * y),
    )
    result = solve(problem)
    assert result.success and result.x == approx(np.full(n, -2.0))


def test_bad_input_is_named():
    nlp, arguments = hs71(ca.SX)
    for change, message in [
        ({"p": None}, "give their values as p"),
        ({"lbg": [1, 2]}, "lbg has 2 entries, but must have 3"),
        ({"lbx": 6}, r"lbx\[0\] is 6.0 and ubx\[0\] is 5.0"),
        ({"x0": "zero"}, "x0 must hold real numbers"),
    ]:
        with pytest.raises(InputError, match=message):
            to_problem(nlp, **arguments | change)
    for model, message in [
        (nlp | {"h": 0}, "a dict of x, f, g and p"),
        (nlp | {"f": nlp["g"]}, "f must be one number"),
        (nlp | {"f": ca.SX.sym("stray")}, "stray"),
        (nlp | {"f": ca.MX.sym("f")}, "all SX or all MX"),
    ]:
        with pytest.raises(InputError, match=message):
            to_problem(model, **arguments)
    opti, _, (_, u, *_), _ = cart()
    with pytest.raises(InputError, match="an Opti holds its own"):
        to_problem(opti, x0=0)
    opti.subject_to(u[0] <= (limit := opti.parameter()))
    with pytest.raises(InputError, match="parameter"):
        to_problem(opti)
    opti.set_value(limit, 1)
    opti.set_domain(u, "integer")
    with pytest.raises(InputError, match=r"integer variables .*test_casadi.py"):
        to_problem(opti)
