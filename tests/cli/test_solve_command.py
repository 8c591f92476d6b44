import os
import re
import sys
from dataclasses import fields
from pathlib import Path

import pytest

import filterqn
from filterqn.cli import build_parser
from filterqn.cli.arguments import chosen_options
from filterqn.cli.wording import with_flags

NAMED = r"""
problem = Problem(
    lambda x: x @ x, [3, 3], constraints=lambda x: [x.sum()], cl=2,
    variable_names=["größe", "red\x1b[31m"], constraint_names=["budget"],
)
"""
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX descriptors")


def test_a_table_and_then_a_summary(command):
    loud, quiet = command("solve", "hs71"), command("solve", "HS71", "-q")
    assert loud.code == quiet.code == 0
    assert loud.out.count("\n") > quiet.out.count("\n") + 3
    assert quiet.out.startswith("HS71: minimise, 4 variables, 2 constraints")
    assert quiet.row("status") == ["status", "solved"]
    assert float(quiet.row("objective")[1]) == pytest.approx(17.014017, abs=1e-5)
    assert float(quiet.row("x[1]")[2]) == pytest.approx(4.743, abs=1e-4)


def test_json_is_the_result(command):
    result, ran = (
        filterqn.solve(filterqn.load("HS71")),
        command("solve", "HS71", "--json", "--disp"),
    )
    assert ran.err  # the table
    document = ran.json
    assert (document["status"], document["status_name"], document["success"]) == (0, "SOLVED", True)
    assert document["format_version"] == 1
    for field in ("x", "jac", "constr", "multipliers", "bound_multipliers"):
        assert document[field] == result[field].tolist()
    assert set(result) - set(document) == {"memory"} and document["maxcv"] == result.maxcv
    assert len(document["history"]) == len(result.history)


def test_unsolved_is_exit_1(command):
    ran = command("solve", "HS1", "--maxiter", "2e0", "--json")
    assert (ran.code, ran.json["status_name"], ran.json["nit"]) == (1, "ITERATION_LIMIT", 2)


def test_every_option_that_can_be_typed_has_a_flag():
    for option in fields(filterqn.Options):
        if (kind := option.metadata["kind"]) in (int, float, str):
            value = option.default or kind(3)
            words = ["solve", "HS1", "--" + option.name.replace("_", "-"), str(value)]
            assert chosen_options(build_parser("solve").parse_args(words)) == {option.name: value}


def test_parameters_arrive_typed(command, write):
    model = write("""
        def problem(N, a, on, word):
            assert [type(value) for value in (N, a, on, word)] == [int, float, bool, str]
            return Problem(lambda x: (x - a) @ (x - a), np.zeros(N))
    """)
    parameters = [f"--param={text}" for text in ("N=3", "a = -1.5", "on=true", "word=a=b")]
    assert command("solve", model, "--json", *parameters).json["x"] == pytest.approx(
        [-1.5] * 3, 1e-5
    )


def test_names_are_shown_as_text(command, write):
    ran = command("solve", write(NAMED), "-q")
    assert float(ran.row("budget")[-1]) == pytest.approx(2, abs=1e-5)
    assert ran.row("größe") and ran.row(r"red\x1b[31m")
    assert command("solve", "model.py", "--json").json["variable_names"] == ["größe", "red\x1b[31m"]


def test_violated_constraints_are_pointed_out_among_many(command, write):
    model = write("""
        cl = np.where(np.arange(60) == 41, 3.5, -9)
        problem = Problem(lambda x: 0, [1.0], constraints=lambda x: x[0] * np.ones(60), cl=cl)
    """)
    ran = command("solve", model, "-q", "--maxiter", 0)
    assert ran.row("c[41]")[-3:] == ["violated", "by", "2.5"]
    assert ran.out.count("violated by") == 1


def test_a_large_problem_has_a_short_summary_of_what_matters(command, write):
    model = write("""
        lb = np.where(np.arange(60) == 41, 2, -np.inf)
        problem = Problem(lambda x: x @ x, np.full(60, 3.0), lambda x: 2 * x, lb=lb)
    """)
    ran = command("solve", model, "-q")
    assert ran.out.count("\n") < 25
    assert [float(cell) for cell in ran.row("x[41]")[1:]] == pytest.approx([2, 2, 4])


def test_the_summary_leaves_out_zeros_and_idle_constraints(command, write):
    model = write("""
        a = np.where(np.isin(np.arange(50), [7, 33]), 2.0, -1.0)
        problem = Problem(
            lambda x: (x - a) @ (x - a), np.ones(50), lambda x: 2 * (x - a), lambda x: x,
            lambda x: np.eye(50), lb=0, cu=np.where(np.arange(50) == 33, 1.5, 9),
            variable_names=[f"flow{j}" for j in range(50)],
            constraint_names=[f"pipe{j}" for j in range(50)],
        )
    """)
    ran = command("solve", model, "-q")
    assert re.findall(r"flow\d+|pipe\d+", ran.out) == ["flow7", "flow33", "pipe33"]
    assert ran.row("pipe33") == ["pipe33", "<=", "1.5", "-1"]
    assert "48 are zero" in ran.out and "49 are not binding" in ran.out


@pytest.mark.parametrize("words", [["solve", "-q"], ["solve", "-q", "--maxiter=0"], ["multistart"]])
def test_the_summary_fits_80_columns_and_cuts_no_name(command, write, words):
    name = "flowsheet.reactor.control_volume.properties_out[0.0].mole_frac_comp"
    model = write(f"""
        problem = Problem(
            lambda x: x @ x, np.full(5, -1.234567891e-5), lambda x: 2 * x, lambda x: x[:2],
            lambda x: np.eye(2, 5), lb=-1.23456e100, ub=1.23456e19, cl=1.23456e-3, cu=1.23456e19,
            variable_names=[*"abcd", "{name}"], constraint_names=["{name}", "short"], name="n" * 70,
        )
    """)
    out = command(words[0], model, *words[1:]).out
    assert max(map(len, out.splitlines())) <= 80 and name in out


def test_messages_name_flags_where_python_names_keywords(command):
    message = command("solve", "HS71", "--maxiter", 1, "--json").json["message"]
    assert "--maxiter 1" in message and "--journal FILE" in message and "warm_start" not in message
    assert "maxiter=1" in filterqn.solve(filterqn.load("HS71"), maxiter=1).message
    command("solve", "HS71", "--feasibility-tol", 0).refused("filterqn: --feasibility-tol must be")
    command("solve", "HS71", "--algorithm", "reduced").refused("--algorithm filter")
    command("multistart", "HS71", "--starts", 0).refused("--starts must be")


def test_rewording_leaves_the_users_own_text_alone(command, write):
    text = "the journal runs/tol.jsonl, 'maxiter' and rmax[2] conflict with rmax; loosen tol."
    assert with_flags(text, {"rmax"}) == text.replace("loosen tol", "loosen --tol")
    assert with_flags("check_derivatives lists them") == "'filterqn check' lists them"
    model = write("import filterqn; filterqn.Options(maxiter=-1)")
    command("solve", model).refused("option maxiter must be")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["HS71"], "solve"),
        (["solve", "absent.py"], "absent.py"),
        (["solve", "HS71", "--tol", "0"], "tol"),
        (["solve", "HS71", "--rmax", "2.5"], "2.5"),
        (["solve", "HS71", "--hessian", "exact"], "exact"),
        (["solve", "HS71", "--colour"], "--colour"),
        (["solve", "HS71", "--param", "N"], "NAME=VALUE"),
        (["solve", "HS71", "--json", "--param", "N=3"], "'N'"),
        (["solve", "HS71", "--plot", "absent/run.png"], "absent/run.png"),
        (["solve", "HS71", "--plot", "run.doc"], "png"),
    ],
)
def test_bad_input_is_named(command, words, cause):
    ran = command(*words)
    ran.refused(cause)
    assert "status" not in ran.out


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("1 / 0", "ZeroDivisionError"),
        ("np.linalg.inv(np.zeros((2, 2)))", "Singular matrix"),
        ("sys.exit(0)", "SystemExit"),
        ("raise BrokenPipeError('the simulator left')", "the simulator left"),
    ],
)
def test_an_error_in_a_function_names_its_file_and_line(command, write, statement, cause):
    model = write(f"def f(x):\n    {statement}\nproblem = Problem(f, [1.0])")
    command("solve", model).refused("model.py, line 3, in f", cause)
    assert "Traceback" in command("solve", model, "--traceback").err


@pytest.mark.filterwarnings("default")
def test_a_warning_is_one_line(command, write):
    ran = command("solve", write("np.log(0.0)\nproblem = Problem(np.sum, [0.0], lb=0)"))
    assert ran.code == 0
    assert re.fullmatch(r"filterqn: warning: .*model.py, line 2: divide by zero .*\n", ran.err)


def test_ctrl_c_gives_the_best_point(command, write):
    model = write("""
        import itertools, signal, scipy.optimize as so
        calls = itertools.count()
        def f(x):
            if next(calls) == 12:
                signal.raise_signal(signal.SIGINT)
            return so.rosen(x)
        problem = Problem(f, [-1.2, 1], so.rosen_der)
    """)
    ran = command("solve", model, "--json")
    assert (ran.code, ran.json["status_name"]) == (1, "INTERRUPTED")
    assert ran.json["fun"] < 24


def test_a_journal_spares_a_second_run_its_evaluations(command, write):
    model = write("""
        def c(x):
            print("evaluated")
            return [x[0] * x[1]]
        problem = Problem(lambda x: x @ x, [3.0, 1.0], constraints=c, cl=1)
    """)
    first, second = (command("solve", model, "-q", "--journal", "run.jsonl") for _ in range(2))
    assert first.out.count("evaluated") == int(first.row("work")[3])
    assert second.out.count("evaluated") <= 4  # three checks, and one run at the answer
    assert second.row("x[0]") == first.row("x[0]")
    command("solve", "HS71", "--journal", "run.jsonl").refused("run.jsonl")


def test_a_plot_is_written_and_a_refusal_leaves_files_alone(command):
    assert command("solve", "HS71", "--plot", "run.png").code == 0
    picture = Path("run.png").read_bytes()
    assert picture.startswith(b"\x89PNG")
    for target in ("run.png", "new.png"):
        command("solve", "absent.py", "--plot", target).refused("absent.py")
    assert (os.listdir(), Path("run.png").read_bytes()) == (["run.png"], picture)


@posix_only
def test_json_stays_clean_however_the_model_prints(process, write):
    model = write("""
        import atexit, ctypes
        print("loading")
        atexit.register(os.write, 1, b"leaving")
        def f(x):
            print("python")
            os.write(1, b"descriptor")
            ctypes.CDLL(None).puts(b"compiled")
            return x @ x
        problem = Problem(f, [1.0])
    """)
    ran = process("solve", model, "--json")
    assert ran.json["success"]
    for word in ("loading", "python", "descriptor", "compiled", "leaving"):
        assert word in ran.err


@posix_only
def test_a_closed_pipe_ends_it_quietly(process):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe:
        ran = process("solve", "HS71", stdout=pipe)
    assert (ran.code, ran.err) == (1, "")


def test_streams_that_were_never_open_do_no_harm(command, monkeypatch):
    monkeypatch.setattr("sys.stdout", None)
    monkeypatch.setattr("sys.stderr", None)
    assert command("solve", "HS71").code == 0
    sys.stdout.close(), sys.stderr.close()


def test_an_ascii_terminal_gets_escapes(process, write):
    ran = process("solve", write(NAMED), PYTHONIOENCODING="ascii")
    assert ran.code == 0
    assert ran.row(r"gr\xf6\xdfe")
