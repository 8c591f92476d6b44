"""What commit 66daeaa stored, and its interface. The files in `second/` were written by it."""

import functools
import inspect
import json
import pickle
import runpy
import shutil
from pathlib import Path

import pytest
from pytest import approx

import filterqn

DATA = Path(__file__).parent / "second"
MODELS = runpy.run_path(str(DATA / "models.py"))["MODELS"]
SIGNATURES = json.loads((DATA / "signatures.json").read_text())


@pytest.mark.parametrize("name", MODELS)
def test_a_journal_of_version_2_resumes(name, tmp_path):
    stored = (DATA / f"{name}.jsonl").read_text()
    assert json.loads(stored.partition("\n")[0])["version"] == 2
    path = Path(shutil.copy(DATA / f"{name}.jsonl", tmp_path))
    result = filterqn.solve(MODELS[name](), journal=path)
    assert result.success and result.x == approx(filterqn.solve(MODELS[name]()).x)
    assert path.read_text().splitlines()[1 : stored.count("\n")] == stored.splitlines()[1:]


def test_its_result_opens_reports_and_warms_a_start():
    stored = pickle.loads((DATA / "result.pickle").read_bytes())
    assert "x[0]" in stored.report()
    result = filterqn.solve(MODELS["plain"](), warm_start=stored)
    assert result.success and result.nit <= 1 and stored.keys() <= result.keys()


@pytest.mark.parametrize("name", SIGNATURES)
def test_its_calls_still_bind(name):
    signature = inspect.signature(functools.reduce(getattr, name.split("."), filterqn))
    ordered, named = SIGNATURES[name]
    assert list(signature.parameters)[: len(ordered)] == ordered
    signature.bind(*ordered, **dict.fromkeys(named))
