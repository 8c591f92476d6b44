import errno
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from filterqn import JournalError, Options, Problem, Status, solve
from filterqn.derivatives.differentiator import Differentiator
from filterqn.evaluation import records
from filterqn.evaluation.functions import Outputs


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


@pytest.fixture
def run(spy, path):
    """Solve with the journal, and return the result and the points really evaluated."""

    def run(gradient=None, jacobian=None, centre=2.0, x0=(0.5, 0.25), ub=None, **options):
        def objective(x):
            f = np.cosh(x - centre).sum()
            return (f, np.sinh(x - centre)) if gradient is True else f

        watched = spy(objective)
        problem = Problem(watched, x0, gradient, lambda x: x @ x, jacobian, ub=ub, cu=1)
        return solve(problem, **{"journal": path} | options), watched.points

    return run


def iterates(result):
    return result.x.tobytes(), [row["fun"] for row in result.history], result.nfev, result.njev


@settings(max_examples=50, derandomize=True, deadline=None, database=None)
@given(arrays(st.sampled_from(["f2", "f4", "f8", "c16"]), 3))
def test_any_values_read_back_exactly_from_strict_json(values):
    line = records.write_evaluation(np.ones(3), Outputs({0: values}, {}))
    back = records.read_evaluation(json.loads(line, parse_constant=pytest.fail))[1].values[0]
    known = ~np.isnan(values)
    assert back.dtype == values.dtype and np.array_equal(np.isnan(back), ~known)
    assert back[known].tobytes() == values[known].tobytes()


@pytest.mark.parametrize(
    "stated",
    [{}, {"gradient": "cs"}, {"gradient": True, "jacobian": lambda x: sp.csr_array([2 * x])}],
)
def test_a_rerun_repeats_the_iterates_in_at_most_four_runs(run, path, stated):
    plain, _ = run(**stated, journal=None)
    first, _ = run(**stated)
    saved = path.read_bytes()
    second, points = run(**stated)
    assert plain.success and iterates(plain) == iterates(first) == iterates(second)
    assert len(points) <= 4 and path.read_bytes() == saved


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_a_hessian_is_found_again_by_all_three_arguments(path, form):
    problem, x, matrix = Problem(np.sum, [1, 2]), np.ones(2), form([[0.1, 0], [0, np.inf]])
    with Differentiator(problem, Options(journal=path)) as evaluator:
        evaluator.calls.journal.append_hessian(x, 1.0, np.array([0.3]), matrix)
    with Differentiator(problem, Options(journal=path)) as evaluator:
        find = evaluator.calls.journal.find_hessian
        found = find(x, 1, np.array([0.3]))
        assert type(found) is type(matrix) and (found != matrix).sum() == 0
        assert find(2 * x, 1, [0.3]) is find(x, 0, [0.3]) is find(x, 1, [0.4]) is None


def test_a_journal_cut_anywhere_is_resumed(run, path):
    whole, every_point = run()
    saved = path.read_bytes()
    header = saved.index(b"\n")
    for cut in (0, 9, header - 5, header, header + 1, header + 30, len(saved) // 2, len(saved) - 1):
        path.write_bytes(saved[:cut])
        resumed, points = run()
        assert iterates(resumed) == iterates(whole) and path.read_bytes() == saved
        kept = max(saved[:cut].count(b"\n") - 1, 0)
        assert min(kept, 1) <= len(points) - (len(every_point) - kept) <= min(kept, 3)


def test_other_options_and_workers_reuse_what_matches(run):
    stopped, before = run(maxiter=2)
    with ThreadPoolExecutor(2) as threads:
        finished, after = run(workers=threads)
    assert stopped.status == Status.ITERATION_LIMIT and finished.success
    assert len(before) + len(after) <= finished.nfev + 2 + 3 and len(run()[1]) <= 4


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: b"\xef\xbb\xbf" + text,
        lambda text: text.replace(b"\n", b"\r\n"),
        lambda text: text.replace(b"\n", b"\n\n"),
        lambda text: text + b"\0\0\0\n",
    ],
)
def test_what_an_editor_or_a_power_cut_adds_does_no_harm(run, path, edit):
    run()
    path.write_bytes(edit(path.read_bytes()))
    result, points = run()
    assert result.success and len(points) <= 4


@pytest.mark.parametrize(
    ("change", "edit", "message"),
    [
        ({"x0": [0.5, 0.25, 0]}, bytes, "another problem .it differs in n"),
        ({"x0": [0.5, 0.5]}, bytes, "differs in start"),
        ({"ub": 5}, bytes, "differs in bounds"),
        ({"centre": 2.001}, bytes, "objective no longer gives the values recorded"),
        ({}, lambda text: text.replace(b'"version":2', b'"version":4'), "format version 4"),
        ({}, lambda text: text.replace(b'"values":{', b'"values":', 1), "line 2 is damaged"),
        ({}, lambda text: text.replace(b'"x":[', b'"x":[1,', 1), "line 2 is damaged"),
        ({}, lambda text: text.replace(b"\n", b"\r"), "not a filterqn journal"),
        ({}, lambda text: b"my notes", "not a filterqn journal"),
        ({}, lambda text: b"[" * 10**5 + b"\n", "not a filterqn journal"),
    ],
)
def test_a_journal_that_does_not_fit_is_refused_by_name_and_left_alone(
    run, path, change, edit, message
):
    run(maxiter=1)
    path.write_bytes(saved := edit(path.read_bytes() + b'{"x":[0.'))
    with pytest.raises(JournalError, match=message) as refusal:
        run(**change)
    assert str(path) in str(refusal.value) and path.read_bytes() == saved


def test_an_edit_that_changes_no_value_costs_nothing_more(run):
    run()
    assert [len(run(centre=2)[1]) for _ in range(2)] == [4, 4]  # three checks, and the answer


def test_a_record_that_the_answer_contradicts_is_an_error(path):
    problem = Problem(lambda x: np.cosh(x - 2).sum(), [0.5, 0.25])
    first = solve(problem, journal=path)
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    (answer,) = (line for line in lines if line.get("x") == first.x.tolist())
    answer["values"]["0"][0] -= 1e-7
    path.write_text("".join(json.dumps(line) + "\n" for line in lines))
    with Differentiator(problem, Options(journal=path)) as evaluator:
        assert evaluator.values(first.x)[0] < first.fun  # None of the three checks is at x.
        with pytest.raises(JournalError, match="led to a point where objective no longer gives"):
            evaluator.calls.finish_at(first.x)


def test_one_journal_serves_a_sweep_and_keeps_its_parameters_apart(path):
    runs = []

    def objective(x, p):
        runs.append(1)
        return np.cosh(x - p).sum()

    def sweep():
        problem, result, answers = Problem(objective, [0.0, 0.0], parameters=[1, 2]), None, []
        for p in ([1, 2], [1, 3], [2, 3]):
            problem.parameters, problem.ub = p, 2 * max(p)
            answers.append(result := solve(problem, journal=path, warm_start=result))
            assert result.x == pytest.approx(p, abs=1e-5)
        return [iterates(each) for each in answers]

    first = sweep()
    runs.clear()
    assert sweep() == first and len(runs) <= 3 * 4
    assert json.loads(path.read_text().splitlines()[0])["version"] == 3
    with pytest.raises(JournalError, match="number of parameters"):
        solve(Problem(objective, [0.0, 0.0], parameters=1), journal=path)
    with pytest.raises(JournalError, match="number of parameters"):
        solve(Problem(np.sum, [0.0, 0.0]), journal=path)


def test_a_journal_in_use_is_refused_until_it_is_free(run):
    def intrude(x):
        with pytest.raises(JournalError, match="in use"):
            run()
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        run(callback=intrude)
    assert run()[0].success


def test_a_full_disk_and_a_missing_folder_are_clear_errors(run, path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    run(maxiter=1)
    with monkeypatch.context() as patch, pytest.raises(JournalError, match=r"write.*No space"):
        patch.setattr(os, "fsync", full)
        run()
    assert run()[0].success
    with pytest.raises(JournalError, match=r"cannot open journal .*absent"):
        run(journal=path.parent / "absent" / "run.jsonl")


def test_a_version_1_journal_is_still_read(spy, path):
    shutil.copy(Path(__file__).parent / "data" / "version-1.jsonl", path)
    objective = spy(lambda x: np.float32(x[0] * x[1]) if x[0] > 0 else np.nan)
    problem = Problem(
        objective, [1, 2], np.flip, np.square, lambda x: np.diag(2 * x), cl=0, name="kept"
    )
    with Differentiator(problem, Options(journal=path)) as evaluator:
        checks = len(objective.points)  # to see that this code still gives those values
        f, c = evaluator.values(np.array([-0.1, 3]))
        found = evaluator.derivatives(evaluator.x0, evaluator.f0, evaluator.c0)
    assert np.isnan(f) and c.tolist() == [0.1**2, 9] and evaluator.noise[0] > 1e-8
    assert found.gradient.tolist() == [2, 1] and found.jacobian.tolist() == [[2, 0], [0, 4]]
    assert 1 <= checks <= 3 and len(objective.points) == checks


KILLED = """
import os, sys, time
import numpy as np
import filterqn

def model(x):
    os.write(1, f"evaluating {x.tobytes().hex()}\\n".encode())
    time.sleep(0.002)
    return np.cosh(x - [1, 2, 3]).sum(), x @ x

if __name__ == "__main__":
    problem = filterqn.Problem.from_model(model, [0.1, 0.2, 0.3], cu=1)
    result = filterqn.solve(problem, journal=sys.argv[1], workers=int(sys.argv[2]))
    print("solved", result.x.tobytes().hex(), result.nfev, flush=True)
"""


def test_a_solve_that_is_killed_again_and_again_ends_at_the_same_x(tmp_path, path):
    script = tmp_path / "model.py"
    script.write_text(KILLED)

    def attempt(journal, workers, kill_after=None):
        command = [sys.executable, script, journal, str(workers)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            lines = []
            for line in process.stdout:  # This ends only when the workers have gone too.
                lines.append(line)
                if len(lines) == kill_after:
                    process.kill()
        return lines

    *needed, answer = attempt(tmp_path / "unbroken.jsonl", 1)
    moments = np.random.default_rng(0).integers(2, len(needed) // 4, 3)
    done = [attempt(path, w, moment) for w, moment in zip((1, 2, 1), moments, strict=True)]
    *rest, last = attempt(path, 1)
    evaluated = sum(done, rest)
    assert answer.startswith("solved") and last == answer and set(evaluated) == set(needed)
    assert len(evaluated) - len(needed) <= 1 + 3 + 1 + 3 * 3  # what was in flight, and the checks
