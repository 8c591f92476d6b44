"""What was written against the first release, or stored by it, still works.

The files in data/ were written by commit eff617b. They are never written again.
"""

import ast
import functools
import inspect
import json
import logging
import pickle
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import filterqn
from filterqn import Status, load, solve
from filterqn.cli import main

DATA = Path(__file__).parent / "data"
INTERFACE = json.loads((DATA / "interface.json").read_text())
OUTPUT = json.loads((DATA / "result.json").read_text())
MODEL = str(DATA / "model.py")


def exit_code(*arguments):
    try:
        return main(list(arguments))
    except SystemExit as stop:
        return stop.code


@pytest.mark.parametrize("lines", [4, None], ids=["killed", "finished"])
def test_the_journal_resumes(tmp_path, caplog, lines):
    kept = (DATA / "journal.jsonl").read_text().splitlines(keepends=True)[:lines]
    (path := tmp_path / "run.jsonl").write_text("".join(kept))
    records = [json.loads(line) for line in kept[1:]]
    held = [(kind, each["x"]) for each in records for kind in each.keys() - {"x"}]
    with caplog.at_level(logging.INFO, "model"):
        result = solve(load(MODEL), journal=path)
    assert result.success and result.fun == pytest.approx(OUTPUT["fun"])
    calls = [ast.literal_eval(message) for message in caplog.messages]
    assert calls or lines is None
    assert len({tuple(call[1]) for call in calls if call in held}) <= 4
    assert path.read_text().splitlines(keepends=True)[1 : len(kept)] == kept[1:]


def test_the_baseline_is_read(tmp_path):
    path = shutil.copy(DATA / "baseline.json", tmp_path)
    assert exit_code("regress", "HS6", "HS35", "HS71", "--baseline", path) == 0
    assert exit_code("regress", "HS71", "--baseline", path, "--maxiter", "1") == 1


def test_the_pickled_result_opens_and_warms_a_start():
    if np.lib.NumpyVersion(np.__version__) < "2.0.0":
        pytest.skip("NumPy 2 wrote its arrays")
    old = pickle.loads((DATA / "result.pickle").read_bytes())
    assert isinstance(old, filterqn.Result) and old.status is Status.SOLVED
    assert old.x.tolist() == OUTPUT["x"] and len(old.history) == len(OUTPUT["history"])
    assert "message" in repr(old)
    problem = load(MODEL)
    problem.cl = [25.1, 40]
    warm, cold = solve(problem, warm_start=old), solve(problem)
    assert warm.success and warm.njev < cold.njev
    assert_allclose(warm.x, cold.x, atol=1e-5)
    assert set(old) <= set(warm) and set(old.history[0]) <= set(warm.history[0])


def test_the_json_output_keeps_its_keys_and_their_meaning(capsys):
    assert exit_code("solve", MODEL, "--json") == 0
    output = json.loads(capsys.readouterr().out)
    assert {key: type(output[key]) for key in OUTPUT} == {k: type(v) for k, v in OUTPUT.items()}
    assert set(OUTPUT["history"][0]) <= set(output["history"][0])
    for key in ("format_version", "status", "status_name", "success", "name"):
        assert output[key] == OUTPUT[key]
    for key in ("x", "fun", "jac", "constr", "multipliers", "bound_multipliers"):
        assert_allclose(output[key], OUTPUT[key], atol=1e-4)


def test_names_and_status_numbers():
    assert set(INTERFACE["names"]) <= set(filterqn.__all__)
    assert all(hasattr(filterqn, name) for name in INTERFACE["names"])
    assert INTERFACE["statuses"].items() <= {each.name: each.value for each in Status}.items()


def test_modules_that_pickles_and_the_manual_name():
    from filterqn.hessian.protocol import Factors
    from filterqn.options import Options
    from filterqn.result import Result

    assert (Options, Result) == (filterqn.Options, filterqn.Result)
    assert Factors._fields[:4] == ("U", "Q", "sigma", "scales")


@pytest.mark.parametrize("name", INTERFACE["signatures"])
def test_a_signature_only_gains_optional_arguments(name):
    function = functools.reduce(getattr, name.split("."), filterqn)
    now = [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]
    then = INTERFACE["signatures"][name]
    positional = [each for each in then if each[1].startswith("POSITIONAL")]
    assert now[: len(positional)] == positional
    defaults = {each[0]: each[2] for each in now}
    # Which Hessian model and phases serve by default is the solver's choice, like its iterates.
    assert all(
        defaults[key] == default or key in ("hessian", "algorithm") for key, _, default in then
    )
    assert all(each[2] is not None for each in now if each not in then)


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_flags(command, capsys):
    assert exit_code(command, "--help") == 0
    shown = re.findall(r"(?<![\w-])--?[a-z][\w-]*", capsys.readouterr().out)
    assert set(INTERFACE["flags"][command]) <= set(shown)


def test_exit_codes():
    assert exit_code("solve", "HS71", "-q") == 0
    assert exit_code("solve", "HS71", "-q", "--maxiter", "1") == 1
    assert exit_code("solve", "no-such-problem") == 2


class Matrix:
    def initialize(self, n, approx_type):
        assert approx_type == "hess"
        self.n, self.curvature = n, 1.0

    def update(self, d, y):
        self.curvature = max(d @ y / (d @ d), 0.01)

    def get_matrix(self):
        return self.curvature * np.eye(self.n)


class Columns(Matrix):
    get_matrix = None

    def factors(self, normals):
        assert normals().shape[1] == self.n
        return self.curvature**0.5 * np.eye(self.n)


class Factored(Columns):
    def factors(self, normals):
        from filterqn.hessian.protocol import Factors

        return Factors.of(np.zeros((self.n, 0)), sigma=self.curvature)


@pytest.mark.parametrize("model", [Matrix, Columns, Factored])
def test_a_users_hessian_model(model):
    made = []
    result = solve(load("HS35"), hessian=lambda: made.append(model()) or made[-1])
    assert result.success and result.fun == pytest.approx(1 / 9)
    assert any(getattr(each, "curvature", 1.0) != 1.0 for each in made)
