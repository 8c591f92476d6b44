"""Pools of processes: the one that a solve starts for itself, and a watch on the user's."""

from __future__ import annotations

import io
import multiprocessing
import os
import pickle
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from functools import partial
from types import FunctionType
from typing import Any, NamedTuple

from filterqn.evaluation.libraries import is_library
from filterqn.evaluation.parcels import Task, can_pickle, run
from filterqn.evaluation.survey import Survey, changed

PATIENCE = 0.2  # seconds between looks at the workers

_inherited: dict[str, Any] = {}  # Only a forked worker fills this.


class Pool:
    """Starts its processes at the first call, by the program's own start method."""

    def __init__(self, count: int) -> None:
        self._count = count
        method = multiprocessing.get_start_method(allow_none=True)
        self._context = multiprocessing.get_context(
            method or multiprocessing.get_all_start_methods()[0]
        )
        self.forks = self._context.get_start_method() == "fork"
        self._executor: ProcessPoolExecutor | None = None
        self._tasks: Sequence[Task] = ()
        self._survey: Survey | None = None  # of those tasks, as the workers inherited them
        self._state: set[str] = set()  # the parts that the tasks change themselves

    def forked_runner(self, tasks: Sequence[Task]) -> Task | None:
        """What runs these tasks on forked workers, which inherit the user's functions and data.

        If those have changed since, the workers are forked anew. None if they must not be shared.
        """
        if self._survey is not None and not (
            changed(self._survey.parts, Survey({"tasks": self._tasks}).parts) - self._state
        ):
            with suppress(Exception):  # Pickling raises errors of many types.
                return partial(_run_inherited, _ByAddress.dumps(tasks, self._survey.objects))
        self.close(wait=True)
        self._tasks, self._survey = tasks, Survey({"tasks": tasks})
        # A module's lock or connection may be meant for workers. One in a closure is not.
        if self._survey.has_handles and not can_pickle(tasks):
            self._tasks, self._survey, self.forks = (), None, False
            return None
        return partial(_run_inherited, _ByAddress.dumps(tasks, self._survey.objects))

    def submit(self, function: Callable[..., Any], job: Any) -> Future[Any]:
        if self._executor is None:
            objects = {} if self._survey is None else self._survey.objects
            start = partial(_start_worker, dict(os.environ), objects)
            self._executor = ProcessPoolExecutor(self._count, self._context, start)
        return self._executor.submit(function, job)

    def unwrap(self, result: Any) -> Any:
        if isinstance(result, _First):
            self._state |= result.state
            return result.result
        return result

    def close(self, wait: bool) -> None:
        if self._executor is not None:
            self._executor.shutdown(wait=wait, cancel_futures=True)
            self._executor = None


def watchful_map(pool: Any, function: Task, items: Iterable[Any]) -> Iterator[Any]:
    """`imap` of a `multiprocessing.Pool`, which alone would wait for ever for a dead worker."""
    processes = set(getattr(pool, "_pool", ()))
    results = pool.imap(function, items)
    while True:
        try:
            yield results.next(timeout=PATIENCE)
        except StopIteration:
            return
        except multiprocessing.TimeoutError:
            processes.update(getattr(pool, "_pool", ()))
            if any(getattr(process, "exitcode", 0) for process in processes):
                raise BrokenProcessPool("a process of the pool given as workers died") from None


class _First(NamedTuple):
    """A forked worker's first result, with the counters and caches that it changed."""

    result: Any
    state: set[str]


class _ByAddress(pickle.Pickler):
    """Sends an object that the workers have inherited as its address."""

    objects: Mapping[int, Any]

    @classmethod
    def dumps(cls, thing: Any, objects: Mapping[int, Any]) -> bytes:
        pickler = cls(file := io.BytesIO())
        pickler.objects = objects
        pickler.dump(thing)
        return file.getvalue()

    def persistent_id(self, thing: Any) -> int | None:
        if id(thing) in self.objects:
            return id(thing)
        if isinstance(thing, FunctionType | type) and not is_library(thing.__module__):
            raise pickle.PicklingError("this is new to the workers")
        return None


class _FromAddress(pickle.Unpickler):
    def persistent_load(self, address: int) -> Any:
        return _inherited["objects"][address]


def _run_inherited(packed: bytes, job: Any) -> Any:
    tasks = _FromAddress(io.BytesIO(packed)).load()
    if _inherited.setdefault("first job", job) is not job:
        return run(tasks, job)
    before, result = Survey({"tasks": tasks}).parts, run(tasks, job)
    return _First(result, changed(before, Survey({"tasks": tasks}).parts))


def _start_worker(environment: dict[str, str], objects: Mapping[int, Any]) -> None:
    """Go quietly on Ctrl-C, and do not outlive a parent that is killed."""
    _inherited.clear()
    _inherited["objects"] = objects
    for name in os.environ.keys() - environment.keys():  # A fork server's may be out of date.
        del os.environ[name]
    os.environ.update(environment)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def watch() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
