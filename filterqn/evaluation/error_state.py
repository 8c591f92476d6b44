"""The solver silences NumPy's warnings, but the user's functions keep the caller's settings."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

# NumPy 2 keeps them in a private context variable, which is several times as quick as `errstate`.
variable: Any = getattr(sys.modules.get("numpy._core.umath"), "_extobj_contextvar", None)


class ErrorState:
    """NumPy's handling of floating-point errors, as it was when this was made."""

    def __init__(self) -> None:
        self._settings: Any = np.geterr()
        self._value = None if variable is None else variable.get()

    def __getstate__(self) -> dict[str, Any]:
        return {"_settings": self._settings, "_value": None}  # That does not pickle.

    def run(self, function: Callable[..., Any], x: Any, others: tuple[Any, ...]) -> Any:
        """function(x, *others)."""
        if self._value is None:
            with np.errstate(**self._settings):
                return function(x, *others)
        token = variable.set(self._value)
        try:  # A call without unpacking is quicker.
            return function(x, *others) if others else function(x)
        finally:
            variable.reset(token)
