"""The solver silences NumPy's warnings, but the user's functions keep the caller's settings."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

# NumPy 2 keeps them in a private context variable, which is several times as quick as `errstate`.
variable: Any = getattr(sys.modules.get("numpy._core.umath"), "_extobj_contextvar", None)


class ErrorState:
    """NumPy's handling of floating-point errors: these settings, or those in force now.

    `enter()` puts it in force, and returns what `leave` needs to undo that.
    """

    enter: Callable[[], Any]
    leave: Callable[[Any], None]

    def __init__(self, settings: Any = None) -> None:
        if variable is not None and settings is None:
            self.enter, self.leave = partial(variable.set, variable.get()), variable.reset
        else:
            self.enter, self.leave = partial(np.seterr, **(settings or np.geterr())), _restore

    def __reduce__(self) -> tuple[Any, ...]:
        """By its settings, since the variable's value does not pickle."""
        before, settings = self.enter(), np.geterr()
        self.leave(before)
        return ErrorState, (settings,)


def _restore(settings: Any) -> None:
    np.seterr(**settings)
