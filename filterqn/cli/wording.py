"""The solver words its messages for Python. This rewords them for a command line."""

from __future__ import annotations

import re
from collections.abc import Container
from dataclasses import fields

import filterqn
from filterqn.reporting.advice import without_python

# These are also English words or symbols, so they mean the option only where the text says so.
_COMMON = ("algorithm", "hessian", "journal", "workers", "disp", "eps")
_MULTISTART = ("starts", "seed", "separation")
# Not within quotes, a path or a longer name: that is the user's own text.
_WORD = re.compile(
    r"""(?<![\w./\\'"\[-])(?P<label>option )?(?P<name>[a-z_]+)"""
    r"""(?:=(?P<value>'[^']*'|[\w.+-]*\w))?(?![\w/\\'"\[(=-]|\.\w)"""
)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def with_flags(message: str, own_names: Container[str] = ()) -> str:
    """`message` with flags for keywords. `own_names` are the problem's, which stay as they are."""
    names = {option.name for option in fields(filterqn.Options) if option.metadata["kind"]}

    def reworded(match: re.Match[str]) -> str:
        label, name, value = match.groups()
        is_marked = label or value or message.startswith(f"{name} must ", match.start())
        if is_marked and (name in names or name in _MULTISTART):
            return flag(name) + (" " + value.strip("'") if value else "")
        is_plain = name in names and name not in _COMMON and name not in own_names
        is_figure = re.match(r" \d", message[match.end() :])  # as in "violation 0, tol 1e-06"
        return flag(name) if is_plain and not is_figure else match[0]

    return _WORD.sub(reworded, without_python(message))
