"""Pyomo scripts, most of them written for Ipopt, with the solver's name changed."""

import io
import subprocess
import tempfile

import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError
from pytest import approx

import filterqn.interfaces.pyomo
from filterqn import InputError

LENIENT = {"raise_exception_on_nonoptimal_result": False}


@pytest.fixture(autouse=True)
def no_process_and_no_litter(monkeypatch, tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setattr(subprocess, "Popen", None)
    monkeypatch.setenv("PATH", "")
    yield
    assert not list(scratch.iterdir())


@pytest.fixture(params=["classic", "new"])
def solve(request):
    """Either API, giving the name of the termination condition and the message."""

    def classic(model, options=None, limit=None, **keywords):
        solver = pyo.SolverFactory("filterqn")
        ended = solver.solve(model, options=options, timelimit=limit, **keywords).solver
        return str(ended.termination_condition), ended.message

    def new(model, options=None, limit=None, **keywords):
        keywords |= {"solver_options": options or {}, "time_limit": limit, **LENIENT}
        ended = NewFactory("filterqn").solve(model, **keywords)
        return ended.termination_condition.name, ended.extra_info.solver_message

    return classic if request.param == "classic" else new


def valley():
    m = pyo.ConcreteModel("valley")
    m.x, m.y = pyo.Var(initialize=1.4), pyo.Var(initialize=0.2)
    m.depth = pyo.Param(initialize=100, mutable=True)
    m.cost = pyo.Objective(expr=m.depth * (m.y - m.x**2) ** 2 + (1 - m.x) ** 2)
    m.circle = pyo.Constraint(expr=m.x**2 + m.y**2 == 2)
    return m


def priced(sense=pyo.minimize):
    """x = (2, 3, 1, 3), where the objective's slopes in the active sides are 4, 3, 5 and -6."""
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(4), initialize=2)
    x[2].setlb(1), x[3].setub(3)
    m.at_least, m.equal = pyo.Constraint(expr=x[0] >= 2), pyo.Constraint(expr=2 * x[1] == 6)
    cost = x[0] ** 2 + x[1] ** 2 + 5 * x[2] - x[3] ** 2
    m.cost = pyo.Objective(expr=int(sense) * cost, sense=sense)
    for name in ("dual", "rc", "ipopt_zL_out", "ipopt_zU_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return m


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_multipliers_come_through_suffixes(solve, sense):
    solve(m := priced(sense))
    x, sign = list(m.x.values()), int(sense)
    assert [v.value for v in x] == approx([2, 3, 1, 3]) and not any(v.stale for v in x)
    assert [sign * m.dual[row] for row in (m.at_least, m.equal)] == approx([4, 3])
    assert [sign * m.rc[v] for v in x] == approx([0, 0, 5, -6])
    assert [sign * m.ipopt_zL_out[v] for v in x] == approx([0, 0, 5, 0])
    assert [sign * m.ipopt_zU_out[v] for v in x] == approx([0, 0, 0, -6])


def test_a_script_for_ipopt_draws_one_warning_at_its_own_line():
    m, solver = valley(), pyo.SolverFactory("filterqn", executable="ipopt", solver_io="nl")
    solver.options.update({"max_iter": 200, "mu_init": 1e-3, "OF_ma57_pivtol": 0.1})
    solver.options.halt_on_ampl_error = "yes"
    with pytest.warns(UserWarning, match="mu_init, ma57_pivtol, halt_on_ampl_error") as caught:
        results = solver.solve(m, options_string="tol=1e-9", options={"constr_viol_tol": 1e-12})
    assert [warning.filename for warning in caught] == [__file__]
    assert solver.available() and solver.version() == NewFactory("filterqn").version()
    assert pyo.check_optimal_termination(results) and "tol 1e-09" in results.solver.message
    assert abs(m.circle() - 2) <= 1e-12 and "tol" not in solver.options
    results.write(ostream=io.StringIO())


@pytest.mark.parametrize(("choice", "exact"), [("exact", True), ("limited-memory", False)])
def test_hessian_approximation(choice, exact):
    solver = pyo.SolverFactory("filterqn", options={"hessian_approximation": choice})
    solver.solve(valley())
    assert solver.solution.success and (solver.solution.nhev > 0) == exact


def test_only_tee_shows_the_log(solve, capsys):
    solve(valley(), {"print_level": 5})
    solve(valley(), {"print_level": 0}, tee=True)
    assert capsys.readouterr().out == ""
    solve(valley(), {"print_level": 3}, tee=True)
    verdict = capsys.readouterr().out
    solve(valley(), tee=True)
    table = capsys.readouterr().out
    assert "solved" in verdict and table.endswith(verdict) and table.count("\n") > 5


def test_the_log_goes_to_a_file_or_a_stream(tmp_path, capsys):
    pyo.SolverFactory("filterqn").solve(valley(), logfile="run.log", solnfile="run.sol")
    results = NewFactory("filterqn").solve(valley(), tee=(stream := io.StringIO()))
    assert stream.getvalue() == results.solver_log and results.solver_log.count("\n") > 5
    assert (tmp_path / "run.log").read_text().count("\n") == results.solver_log.count("\n")
    assert "objno 0 0" in (tmp_path / "run.sol").read_text() and not capsys.readouterr().out


def test_limits_are_conditions_and_load_the_best_point(solve):
    m = valley()
    m.circle.deactivate()
    start = m.cost()
    assert solve(m, limit=0)[0] == solve(m, {"max_cpu_time": 0}, limit=9)[0] == "maxTimeLimit"
    assert solve(m, {"max_iter": 3})[0] in ("maxIterations", "iterationLimit")
    assert 0 < m.cost() < start
    assert "warm_start" not in solve(m, {"max_iter": 1})[1]  # There is no result to pass.


def test_infeasibility_names_the_models_constraints(solve):
    m = valley()
    m.far = pyo.Constraint(["north"], rule=lambda m, _: m.x + m.y >= 3)
    condition, message = solve(m)
    assert condition in ("infeasible", "locallyInfeasible")
    assert "circle" in message or "far[north]" in message


@pytest.mark.parametrize("fault", ["bounds", "constant"])
def test_what_is_infeasible_as_it_stands(solve, fault):
    m = valley()
    if fault == "bounds":
        m.x.bounds = (2, 1)
    else:
        m.x.fix(), m.y.setlb(0)
        m.cap = pyo.Constraint(expr=m.x <= 1)
    condition, message = solve(m, load_solutions=False)
    assert condition in ("infeasible", "provenInfeasible") and ".nl" not in message
    assert ("'x'" if fault == "bounds" else "cap") in message


def test_unbounded(solve):
    m = valley()
    m.circle.deactivate()
    m.cost.expr = m.y**2 - m.x
    assert solve(m)[0] == "unbounded"


def test_a_stall_is_a_condition_too(solve, monkeypatch):
    def stall(problem, **options):
        result = filterqn.solve(problem, **options)
        return filterqn.Result(result, status=filterqn.Status.STALLED, message="No progress.")

    monkeypatch.setattr(filterqn.interfaces.ampl, "solve_without_verdict", stall)
    condition, message = solve(m := valley())
    assert condition == "minStepLength" and "No progress" in message and m.x.value == approx(1)


def test_what_cannot_be_solved_is_one_clear_error(solve):
    m = valley()
    m.root = pyo.Constraint(expr=pyo.log(m.y - 1) <= 1)
    with pytest.raises(InputError, match=r"root is nan at the start"):
        solve(m)
    m.root.deactivate()
    m.trucks = pyo.Var([1, 2], within=pyo.Integers, initialize=1)
    m.fleet = pyo.Constraint(expr=m.trucks[1] + m.trucks[2] >= m.x)
    with pytest.raises(InputError, match=r"integer .* trucks\[1\], trucks\[2\]; fix"):
        solve(m)
    with pytest.raises(InputError, match="did you mean 'maxiter'"):
        solve(m, {"max_iters": 3})
    m.trucks.fix()
    assert "solved" in solve(m)[1] and not m.solutions.symbol_map
    m.z = pyo.Var([1, 2], bounds=(0, 1))
    m.share, m.one = pyo.Constraint(expr=m.z[1] + m.z[2] == m.x), pyo.SOSConstraint(var=m.z, sos=1)
    with pytest.raises(InputError, match=r"^special ordered sets"):
        solve(m)


def test_classic_results_can_be_loaded_later():
    m = priced()
    results = pyo.SolverFactory("filterqn").solve(m, load_solutions=False)
    assert m.x[1].value == 2
    m.solutions.load_from(results)
    assert (m.x[1].value, m.dual[m.equal]) == approx((3, 3))


def test_a_kernel_model_and_a_block():
    b = pmo.block()
    b.x, b.dual = pmo.variable(value=3), pmo.suffix(direction=pmo.suffix.IMPORT)
    b.floor, b.cost = pmo.constraint(b.x >= 1), pmo.objective(b.x**2)
    assert pyo.check_optimal_termination(pyo.SolverFactory("filterqn").solve(b))
    assert (b.x.value, b.dual[b.floor]) == approx((1, 2))
    m = pyo.ConcreteModel()
    m.part = valley()
    NewFactory("filterqn").solve(m.part)
    assert m.part.y.value == approx(1, abs=1e-5)


def test_new_results():
    m, solver = priced(), NewFactory("filterqn")
    results = solver.solve(m, load_solutions=False)
    loader = results.solution_loader
    assert results.solution_status == SolutionStatus.optimal and m.x[1].value == 2
    assert results.incumbent_objective == approx(9) and loader.get_vars()[m.x[1]] == approx(3)
    assert (loader.get_duals()[m.equal], loader.get_reduced_costs()[m.x[2]]) == approx((3, 5))
    with pytest.raises(NoOptimalSolutionError, match="Iteration limit"):
        solver.solve(valley(), solver_options={"max_iter": 0})
    for y, status in ((0.2, SolutionStatus.feasible), (0.5, SolutionStatus.infeasible)):
        (m := valley()).y.value = y
        stopped = solver.solve(m, solver_options={"max_iter": 0}, **LENIENT)
        assert stopped.solution_status == status
        assert stopped.incumbent_objective == (approx(m.cost()) if y == 0.2 else None)
    empty = solver.solve(pyo.ConcreteModel(), load_solutions=False, **LENIENT)
    assert empty.termination_condition == TerminationCondition.emptyModel
    with pytest.raises(NoSolutionError, match="no variable"):
        empty.solution_loader.get_vars()


def test_the_writers_scaling_and_presolve_are_undone():
    m = priced()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.x[2], 10), (m.equal, 0.01), (m.cost, 3)])
    assert NewFactory("filterqn").solve(m).incumbent_objective == approx(9)
    assert (m.x[2].value, m.dual[m.equal], m.rc[m.x[2]]) == approx((1, 3, 5))
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.cost, m.only = pyo.Objective(expr=m.x**2), pyo.Constraint(expr=2 * m.x == 6)
    results = NewFactory("filterqn").solve(m, writer_config={"linear_presolve": True})
    assert (m.x.value, results.incumbent_objective) == (3, 9)


def test_python_objects_are_options_too():
    m, solver, seen = valley(), pyo.SolverFactory("filterqn"), []
    solver.solve(m)
    m.depth = 90
    solver.solve(m, options={"warm_start": solver.solution, "x_scale": [1, 1]})
    assert solver.solution.success and solver.solution.nit <= 1
    solver.solve(valley(), options={"callback": seen.append})
    assert len(seen) == solver.solution.nit


def test_a_journal_resumes_although_the_file_is_new_each_time(solve, tmp_path):
    solve(valley(), {"journal": "run.jsonl", "max_iter": 2})
    lines = (tmp_path / "run.jsonl").read_text().splitlines()
    assert "solved" in solve(valley(), {"journal": "run.jsonl"})[1]
    assert (tmp_path / "run.jsonl").read_text().splitlines()[1 : len(lines)] == lines[1:]


@pytest.mark.parametrize(
    ("options", "x", "dual"),
    [
        ({"obj_scaling_factor": 10}, 1, 0),
        ({"obj_scaling_factor": -1}, 4, 6),
        ({"obj_scaling_factor": -1, "nlp_upper_bound_inf": 4}, 5, 0),
    ],
    ids=str,
)
def test_ipopts_options_that_restate_the_problem_are_obeyed(solve, options, x, dual):
    m = pyo.ConcreteModel()
    m.x, m.dual = pyo.Var(initialize=2), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.cost = pyo.Objective(expr=(m.x - 1) ** 2)
    m.cap, m.far = pyo.Constraint(expr=m.x <= 4), pyo.Constraint(expr=m.x / 5 <= 1)
    solve(m, options)
    assert (m.x(), m.dual[m.cap]) == approx((x, dual), abs=1e-5)


def test_the_objective_and_duals_are_those_of_objno():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.first, m.second = pyo.Objective(expr=(m.x - 1) ** 2), pyo.Objective(expr=(m.x - 5) ** 2)
    m.cap = pyo.Constraint(expr=m.x <= 4)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.second] = 10
    ended = NewFactory("filterqn").solve(m, solver_options={"objno": 2})
    assert (ended.incumbent_objective, ended.solution_loader.get_duals()[m.cap]) == approx((1, -2))
    assert NewFactory("filterqn").solve(m, solver_options={"objno": 0}).incumbent_objective is None
