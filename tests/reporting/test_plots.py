import sys
from xml.etree import ElementTree

import numpy as np
import pytest

from filterqn import (
    InputError,
    MissingExtraError,
    Problem,
    Result,
    Status,
    least_squares,
    load,
    plot,
    solve,
)

FIELDS = ("iteration", "phase", "accepted", "fun", "constr_violation", "h", "optimality", "radius")
TRIALS = [
    (0, "optimality", True, 1.0, 4.0, 8.0, 2.0, 1.0),
    (0, "restoration", False, np.nan, np.inf, np.inf, np.nan, 1.0),
    (1, "restoration", True, 3.0, 1.0, 2.0, np.nan, 0.5),
    (2, "optimality", True, 4.0, 0.0, 0.0, 1e-9, 0.5),
]
RESULT = Result(
    history=[dict(zip(FIELDS, trial, strict=True)) for trial in TRIALS],
    filter=[(8.0, 1.0), (2.0, 3.0)],
    status=Status.SOLVED,
    fun=4.0,
    nit=2,
    njev=3,
)


def test_the_panels_show_the_history_and_the_filter():
    panels = {axes.get_title("left"): axes for axes in plot(RESULT).axes}
    curves = {title: axes.lines[0].get_xydata().tolist() for title, axes in panels.items()}
    assert curves == {
        "objective": [[0, 1], [1, 3], [2, 4]],
        "constraint violation": [[0, 4], [1, 1], [2, 0]],
        "optimality": [[0, 2], [2, 1e-9]],
        "trust-region radius": [[0, 1], [1, 0.5], [2, 0.5]],
        "filter": [[8, 1], [2, 3], [0, 4]],
    }
    (entries,) = [line for line in panels["filter"].lines if line.get_label() == "filter entry"]
    assert entries.get_xydata().tolist() == [[2, 3], [8, 1]]
    assert [patch.get_label() for patch in panels["objective"].patches] == ["restoration"]
    assert panels["constraint violation"].get_ylim()[0] < 0  # Zero is in view.


def test_a_line_search_shows_its_steps_in_place_of_a_radius():
    titles = [axes.get_title("left") for axes in plot(solve(load("HS6"), algorithm="reduced")).axes]
    assert "step length" in titles and "trust-region radius" not in titles


def test_a_title_stays_text(tmp_path):
    plot(RESULT, tmp_path / "run.svg", title="cost in $\\oops$ <b>\x00")
    ElementTree.parse(tmp_path / "run.svg")
    assert "cost in $\\oops$" in (tmp_path / "run.svg").read_text()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "problem", [load("HS1"), Problem(lambda x: x @ x, [0.0], "cs")], ids=["long", "no step"]
)
def test_a_notebook_gets_a_picture_of_a_real_solve(problem):
    assert plot(solve(problem))._repr_png_().startswith(b"\x89PNG")


def test_refusals(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="result must be"):
        plot([1, 2])
    with pytest.raises(InputError, match="extension"):
        plot(RESULT, tmp_path / "run")
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(MissingExtraError, match="'plot' extra"):
        plot(RESULT)


@pytest.mark.parametrize(
    ("limit", "words"), [({}, "solved"), ({"max_nfev": 3}, "evaluation limit")]
)
def test_the_heading_of_a_fit_names_its_status(limit, words):
    fit = least_squares(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1.0], **limit)
    assert plot(fit).texts[0].get_text().startswith(f"{words}, f = ")
