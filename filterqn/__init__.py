"""Smooth constrained optimisation from first derivatives: Fletcher's filterQN."""

from filterqn._version import __version__
from filterqn.checking import check_derivatives
from filterqn.driver import solve
from filterqn.errors import (
    EvaluationError,
    FilterQNError,
    InputError,
    JournalError,
    MissingExtraError,
    ProblemFileError,
)
from filterqn.formats import load
from filterqn.interfaces.scipy import minimize
from filterqn.options import Options
from filterqn.problem import Problem
from filterqn.reporting.plots import plot
from filterqn.result import Result, Status
from filterqn.starts import multistart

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
    "load",
    "minimize",
    "multistart",
    "plot",
    "solve",
]
