"""Smooth constrained optimisation from first derivatives: Fletcher's filterQN."""

import importlib
from typing import TYPE_CHECKING, Any

from filterqn._version import __version__
from filterqn.errors import (
    EvaluationError,
    FilterQNError,
    InputError,
    JournalError,
    MissingExtraError,
    ProblemFileError,
)

if TYPE_CHECKING:
    from filterqn.analysis.sensitivity import sensitivity
    from filterqn.checking import check_derivatives
    from filterqn.driver import solve
    from filterqn.formats import load
    from filterqn.interfaces.fitting import curve_fit, least_squares
    from filterqn.interfaces.scipy import minimize
    from filterqn.options import Options
    from filterqn.problem import Problem
    from filterqn.reporting.plots import plot
    from filterqn.residuals import kkt_residuals
    from filterqn.result import Result, Status
    from filterqn.starts import multistart

# Imported at first use: NumPy and SciPy take half a second, and `filterqn -v` needs neither.
_HOMES = {
    "Options": "options",
    "Problem": "problem",
    "Result": "result",
    "Status": "result",
    "check_derivatives": "checking",
    "curve_fit": "interfaces.fitting",
    "kkt_residuals": "residuals",
    "least_squares": "interfaces.fitting",
    "load": "formats",
    "minimize": "interfaces.scipy",
    "multistart": "starts",
    "plot": "reporting.plots",
    "sensitivity": "analysis.sensitivity",
    "solve": "driver",
}

__all__ = [
    "EvaluationError",
    "FilterQNError",
    "InputError",
    "JournalError",
    "MissingExtraError",
    "Options",
    "Problem",
    "ProblemFileError",
    "Result",
    "Status",
    "__version__",
    "check_derivatives",
    "curve_fit",
    "kkt_residuals",
    "least_squares",
    "load",
    "minimize",
    "multistart",
    "plot",
    "sensitivity",
    "solve",
]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # or a type checker would let any name pass

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]
