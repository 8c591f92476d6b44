"""Telling the user's code from libraries."""

from __future__ import annotations

import os
import re
import sys
import sysconfig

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
