"""What a model is made of: the code and data that its functions can be seen to reach.

A journal compares surveys to see whether the model has changed, and workers learn from one what
they must be sent. A survey runs none of the model's own code.
"""

from __future__ import annotations

import contextlib
import dis
import functools
import hashlib
import io
import logging
import os
import sys
import types
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any

import numpy as np

from filterqn.evaluation.libraries import is_library, package_of

Parts = dict[str, str]  # a digest for each label, such as "objective.beam.load"

NUMBERS = "#"  # ends the label of real numbers, arrays and files, as against code, text and counts
MOST_OBJECTS = 300_000
MOST_LABELS = 2_000  # beyond which a thing counts as a part of what holds it
MOST_FILE_NAMES = 2_000
LARGEST_FILE = 2**26  # bytes that are read; a larger file is known by its size and date
CLOCKS = {"time", "datetime", "timeit"}
TIMELESS = {"numpy", "scipy", "casadi", "filterqn", *sys.stdlib_module_names} - CLOCKS
# Their objects stand for something outside the process's memory, which a copy would share or lose.
HANDLES = {"thread", "threading", "io", "socket", "subprocess", "sqlite3", "multiprocessing"}
_BOOKKEEPING = {"_abc_impl", "_is_protocol"}


class Survey:
    """`parts` are equal if the model is the same. Equal parts never prove that it is."""

    def __init__(self, roots: Mapping[str, Any], files: bool = False) -> None:
        self.has_handles = False  # locks, open files, connections
        # The user's variables that pickle would leave behind: those of a function's module, of a
        # module or of a class.
        self.bindings: list[tuple[Any, str, Any]] = []
        self.neighbours: dict[str, types.ModuleType] = {}  # which only a problem file can import
        self.neighbourhoods: set[str] = set()  # and their folders
        self.objects: dict[int, Any] = {}  # by id, and kept alive so that no id is used again
        self._digests: dict[str, Any] = defaultdict(hashlib.sha256)
        self._floats: dict[str, list[float]] = defaultdict(list)
        self._may_hold_times = False
        self._texts: dict[tuple[str, str], None] = {}
        self._folders = {""}
        self._pending = deque(roots.items())
        self._walk()
        if files:
            self._add_files()
        for label, floats in self._floats.items():  # The time at which a run began is no parameter.
            self._add(label if self._may_hold_times else label + NUMBERS, np.array(floats).data)
        self.parts: Parts = {k: digest.hexdigest()[:16] for k, digest in self._digests.items()}

    def _walk(self) -> None:
        seen: dict[int, str] = {}
        counts: Counter[str] = Counter()
        for _ in range(MOST_OBJECTS):
            if not self._pending:
                return
            label, thing = self._pending.popleft()
            if self._add_plain(label, thing):
                continue
            if id(thing) in seen and type(thing) is not tuple:  # Equal tuples may be one or two.
                self._add(label, seen[id(thing)])
                continue
            counts[label] += 1
            seen[id(thing)], self.objects[id(thing)] = f"{label} {counts[label]}", thing
            self._add(label, type(thing).__name__)
            with contextlib.suppress(Exception):  # Objects hide their state by all kinds of error.
                self._open(label, thing)

    def _add(self, label: str, piece: str | bytes | memoryview) -> None:
        digest = self._digests[label]
        digest.update(piece.encode(errors="backslashreplace") if isinstance(piece, str) else piece)
        digest.update(b"\0")

    def _add_plain(self, label: str, thing: Any) -> bool:
        kind = type(thing)
        if kind is float or issubclass(kind, np.floating):
            self._floats[label].append(float(thing))
            self._add(label, kind.__name__)
        elif kind is int:
            self._add(label, hex(thing))
        elif kind is str:
            self._add(label, repr(thing))
            self._note_text(label, thing)
        elif kind in (bool, complex, bytes, type(None)) or issubclass(kind, np.number | np.bool_):
            self._add(label, repr(thing))
        else:
            return False
        return True

    def _follow(self, label: str, things: Iterable[Any]) -> None:
        things = list(things)
        self._add(label, str(len(things)))
        if set(map(type, things)) == {float}:
            self._floats[label] += things
        else:
            self._pending.extend((label, thing) for thing in things)

    def _follow_named(self, label: str, named: Mapping[str, Any], owner: Any = None) -> None:
        for name, thing in list(named.items()):
            if len(self._digests) + len(self._pending) < MOST_LABELS and len(label) < 100:
                self._pending.append((f"{label}.{name}", thing))
            else:
                self._follow(label, (name, thing))
            if owner is not None and not (isinstance(owner, type) and _is_machinery(name, thing)):
                self.bindings.append((owner, name, thing))

    def _open(self, label: str, thing: Any) -> None:
        kind = type(thing)
        if kind is types.FunctionType:
            self._open_function(label, thing)
        elif kind is types.MethodType:
            self._follow(label, (thing.__func__, thing.__self__))
        elif issubclass(kind, types.ModuleType):
            self._open_module(label, thing)
        elif issubclass(kind, type):
            self._open_class(label, thing)
        elif kind in (types.BuiltinFunctionType, np.ufunc):
            self._open_builtin(label, thing)
        elif kind is property:
            self._follow(label, (thing.fget, thing.fset))
        elif kind in (staticmethod, classmethod):
            self._follow(label, [thing.__func__])
        elif kind is functools.cached_property:
            self._follow(label, [thing.func])
        elif not issubclass(kind, logging.Logger | types.MemberDescriptorType):
            self._open_object(label, thing)

    def _open_function(self, label: str, function: types.FunctionType) -> None:
        code, space = function.__code__, function.__globals__
        module = space.get("__name__")
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # An empty cell raises this.
                self._follow_named(label, {name: cell.cell_contents})
        self._follow_named(label, vars(function))
        if is_library(module):
            self._add(label, f"{module}.{function.__qualname__}")
            return
        self._follow(label, function.__defaults__ or ())
        self._follow_named(label, function.__kwdefaults__ or {})
        self._add_code(label, code)
        names, variables, imports = _names_in(code)
        self._folders.add(os.path.dirname(code.co_filename))
        used = {name: space[name] for name in variables if name in space}
        modules = {k: v for k, v in used.items() if isinstance(v, types.ModuleType)}
        self._follow_named(label, {k: used[k] for k in used if k not in modules}, function)
        known = self._importable_from(space)
        for name in imports:
            if name in known and not is_library(name):
                modules[name] = known[name]
        for name, found in modules.items():
            if is_library(found.__name__):
                self._use_library(f"{label}.{name}", found, names)
            else:
                self._follow_named(label, {name: found}, function if name in used else None)

    def _add_code(self, label: str, code: types.CodeType) -> None:
        self._add(label, code.co_code)
        self._add(label, repr((code.co_names, code.co_varnames)))
        for constant in code.co_consts:
            if isinstance(constant, types.CodeType):
                self._add_code(label, constant)
            else:
                self._pending.append((label, constant))

    def _importable_from(self, space: dict[str, Any]) -> Mapping[str, Any]:
        """A problem file has an importer of its own, which keeps the modules beside the file."""
        builtins = space.get("__builtins__")
        importer = builtins.get("__import__") if isinstance(builtins, dict) else None
        if not isinstance(importer, types.MethodType) or not hasattr(importer.__self__, "folder"):
            return sys.modules
        script: Any = importer.__self__
        self.neighbours |= script.modules
        self.neighbourhoods.add(script.folder)
        return sys.modules | script.modules

    def _note_text(self, label: str, text: str) -> None:
        if len(self._texts) < MOST_FILE_NAMES and 0 < len(text) < 1000:
            self._texts[label, text] = None

    def _note_library(self, module: object) -> None:
        self._may_hold_times |= package_of(module) in CLOCKS

    def _use_library(self, label: str, module: types.ModuleType, names: Iterable[str]) -> None:
        self._add(label, module.__name__)
        self._note_library(module.__name__)
        if package_of(module.__name__) not in TIMELESS:  # An installed model has settings too.
            used = {name: vars(module)[name] for name in names if name in vars(module)}
            plain = (int, float, str, np.ndarray)
            self._follow_named(label, {k: v for k, v in used.items() if isinstance(v, plain)})

    def _open_module(self, label: str, module: types.ModuleType) -> None:
        if is_library(module.__name__):
            self._use_library(label, module, [])
        elif (file := vars(module).get("__file__")) and not file.endswith(".py"):
            self._note_text(label, file)
        else:
            self._follow_named(label, _own(vars(module), specials=False), module)

    def _open_class(self, label: str, kind: type) -> None:
        self._add(label, kind.__qualname__)
        if is_library(kind.__module__):
            self._note_library(kind.__module__)
            return
        self._follow(label, kind.__bases__)
        self._follow_named(label, _own(vars(kind), specials=True), kind)

    def _open_builtin(self, label: str, function: Any) -> None:
        self._add(label, function.__name__)
        owner = getattr(function, "__self__", None)
        if isinstance(owner, types.ModuleType) and is_library(owner.__name__):
            self._note_library(owner.__name__)
        elif owner is not None:
            self._follow(label, [owner])

    def _open_object(self, label: str, thing: Any) -> None:
        kind = type(thing)
        if issubclass(kind, np.ndarray):
            array = np.asarray(thing)
            self._add(label, f"{array.dtype}{array.shape}")
            if array.dtype.hasobject:
                self._follow(label, array.flat)
            else:
                self._add(label + NUMBERS, array.tobytes())
        elif issubclass(kind, dict):
            if len(thing) <= 100 and all(type(key) is str for key in list(thing)):
                self._add(label, repr(list(thing)))
                self._follow_named(label, thing)
            else:
                self._follow(label, thing.keys())
                self._follow(label, thing.values())
        elif issubclass(kind, set | frozenset):
            self._follow(label, sorted(thing, key=repr))
        elif issubclass(kind, list | tuple):
            self._follow(label, thing)
        if kind in (np.ndarray, dict, set, frozenset, list, tuple):
            return
        self._pending.append((label, kind))
        is_log = issubclass(kind, io.IOBase) and (thing.closed or not thing.readable())
        self.has_handles |= package_of(kind.__module__) in HANDLES and not is_log
        if isinstance(thing, os.PathLike) and is_library(kind.__module__):
            self._add_plain(label, os.fspath(thing))
            return
        bases = [base for base in kind.__mro__[:-1] if is_library(base.__module__)]
        self._may_hold_times |= any(package_of(base.__module__) not in TIMELESS for base in bases)
        if kind.__module__.startswith(("numpy.random", "random")):
            return  # Without a seed it differs in every run, and is no edit.
        if kind.__module__.startswith("casadi"):
            self._add(label + NUMBERS, thing.serialize())
        elif kind is functools._lru_cache_wrapper:
            self._follow(label, [thing.__wrapped__])
        elif bases and is_library(kind.__module__):
            self._open_by_pickle(label, thing)
        else:  # The user's own `__getstate__` might hide something.
            self._follow_named(label, _attributes(thing))

    def _open_by_pickle(self, label: str, thing: Any) -> None:
        try:
            recipe = thing.__reduce_ex__(4)
        except Exception:
            self._follow_named(label, _attributes(thing))
            raise
        if isinstance(recipe, str):  # the name of a library's function
            self._add(label, recipe)
            return
        arguments, state, items = [*recipe, None, None][1:4]
        self._follow(label, (arguments, state, *(items or ())))

    def _add_files(self) -> None:
        """Any text that names a file may be the model's data. Its code is known already."""
        for label, text in self._texts:
            for path in sorted({os.path.join(folder, text) for folder in self._folders}):
                if os.path.isfile(path) and not path.endswith(".py"):
                    with contextlib.suppress(OSError):
                        self._add(f"{label} ({os.path.basename(text)}){NUMBERS}", _content(path))


def changed(old: Parts, new: Parts) -> set[str]:
    return {label for label in old.keys() | new.keys() if old.get(label) != new.get(label)}


@functools.lru_cache(4096)
def _names_in(code: types.CodeType) -> tuple[tuple[str, ...], ...]:
    """All the names that the code uses, those of global variables, and those that it imports."""
    steps = list(dis.get_instructions(code))
    own = (
        code.co_names,
        [step.argval for step in steps if step.opname.endswith(("_GLOBAL", "LOAD_NAME"))],
        [step.argval for step in steps if step.opname == "IMPORT_NAME"],
    )
    inner = [_names_in(each) for each in code.co_consts if isinstance(each, types.CodeType)]
    return tuple(tuple(chain(*lists)) for lists in zip(own, *inner, strict=True))


def _content(path: str) -> bytes | str:
    status = os.stat(path)
    if not 0 < status.st_size <= LARGEST_FILE:  # One that claims no size may never end.
        return f"{status.st_size} {status.st_size and status.st_mtime_ns}"
    with open(path, "rb") as file:
        return file.read(LARGEST_FILE)


def _own(space: Mapping[str, Any], specials: bool) -> dict[str, Any]:
    """A module's or a class's contents, less what Python put there. `specials` keeps `__call__`."""
    return {
        name: thing
        for name, thing in list(space.items())
        if name not in _BOOKKEEPING
        and name.isidentifier()
        and (not name.startswith("__") or (specials and isinstance(thing, types.FunctionType)))
    }


def _is_machinery(name: str, thing: Any) -> bool:
    """Whether this belongs to how a class works, such as a property, and is no setting of it."""
    is_descriptor = hasattr(type(thing), "__get__") and not isinstance(thing, types.FunctionType)
    return is_descriptor or (name.startswith("_") and name.endswith("_"))


def _attributes(thing: Any) -> dict[str, Any]:
    return dict(_slots(thing)) | dict(getattr(thing, "__dict__", {}))


def _slots(thing: Any) -> Iterator[tuple[str, Any]]:
    for base in type(thing).__mro__:
        for name, slot in vars(base).items():
            if isinstance(slot, types.MemberDescriptorType) and not name.startswith("__"):
                with contextlib.suppress(AttributeError):  # It has not been set.
                    yield name, slot.__get__(thing)
