"""Problem files in Python: run the file as a module and take its `problem`."""

from __future__ import annotations

import builtins
import copy
import inspect
import io
import os
import sys
import threading
import tokenize
import traceback
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import invalidate_caches
from pathlib import Path
from types import ModuleType
from typing import Any

from filterqn.errors import ProblemFileError
from filterqn.formats.source import decode, read_bytes, stem
from filterqn.problem import Problem

# The import system belongs to the whole process, so files borrow it one at a time.
_IMPORT_SYSTEM = threading.RLock()
if hasattr(os, "register_at_fork"):  # The thread that holds it would never free it in a worker.
    os.register_at_fork(after_in_child=lambda: globals().update(_IMPORT_SYSTEM=threading.RLock()))


def read(path: Path, /, **parameters: Any) -> Problem:
    """Run the file. Its `problem` is a Problem, or a function of `parameters` that returns one."""
    text = _text(read_bytes(path), path)
    script = _Script(path)
    with script.importable():
        with script.errors_located():
            exec(compile(text, script.file, "exec", dont_inherit=True), vars(script.module))
        if "problem" not in vars(script.module):
            raise ProblemFileError(
                f"{path}: the file must define `problem`, a Problem or a function that returns "
                "one, outside any `__main__` guard"
            )
        problem = script.module.problem
        if callable(problem):
            _check_parameters(problem, parameters, path)
            with script.errors_located():
                problem = problem(**parameters)
        elif parameters:
            raise _unknown_parameter(next(iter(parameters)), [], path)
    if not isinstance(problem, Problem):
        raise ProblemFileError(
            f"{path}: `problem` must be a Problem or a function that returns one, "
            f"but it gives {type(problem).__name__}"
        )
    if not problem.name:
        problem = copy.copy(problem)  # it may belong to a module that the file imported
        object.__setattr__(problem, "name", stem(path))
    return problem


def _text(data: bytes, path: Path) -> str:
    """Decode by the file's coding line, if it has one that fits."""
    with suppress(SyntaxError, UnicodeError, LookupError):
        encoding, _ = tokenize.detect_encoding(io.BytesIO(data).readline)
        data = data.decode(encoding).encode()
    return decode(data, path)


def _check_parameters(function: Callable[..., Any], given: dict[str, Any], path: Path) -> None:
    try:
        declared = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # no signature to check against: the call will tell
        return
    named = {p.name: p for p in declared if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    takes_any = any(p.kind is p.VAR_KEYWORD for p in declared)
    for name in given:
        if name not in named and not takes_any:
            raise _unknown_parameter(name, list(named), path)
    for name, parameter in named.items():
        if parameter.default is parameter.empty and name not in given:
            raise ProblemFileError(f"{path}: the parameter {name!r} needs a value")


def _unknown_parameter(name: str, known: list[str], path: Path) -> ProblemFileError:
    offer = ", ".join(known) or "none"
    return ProblemFileError(f"{path}: unknown parameter {name!r}; this problem has {offer}")


class _Script:
    """A problem file's module, with the modules that it imports from its own folder.

    They are known to the import system only while the file runs. So two folders may each have a
    `helpers.py`, an edited file is read afresh, and cloudpickle sends the functions by value to
    workers that could not import them. `evaluation/survey.py` reads `modules` and `folder`.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.file = os.path.realpath(path)
        self.folder = os.path.dirname(self.file)
        self.module = ModuleType(f"problem_file_{uuid.uuid4().hex}")
        self.module.__file__ = self.file
        vars(self.module)["__builtins__"] = vars(builtins) | {"__import__": self._import}
        self.modules = {self.module.__name__: self.module}  # dataclasses look their module up

    @contextmanager
    def importable(self) -> Iterator[None]:
        with _IMPORT_SYSTEM:
            # If the folder is on the path anyway, its modules are the caller's to keep.
            private = self.folder not in map(os.path.realpath, sys.path)
            before = set(sys.modules)
            sys.modules.update({k: v for k, v in self.modules.items() if k not in before})
            if private:
                sys.path.insert(0, self.folder)
            elif self.folder in sys.path_importer_cache:
                invalidate_caches()
            try:
                yield
            finally:
                added = set(sys.modules) - before
                own = {self.module.__name__}
                if private:
                    own |= {name for name in added if self._is_sibling(name)}
                    with suppress(ValueError):
                        sys.path.remove(self.folder)
                    sys.path_importer_cache.pop(self.folder, None)
                for name in added:
                    if name.partition(".")[0] in own:
                        self.modules[name] = sys.modules.pop(name)

    def _is_sibling(self, name: str) -> bool:
        if "." in name or not (spec := getattr(sys.modules[name], "__spec__", None)):
            return False
        places = spec.submodule_search_locations or [spec.origin or ""]
        return any(os.path.dirname(place) == self.folder for place in places)

    def _import(self, name: str, *arguments: Any, **keywords: Any) -> ModuleType:
        """Serve an `import` inside a function, which runs long after the file was loaded."""
        top = name.partition(".")[0]
        with _IMPORT_SYSTEM:  # Meanwhile, another file may have a neighbour of that name.
            is_shared = top in sys.modules and top not in self.modules
        if is_shared:
            return builtins.__import__(name, *arguments, **keywords)
        with self.importable():
            return builtins.__import__(name, *arguments, **keywords)

    @contextmanager
    def errors_located(self) -> Iterator[None]:
        """Turn whatever the user's code raises into one error that points at their line."""
        try:
            yield
        except (Exception, SystemExit) as error:
            frames = traceback.walk_tb(error.__traceback__)
            lines = [line for frame, line in frames if frame.f_code.co_filename == self.file]
            cause = f"{type(error).__name__}: {error}".removesuffix(": ")
            if isinstance(error, SyntaxError) and error.filename == self.file:
                lines, cause = [error.lineno or 1], f"{type(error).__name__}: {error.msg}"
            elif isinstance(error, SystemExit):
                cause = "the file exits when it is loaded; put that under a `__main__` guard"
            place = f"{self.path}, line {lines[-1]}" if lines else self.path
            raise ProblemFileError(f"{place}: {cause}") from error
