"""The iteration table that `disp=True` prints."""

from __future__ import annotations

import math

from filterqn.result import Trial

HEADER = (
    f"{'iter':>5} {'objective':>16} {'violation':>10} {'optimality':>10} "
    f"{'radius':>9} {'step':>9}  verdict (r: restoration)"
)
ROWS_PER_HEADER = 40


def lines(trial: Trial, index: int) -> str:
    """The row for trial number `index`, under a header where one is due."""
    mark = "r" if trial["phase"] == "restoration" else " "
    row = (
        f"{trial['iteration'] if trial['accepted'] else '':>5}{mark}{trial['fun']:16.8e} "
        f"{trial['constr_violation']:10.2e} {_cell(trial['optimality']):>10} "
        f"{_cell(trial['radius']):>9} {_cell(trial['step'] or math.nan):>9}  {trial['verdict']}"
    )
    return row if index % ROWS_PER_HEADER else f"{HEADER}\n{row}"


def _cell(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.2e}"
