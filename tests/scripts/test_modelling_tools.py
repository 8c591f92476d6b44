"""The benchmark on other tools' own problems, which is also the test of dymos."""

import importlib
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    ("name", "objective"), [("beam", 23762.15), ("brachistochrone", 18.016), ("van_der_pol", 5.588)]
)
def test_the_driver_reaches_slsqps_answer(name, objective, tmp_path, monkeypatch):
    monkeypatch.setenv("OPENMDAO_WORKDIR", str(tmp_path))
    monkeypatch.setenv("OPENMDAO_REPORTS", "0")
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    modelling_tools = importlib.import_module("modelling_tools")
    run = modelling_tools.run(name, "filterqn")
    assert run["claimed"] and run["violation"] <= modelling_tools.FEASIBLE
    assert run["objective"] == pytest.approx(objective, rel=1e-4) and run["gradients"] < 60
