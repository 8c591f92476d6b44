"""An interface subclasses its framework's types, so it imports that framework as it loads."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from filterqn.errors import MissingExtraError


@contextmanager
def require_extra(package: str, version: str) -> Iterator[None]:
    """Say what to install if an import fails: the package may be missing, or too old."""
    try:
        yield
    except ImportError as error:
        raise MissingExtraError(
            f"filterqn.interfaces.{package} needs {package} {version} or later "
            f"(the '{package}' extra): pip install '{package}>={version}'"
        ) from error
