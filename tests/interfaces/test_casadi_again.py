"""CasADi models that are solved more than once, and those with tables, integrators and limits."""

import casadi as ca
import numpy as np
import pytest
from pytest import approx

from filterqn import InputError, Status, solve
from filterqn.interfaces.casadi import Solution, nlpsol, to_problem

both_kinds = pytest.mark.parametrize("kind", [ca.SX, ca.MX], ids=["SX", "MX"])
QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
quietly = pytest.mark.filterwarnings("ignore:filterqn ignores")


def circle(kind):
    x, p = kind.sym("x", 3), kind.sym("p", 2)
    g = ca.vertcat(ca.sumsqr(x[:2]) - p[1], x[0] - x[2])
    given = {"x0": [1, 2, 1], "p": [3, 4], "ubx": [9, 9, 1], "lbg": [0, -9], "ubg": [0, 9]}
    return {"x": x, "p": p, "f": ca.sumsqr(x - p[0]) + x[0], "g": g}, given


@quietly
@both_kinds
def test_nlpsol_answers_as_casadis_does(kind):
    nlp, given = circle(kind)
    ours, theirs = (make("s", "ipopt", nlp, QUIET) for make in (nlpsol, ca.nlpsol))
    mine, expected = ours(**given), theirs(**given)
    assert list(mine) == list(expected)
    for key, value in expected.items():
        assert mine[key].shape == value.shape
        assert mine[key].full() == approx(value.full(), abs=1e-5)
    for key in ("success", "return_status"):
        assert ours.stats()[key] == theirs.stats()[key]
    in_order = ours(*(given.get(name, []) for name in ours.name_in()))
    assert in_order[0].full() == approx(expected["x"].full(), abs=1e-5)


def test_nlpsol_goes_on_from_its_answer_or_from_multipliers():
    nlp, given = circle(ca.SX)
    solver = nlpsol("s", "ipopt", nlp)
    first = solver(**given)
    cold = solver.stats()["iter_count"]
    solver(**given | {"x0": first["x"], "p": [3, 4.01]})
    assert solver.stats()["success"] and solver.stats()["iter_count"] <= 2 < cold
    assert solver(**given)["x"].nonzeros() == first["x"].nonzeros()  # A cold call has no memory.
    other = nlpsol("s", "ipopt", nlp)
    other(**given | {"x0": first["x"], "lam_g0": first["lam_g"], "lam_x0": first["lam_x"]})
    assert other.stats()["success"] and other.stats()["iter_count"] == 0


def test_nlpsol_obeys_or_refuses_options():
    nlp, given = circle(ca.MX)
    limited = nlpsol("s", "ipopt", nlp, {"ipopt.max_iter": 1, "expand": True})
    limited(**given)
    assert limited.stats()["return_status"] == "Maximum_Iterations_Exceeded"
    with pytest.raises(RuntimeError, match="Iteration limit"):
        nlpsol("s", "ipopt", nlp, {"ipopt": {"max_iter": 1}, "error_on_fail": True})(**given)
    with pytest.raises(InputError, match="integer"):
        nlpsol("s", "ipopt", nlp, {"discrete": [True, False, False]})
    with pytest.raises(InputError, match="no argument is called lb"):
        limited(lb=0)
    x = ca.SX.sym("x")
    highest = nlpsol("s", "ipopt", {"x": x, "f": x}, {"ipopt.obj_scaling_factor": -1})
    assert float(highest(lbx=0, ubx=2)["x"]) == 2


def test_an_iteration_callback_sees_each_step_and_can_stop_the_solve():
    seen = []

    class Watcher(ca.Callback):
        def get_n_in(self):
            return ca.nlpsol_n_out()

        def get_sparsity_in(self, i):
            return ca.Sparsity.dense({0: 3, 1: 1, 2: 2}.get(i, 0), 1)

        def eval(self, arguments):
            seen.append(float(arguments[1]))
            return [len(seen) == 2]

    (watcher := Watcher()).construct("watcher", {})
    nlp, given = circle(ca.SX)
    solver = nlpsol("s", "ipopt", nlp, {"iteration_callback": watcher})
    assert float(solver(**given)["f"]) == seen[1]
    assert solver.stats()["return_status"] == "User_Requested_Stop"


def test_an_opti_is_derived_once_and_follows_its_parameters():
    opti = ca.Opti()
    x, top = opti.variable(2), opti.parameter()
    opti.minimize(ca.sumsqr(x - 5))
    opti.subject_to(x[0] + x[1] <= top)
    opti.set_value(top, 2)
    first = to_problem(opti)
    opti.set_value(top, 4)
    second = to_problem(opti)
    assert second._blocks is first._blocks
    assert solve(first).x == approx([1, 1]) and solve(second).x == approx([2, 2])
    first.parameters = [6]
    assert solve(first).x == approx([3, 3])
    opti.subject_to(x[0] >= 3)
    assert solve(to_problem(opti)).x == approx([3, 1])
    opti.minimize(ca.sumsqr(x))
    assert solve(to_problem(opti)).x == approx([3, 0], abs=1e-6)


def test_limits_in_an_opti_protect_a_function_and_keep_their_duals():
    opti = ca.Opti()
    x, least = opti.variable(2), opti.parameter()
    opti.minimize(x[0] * ca.log(x[0]) + ca.sqrt(x[1]) + 3 * x[0])
    opti.subject_to(first := x[0] >= least)
    opti.subject_to(second := 8 - 2 * x[1] <= 0)
    opti.set_value(least, 1)
    solution = Solution(opti, solve(to_problem(opti)))  # from 0, where neither is defined
    assert solution.value(x) == approx([1, 4])
    assert abs(solution.value(opti.dual(first))) == approx(4)
    assert abs(solution.value(opti.dual(second))) == approx(1 / 8)
    assert not solution.result.bound_multipliers.any()
    assert solution.value(x[0] * least, [least == 10]) == approx(10)
    assert len(solution.value_parameters()) == 1
    opti.subject_to(x[0] <= 0.5)
    opti.set_initial(x, 1)
    assert solve(to_problem(opti)).status is Status.INFEASIBLE


@pytest.mark.parametrize("inline", [True, False])
def test_a_table_is_not_linear(inline):
    table = ca.interpolant("t", "linear", [[0, 1, 2, 3, 4]], [0, 1, 4, 9, 16], {"inline": inline})
    x = ca.MX.sym("x")
    problem = to_problem(
        {"x": x, "f": (x - 1) ** 2, "g": ca.vertcat(table(x), 2 * x)}, x0=0.5, lbg=[6, 0]
    )
    assert problem.linear.tolist() == [False, True]
    assert solve(problem).x == approx([2.4])


@both_kinds
def test_an_integrator_that_fails_rejects_the_point(kind):
    y = ca.SX.sym("y")
    settings = {"abstol": 1e-12, "reltol": 1e-12, "disable_internal_warnings": True}
    flow = ca.integrator("flow", "cvodes", {"x": y, "ode": y * y}, 0, 1, settings)  # y0 / (1 - y0)
    x = kind.sym("x")
    result = solve(to_problem({"x": x, "f": 0.04 * flow(x0=x)["xf"] - x}, x0=0.2))
    assert result.success and result.x == approx([0.8], abs=1e-5)


def test_an_integrators_tolerance_is_no_wrong_derivative():
    y, u = ca.MX.sym("y", 2), ca.MX.sym("u")
    swing = ca.integrator("s", "cvodes", {"x": y, "p": u, "ode": ca.vertcat(y[1], u - y[0])}, 0, 2)
    x = ca.MX.sym("x")
    result = solve(to_problem({"x": x, "f": (swing(x0=[5, 0], p=x)["xf"][0] - 1) ** 2 + x**2}))
    gain, free = 1 - np.cos(2), 5 * np.cos(2) - 1
    assert result.success and result.x == approx([-gain * free / (1 + gain**2)], rel=1e-4)
