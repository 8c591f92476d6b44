"""Telling the user's code from libraries, and libraries that only compute from the rest."""

from __future__ import annotations

import os
import re
import sys
import sysconfig

# Their results follow from their arguments, apart from the names in `REACHES_OUT`.
PURE = {
    *("abc", "array", "bisect", "builtins", "cmath", "collections", "contextlib", "copy"),
    *("copyreg", "dataclasses", "decimal", "enum", "fractions", "functools", "heapq"),
    *("itertools", "logging", "math", "numbers", "operator", "re", "statistics", "time"),
    *("types", "typing", "warnings", "casadi", "filterqn", "numpy", "scipy"),
}
# What a model may use of other libraries, to report on itself.
HARMLESS = {"os": {"write", "getpid", "_exit"}, "sys": {"stdout", "stderr", "exit"}}
# Code with such a name may read a file, or find a variable that its text does not show.
REACHES_OUT = re.compile(
    r"open.*|load.*|\w*read\w*|genfromtxt|fromfile|fromregex|memmap|\w*_file|FortranFile|external"
    r"|input|eval|exec|globals|__import__|__globals__"
)
# Their objects stand for something outside the process's memory, which a copy would share or lose.
HANDLES = {"thread", "threading", "io", "socket", "subprocess", "sqlite3", "multiprocessing"}

_STANDARD = os.path.join(sysconfig.get_path("stdlib"), "")


def package_of(module: object) -> str:
    """The package that a module's name lies in, with a C module such as `_io` taken for `io`."""
    return str(module).partition(".")[0].removeprefix("_")


def is_library(module: object) -> bool:
    """Whether the module of this name is installed, rather than the user's to edit."""
    top = str(module).partition(".")[0]
    if top in ("__main__", "__mp_main__") or (found := sys.modules.get(top)) is None:
        return False
    if top == "filterqn" or top in sys.builtin_module_names:
        return True
    place = getattr(found, "__file__", None) or next(iter(getattr(found, "__path__", ())), "")
    return place.startswith(_STANDARD) or bool(re.search(r"(site|dist)-packages", place))


def is_pure(module: object) -> bool:
    return package_of(module) in PURE and is_library(module)
