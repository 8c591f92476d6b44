"""An exception or a warning as one message, which points into the user's code rather than ours."""

from __future__ import annotations

import re
import site
import sys
import sysconfig
import traceback
from pathlib import Path
from typing import Any

from filterqn import EvaluationError, FilterQNError, ProblemFileError
from filterqn.cli.streams import complain
from filterqn.cli.wording import with_flags

_PACKAGE = Path(__file__).resolve().parents[1]
_SENT_BY_VALUE = "<dynamic-code>"  # what cloudpickle leaves of the name of a function's file
_FRAME = re.compile(r'^ *File "(.+)", line (\d+), in (.+)$', re.MULTILINE)


def describe_error(error: BaseException, advise: bool = True, flags: bool = True) -> str:
    """`advise` is for an error that ends the command, and so can be shown in full.

    Without `flags`, options keep their names, as the AMPL protocol has them.
    """
    if isinstance(error, ProblemFileError):
        return str(error)
    if isinstance(error, FilterQNError) and not isinstance(error, EvaluationError):
        # An error from a call in the user's own file is about that call's keywords.
        is_typed = flags and not _place_in_users_code(error)
        return with_flags(str(error)) if is_typed else str(error)
    cause = f"{type(error).__name__}: {error}".removesuffix(": ")
    if place := _place_in_users_code(error):
        return f"{place}: {cause}"
    if isinstance(error, OSError | MemoryError) or not advise:
        return cause
    return f"{cause} (--traceback shows where)"


def show_warning(
    message: Warning | str,
    category: type,
    filename: str,
    lineno: int,
    *_: Any,
    flags: bool,
    **__: Any,
) -> None:
    """In place of `warnings.showwarning`: one line, with a place only if it is the user's."""
    place = f"{filename}, line {lineno}: " if _is_users(filename) else ""
    if flags and Path(filename).resolve().is_relative_to(_PACKAGE):
        message = with_flags(str(message))
    complain(f"warning: {place}{message}")


def is_closed_pipe(error: BaseException) -> bool:
    """Whether our reader has left, as `head` does. A pipe of the user's own is another matter."""
    if isinstance(error, BrokenPipeError) and not _place_in_users_code(error):
        return True
    try:
        sys.stdout.flush()
    except OSError as failure:
        return isinstance(failure, BrokenPipeError) and isinstance(error, BrokenPipeError)
    return False


def _place_in_users_code(error: BaseException) -> str | None:
    """The innermost frame that belongs neither to us nor to an installed library."""
    text = "".join(traceback.format_tb(error.__traceback__))
    if error.__cause__ is not None and error.__cause__.__traceback__ is None:
        text += str(error.__cause__)  # A worker process sends its traceback as text.
    for file, line, function in reversed(_FRAME.findall(text)):
        if _is_users(file):
            return f"{file}, line {line}, in {function}"
        if file == _SENT_BY_VALUE:
            return f"line {line}, in {function}"
    return None


def _is_users(file: str) -> bool:
    path = Path(file).resolve()
    libraries = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    others = [_PACKAGE, *(Path(folder).resolve() for folder in libraries)]
    return path.is_file() and not any(path.is_relative_to(folder) for folder in others)
