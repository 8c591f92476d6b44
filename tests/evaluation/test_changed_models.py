"""A journal gives way to any change of its model, and to nothing else."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from filterqn import JournalError, Options, Problem, load, solve
from filterqn.derivatives.differentiator import Differentiator

RELEASE = Path(__file__).parents[1] / "release" / "data"
HEAD = """
import functools, os, pathlib, time, types
import numpy as np, scipy.sparse as sp
from scipy.interpolate import CubicSpline
from filterqn import Problem
HERE = pathlib.Path(__file__).parent
"""
TAIL = "\nproblem = Problem(lambda x: np.cosh(x - target()).sum(), [0.0, 0.5])\n"
# Each defines `target()`, which returns the number in the place of @. A text file and a module
# beside the problem file hold that number too.
PLACES = {
    "global": "T = @\ndef target(): return T",
    "constant": "def target(): return @",
    "closure": "target = (lambda t: lambda: t)(@)",
    "default": "def target(*, t=@): return t",
    "key": "D = {@: 'a'}\ndef target(): return min(D)",
    "set": "S = {@}\ndef target(): return min(S)",
    "function's attribute": "def target(): return target.t\ntarget.t = @",
    "class": "class C: t = @\nclass D(C): pass\ndef target(): return D.t",
    "method": "class C:\n def t(self): return @\nc = C()\ndef target(): return c.t()",
    "property": "class C: t = property(lambda _: @)\nc = C()\ndef target(): return c.t",
    "slots": "class C: __slots__ = ['t']\nc = C()\nc.t = @\ntarget = lambda: c.t",
    "namespace": "N = types.SimpleNamespace(t=@)\ndef target(): return N.t",
    "partial": "target = functools.partial(float, @)",
    "cache": "target = functools.cache(lambda: @)",
    "objects": "A = np.array([@], object)\ndef target(): return A[0]",
    "sparse": "A = sp.csr_array([[@]])\ndef target(): return A.sum()",
    "spline": "s = CubicSpline([0, 1], [@, @])\ndef target(): return s(0.5)",
    "deep": "L = @\nfor _ in range(50): L = [L]\ndef target(): return float(str(L).strip('[]'))",
    "module": "import beside\ndef target(): return beside.T",
    "late import": "def target():\n import beside\n return beside.T",
    "file": "def target(): return np.loadtxt(HERE / 'data.txt')",
    "unnamed file": "def target(): return float(next(HERE.glob('*.txt')).read_text())",
    "environment": "def target(): return float(os.environ['TARGET'])",
    "compiled": "import casadi\ng = casadi.Function('g', [], [casadi.SX(@)])\n"
    "def target(): return float(g()['o0'])",
    "formula": "target = eval('lambda: fabs(@)', dict(vars(np)))",
    "seed": "np.random.seed(int(@))\ntarget = functools.cache(lambda: np.random.rand())",
    "ctypes": "import ctypes\nc = ctypes.c_double(@)\ndef target(): return c.value",
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


@pytest.fixture
def written(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # Its dates are in whole seconds.

    def written(text, number=1.5):
        (tmp_path / "beside.py").write_text(f"T = {number}")
        (tmp_path / "data.txt").write_text(f"{number}")
        monkeypatch.setenv("TARGET", str(number))
        (tmp_path / "model.py").write_text(HEAD + text.replace("@", str(number)))
        return load(tmp_path / "model.py")

    return written


@pytest.mark.parametrize("place", PLACES)
def test_a_change_is_seen_wherever_it_is(written, path, place):
    def problem(number):
        return written(PLACES[place] + TAIL, number)

    first = solve(problem(1.5), journal=path)
    saved = path.read_bytes()
    assert np.array_equal(solve(problem(1.5), journal=path).x, first.x)
    with pytest.raises(JournalError, match="objective no longer gives"):
        solve(problem(2.5), journal=path)
    assert path.read_bytes() == saved


@pytest.mark.parametrize("place", ["global", "class", "cache", "spline", "compiled", "file"])
def test_an_unchanged_model_is_run_at_three_points_and_at_the_answer(written, path, place):
    counted = "\ncalls = []\ndef f(x):\n calls.append(x)\n return np.cosh(x - target()).sum()\n"
    text = PLACES[place] + counted + "problem = Problem(f, [0.0, 0.5])"
    solve(written(text), journal=path)
    solve(again := written(text), journal=path)
    assert len(again.objective.__globals__["calls"]) == 4


@pytest.mark.parametrize("source", ["table = np.array([{}])", "table = None"])
def test_new_data_are_not_replayed_even_if_they_show_at_no_point_that_is_checked(
    written, path, source
):
    text = (
        "\ndef f(x):\n depth = np.loadtxt(HERE / 'data.txt') if table is None else table[0]"
        "\n return np.cosh(x[0] - 40) ** 0.1 - depth * np.array_equal(x, PIT)"
        "\nproblem = Problem(f, [0.0], lambda x: 0.1 * np.cosh(x - 40) ** 0.1 * np.tanh(x - 40))"
    )

    def problem(depth, pit):
        return written(f"PIT = {pit}\n" + source.format(depth) + text, depth)

    points = []
    solve(problem(0.0, [-1.0]), callback=points.append)
    pit = points[0].tolist()
    solve(problem(0.0, pit), journal=path)
    with pytest.warns(UserWarning, match="not replayed, because objective.* has changed"):
        result = solve(problem(1.0, pit), journal=path)
    expected = solve(problem(1.0, pit))
    for each in result, solve(problem(1.0, pit), journal=path):
        assert [row["fun"] for row in each.history] == [row["fun"] for row in expected.history]


@pytest.mark.parametrize("where", ["x[0] > 1", "x[0] == 0"])
def test_new_code_is_checked_at_the_start_and_at_the_last_iterate(written, path, where):
    text = "problem = Problem(lambda x: np.cosh(x - 2).sum() + {}, [0.0, 0.0])"
    solve(written(text.format(0)), journal=path)
    with pytest.raises(JournalError, match="objective no longer gives"):
        solve(written(text.format(f"({where})")), journal=path)


@pytest.mark.parametrize("name", ["gradient", "hessian"])
def test_a_corrected_derivative_is_not_replayed(written, path, name):
    text = (
        "problem = Problem(lambda x: np.cosh(x).sum(), [1.0, 2.0], lambda x: {gradient}np.sinh(x),"
        "hessian=lambda x, w, y: {hessian}np.diag(w * np.cosh(x)))"
    )
    right = {"gradient": "", "hessian": ""}
    wrong = written(text.format(**right | {name: "2 * "}))
    solve(wrong, journal=path, maxiter=3)
    with Differentiator(wrong, Options(journal=path)) as evaluator:
        evaluator.calls.hessian(evaluator.x0, 1.0, np.empty(0))
    with pytest.raises(JournalError, match=f"{name} no longer gives"):
        solve(written(text.format(**right)), journal=path)


def test_what_a_model_changes_itself_is_no_change_of_the_model(written, path):
    text = """
began, log = time.time(), HERE / "log.csv"
def f(x):
    with open(log, "a") as file:
        print(x, time.time() - began, file=file)
    return np.cosh(x - 1).sum()
problem = Problem(f, [0.0, 0.5])"""
    (log := path.with_name("log.csv")).write_text("")
    solve(written(text), journal=path, maxiter=2)
    result = solve(written(text), journal=path)
    assert result.success and len(log.read_text().splitlines()) <= result.nfev + 4


def test_a_global_that_only_shares_its_name_with_an_attribute_is_no_part_of_the_model(
    written, path
):
    text = "size = @\nproblem = Problem(lambda x: np.cosh(x - x.size).sum(), [0.0, 0.5])"
    solve(written(text, 1.5), journal=path)
    saved = path.read_bytes()
    assert solve(written(text, 2.5), journal=path).success and path.read_bytes() == saved


def test_a_model_that_never_repeats_itself_is_resumed(path):
    def noisy(seed):
        draw = np.random.default_rng(seed).normal
        return Problem(lambda x: x @ x + 1e-4 * draw(), [1.0, 2.0], lambda x: 2 * x)

    first = solve(noisy(0), journal=path, maxiter=1)
    assert solve(noisy(1), journal=path, maxiter=1).fun == first.fun


def test_points_that_failed_are_tried_again_after_an_edit(written, path):
    text = "problem = Problem(lambda x: (x[0] - 3) ** 2 {}, [0.0], lambda x: 2 * (x - 3))"
    assert not solve(written(text.format("if x[0] < 2 else np.nan")), journal=path).success
    assert solve(written(text.format("")), journal=path).x == pytest.approx(3)


def test_a_sif_file_with_another_parameter_or_another_expression(tmp_path, path):
    text = (Path(__file__).parents[1] / "formats/sif/files/CAN.SIF").read_text()
    (file := tmp_path / "CAN.SIF").write_text(text)
    solve(load(file), journal=path)
    saved = path.read_bytes()
    assert solve(load(file), journal=path).success and path.read_bytes() == saved
    with pytest.raises(JournalError, match="another problem"):
        solve(load(file, VOLUME=1.25), journal=path)
    file.write_text(text.replace(" F                      ", " F                      2*", 1))
    with pytest.raises(JournalError, match=r"has changed, and \w+ no longer gives"):
        solve(load(file), journal=path)


@pytest.mark.parametrize("edit", [("x[0] * total", "x[1] * total"), ("+ x[2]", "+ x[1]")])
def test_a_version_1_journal_of_an_edited_model_is_refused(tmp_path, path, edit):
    shutil.copy(RELEASE / "journal.jsonl", path)
    (file := tmp_path / "model.py").write_text((RELEASE / "model.py").read_text().replace(*edit))
    with pytest.raises(JournalError, match="no longer gives"):
        solve(load(file), journal=path)
    assert json.loads(path.read_text().splitlines()[0])["version"] == 1


# It starts from its last answer, and stops once that is good enough, so repeats are exact.
ITERATING = """
class Model:
    y = 0.0
    def __call__(self, x):
        while abs((new := np.cos(self.y) / 2 + x[0] + {}) - self.y) > 1e-10:
            self.y = new
        return (x[0] - 2) ** 2, [self.y - 1], 2 * (x - 2), [[1 / (1 + np.sin(self.y) / 2)]]
model = Model()
problem = Problem.from_model(model, [0.0], gradient=True, jacobian=True, cu=0)
"""


@pytest.mark.parametrize("shift", ["0", "float(os.environ['TARGET'])"])
def test_a_model_that_iterates_from_its_last_state_is_resumed(written, path, shift):
    problem = written(ITERATING.format(shift), 0.0)
    first = solve(problem, journal=path)
    for again in problem, written(ITERATING.format(shift), 0.0):
        assert np.array_equal(solve(again, journal=path).x, first.x)


def test_the_allowance_for_state_hides_no_small_change(written, path):
    text = ITERATING.format("float(os.environ['TARGET'])")
    solve(written(text, 0.0), journal=path)
    with pytest.raises(JournalError, match="no longer gives"):
        solve(written(text, 1e-7), journal=path)


def test_nor_a_change_in_a_row_of_tiny_units(written, path):
    text = (
        "rows = lambda x: [x[0], 1e-14 * x[0] * float(os.environ['TARGET'])]\n"
        "problem = Problem(lambda x: -x[0], [1.0], None, rows, cu=[5, 3e-14])"
    )
    solve(written(text, 1.0), journal=path)
    with pytest.raises(JournalError, match="no longer gives"):
        solve(written(text, 3.0), journal=path)


@pytest.mark.parametrize("shift", ["0", "float(os.environ['TARGET'])"])
def test_a_joint_model_without_constraints_is_resumed(written, path, shift):
    text = (
        f"model = lambda x: (np.cosh(x).sum() + {shift}, [], np.sinh(x), np.zeros((0, 2)))\n"
        "problem = Problem.from_model(model, [1.0, 2.0], gradient=True, jacobian=True, cl=[])"
    )
    solve(written(text), journal=path, maxiter=2)
    assert np.array_equal(solve(written(text), journal=path).x, solve(written(text)).x)
