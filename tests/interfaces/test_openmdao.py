"""OpenMDAO scripts, written for ScipyOptimizeDriver, with the driver changed."""

from contextlib import suppress
from dataclasses import fields

import numpy as np
import openmdao.api as om
import pytest
import scipy.sparse as sp
from openmdao.test_suite.components.sellar_feature import SellarMDA
from pytest import approx

import filterqn
from filterqn import InputError, Status
from filterqn.interfaces import openmdao as interface
from filterqn.interfaces.openmdao import FilterQNDriver


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OPENMDAO_WORKDIR", str(tmp_path))
    monkeypatch.setenv("OPENMDAO_REPORTS", "0")


def problem_of(*components, **options):
    problem = om.Problem(driver=FilterQNDriver(**options))
    for k, component in enumerate(components):
        problem.model.add_subsystem(f"part{k}", component, promotes=["*"])
    return problem


def run(problem, **setup):
    problem.setup(**setup)
    return problem.run_driver()


class Bowl(om.ExplicitComponent):
    """Lowest at x = `centre`, but `fails(x)` tells where it has no value."""

    def __init__(self, fails=lambda x: False):
        super().__init__()
        self.fails, self.runs, self.linearised = fails, [], 0

    def setup(self):
        self.add_input("x", [3.0, -2.0])
        self.add_input("centre", 0.4)
        self.add_output("f")
        self.declare_partials("f", "x")

    def compute(self, inputs, outputs):
        self.runs.append(inputs["x"].copy())
        if self.fails(inputs["x"]):
            raise om.AnalysisError("the mesh folded")
        outputs["f"] = np.cosh(inputs["x"] - inputs["centre"]).sum()

    def compute_partials(self, inputs, partials):
        assert (inputs["x"] == self.runs[-1]).all()
        self.linearised += 1
        partials["f", "x"] = np.sinh(inputs["x"] - inputs["centre"])


def bowl(component=None, **options):
    problem = problem_of(component or Bowl(), **options)
    problem.model.add_design_var("x", lower=-10, upper=10)
    problem.model.add_objective("f")
    return problem


@pytest.mark.parametrize("mode", ["fwd", "rev"])
@pytest.mark.parametrize(
    "scaling",
    [{}, {"ref": 7.0, "ref0": 2.0}, {"scaler": 1e3, "adder": -1.0}, {"scaler": -2.0}],
    ids=str,
)
def test_scaling_and_units_do_not_move_the_answer(scaling, mode):
    """The largest field, in metres, with 8 of fence and at most 3 along the wall."""
    metres = {"units": "m"}
    field = om.ExecComp(
        ["area = x * y", "fence = x + 2 * y"],
        x=metres,
        y=metres,
        fence=metres,
        area={"units": "m**2"},
    )
    problem = problem_of(field)
    problem.model.add_design_var("x", lower=10, upper=300, units="cm", **scaling)
    problem.model.add_design_var("y", lower=0.1, **scaling)
    problem.model.add_constraint("fence", upper=8000, units="mm", linear=True, **scaling)
    problem.model.add_objective("area", scaler=-1)
    assert run(problem, mode=mode).success
    assert [problem[name].item() for name in ("x", "y", "area")] == approx([3, 2.5, 7.5])


def test_indices_aliases_and_every_kind_of_row():
    grid = {"val": np.ones((2, 3))}
    problem = problem_of(
        om.ExecComp(["f = sum((x - 3)**2)", "q = x**2", "y = 2 * x"], x=grid, q=grid, y=grid)
    )
    model = problem.model
    model.add_design_var("x", indices=[0, 1, 2, 3, -1], flat_indices=True, upper=[9, 9, 9, 9, 2.5])
    model.add_objective("f")
    model.add_constraint("q", indices=om.slicer[0, :2], lower=[1, 16], upper=[4, 25])
    model.add_constraint("y", indices=[2], flat_indices=True, equals=1, linear=True)
    model.add_constraint("q", indices=[3], flat_indices=True, equals=2.25, alias="square")
    assert run(problem).success
    assert problem["x"].ravel() == approx([2, 4, 0.5, 1.5, 1, 2.5], abs=1e-5)


def sellar(**options):
    problem = om.Problem(SellarMDA(), driver=FilterQNDriver(**options))
    problem.model.add_design_var("x", lower=0, upper=10)
    problem.model.add_design_var("z", lower=0, upper=10)
    problem.model.add_objective("obj")
    problem.model.add_constraint("con1", upper=0)
    problem.model.add_constraint("con2", upper=0)
    problem.model.approx_totals()
    return problem


def test_a_coupled_model_with_differenced_totals():
    problem = sellar(optimizer="SLSQP", tol=1e-8)
    assert run(problem).success and problem["obj"] == approx(3.183394, abs=1e-5)


def test_the_result_counts_and_the_model_is_left_at_the_answer(capsys):
    problem = bowl(component := Bowl(), maxiter=2)
    outcome, driver = run(problem), problem.driver
    assert not outcome.success and driver.fail and outcome.exit_status == "FAIL"
    assert (
        driver.solution.status == Status.ITERATION_LIMIT and "maxiter=2" in capsys.readouterr().out
    )
    assert (problem["x"] == driver.solution.x).all() and problem["f"] == driver.solution.fun
    assert outcome.model_evals == outcome.iter_count == len(component.runs)
    assert outcome.deriv_evals == component.linearised == driver.solution.njev
    driver.options["maxiter"], driver.options["disp"] = 50, False
    assert problem.run_driver().success and not capsys.readouterr().out
    assert problem["x"] == approx([0.4, 0.4], abs=1e-5)
    assert driver.compute_lagrange_multipliers() == ({}, {})


def test_an_analysis_error_rejects_the_point_and_is_recorded_as_a_failure():
    component = Bowl(fails=lambda x: len(component.runs) in (2, 3))
    problem = bowl(component, callback=lambda x: None)
    problem.driver.add_recorder(om.SqliteRecorder("cases.sql"))
    problem.driver.recording_options["record_derivatives"] = True
    assert run(problem).success and problem["x"] == approx([0.4, 0.4], abs=1e-5)
    problem.cleanup()
    cases = om.CaseReader(problem.get_outputs_dir() / "cases.sql").get_cases("driver")
    assert [case.success for case in cases[:4]] == [1, 0, 0, 1] and "folded" in cases[1].msg
    assert len(cases) == len(component.runs) and (cases[-1]["x"] == problem["x"]).all()
    assert cases[0].derivatives["f", "x"][0] == approx(np.sinh([2.6, -2.4]))
    assert cases[-1].derivatives["f", "x"][0] == approx([0, 0], abs=1e-5)


@pytest.mark.parametrize("raises", [True, False])
def test_a_failed_run_does_not_poison_the_next(raises):
    class Root(om.ImplicitComponent):
        """y^3 = x, by steps that start from the last y."""

        def setup(self):
            self.runs = 0
            self.add_input("x", 8.0)
            self.add_output("y", 1.0)
            self.declare_partials("y", "*", method="cs")

        def apply_nonlinear(self, inputs, outputs, residuals):
            residuals["y"] = outputs["y"] ** 3 - inputs["x"]

        def solve_nonlinear(self, inputs, outputs):
            self.runs += 1
            for _ in range(50):
                outputs["y"] -= (outputs["y"] ** 3 - inputs["x"]) / (3 * outputs["y"] ** 2)
            if self.runs == 2:
                outputs["y"] = np.nan
                if raises:
                    raise om.AnalysisError("diverged")

    problem = problem_of(Root(), om.ExecComp("f = (y - 3)**2"))
    problem.model.linear_solver = om.DirectSolver()
    problem.model.add_design_var("x", lower=1)
    problem.model.add_objective("f")
    assert run(problem, force_alloc_complex=True).success and problem["x"] == approx(27, rel=1e-4)


def test_other_failures_arrive_with_their_cause():
    with pytest.raises(filterqn.FilterQNError, match="the mesh folded"):
        run(bowl(Bowl(fails=lambda x: True)))
    with pytest.raises(ZeroDivisionError):
        run(bowl(Bowl(fails=lambda x: x[0] < 3 and 1 / 0)))


def test_messages_name_the_models_variables():
    grid = {"val": np.ones((2, 2))}
    problem = problem_of(om.ExecComp(["f = sum(t**2)", "stress = 2 * t"], t=grid, stress=grid))
    problem.model.add_design_var("t", upper=2, ref=10)
    problem.model.add_objective("f")
    problem.model.add_constraint("stress", indices=[-2], flat_indices=True, lower=5)
    assert not run(problem).success
    message = problem.driver.solution.message
    assert "stress[1, 0]" in message and " t[1, 0]" in message


def test_colouring_is_used_and_the_jacobian_stays_sparse(monkeypatch):
    problems, ones = [], {"val": np.ones(150)}

    def solve(problem, **options):
        problems.append(problem)
        return filterqn.solve(problem, **options)

    monkeypatch.setattr(interface, "solve_without_verdict", solve)
    squares = om.ExecComp("q = x**2", x=ones, q=ones, has_diag_partials=True)
    problem = problem_of(squares, om.ExecComp("f = (x[0] - 3)**2", x=ones))
    problem.model.add_design_var("x")
    problem.model.add_objective("f")
    problem.model.add_constraint("q", equals=4)
    problem.driver.declare_coloring(show_summary=False)
    outcome = run(problem)
    assert outcome.success and problem["x"] == approx(2 * ones["val"])
    assert problem.driver._total_jac.nsolves <= 2 * outcome.deriv_evals
    jacobian = problems[0].jacobian(problem["x"])
    assert sp.issparse(jacobian) and jacobian.nnz == 150


def test_debug_print_and_disp(capsys):
    run(bowl(debug_print=["desvars", "objs", "totals"], disp=True))
    out = capsys.readouterr().out
    assert all(
        text in out for text in ("FilterQN|1", "Objectives", "total deriv", "Solved", "iter ")
    )


def test_text_is_no_value_for_disp():
    with pytest.raises(filterqn.InputError, match="disp must be True or False"):
        run(bowl(disp="off"))


def test_settings_for_other_optimisers_draw_one_warning():
    problem = bowl()
    assert {option.name for option in fields(filterqn.Options)} <= set(problem.driver.options)
    problem.driver.opt_settings.update({"ftol": 1e-3, "iSumm": 6, "eps": 1e-4})
    with pytest.warns(UserWarning, match="ignores eps, iSumm$") as caught:
        run(problem)
    assert len(caught) == 1 and "tol 0.001" in problem.driver.solution.message
    problem.driver.opt_settings = {"maxiter": -1}
    with pytest.raises(InputError, match="maxiter"):
        problem.run_driver()


def test_a_journal_spares_the_runs_of_a_killed_job():
    run(bowl(whole := Bowl()))
    run(bowl(killed := Bowl(), journal="run.jsonl", maxiter=4))
    problem = bowl(resumed := Bowl(), journal="run.jsonl")
    assert run(problem).success and len(killed.runs) + len(resumed.runs) <= len(whole.runs) + 4
    problem = bowl(again := Bowl(), journal="run.jsonl")
    # The journal checks up to three points, and one more run leaves the model at the answer.
    assert run(problem).success and len(again.runs) <= 4 < len(whole.runs)
    assert problem["f"] == approx(2) and problem["x"] == approx([0.4, 0.4], abs=1e-5)


def test_a_model_that_iterates_from_its_last_state_resumes_too():
    whole = run(sellar())
    run(sellar(journal="run.jsonl", maxiter=4))
    resumed = run(sellar(journal="run.jsonl"))
    assert resumed.success and resumed.deriv_evals < whole.deriv_evals


def test_a_journal_is_refused_once_the_models_data_have_changed():
    run(bowl(journal="run.jsonl"))
    problem = bowl(journal="run.jsonl").setup()
    problem["centre"] = 0.6  # At the start, f is the same as for 0.4.
    with pytest.raises(filterqn.JournalError):
        problem.run_driver()


def test_a_journal_is_not_replayed_after_a_change_that_its_checks_would_miss():
    def solved(price):
        problem = bowl(journal="run.jsonl")
        hump = om.ExecComp(
            "g = price * maximum(0, 1 - (x[0] - 2)**2)**3", x=np.array([3.0, -2.0]), price=price
        )
        problem.model.add_subsystem("hump", hump, promotes=["*"])
        problem.model.add_constraint("g", upper=9)
        problem.driver.options["singular_jac_behavior"] = "ignore"
        return run(problem)

    first = solved(1.0)
    with pytest.warns(UserWarning, match="not replayed"):
        assert solved(2.0).model_evals >= first.model_evals


def test_partials_that_were_never_declared_are_no_success():
    class Line(om.ExplicitComponent):
        def setup(self):
            self.add_input("x", 25.0)
            self.add_output("f")

        def compute(self, inputs, outputs):
            outputs["f"] = 2 * inputs["x"] + 1

    problem = problem_of(Line(), singular_jac_behavior="ignore")
    problem.model.add_design_var("x", lower=0, upper=100)
    problem.model.add_objective("f")
    assert not run(problem).success and "check_totals" in problem.driver.solution.message


def test_faults_in_the_statement_are_named():
    problem = bowl(singular_jac_behavior="error")
    problem.model.add_design_var("centre")  # Bowl states no derivative for it.
    with pytest.raises(RuntimeError, match=r"no impact[\s\S]*centre"):
        run(problem)
    problem = bowl()
    problem.model.add_constraint("x", lower=[0, 2], upper=1, scaler=-1)
    with pytest.raises(InputError, match=r"lower bound of x\[1\] lies above"):
        run(problem)
    problem = bowl()
    problem.model.add_objective("centre")
    with pytest.raises(RuntimeError, match="multiple objectives"):
        run(problem)


def test_parts_outside_the_loop_run_once_and_reports_are_written(monkeypatch):
    monkeypatch.setenv("OPENMDAO_REPORTS", "1")
    problem = om.Problem(driver=FilterQNDriver(), reports=["optimizer", "scaling"])
    parts = om.ExecComp("centre = 2 * c", c=0.3), Bowl(), om.ExecComp("g = 2 * f")
    for k, part in enumerate(parts):
        problem.model.add_subsystem(f"part{k}", part, promotes=["*"])
    problem.model.add_design_var("x")
    problem.model.add_objective("f")
    assert run(problem).success and [*problem["x"], *problem["g"]] == approx(
        [0.6, 0.6, 4], abs=1e-5
    )
    assert parts[0].iter_count == parts[2].iter_count == 1
    assert (problem.get_reports_dir() / "opt_report.html").exists()


@pytest.mark.parametrize("on_constraint", [False, True])
def test_a_huge_bound_holds_once_scaled_and_is_never_passed_in_silence(on_constraint):
    def density(**scaling):
        problem = problem_of(om.ExecComp(["f = (n / 1e22 - 5)**2", "total = 1.0 * n"]))
        problem.model.add_design_var("n", upper=None if on_constraint else 2e22, **scaling)
        problem.model.add_constraint("total", upper=2e22 if on_constraint else 1e30, **scaling)
        problem.model.add_objective("f")
        problem.driver.options["singular_jac_behavior"] = "ignore"
        problem.setup()
        problem["n"] = 1e22
        return problem.run_driver().success and problem["n"].item()

    assert density(ref=1e22) == approx(2e22)
    with suppress(InputError):
        assert density() in (False, approx(2e22))


def valley(scale, *, totals):
    part = om.ExecComp(f"f = 100 * (y - (x / {scale})**2)**2 + (1 - x / {scale})**2")
    problem = problem_of(part)
    problem.model.add_design_var("x")
    problem.model.add_design_var("y")
    problem.model.add_objective("f")
    problem.model.approx_totals() if totals else part.declare_partials("*", "*", method="fd")
    problem.setup()
    problem["x"] = -1.2 * scale
    return problem


@pytest.mark.parametrize("scale", [1, 1e-2, 1e-4])
def test_rough_totals_give_way_to_our_own_differences(scale):
    problem = valley(scale, totals=True)
    assert problem.run_driver().success and problem["x"] == approx(scale, rel=1e-3)


def test_rough_partials_are_named():
    problem = valley(1e-4, totals=False)
    assert not problem.run_driver().success
    assert "finite differences in part0" in problem.driver.solution.message


def test_a_journal_is_not_replayed_after_a_components_table_is_edited(tmp_path):
    grid = np.linspace(0, 10, 41)

    def run(table):
        prob = om.Problem(driver=FilterQNDriver(journal=tmp_path / "j", disp=False), reports=False)
        cost = prob.model.add_subsystem("cost", om.MetaModelStructuredComp(), promotes=["*"])
        cost.options["method"] = "akima"
        cost.add_input("x", 4.0, grid)
        cost.add_output("f", 0.0, table)
        prob.model.add_design_var("x", lower=0, upper=10)
        prob.model.add_objective("f")
        prob.setup()
        assert prob.run_driver().success

    run((grid - 9) ** 2)
    with pytest.warns(UserWarning, match="not replayed"):
        run((grid - 9) ** 2 + (grid == 0))
