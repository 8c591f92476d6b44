"""Pyomo itself finds the installed command, writes the .nl file and reads the .sol file."""

import os
import sysconfig

import pyomo.environ as pyo
import pytest
from pyomo.common.errors import ApplicationError
from pyomo.mpec import Complementarity, complements
from pytest import approx

import filterqn

Ended = pyo.TerminationCondition


@pytest.fixture(scope="module")
def solver():
    """The executable on PATH, even if another test has registered the solver in this process."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
        yield pyo.SolverFactory("asl:filterqn")


def valley():
    """Rosenbrock's valley on a circle through its lowest point, (1, 1)."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1.4), pyo.Var(initialize=0.2)
    m.cost = pyo.Objective(expr=100 * (m.y - m.x**2) ** 2 + (1 - m.x) ** 2)
    m.circle = pyo.Constraint(expr=m.x**2 + m.y**2 == 2)
    return m


def test_the_solver_is_available(solver):
    assert solver.available()
    assert ".".join(map(str, solver.version())).startswith(filterqn.__version__)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_multiplier_is_the_objectives_slope_in_its_active_side(solver, sense):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6), initialize=2)
    x, sign = m.x, int(sense)
    x[3].setlb(1), x[4].setub(3), x[5].setlb(-4)
    m.at_least = pyo.Constraint(expr=x[0] >= 2)
    m.at_most = pyo.Constraint(expr=(-1, x[1] ** 3, 8))
    m.equal = pyo.Constraint(expr=2 * x[2] == 6)
    m.slack = pyo.Constraint(expr=x[0] + x[5] <= 100)
    cost = x[0] ** 2 - 6 * x[1] + x[2] ** 2 + 5 * x[3] - x[4] ** 2 + (x[5] - 1) ** 2
    m.cost = pyo.Objective(expr=sign * cost, sense=sense)
    for name in ("dual", "rc", "ipopt_zL_out", "ipopt_zU_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))

    def slopes(suffix, components):
        return approx([sign * suffix[component] for component in components], abs=1e-5)

    assert pyo.check_optimal_termination(solver.solve(m))
    assert [v.value for v in x.values()] == approx([2, 2, 3, 1, 3, 1], abs=1e-5)
    assert slopes(m.dual, [m.at_least, m.at_most, m.equal, m.slack]) == [4, -0.5, 3, 0]
    assert slopes(m.rc, x.values()) == [0, 0, 0, 5, -6, 0]
    assert slopes(m.ipopt_zL_out, x.values()) == [0, 0, 0, 5, 0, 0]
    assert slopes(m.ipopt_zU_out, x.values()) == [0, 0, 0, 0, -6, 0]


def test_a_model_without_start_values(solver):
    m = pyo.ConcreteModel()
    m.p = pyo.Var(range(4), bounds=(0, 1))
    m.entropy = pyo.Objective(expr=-sum(p * pyo.log(p) for p in m.p.values()), sense=pyo.maximize)
    m.total = pyo.Constraint(expr=sum(m.p.values()) == 1)
    assert pyo.check_optimal_termination(solver.solve(m))
    assert [p.value for p in m.p.values()] == approx([0.25] * 4, abs=1e-5)


def test_infeasible(solver):
    m = valley()
    m.too_far = pyo.Constraint(expr=m.x + m.y >= 3)
    outcome = solver.solve(m, symbolic_solver_labels=True).solver
    assert outcome.termination_condition == Ended.infeasible
    assert "circle" in outcome.message or "too_far" in outcome.message


def test_unbounded(solver):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.gain = pyo.Objective(expr=m.x - m.y**2, sense=pyo.maximize)
    m.order = pyo.Constraint(expr=m.x >= m.y)
    assert solver.solve(m).solver.termination_condition == Ended.unbounded


def test_a_limit_returns_the_point_so_far(solver):
    m = valley()
    m.circle.deactivate()
    start = m.cost()
    outcome = solver.solve(m, options={"maxiter": 4}).solver
    assert outcome.termination_condition == Ended.maxIterations
    assert "maxiter=4" in outcome.message and m.cost() < start


@pytest.mark.parametrize(
    "options",
    [{"hessian": "sr1", "tol": 1e-9, "qp_solver": "piqp"}, {"algorithm": "reduced", "disp": False}],
)
def test_options_give_the_run_that_they_give_in_python(solver, options):
    m = valley()
    m.write("valley.nl", io_options={"symbolic_solver_labels": True})
    problem = filterqn.load("valley.nl")
    direct = filterqn.solve(problem, **options).x.tolist()
    assert direct != filterqn.solve(problem).x.tolist()
    assert pyo.check_optimal_termination(solver.solve(m, options=options))
    loaded = [m.find_component(name).value for name in problem.variable_names]
    assert loaded == direct == approx([1, 1], abs=1e-5)


def test_a_script_for_ipopt_runs(solver, capsys):
    options = {
        "max_iter": 50,
        "constr_viol_tol": 1e-10,
        "mu_strategy": "adaptive",
        "print_level": 0,
    }
    assert pyo.check_optimal_termination(solver.solve(m := valley(), options=options, tee=True))
    assert abs(m.circle() - 2) <= 1e-10
    assert "".join(capsys.readouterr()).count("mu_strategy") == 1


def test_a_refusal_reaches_the_user(solver, caplog):
    m = valley()
    m.x.value, m.x.domain = 1, pyo.Integers
    with pytest.raises(ApplicationError):
        solver.solve(m)
    assert "integer and binary variables are not supported" in caplog.text


def test_what_pyomo_writes_is_the_model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["a", "b c", 3], bounds=(0.1, 0.9), initialize={"a": 0.3, "b c": 0.6, 3: 0.8})
    a, b, c = m.x.values()
    m.shared = pyo.Expression(expr=2 * a + b * c + 0.05)
    names = "sin cos tan sinh cosh tanh asin acos atan asinh atanh exp log log10 sqrt floor ceil"
    bodies = [getattr(pyo, name)(m.shared / 2) + c for name in names.split()]
    bodies += [pyo.acosh(1 + a), abs(a - b), a**b, 2**c, -a / b, 3 * a - c + 7]
    bodies += [pyo.Expr_if(pyo.inequality(0, a, 0.5), m.shared**2, b), pyo.Expr_if(a == b, a, c)]
    m.rows = pyo.Constraint(range(len(bodies)), rule=lambda _, i: bodies[i] <= 10)
    m.cost = pyo.Objective(expr=m.shared * a)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.dual = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[a] = m.scaling_factor[m.cost] = m.dual[m.rows[0]] = 2
    m.write("model.nl", io_options={"symbolic_solver_labels": True})

    problem = filterqn.load("model.nl")
    x = problem.x0
    variables = [m.find_component(name) for name in problem.variable_names]
    rows = [m.find_component(name) for name in problem.constraint_names]
    assert x.tolist() == [variable.value for variable in variables] and len(rows) == len(bodies)
    assert problem.objective(x) == approx(m.cost())
    assert problem.cu - problem.constraints(x) == approx([row.uslack() for row in rows])
    assert [row.index() for row, flat in zip(rows, problem.linear, strict=True) if flat] == [22]
    for column, variable in zip(problem.jacobian(x).toarray().T, variables, strict=True):
        before = [row() for row in rows]
        variable.value += 1e-7
        slopes = [(row() - value) / 1e-7 for row, value in zip(rows, before, strict=True)]
        assert column == approx(slopes, abs=1e-4)


@pytest.mark.parametrize("feature", ["complementarity", "special ordered sets", "imported"])
def test_what_pyomo_writes_and_we_lack_is_refused_by_name(feature):
    m = valley()
    if feature == "complementarity":
        m.either = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
        pyo.TransformationFactory("mpec.nl").apply_to(m)
    elif feature == "imported":
        m.steam = pyo.ExternalFunction(library="steam.so", function="enthalpy")
        m.heat = pyo.Constraint(expr=m.steam(m.x) <= 1)
    else:
        m.z = pyo.Var([1, 2], bounds=(0, 1))
        m.share = pyo.Constraint(expr=m.z[1] + m.z[2] == m.x)
        m.one = pyo.SOSConstraint(var=m.z, sos=1)
    m.write("model.nl")
    with pytest.raises(filterqn.ProblemFileError, match=f"{feature}.* not supported"):
        filterqn.load("model.nl")
