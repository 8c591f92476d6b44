"""Functions packed for another process, with all that they need to be the same functions there.

Pickle sends a function's name, and cloudpickle does too if it can be imported. The worker then has
the module as it is on disk. So a parcel also holds the present values of the user's variables.
"""

from __future__ import annotations

import ctypes
import functools
import importlib.machinery
import importlib.util
import io
import os
import pickle
import socket
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from filterqn.evaluation.libraries import is_library
from filterqn.evaluation.raised import Raised
from filterqn.evaluation.survey import Survey

Task = Callable[[Any], Any]


class Packing(NamedTuple):
    by_value: bool  # for functions that cannot be imported, or else by name
    with_variables: bool


BY_VALUE, BY_NAME, BY_NAME_ALONE = Packing(True, True), Packing(False, True), Packing(False, False)


class Undelivered(NamedTuple):
    """Returned if a parcel could not be packed or opened. An error there would break the pool."""

    cause: str


class Parcel:
    """Called with `(k, item)`, it runs task k. It is packed only if something pickles it."""

    def __init__(self, tasks: Sequence[Task], packing: Packing) -> None:
        self._tasks, self._packing = tasks, packing
        self._packed: tuple[bytes, tuple[str, ...]] | Undelivered | None = None

    @property
    def has_left(self) -> bool:
        return self._packed is not None

    def __call__(self, job: tuple[int | None, Any]) -> Any:
        return run(self._tasks, job)

    def __reduce__(self) -> tuple[Any, ...]:
        if self._packed is None:
            try:
                self._packed = self._pack()
            except Exception as error:  # Pickling raises errors of many types.
                self._packed = Undelivered(str(error))
        return functools.partial, (_open_and_run, self._packed, _this_process())

    def _pack(self) -> tuple[bytes, tuple[str, ...]]:
        survey = Survey({"tasks": self._tasks})
        dumps = functools.partial(_dumps, survey) if self._packing.by_value else pickle.dumps
        variables = survey.bindings if self._packing.with_variables else []
        neighbours = [(None, *each) for each in survey.neighbours.items()]
        extras = [*variables, *neighbours]
        try:
            data = dumps((self._tasks, extras))
        except Exception:
            dumps(self._tasks)
            # For a lock or a connection, the worker has its own.
            data = dumps((self._tasks, [v for v in extras if can_pickle(v, dumps)]))
        return data, tuple(sorted(survey.neighbourhoods))


def run(tasks: Sequence[Task], job: tuple[int | None, Any]) -> Any:
    """Task k's result for the item, or what it raised. None for k only tries the delivery."""
    k, item = job
    try:
        return None if k is None else tasks[k](item)
    except BaseException as error:  # `sys.exit` in a pool's worker would leave the pool waiting.
        return Raised(error)


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _open_and_run(packed: Any, sender: tuple[str, int], job: tuple[int | None, Any]) -> Any:
    if isinstance(packed, Undelivered):
        return packed
    try:
        tasks = _open(*packed, sender == _this_process())
    except (Exception, SystemExit) as error:
        return Undelivered(f"on a worker, {type(error).__name__}: {error}")
    return run(tasks, job)


@functools.lru_cache(1)  # A model keeps what it has cached, from one point to the next.
def _open(data: bytes, folders: tuple[str, ...], at_home: bool) -> Sequence[Task]:
    if not at_home:
        sys.path[:] = [*folders, *(each for each in sys.path if each not in folders)]
    tasks, variables = pickle.loads(data)
    for owner, name, value in () if at_home else variables:
        if owner is None:
            sys.modules[name] = value
        elif isinstance(owner, FunctionType):
            owner.__globals__[name] = value
        else:
            with suppress(AttributeError, TypeError):  # The members of an enumeration are fixed.
                setattr(owner, name, value)
    return tasks


def can_pickle(thing: Any, dumps: Callable[[Any], bytes] = pickle.dumps) -> bool:
    try:
        dumps(thing)
    except Exception:
        return False
    return True


def _dumps(survey: Survey, thing: Any) -> bytes:
    file = io.BytesIO()
    _Pickler(file, survey.neighbours).dump(thing)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Also takes caches, C libraries, and compiled modules that lie beside a problem file."""

    def __init__(self, file: io.BytesIO, neighbours: dict[str, ModuleType]) -> None:
        super().__init__(file)
        self._neighbours = neighbours

    def reducer_override(self, thing: Any) -> Any:
        if type(thing) is functools._lru_cache_wrapper and not is_library(_module_of(thing)):
            # Afresh, since what a worker has cached may date from other parameters.
            return _cached, (thing.__wrapped__, thing.cache_parameters())
        if isinstance(thing, ctypes.CDLL) and thing._name:
            functions = {k: v for k, v in vars(thing).items() if isinstance(v, thing._FuncPtr)}
            signatures = {k: (f.restype, f.argtypes) for k, f in functions.items()}
            return _load_library, (type(thing), thing._name, signatures)
        if _is_private_extension(thing):
            return _load_extension, (thing.__name__, thing.__file__)
        if callable(thing) and isinstance(name := getattr(thing, "__name__", None), str):
            for module in getattr(thing, "__self__", None), self._neighbours.get(_module_of(thing)):
                if _is_private_extension(module) and getattr(module, name, None) is thing:
                    return getattr, (module, name)
        return super().reducer_override(thing)


def _module_of(thing: Any) -> str:
    return str(getattr(thing, "__module__", ""))


def _is_private_extension(thing: Any) -> bool:
    return (
        isinstance(thing, ModuleType)
        and sys.modules.get(thing.__name__) is not thing
        and isinstance(vars(thing).get("__loader__"), importlib.machinery.ExtensionFileLoader)
    )


def _load_extension(name: str, file: str) -> ModuleType:
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _load_library(kind: type[ctypes.CDLL], file: str, signatures: dict[str, Any]) -> ctypes.CDLL:
    library = kind(file)
    for name, (restype, argtypes) in signatures.items():
        getattr(library, name).restype = restype
        if argtypes is not None:
            getattr(library, name).argtypes = argtypes
    return library


def _cached(function: Task, parameters: dict[str, Any]) -> Task:
    return functools.lru_cache(**parameters)(function)
