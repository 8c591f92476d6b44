"""A fit from a problem file, through the command."""

import json

import numpy as np
import pytest

from filterqn import check_derivatives, load, plot, solve
from filterqn.cli import main

MODEL = """
import numpy as np
from filterqn import Problem
t, y = np.arange(4.0), np.array([0.1, 0.9, 2.2, 2.8])
problem = Problem.from_residuals(
    lambda p: p[0] * t - y, [3.0], lambda p: FACTOR * t[:, None], variable_names=["slope"]
)
FACTOR = 1
"""
ERROR = (np.sum((13.7 / 14 * np.arange(4) - [0.1, 0.9, 2.2, 2.8]) ** 2) / 3 / 14) ** 0.5


@pytest.fixture
def path(tmp_path):
    (tmp_path / "line.py").write_text(MODEL)
    return tmp_path / "line.py"


def test_the_command_gives_the_standard_errors(path, capsys):
    assert main(["solve", str(path), "-q"]) == 0
    out = capsys.readouterr().out
    assert "std error" in out and f"{ERROR:.3g}" in out
    assert main(["solve", str(path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["std_errors"] == pytest.approx([ERROR])


def test_the_plot_shows_the_residuals(path):
    assert "residuals" in [axes.get_title("left") for axes in plot(solve(load(path))).axes]


def test_a_wrong_jacobian_is_listed(path):
    assert not check_derivatives(load(path))
    path.write_text(MODEL.replace("FACTOR = 1", "FACTOR = 2.0"))
    assert "residual" in str(check_derivatives(load(path))[0])
