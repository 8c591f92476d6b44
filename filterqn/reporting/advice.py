"""Advice for those who never hold a `Result`: users of the command, of AMPL and of Pyomo."""

from __future__ import annotations

import re

# Advice that only Python can follow, and what stands in for it.
_ADVICE = {
    r"pass (this result|it) as warm_start( to carry on)?": (
        "run with journal=FILE, so that a rerun repeats no evaluation"
    ),
    r"use threads: workers=\S+\(\)": "do without workers=N",
    r"\bcheck_derivatives\b(\(\w*\))?": "'filterqn check'",
}


def without_python(message: str) -> str:
    """`message` with advice that needs no Python. Options stay as `name=value`, as in AMPL."""
    for advice, substitute in _ADVICE.items():
        message = re.sub(advice, substitute, message)
    return message
