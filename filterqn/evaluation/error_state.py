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

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if self._value is None:
            with np.errstate(**self._settings):
                return function(*arguments)
        token = variable.set(self._value)
        try:
            return function(*arguments)
        finally:
            variable.reset(token)
