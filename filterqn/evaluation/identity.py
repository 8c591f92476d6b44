"""Recognising a problem again, without evaluating it."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import types
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from filterqn.evaluation.libraries import is_library
from filterqn.evaluation.survey import Survey
from filterqn.model.blocks import JOINT, MATRIX
from filterqn.model.statement import Statement

DEPTH = 12  # how far version 1 followed references from a function
MOST_OBJECTS = 100_000


def describe(problem: Statement) -> dict[str, Any]:
    """What must agree for two problems to share a journal. Each key can stand in a message."""
    blocks = problem._blocks
    forms = {MATRIX: "matrix", JOINT: "joint"}
    return {
        "name": problem.name,
        "n": problem.n,
        "functions": [forms.get(block.method, "values") for block in blocks],
        "maximize": problem.maximize,
        "start": _digest([problem.x0]),
        "bounds": _digest([problem.lb, problem.ub]),
        "sides": _digest(side for pair in problem._sides for side in pair),
    }


def survey_of(problem: Statement) -> Survey:
    """All that the problem's functions rest on, files included."""
    roots: dict[str, Any] = {"model": problem._model, "hessian": problem._hessian}
    if problem.parameters is not None:
        roots["parameters"] = problem.parameters
    for block in problem._blocks:
        roots[block.name] = block.function, block.args
        roots[block.derivative_name] = block.derivative, block.hessian
    return Survey(roots, files=True)


def first_fingerprint(problem: Statement) -> tuple[str, bool]:
    """The digest that version 1 of the journal holds, and whether it misses nothing here.

    It sees functions, numbers, text and arrays, but not into modules, classes or most objects.
    """
    roots = [(block.function, block.derivative, block.args) for block in problem._blocks]
    pieces = list(_pieces((problem._model, roots), DEPTH, {}))
    return hashlib.sha256(b"".join(filter(None, pieces))).hexdigest()[:16], None not in pieces


def _digest(arrays: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.asarray(array + 0.0, "<f8").tobytes() + b";")
    return digest.hexdigest()[:16]


def _pieces(thing: Any, depth: int, seen: dict[int, Any]) -> Iterator[bytes | None]:
    """None marks a gap."""
    if isinstance(thing, float | complex | str | bytes | np.generic | None):
        yield repr(thing).encode(errors="backslashreplace")
    elif isinstance(thing, int):
        yield hex(thing).encode()
    elif isinstance(thing, np.ndarray):
        yield None if thing.dtype.hasobject else thing.tobytes()
    elif not depth or len(seen) >= MOST_OBJECTS:
        yield None
    elif id(thing) not in seen:
        if not _is_seen_whole(thing):
            yield None
        seen[id(thing)] = thing  # kept alive, so that its id is not used again
        yield type(thing).__name__.encode()
        for part in _references(thing):
            yield from _pieces(part, depth - 1, seen)


def _is_seen_whole(thing: Any) -> bool:
    if isinstance(thing, types.ModuleType):
        return is_library(thing.__name__)
    if isinstance(thing, types.FunctionType):
        return not vars(thing)
    if type(thing) in (list, tuple):
        return len(thing) <= MOST_OBJECTS
    return isinstance(thing, types.CodeType | types.CellType)


def _references(thing: Any) -> Iterable[Any]:
    if isinstance(thing, types.FunctionType):
        names = [name for name in _names(thing.__code__) if name in thing.__globals__]
        used = [thing.__globals__[name] for name in names]
        cells = thing.__closure__ or ()
        return thing.__code__, thing.__defaults__, thing.__kwdefaults__, *cells, *used
    if isinstance(thing, types.CodeType):
        return thing.co_code, *thing.co_names, *thing.co_consts
    if isinstance(thing, types.CellType):
        with contextlib.suppress(ValueError):  # An empty cell raises this.
            return (thing.cell_contents,)
    if isinstance(thing, types.MethodType):
        return thing.__func__, thing.__self__
    if isinstance(thing, functools.partial):
        return thing.func, *thing.args, thing.keywords
    if isinstance(thing, list | tuple):
        return thing[:MOST_OBJECTS]
    if isinstance(thing, dict):
        return list(thing.values())[:MOST_OBJECTS]
    if isinstance(thing, types.ModuleType | type):
        return (thing.__name__,)
    if sp.issparse(thing):
        entries = thing.tocoo()
        return entries.data, *entries.coords
    return type(thing).__call__ if callable(thing) else None, getattr(thing, "__dict__", None)


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
