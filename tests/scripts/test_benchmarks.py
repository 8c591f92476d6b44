"""Each benchmark on a tiny input, as a user runs it."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from scripts.harness import markdown
from scripts.harness.entrants import entrant, installed
from scripts.harness.solvers import SOLVERS, Solver

SCRIPTS = Path(__file__).parents[2] / "scripts"


@pytest.fixture
def script(tmp_path):
    """Runs a script, and returns the rows of all its tables, each keyed by its table's header."""

    def run(line):
        name, *words = line.split()
        command = [sys.executable, SCRIPTS / name, *words]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stderr
        rows = []
        for table in re.findall(r"(?:^\|.*\n)+", done.stdout, re.MULTILINE):
            header, _, *body = (
                [cell.strip() for cell in row[1:-1].split("|")] for row in table.splitlines()
            )
            rows += [dict(zip(header, row, strict=True)) for row in body]
        return rows

    return run


def test_the_benchmark_compares_option_sets_and_names_the_lost_cases(script, tmp_path):
    rows = script("benchmark.py HS71 --solvers filterqn:maxiter=1 slsqp --plot profiles.png")
    totals = {row["solver"]: row["solved of 1"] for row in rows if "solver" in row}
    assert totals == {"filterqn:maxiter=1": "0", "slsqp": "1"}
    assert (rows[-1]["lost case"], rows[-1]["who does better"]) == ("HS71", "slsqp")
    assert (tmp_path / "profiles.png").read_bytes().startswith(b"\x89PNG")


def test_every_installed_peer_solves_a_problem(script):
    names = [name for name, solver in SOLVERS.items() if solver.version and not solver.exact]
    rows = script(f"benchmark.py HS71 --solvers {' '.join(names)}")
    assert [row["solved of 1"] for row in rows if "solver" in row] == ["1"] * len(names)


def test_the_exact_entrants_get_the_hessian_of_a_file(script):
    can = SCRIPTS.parent / "tests" / "formats" / "sif" / "files" / "CAN.SIF"
    names = [name for name, solver in SOLVERS.items() if solver.exact and solver.version]
    rows = script(f"benchmark.py {can} HS35 --solvers {' '.join(names)}")
    assert [row["solved of 2"] for row in rows if "solver" in row] == ["1"] * len(names)
    assert rows[-1]["lost case"] == "HS35" and "no Hessian" in rows[-1]["filterqn-exact"]


def test_a_peer_that_is_not_installed_is_skipped_by_name(monkeypatch, capsys):
    monkeypatch.setitem(SOLVERS, "ipopt", Solver(SOLVERS["ipopt"].run, "absent-package"))
    assert installed([entrant("ipopt"), entrant("slsqp")]) == [entrant("slsqp")]
    assert "Skipping ipopt" in capsys.readouterr().err


def test_random_units_trouble_slsqp_but_not_filterqn(script):
    rows = script("units.py HS35 HS71 --derivatives exact")
    solved = {(row["solver"], row["units"]): row["solved"] for row in rows}
    assert solved["filterqn", "random"] == solved["slsqp", "original"] == "2 of 2"
    assert solved["slsqp", "random"] != "2 of 2"


def test_the_ablation_shows_what_a_rule_earns(script):
    whole, without = script("ablation.py HS1 HS35 --cases infeasible slip --rules guard")
    assert (whole["Right"], whole["False verdicts"], whole["Values"]) == ("4", "0", "1.00")
    assert without["Switched off"] == "guard" and without["Values"] != "1.00"


def test_scaling_compares_each_size_with_the_one_before(script):
    small, large = script("scaling.py dtoc5 --sizes 200 20 --rmax 5")
    assert [(row["n"], row["status"]) for row in (small, large)] == [
        ("19", "solved"),
        ("199", "solved"),
    ]
    assert small["time growth"] == "" and float(large["time growth"]) > 0


def test_the_antenna_is_improved_as_far_as_slsqp_improves_it(script, tmp_path):
    rows = script("antenna.py --wires 3 --unknowns 5 --solvers filterqn slsqp --plot yagi.png")
    start, ours, theirs = (float(row["gain (dBi)"]) for row in rows)
    assert start < ours == pytest.approx(theirs, abs=1e-3)
    assert (tmp_path / "yagi.png").read_bytes().startswith(b"\x89PNG")


def test_text_in_a_table_stays_text():
    table = markdown.table(("file", "n"), [("_a|b\n<i>_c.py", 7)], "<>")
    assert table.splitlines() == [
        r"| file                |   n |",
        r"| ------------------- | --: |",
        r"| \_a\|b\\n\<i>\_c.py |   7 |",
    ]
