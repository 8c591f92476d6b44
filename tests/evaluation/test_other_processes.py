"""Workers that share nothing with the parent must still compute its function."""

import multiprocessing
import os
import shutil
import subprocess
import sys
import sysconfig
import threading
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import numpy as np
import pytest

from filterqn import InputError, Problem, load, multistart, solve

METHODS = multiprocessing.get_all_start_methods()
SCRIPT = """
import functools, multiprocessing, os, sys, threading
import numpy as np
import filterqn, settings

SHIFT, LOCK = 0.0, threading.Lock()

class Beam:
    load = 0.0

@functools.lru_cache
def half(value):
    return value / 2

def late(x):  # It is the same everywhere until x nears the answer.
    import settings
    return np.sum((x - 1) ** 2 + np.maximum(x - 0.5, 0) ** 2 * (SHIFT + Beam.load + settings.get()))

def locked(x):
    with LOCK:
        return late(x)

if __name__ == "__main__":
    multiprocessing.set_start_method(sys.argv[1])
    SHIFT, Beam.load, settings.RATE, os.environ["GAIN"] = 1.0, 2.0, 3.0, "4"

    def guarded(x):
        return late(x) + half(float(os.environ["GAIN"])) * x.sum()

    problem = filterqn.Problem(guarded, np.zeros(2))
    assert np.array_equal(filterqn.solve(problem, workers=2).x, filterqn.solve(problem).x)
    problem = filterqn.Problem(locked, np.zeros(2))
    (found,) = filterqn.multistart(problem, [[0, 0]], workers=2)
    assert np.array_equal(found.x, filterqn.solve(problem).x)
"""
EXTENSION = """#include <Python.h>
static PyObject *cube(PyObject *module, PyObject *number) {
    double x = PyFloat_AsDouble(number);
    return PyFloat_FromDouble(x * x * x);
}
static PyMethodDef methods[] = {{"cube", cube, METH_O, NULL}, {NULL}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "fast", NULL, -1, methods};
PyMODINIT_FUNC PyInit_fast(void) { return PyModule_Create(&definition); }
"""
TARGET = 1.0
OWN = "the parent's"


@pytest.fixture(scope="module")
def strangers():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        yield executor


def distance(x):
    return np.sum((x - TARGET) ** 2)


def on_workers_only(error):
    parent = os.getpid()

    def objective(x):
        if os.getpid() != parent:
            raise error()
        return x @ x

    return Problem(objective, [1.0, 2.0])


@pytest.mark.parametrize("method", METHODS)
def test_what_a_script_sets_under_its_guard_reaches_the_workers(tmp_path, method):
    (tmp_path / "settings.py").write_text("RATE = 0.0\ndef get():\n    return RATE\n")
    (script := tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, script, method], capture_output=True, timeout=120)
    assert done.returncode == 0, done.stderr.decode()


def test_a_pool_that_is_already_running_follows_a_sweep(monkeypatch):
    with multiprocessing.Pool(1) as pool:
        for target in 2.0, 3.0:
            monkeypatch.setattr(sys.modules[__name__], "TARGET", target)
            problem = Problem(distance, np.zeros(2))
            assert solve(problem, workers=pool).x == pytest.approx(target)
            assert multistart(problem, [[0, 1]], workers=pool.map)[0].x == pytest.approx(target)


def test_a_change_during_the_solve_reaches_the_workers():
    def run(workers):
        data = {"target": 1.0}
        problem = Problem(lambda x: np.cosh(x - data["target"]).sum(), np.zeros(2))
        return solve(problem, workers=workers, callback=lambda x: data.update(target=0.9)).x

    assert np.array_equal(run(2), run(1))


def test_a_model_that_counts_its_runs_keeps_its_workers(tmp_path):
    runs = []

    def objective(x):
        runs.append(x)
        (tmp_path / str(os.getpid())).touch()
        return np.cosh(x - [1, 2, 3]).sum()

    assert solve(Problem(objective, np.zeros(3)), workers=2).njev > 3
    assert len(os.listdir(tmp_path)) <= 3


def move_in():
    global OWN
    OWN = "a worker's"


def in_its_own_place(x):
    assert (OWN == "the parent's") == (multiprocessing.parent_process() is None)
    return x @ x


def test_what_an_initializer_sets_up_stays():
    with ProcessPoolExecutor(1, initializer=move_in) as executor:
        assert solve(Problem(in_its_own_place, [1.0, 2.0]), workers=executor).success


def test_a_difference_that_cannot_be_sent_stops_the_solve(strangers, monkeypatch):
    strangers.submit(int).result()
    monkeypatch.setenv("TARGET", "2")
    problem = Problem(lambda x: np.sum((x - float(os.environ.get("TARGET", 1))) ** 2), np.zeros(2))
    with pytest.raises(InputError, match="do not compute the same function"):
        solve(problem, workers=strangers)
    with pytest.raises(InputError, match="do not compute the same function"):
        multistart(problem, [[0, 0]], workers=strangers)


@pytest.mark.parametrize(
    "text",
    [
        "def cube(v):\n import beside\n return beside.cube(v)",
        "import beside\nbeside.POWER = 5\ndef cube(v):\n import beside as b\n return b.cube(v)",
        "import functools\n@functools.cache\ndef cube(v): return -cube(-v) if v < 0 else v**3",
        "import fast\ncube = lambda v: fast.cube(v)",
        "from fast import cube",
        "def cube(v):\n import fast\n return fast.cube(v)",
        "import ctypes\nlib = ctypes.PyDLL(__file__.replace('model.py', 'fast.so'))\n"
        "lib.PyInit_fast.restype = ctypes.py_object\ncube = lambda v: lib.PyInit_fast().cube(v)",
    ],
)
def test_a_problem_file_that_solves_alone_solves_on_workers(tmp_path, strangers, text):
    (tmp_path / "beside.py").write_text("POWER = 3\ndef cube(v):\n    return v**POWER\n")
    if "fast" in text:
        if sys.platform != "linux" or not shutil.which("cc"):
            pytest.skip("it needs a C compiler")
        (tmp_path / "fast.c").write_text(EXTENSION)
        flags = ["-shared", "-fPIC", "-I", sysconfig.get_path("include")]
        subprocess.run(["cc", *flags, "fast.c", "-o", "fast.so"], cwd=tmp_path, check=True)
    (file := tmp_path / "model.py").write_text(
        f"{text}\nfrom filterqn import Problem\n"
        "problem = Problem(lambda x: sum((cube(float(v)) - 2) ** 2 for v in x), [1.0, 1.5])"
    )
    problem = load(file)
    for workers in 2, strangers:
        assert np.array_equal(solve(problem, workers=workers).x, solve(problem).x)


class TwoArguments(Exception):
    def __init__(self, cell, cause):
        super().__init__(f"cell {cell}: {cause}")
        self.cell = cell


class Locked(ValueError):
    def __init__(self):
        super().__init__("the mesh failed")
        self.lock = threading.Lock()


class Lazy(Exception):
    def __init__(self):
        self.cause = lambda: "the mesh failed"

    def __str__(self):
        return self.cause()


@pytest.mark.parametrize(
    "error", [lambda: TwoArguments(3, "inverted"), Locked, Lazy, lambda: SystemExit("no licence")]
)
def test_any_error_arrives_with_its_type_and_its_message(strangers, error):
    with multiprocessing.Pool(1) as pool:
        for workers in 2, pool, strangers:
            with pytest.raises(type(error())) as caught:
                solve(on_workers_only(error), workers=workers)
            assert type(caught.value).__name__ == type(error()).__name__
            assert str(caught.value) == str(error())
            assert "in objective" in str(caught.value.__cause__)


def test_an_error_of_a_class_that_only_the_worker_has_keeps_its_name():
    problem = on_workers_only(lambda: type("Diverged", (KeyError,), {})(threading.Lock().locked()))
    with pytest.raises(KeyError, match="False") as caught:
        solve(problem, workers=2)
    assert type(caught.value).__name__ == "Diverged"


def test_the_death_of_a_worker_is_an_error_and_no_wait():
    with multiprocessing.Pool(1) as pool:
        for workers in 2, pool:
            with pytest.raises(BrokenProcessPool, match="died"):
                solve(on_workers_only(lambda: os._exit(1)), workers=workers)
