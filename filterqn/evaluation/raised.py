"""An exception on its way from a worker. It arrives whether or not it can be pickled."""

from __future__ import annotations

import pickle
import traceback
from collections.abc import Iterator
from contextlib import suppress
from typing import Any


class Raised:
    """Returned in the place of a result, so that no pool or cluster has to carry the error."""

    def __init__(self, error: BaseException) -> None:
        self.error = error

    def __reduce__(self) -> tuple[Any, ...]:
        error = self.error
        lineage = [(_name(kind), id(kind)) for kind in type(error).__mro__]
        attributes = {name: _dumps(value) for name, value in vars(error).items()}
        trace = "".join(traceback.format_exception(error))
        return _arrive, (
            _dumps(error),
            lineage,
            _dumps(error.args),
            attributes,
            _text(error),
            trace,
        )


def _arrive(
    whole: bytes,
    lineage: list[tuple[tuple[str, str], int]],
    args: bytes,
    attributes: dict[str, bytes],
    message: str,
    trace: str,
) -> Raised:
    """The first of these that gives the same message: the error as pickled; one of its class,
    made without `__init__`; one of a new class with that name and the nearest known base."""
    name = lineage[0][0]
    error = _loads(whole)
    if not isinstance(error, BaseException) or _text(error) != message:
        known = [kind for each in lineage if (kind := _find_class(*each))]
        naming = {"__module__": name[0], "__qualname__": name[1], "__str__": lambda _: message}
        for base in known:
            with suppress(Exception):  # A class may be final, or insist on arguments.
                error = _bare(base, _loads(args) or (message,), attributes)
                if _name(base) != name or _text(error) != message:
                    stand_in = type(name[1].rpartition(".")[2], (base,), naming)
                    error = _bare(stand_in, error.args, attributes)
                break
    error.__cause__ = RuntimeError(f"on a worker:\n{trace}")
    return Raised(error)


def _bare(kind: type[BaseException], args: Any, attributes: dict[str, bytes]) -> BaseException:
    error = kind.__new__(kind)
    error.args = args
    vars(error).update({name: _loads(value) for name, value in attributes.items()})
    return error


def _find_class(name: tuple[str, str], address: int) -> type[BaseException] | None:
    """Pickle cannot name a class that is defined in a function or a problem file, but it is here.

    Of several with one name, a forked worker meant the one at the same address.
    """
    found = [kind for kind in _family(BaseException) if _name(kind) == name]
    return next((kind for kind in found if id(kind) == address), found[-1] if found else None)


def _family(kind: type[BaseException]) -> Iterator[type[BaseException]]:
    yield kind
    for child in type.__subclasses__(kind):
        if getattr(vars(child).get("__str__"), "__module__", None) != __name__:  # no stand-in
            yield from _family(child)


def _name(kind: type) -> tuple[str, str]:
    return kind.__module__.replace("__mp_main__", "__main__"), kind.__qualname__


def _text(error: BaseException) -> str:
    try:
        return str(error)
    except Exception:
        return ""


def _dumps(thing: Any) -> bytes:
    try:
        return pickle.dumps(thing)
    except Exception:  # Pickling raises errors of many types.
        return b""


def _loads(data: bytes) -> Any:
    try:
        return pickle.loads(data)
    except Exception:
        return None
