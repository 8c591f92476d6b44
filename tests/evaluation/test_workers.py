import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import rosen

from filterqn import InputError, Problem, load, solve
from filterqn.evaluation.workers import open_workers


def ball(objective=rosen):
    return Problem(objective, [0.1, 0.2, 0.3], None, lambda x: x @ x, cu=1)


def digest(result):
    return result.x.tobytes(), result.nfev, result.status


def test_the_answer_does_not_depend_on_the_workers():
    alone = solve(ball())
    assert alone.success
    with multiprocessing.Pool(2) as pool, ProcessPoolExecutor(2) as processes:
        for workers in (1, 3, map, pool, pool.map, processes):
            assert digest(solve(ball(), workers=workers)) == digest(alone)
        assert processes.submit(abs, -1).result() == 1  # The user's own is left running.


def test_a_problem_file_and_the_complex_step_can_be_spread():
    assert digest(solve(load("HS71"), workers=2)) == digest(solve(load("HS71")))


def test_differences_run_side_by_side():
    meeting, met = threading.Barrier(3, timeout=30), []

    def objective(x):
        if threading.current_thread() is not threading.main_thread() and not met:
            met.append(meeting.wait())
        return rosen(x)

    with ThreadPoolExecutor(3) as threads:
        assert solve(ball(objective), workers=threads).success
    assert sorted(met) == [0, 1, 2]


def test_results_come_in_order_but_are_kept_as_they_finish():
    first_may_end, kept = threading.Event(), []

    def task(item):
        assert item or first_may_end.wait(30)
        return item + 10

    def keep(item, result):
        kept.append(item)
        first_may_end.set()

    with ThreadPoolExecutor(2) as threads, open_workers(threads) as spread:
        assert list(spread(task, range(3), {2: 99}.get, keep)) == [10, 11, 99]
    assert kept == [1, 0]


def test_an_error_on_a_worker_reaches_the_user():
    parent = os.getpid()

    def objective(x):
        if os.getpid() != parent:
            raise ZeroDivisionError("in the mesh")
        return rosen(x)

    with pytest.raises(ZeroDivisionError, match="in the mesh"):
        solve(ball(objective), workers=2)


def test_a_function_that_cannot_be_pickled_gets_advice_that_works():
    lock = threading.Lock()

    def objective(x):
        with lock:
            return rosen(x)

    with pytest.raises(InputError, match=r"can be pickled.*ThreadPoolExecutor"):
        solve(ball(objective), workers=2)
    with ThreadPoolExecutor(2) as threads:
        assert solve(ball(objective), workers=threads).success


@pytest.mark.parametrize("workers", [0, -2, 1.5, True, "4", lambda task, items: []])
def test_bad_workers_are_named(workers):
    with pytest.raises(InputError, match="workers must"):
        solve(ball(), workers=workers)


def test_a_dask_cluster_survives_the_death_of_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    parent, grave = os.getpid(), str(tmp_path / "grave")

    def objective(x):
        if os.getpid() != parent and x[0] > 0.3:
            try:
                os.mkdir(grave)
            except FileExistsError:
                pass
            else:
                os._exit(1)
        return np.cosh(x - 1).sum()

    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path),
        silence_logs=50,
    )

    def fragile(x):
        if os.getpid() != parent:
            raise LookupError("in the mesh", threading.Lock())
        return rosen(x)

    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        results = [solve(ball(objective), workers=w) for w in (client.get_executor(), client)]
        for workers in client, client.map:
            with pytest.raises(LookupError, match="in the mesh"):
                solve(ball(fragile), workers=workers)
    assert os.path.exists(grave) and results[0].success
    assert digest(results[0]) == digest(results[1]) == digest(solve(ball(objective)))
