"""Which file a name or a path means."""

import gzip
import subprocess
import sys
from pathlib import Path

import pytest

from filterqn import InputError, ProblemFileError, load

SIF = "NAME          MINE\nVARIABLES\n    X\nENDATA\n"


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MASTSIF", raising=False)


@pytest.fixture
def mastsif(tmp_path, monkeypatch):
    folder = tmp_path / "mastsif"
    folder.mkdir()
    (folder / "PLAIN-1.SIF").write_text(SIF)
    (folder / "HS71.SIF").write_text(SIF)
    (folder / "packed.sif.gz").write_bytes(gzip.compress(SIF.encode()))
    monkeypatch.setenv("MASTSIF", str(folder))


@pytest.mark.parametrize("name", ["PLAIN-1", "plain-1", "PLAIN-1.SIF", "PACKED", "HS71.SIF"])
def test_a_bare_name_is_looked_up_in_mastsif(mastsif, name):
    assert load(name).name == "MINE"


@pytest.mark.parametrize("name", ["HS71", "hs71"])
def test_a_bundled_problem_comes_before_mastsif(mastsif, name):
    assert load(name).n == 4


def test_a_file_in_this_folder_comes_before_both(mastsif, tmp_path):
    (tmp_path / "HS71.SIF").write_text(SIF.replace("MINE", "HERE"))
    assert load("HS71.SIF").name == "HERE"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("HS071", r"no such file or bundled problem, .*\$MASTSIF .*; did you mean HS71\?"),
        ("./PLAIN-1.SIF", "no such file"),
        ("mastsif/PLAIN-2.SIF", r"no such file; did you mean mastsif.PLAIN-1\.SIF\?"),
        ("mastsif", "this is a folder"),
        ("notes.txt", "not a kind of problem file"),
    ],
)
def test_what_cannot_be_found(mastsif, tmp_path, name, message):
    (tmp_path / "notes.txt").write_text(SIF)
    with pytest.raises(ProblemFileError, match=message):
        load(name)


def test_mastsif_names_no_folder(monkeypatch):
    monkeypatch.setenv("MASTSIF", "nowhere")
    with pytest.raises(ProblemFileError, match=r"\$MASTSIF \(nowhere\) is not a folder"):
        load("UNHEARDOF")


@pytest.mark.parametrize("source", [None, 71, "", "a\0.sif"])
def test_what_is_no_name_at_all(source):
    with pytest.raises(InputError, match="source must be a problem's name or a path"):
        load(source)


def test_only_nl_and_sif_need_casadi(tmp_path):
    (tmp_path / "A.SIF").write_text(SIF)
    script = """import sys; sys.modules["casadi"] = None
import filterqn
print(filterqn.load("HS71").n)
try: filterqn.load("A.SIF")
except ImportError as error: print(error)"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ended.stdout.startswith("4\nReading .nl and SIF files needs casadi"), ended.stderr


THREADS = """
import os, sys, warnings
from concurrent.futures import ThreadPoolExecutor
import numpy as np
import filterqn.formats.nl, filterqn.formats.sif  # SciPy and CasADi add filters when imported.

def state():
    return list(warnings.filters), list(sys.path), np.geterr(), os.getcwd(), dict(os.environ)

def value(file):
    problem = filterqn.load(file)
    return problem.objective(problem.x0)

sys.setswitchinterval(1e-5)
before = state()
with ThreadPoolExecutor(4) as threads:
    values = list(threads.map(value, sys.argv[1:] * 8))
assert values == [value(file) for file in sys.argv[1:]] * 8
assert state() == before
"""


def test_reading_in_threads_leaves_the_process_as_it_was(tmp_path):
    files = [Path(__file__).parent / "sif" / "files" / "CAN.SIF", tmp_path / "square.nl"]
    header = "g3 1 1 0|1 0 1 0 0|0 1|0 0|0 1 0|0 0 0 1|0 0 0 0 0|0 0|0 0|0 0 0 0 0|"
    files[1].write_text(f"{header}O0 0|o44|v0|b|3|".replace("|", "\n"))
    for k in range(2):  # Their neighbours have the same name.
        (folder := tmp_path / str(k)).mkdir()
        (folder / "beside.py").write_text(f"import time\ntime.sleep(0.001)\nVALUE = {k}")
        (folder / "model.py").write_text(
            "import filterqn\ndef f(x):\n import beside\n return beside.VALUE\n"
            "problem = filterqn.Problem(f, [0])"
        )
        files.append(folder / "model.py")
    done = subprocess.run([sys.executable, "-c", THREADS, *files], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
