"""The solver silences NumPy's warnings, but the user's functions keep the caller's settings."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

# NumPy 2 keeps them in a private context variable, which is several times as quick as `errstate`.
variable: Any = getattr(sys.modules.get("numpy._core.umath"), "_extobj_contextvar", None)

Returned = TypeVar("Returned")


class ErrorState:
    """NumPy's handling of floating-point errors, as it was when this was made."""

    def __init__(self) -> None:
        self._value = None if variable is None else variable.get()
        self._settings: Any = np.geterr() if self._value is None else None

    def __getstate__(self) -> dict[str, Any]:
        settings = self.run(np.geterr)
        return {"_settings": settings, "_value": None}  # That does not pickle.

    def run(self, function: Callable[..., Returned], *args: Any) -> Returned:
        if self._value is None:
            with np.errstate(**self._settings):
                return function(*args)
        token = variable.set(self._value)
        try:
            return function(*args)
        finally:
            variable.reset(token)
