"""The errors that filterqn raises. An error in a user's function is never wrapped in one."""

from __future__ import annotations

import importlib
import inspect
import warnings
from types import ModuleType


class FilterQNError(Exception):
    """The base of every error of ours."""


class InputError(FilterQNError, ValueError):
    """An argument, an option or the result of a user's function is not usable."""


class ProblemFileError(InputError):
    """A problem file cannot be read. The message gives the file, the line and the cause."""


class EvaluationError(FilterQNError):
    """Raise it in a function that cannot be evaluated at x: the point is rejected, as for NaN."""


class JournalError(FilterQNError):
    """A journal cannot be opened, replayed or written."""


class MissingExtraError(FilterQNError, ImportError):
    """A feature needs an optional package that is not installed."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line of the user's that has called us, however deep the cause lies."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("filterqn."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional package, or say in one line how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingExtraError(
            f"{purpose} needs {package} (the '{extra}' extra): pip install {package}"
        ) from error
