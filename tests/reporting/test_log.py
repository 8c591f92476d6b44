"""The log that `disp=True` prints, and a printed result."""

import io
import re
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import BFGS, LinearConstraint, NonlinearConstraint, rosen, rosen_der, rosen_hess

from filterqn import Problem, load, minimize, solve
from filterqn.cli import main
from filterqn.methods.verdict import Verdict
from filterqn.reporting.log import HEADER, Log

ENDS = [word.end() for word in re.finditer(r"\S+", HEADER)][:-1]
VERDICT = HEADER.index("verdict")


def logged(capsys, problem, **options):
    """The result; the log's opening and its ending, each as one line; and its rows."""
    result = solve(problem, disp=True, **options)
    lines = capsys.readouterr().out.splitlines()
    assert max(map(len, lines)) <= 80
    first = lines.index(HEADER)
    body = [line for line in lines[first:] if line != HEADER and "Going on: " not in line]
    count = len(result.history)
    return result, " ".join(lines[:first]), " ".join(body[count:]), body[:count]


def cells(line):
    """The columns of numbers. A mark follows `iter` and `step`, so it opens the next cell."""
    return [line[a:b] for a, b in zip([0, *ENDS], ENDS, strict=False)]


@pytest.mark.parametrize(
    ("name", "algorithm"),
    [("HS27", "filter"), ("HS61", "filter"), ("HS101", "filter"), ("HS27", "reduced")],
)
def test_each_trial_has_an_aligned_row(capsys, name, algorithm):
    result, _, ending, rows = logged(capsys, load(name), algorithm=algorithm)
    times = []
    for line, trial in zip(rows, result.history, strict=True):
        number, fun, violation, _, step, values, seconds = cells(line)
        assert number.strip() == (str(trial["iteration"]) if trial["accepted"] else "")
        assert fun.startswith("r") == (trial["phase"] == "restoration")
        assert float(fun[1:]) == pytest.approx(trial["fun"], rel=1e-7)
        assert float(violation) == pytest.approx(trial["constr_violation"], rel=0.05)
        assert not trial["step"] or float(step) == pytest.approx(trial["step"], rel=0.5)
        assert int(values[1:]) == trial["nfev"]
        assert line[VERDICT:].startswith("rejected") == trial["verdict"].startswith("rejected")
        assert all(f"{mark}: " in ending for mark in (fun[0] + values[0]).replace(" ", ""))
        times.append(float(seconds))
    assert times == sorted(times)
    assert ending.endswith(result.message)


def test_the_log_says_why_a_solve_goes_on_after_the_test_has_passed(capsys):
    saddle = Problem(
        lambda x: x[0] ** 2 + np.cos(x[1]), [1, 0], lambda x: [2 * x[0], -np.sin(x[1])]
    )
    assert solve(saddle, disp=True).fun == pytest.approx(-1)
    assert "Going on: values show a lower point beside this one." in capsys.readouterr().out


@pytest.mark.parametrize("verdict", Verdict)
def test_no_verdict_is_cut_and_no_number_breaks_its_column(verdict):
    rng = np.random.default_rng(0)
    for _ in range(50):
        fun, violation, optimality, step = rng.choice([9.99999999e99, 1e-300, 1e300, np.inf, 1], 4)
        trial = {
            "iteration": int(10 ** rng.uniform(0, 7)),
            "phase": "restoration",
            "fun": -fun,
            "constr_violation": violation,
            "optimality": optimality,
            "estimated": True,
            "step": step,
            "verdict": verdict.words + rng.choice(["", " (1.2e-05, corrected)", " (linear rows)"]),
            "accepted": True,
            "nfev": int(10 ** rng.uniform(0, 10)),
        }
        line = Log().line(trial, 10 ** rng.uniform(-3, 7))
        assert len(line) <= 80 and len(line[:VERDICT].split()) == 7 and line[VERDICT - 1] == " "
        assert float(line.split()[1]) == pytest.approx(-fun, rel=1e-3)
        said = set(re.findall(r"\w+", line[VERDICT:]))
        assert said and said <= {*re.findall(r"\w+", verdict.words), "low"}


def test_values_that_are_not_finite_keep_their_columns(capsys):
    problem = Problem(lambda x: -1e150 * (x[0] + np.sqrt(1 - x[0])), [0.5])
    with np.errstate(all="ignore"):
        *_, rows = logged(capsys, problem, maxiter=5)
    assert any(cells(row)[1].strip() == "nan" and "NaN" in row[VERDICT:] for row in rows)


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({}, "minimise, with 2 variables and 0 constraints Method: filter SQP"),
        ({}, "quasi-Newton Hessian (lowrank) Derivatives: finite differences"),
        ({"jac": "cs", "hessian": "sr1"}, "quasi-Newton Hessian (sr1) Derivatives: complex steps"),
        ({"jac": rosen_der, "hess": rosen_hess}, "the exact Hessian Derivatives: given"),
        ({"jac": rosen_der, "hess": rosen_hess, "hessian": "bfgs"}, "Newton Hessian (bfgs)"),
        ({"hessian": BFGS}, "your own Hessian model (BFGS)"),
        ({"algorithm": "reduced"}, "line-search SQP"),
        (
            {
                "jac": rosen_der,
                "constraints": [LinearConstraint([1, 1], 1, 1), NonlinearConstraint(sum, 0, 2)],
            },
            "given (objective); a constant matrix, finite differences (constraints)",
        ),
        ({"constraints": LinearConstraint([1, 1], 1, 1)}, "1 constraint (1 equality)"),
    ],
)
def test_the_opening_says_what_is_solved_and_how(capsys, keywords, expected):
    minimize(rosen, [0.5, 0.5], disp=True, maxiter=1, **keywords)
    assert expected in " ".join(capsys.readouterr().out.partition(HEADER)[0].split())


@pytest.mark.parametrize("algorithm", ["filter", "reduced"])
def test_the_words_hold_when_maximising(capsys, algorithm):
    problem = Problem(lambda x: -rosen(x), [-1.2, 1], lambda x: -rosen_der(x), maximize=True)
    result, opening, _, rows = logged(capsys, problem, algorithm=algorithm)
    assert "maximise" in opening and any("improves" in row for row in rows)
    words = " ".join([*rows, *(row["verdict"] for row in result.history)])
    assert not re.search("falls|decrease", words)


def test_an_estimate_of_optimality_is_marked(capsys):
    result, _, ending, rows = logged(capsys, load("HS71"))
    assert ["~" in row for row in rows] == [trial["estimated"] for trial in result.history]
    assert "~" in rows[0] and "~: estimated" in ending
    last = max(k for k, trial in enumerate(result.history) if trial["accepted"])
    assert cells(rows[last])[3].strip() == f"{result.optimality:.1e}"


def test_rows_are_printed_as_the_solve_goes_and_change_nothing(capsys):
    printed = []
    shown = solve(load("HS61"), disp=True, callback=lambda x: printed.append(capsys.readouterr()))
    assert [int(cells(each.out.splitlines()[-1])[0]) for each in printed] == list(
        range(1, shown.nit + 1)
    )
    quiet = solve(load("HS61"))
    assert_array_equal(shown.x, quiet.x)
    np.testing.assert_equal(shown.history, quiet.history)


def test_a_name_that_the_console_lacks_does_not_lose_the_result(monkeypatch):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii"))
    problem = Problem(sum, [1], None, lambda x: x**2, cu=-1, constraint_names=["Δp"])
    assert "Δp" in solve(problem, disp=True).message
    assert rb"\u0394p" in console.buffer.getvalue()


def test_the_command_gives_the_verdict_once_and_in_its_own_words(capsys):
    main(["solve", "HS71", "--maxiter", "2"])
    out = capsys.readouterr().out
    assert HEADER in out and out.count("Iteration limit reached") == 1 and "maxiter=" not in out


def test_a_printed_result_is_short_and_names_its_status():
    result = solve(load("DTOC5", N=200), maxiter=2)
    assert str(result) == repr(result) and "status: ITERATION_LIMIT (1)" in repr(result)
    assert "scales" not in repr(result) and len(repr(result).splitlines()) < 30
