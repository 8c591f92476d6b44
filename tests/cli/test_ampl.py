"""The solver protocol as AMPL speaks it. `test_pyomo.py` has a real caller."""

import gzip
from pathlib import Path

import pytest

from filterqn.cli.ampl import OPTIONS_VARIABLE, read_settings

# The objectives are: minimise (x - 3)^4 + (x - 3)^2, and maximise 2x; 1 <= x <= 5.
MODEL = (
    "g3 1 1 0\n1 0 2\n0 1\n0 0\n0 1 0\n0 0\n0 0\n0 2\n0 0\n0 1 0 0 0\nV1 1 0\n0 1\nn-3\n"
    "O0 0\no0\no5\nv1\nn4\no77\nv1\nO1 1\nn0\nx1\n0 1.5\nb\n0 1 5\nG0 1\n0 0\nG1 1\n0 2\n"
)


@pytest.fixture(autouse=True)
def model(empty_folder, monkeypatch):
    monkeypatch.delenv(OPTIONS_VARIABLE, raising=False)
    Path("a.b.nl").write_text(MODEL)


def answer():
    """The last value of a variable, and the line with the objective's number and the code."""
    lines = Path("a.b.sol").read_text().splitlines()
    (at,) = [i for i, line in enumerate(lines) if line.startswith("objno")]
    return pytest.approx(float(lines[at - 1]), abs=1e-5), lines[at]


@pytest.mark.parametrize("stub", ["a.b", "a.b.nl"])
def test_the_stub_may_have_its_extension_or_not(command, stub):
    ran = command(stub, "-AMPL")
    assert ran.code == 0 and "solved" in ran.out
    assert answer() == (3, "objno 0 0")


def test_a_gzipped_model(command):
    Path("a.b.nl").rename("a.b.nl.gz").write_bytes(gzip.compress(MODEL.encode()))
    assert command("a.b", "-AMPL").code == 0
    assert answer() == (3, "objno 0 0")


def test_the_table_is_printed_unless_it_is_turned_off(command):
    assert "verdict" in command("a.b", "-AMPL").out
    assert "verdict" not in command("a.b", "-AMPL", "disp=0").out


@pytest.mark.parametrize(
    ("option", "expected"),
    [
        ("objno=2", (5, "objno 1 0")),
        ("objno=0", (1.5, "objno -1 0")),
        ("maxiter=0", (1.5, "objno 0 400")),
        ("maxfev=1", (1.5, "objno 0 401")),
        ("maxtime=0", (1.5, "objno 0 402")),
        ("max_iter=0", (1.5, "objno 0 400")),
        ("max_cpu_time=0", (1.5, "objno 0 402")),
        ("wantsol=1", (3, "objno 0 0")),
    ],
)
def test_exit_code_0_whenever_there_is_an_answer(command, option, expected):
    assert command("a.b", "-AMPL", option).code == 0
    assert answer() == expected


@pytest.mark.parametrize(
    ("bounds", "start"),
    [("3", 0), ("0 -1 1", 0), ("2 0", 0.01), ("1 -200", -202), ("0 0 0.1", 0.001), ("4 2", 2)],
)
def test_a_variable_without_a_start_begins_inside_its_bounds(command, bounds, start):
    Path("a.b.nl").write_text(MODEL.replace("x1\n0 1.5\nb\n0 1 5", f"b\n{bounds}"))
    command("a.b", "-AMPL", "maxiter=0")
    assert answer()[0] == start


def test_a_stated_start_is_kept_even_on_a_bound(command):
    Path("a.b.nl").write_text(MODEL.replace("0 1.5", "0 1"))
    command("a.b", "-AMPL", "maxiter=0")
    assert answer()[0] == 1


def test_crossed_bounds_are_an_answer(command):
    Path("a.b.nl").write_text(MODEL.replace("0 1 5", "0 6 5"))
    ran = command("a.b", "-AMPL")
    assert ran.code == 0 and "no value of variable 0 lies between" in ran.out
    assert answer()[1] == "objno 0 201"


def test_arguments_win_over_the_variable(command, monkeypatch):
    monkeypatch.setenv(OPTIONS_VARIABLE, "maxiter=0 objno=2")
    command("a.b", "-AMPL")
    assert answer() == (1.5, "objno 1 400")
    command("a.b", "-AMPL", "maxiter=100")
    assert answer() == (5, "objno 1 0")


def test_the_ways_to_write_options():
    variable = " TOL = 1e-8\nmaxiter 1e3 journal=\"my run.log\" hessian='sr1' rmax=None disp=True"
    expected = {"tol": 1e-8, "maxiter": 1000, "journal": "my run.log", "hessian": "sr1"}
    assert read_settings(variable, []).options == expected | {"disp": True}
    arguments = ["tol=1e-8", "maxiter", "1000", "journal=my run.log", "hessian=sr1", "disp=no"]
    assert read_settings("", arguments).options == expected | {"disp": False}


@pytest.mark.parametrize(
    ("written", "value"),
    [('"a b"', "a b"), ("'a b'", "a b"), ('"a ""b"""', 'a "b"'), ('"it\'s"', "it's"), ("a'", "a'")],
)
def test_quotes_are_taken_off_wherever_an_option_stands(written, value):
    for variable, arguments in ((f"journal={written}", []), ("", [f"journal={written}"])):
        assert read_settings(variable, arguments).options == {"journal": value}
    assert read_settings("", ['tol="1e-8"']).options == {"tol": 1e-8}


def test_ipopts_other_options_draw_one_warning(command, monkeypatch):
    monkeypatch.setenv(OPTIONS_VARIABLE, "mu_init=0.1 linear_solver=ma27")  # Pyomo gives both.
    ran = command("a.b", "-AMPL", "mu_init=0.1", "linear_solver=ma27", "print_level=0")
    assert (ran.code, ran.out) == (0, "") and answer() == (3, "objno 0 0")
    assert ran.err.count("\n") == 1 and ran.err.endswith(": mu_init, linear_solver\n")


def test_advice_needs_no_python(command):
    out = command("a.b", "-AMPL", "maxiter=0").out
    assert "maxiter=0" in out and "journal=FILE" in out and "warm_start" not in out


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("max_iters=5", "unknown option 'max_iters': did you mean 'maxiter'?"),
        ("max_iter=-1", "option max_iter must be at least 0"),
        ("constr_viol_tol=0", "option constr_viol_tol must be positive"),
        ("hessian_approximation=none", "option hessian_approximation must be one of"),
        ("maxiter=2.5", "option maxiter must be a whole number, not '2.5'"),
        ("tol=tight", "option tol must be a number"),
        ("tol=-1", "option tol must be a positive"),
        ("disp=loud", "option disp must be 1 or 0"),
        ("hessian=newton", "option hessian must be one of"),
        ("algorithm=newton", "option algorithm must be one of"),
        ("callback=print", "can only be given from Python"),
        ("objno=3", "objno must be from 0"),
        ("tol", "name=value, found 'tol'"),
    ],
)
@pytest.mark.parametrize("in_variable", [False, True])
def test_bad_options(command, monkeypatch, option, message, in_variable):
    monkeypatch.setenv(OPTIONS_VARIABLE, option if in_variable else "")
    command("a.b", "-AMPL", *[option] * (not in_variable)).refused(message)
    assert not Path("a.b.sol").exists()


def test_bad_files(command):
    command("-AMPL").refused("usage")
    command("other", "-AMPL").refused("other.nl: no such file")
    Path("a.b.nl").write_text(MODEL[:-9])
    command("a.b", "-AMPL").refused("a.b.nl, line 28: the file is cut short")
    command("solve", "a.b.nl").refused("a.b.nl, line 28: the file is cut short")
    assert not Path("a.b.sol").exists()
