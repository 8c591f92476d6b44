"""Spreading independent calls over processes, an executor or a cluster that someone else runs.

A worker must compute the function that this process would. A forked one inherits it, and any other
gets a parcel. A parcel may lack something, so one result is first computed in both places.
"""

from __future__ import annotations

import itertools
import multiprocessing.pool
import numbers
import os
import reprlib
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from functools import partial
from queue import SimpleQueue
from typing import Any

from filterqn.errors import InputError
from filterqn.evaluation.agreement import first_difference
from filterqn.evaluation.parcels import (
    BY_NAME,
    BY_NAME_ALONE,
    BY_VALUE,
    Parcel,
    Task,
    Undelivered,
)
from filterqn.evaluation.pools import Pool, watchful_map
from filterqn.evaluation.raised import Raised

Recall = Callable[[Any], Any]  # an item's result if it is known already, else None
Keep = Callable[[Any, Any], object]  # told of each item and its result as soon as that is ready

MOST_PENDING = 1024  # items that are handed out but not yet used; each holds a copy of x
MOST_ON_WINDOWS = 61  # the limit of ProcessPoolExecutor there
THREADS = "use threads: workers=concurrent.futures.ThreadPoolExecutor()"


def _nothing(*_: Any) -> None:
    return None


@contextmanager
def open_workers(workers: Any) -> Iterator[Spread]:
    """A `Spread` over a number of processes (-1 for all cores), an executor, or a map.

    A Dask client or a `multiprocessing` pool serves too. Only processes started here are shut down.
    """
    if workers is None or (count := _read_count(workers)) == 1:
        yield Spread()
    elif count is not None:
        pool, finished = Pool(count), False
        try:
            yield _OnPool(pool)
            finished = True
        except BrokenProcessPool as error:
            raise BrokenProcessPool(
                "a worker process died: the model crashed or ran out of memory there, or the "
                'script does not keep its work under `if __name__ == "__main__":`'
            ) from error
        finally:  # An error should not wait for evaluations that no one wants any more.
            pool.close(wait=finished)
    elif isinstance(workers, Executor):
        yield _OnExecutor(workers)
    elif hasattr(workers, "get_executor"):
        yield _OnExecutor(workers.get_executor(pure=False))
    elif callable(getattr(workers, "imap", workers)):
        yield _ThroughMap(workers)
    else:
        raise InputError(
            f"workers must be a count, an Executor or a function like map, "
            f"not {reprlib.repr(workers)}"
        )


def _read_count(workers: Any) -> int | None:
    if not isinstance(workers, numbers.Integral) or isinstance(workers, bool):
        return None
    count = int(workers)
    if count == -1:
        affinity = getattr(os, "sched_getaffinity", None)
        count = len(affinity(0)) if affinity else os.cpu_count() or 1
    elif count < 1:
        raise InputError(f"workers must be at least 1, or -1 for all cores, not {count}")
    return min(count, MOST_ON_WINDOWS) if sys.platform == "win32" else count


class Spread:
    """A lazy map that keeps the order of its items. This one works in turn, where it is.

    `sample` is a task whose result shows whether a worker has the same functions, if the task
    itself will not do.
    """

    def __call__(
        self,
        task: Task,
        items: Iterable[Any],
        recall: Recall = _nothing,
        keep: Keep = _nothing,
        sample: Task | None = None,
    ) -> Iterator[Any]:
        for item in items:
            if (result := recall(item)) is None:
                result = task(item)
                keep(item, result)
            yield result


class _Elsewhere(Spread):
    """Tries each way of packing the functions, and keeps to the first that gives the same."""

    def __init__(self, workers: Any) -> None:
        self._workers = workers
        self._packings = [BY_VALUE, BY_NAME]
        if getattr(getattr(workers, "__self__", workers), "_initializer", None):
            self._packings.insert(0, BY_NAME_ALONE)  # Each worker may have set up its own globals.
        self._is_tested = isinstance(workers, ThreadPoolExecutor)

    def __call__(
        self,
        task: Task,
        items: Iterable[Any],
        recall: Recall = _nothing,
        keep: Keep = _nothing,
        sample: Task | None = None,
    ) -> Iterator[Any]:
        items = iter(items)
        for first in items:
            if (result := recall(first)) is None:
                runner = self._runner((task, sample or task), first)
                yield from self._map(runner, 0, itertools.chain([first], items), recall, keep)
                return
            yield result

    def _map(
        self, runner: Task, k: int | None, items: Iterable[Any], recall: Recall, keep: Keep
    ) -> Iterator[Any]:
        raise NotImplementedError

    def _runner(self, tasks: Sequence[Task], item: Any) -> Task:
        """What to call on a worker with each job."""
        faults = []
        while self._packings:
            parcel = Parcel(tasks, self._packings[0])
            try:
                if not self._is_tested:
                    self._test(parcel, tasks[1], item)
            except _Unfit as fault:
                faults.append(fault)
            else:
                self._is_tested = True
                return parcel
            del self._packings[0]
        raise max(faults, key=lambda fault: isinstance(fault, _Different)).error

    def _test(self, parcel: Parcel, sample: Task, item: Any) -> None:
        def on_a_worker(k: int | None) -> Any:
            (result,) = self._map(parcel, k, [item], _nothing, _nothing)
            return result

        try:
            on_a_worker(None)
        except InputError as error:
            raise _Unfit(error) from None
        if not parcel.has_left:
            return
        try:
            theirs = on_a_worker(1)
        except Exception as error:  # It may lack something that another packing brings.
            raise _Different(error) from None
        if first_difference({"": theirs}, lambda: {"": sample(item)}, _nothing) is not None:
            raise _Different(
                InputError(
                    "workers do not compute the same function as this process: the model's values "
                    "differ there. It depends on something that cannot be sent, such as the state "
                    "of an installed or compiled module, a file or an environment variable. Set "
                    f"that inside the function, or {THREADS}"
                )
            )

    def _result(self, returned: Any) -> Any:
        if isinstance(returned, Raised):
            raise returned.error
        if isinstance(returned, Undelivered):
            raise InputError(
                f"workers need functions that can be pickled, but: {returned.cause}. Define them "
                "at the top level of a module that the workers can import, and open files, locks "
                f"or connections inside them, or {THREADS}"
            )
        return returned


class _Unfit(Exception):
    """One way of packing has failed. `error` is for the user, if the others fail too."""

    def __init__(self, error: Exception) -> None:
        self.error = error


class _Different(_Unfit):
    """The functions arrived, but did not give the same."""


class _ThroughMap(_Elsewhere):
    def _map(
        self, runner: Task, k: int | None, items: Iterable[Any], recall: Recall, keep: Keep
    ) -> Iterator[Any]:
        mapper = getattr(self._workers, "imap", self._workers)
        if isinstance(pool := getattr(mapper, "__self__", None), multiprocessing.pool.Pool):
            mapper = partial(watchful_map, pool)
        pairs = [(item, recall(item)) for item in items]
        results: Any = iter(mapper(runner, [(k, item) for item, known in pairs if known is None]))
        for item, result in pairs:
            if result is None:
                if (result := next(results, results)) is results:
                    raise InputError("workers must return a result for each item, as map does")
                if hasattr(result, "add_done_callback"):  # Dask's map gives futures.
                    result = result.result()
                keep(item, result := self._result(result))
            yield result


class _OnExecutor(_Elsewhere):
    def _map(
        self, runner: Task, k: int | None, items: Iterable[Any], recall: Recall, keep: Keep
    ) -> Iterator[Any]:
        waiting = enumerate(items)
        running: dict[Future[Any], tuple[int, Any]] = {}
        finished: SimpleQueue[Future[Any]] = SimpleQueue()
        ready: dict[int, Any] = {}  # An error waits for its turn, like a result.
        turn = 0
        try:
            while True:
                while len(running) + len(ready) < MOST_PENDING and (entry := next(waiting, None)):
                    if (known := recall(entry[1])) is None:
                        running[future := self._workers.submit(runner, (k, entry[1]))] = entry
                        future.add_done_callback(finished.put)
                    else:
                        ready[entry[0]] = known
                if turn in ready and finished.empty():
                    yield self._result(ready.pop(turn))
                    turn += 1
                elif running:
                    index, item = running.pop(future := finished.get())
                    ready[index] = returned = self._collect(future)
                    if not isinstance(returned, Raised | Undelivered):
                        keep(item, returned)
                else:
                    return
        finally:
            self._abandon(running)

    def _abandon(self, futures: Iterable[Future[Any]]) -> None:
        for future in futures:
            future.cancel()

    def _collect(self, future: Future[Any]) -> Any:
        return future.result() if (error := future.exception()) is None else Raised(error)


class _OnPool(_OnExecutor):
    def _runner(self, tasks: Sequence[Task], item: Any) -> Task:
        if self._workers.forks and (runner := self._workers.forked_runner(tasks)):
            return runner
        return super()._runner(tasks, item)

    def _collect(self, future: Future[Any]) -> Any:
        return self._workers.unwrap(super()._collect(future))

    def _abandon(self, futures: Iterable[Future[Any]]) -> None:
        """Closing the pool cancels them, in its own thread.

        Before Python 3.12, that thread prints a traceback if a worker dies, as on Ctrl-C, while it
        holds a future that another thread has cancelled.
        """
