"""Runs on Dask clusters whose workers come and go. Every server listens on loopback alone."""

import os
import pickle
import threading
import time
from contextlib import contextmanager

import numpy as np
import psutil
import pytest
from distributed import Client, KilledWorker, LocalCluster, get_worker
from helpers import ideal

import gpugbs
from gpugbs import _version
from gpugbs._runs import workers


@contextmanager
def cluster_of(count, processes=False):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    options |= {"processes": processes, "protocol": "tcp://", "silence_logs": 50}
    # Workers in this process count all its memory, and would pause at their usual share of it.
    options |= {"memory_limit": psutil.virtual_memory().total}
    with LocalCluster(n_workers=count, **options) as cluster, Client(cluster) as client:
        yield cluster, client


def close_worker(worker):
    """End it in the midst of its task, as a batch system does."""
    worker.loop.add_callback(worker.close, executor_wait=False)


_may_finish = threading.Event()


def square_later(_, number):
    _may_finish.wait(60)
    return number**2


def end_own_worker(_):
    close_worker(worker := get_worker())
    while worker.status.name != "closed":
        time.sleep(0.02)


def test_the_last_of_ten_workers_finishes_the_run():
    with cluster_of(10) as (cluster, client):

        def close_nine():
            """Each time it is the busiest one, which has inherited the tasks of those before."""
            left = {each.address: each for each in cluster.workers.values()}
            for _ in range(9):
                time.sleep(0.2)
                tasks = client.processing()
                close_worker(left.pop(max(left, key=lambda name: len(tasks.get(name, ())))))
            time.sleep(0.2)
            _may_finish.set()

        _may_finish.clear()
        results = workers.workers_for(None, client).map(square_later, ((n,) for n in range(40)))
        (closer := threading.Thread(target=close_nine)).start()
        try:
            assert list(results) == [n**2 for n in range(40)]
        finally:
            closer.join()
        assert len(client.nthreads()) == 1


def test_a_task_that_ends_every_worker_ends_the_run():
    with cluster_of(6) as (_, client), pytest.raises(KilledWorker):
        workers.workers_for(None, client).call(end_own_worker)


@pytest.mark.slow
def test_a_task_that_kills_workers_which_restart_ends_the_run():
    with cluster_of(2, processes=True) as (_, client), pytest.raises(KilledWorker):
        workers.workers_for(1, client).call(os._exit)


def test_workers_that_join_late_are_waited_for_and_counted(monkeypatch):
    """The client knows only the scheduler's address, as with --scheduler."""
    monkeypatch.setattr(workers, "_seconds_since_start", seconds_since_last_join)
    monkeypatch.setattr(workers, "_GATHERING_SECONDS", 1.5)
    with cluster_of(0) as (cluster, _), Client(cluster.scheduler_address) as client:

        def join_one_by_one():
            for count in (1, 2, 3):
                time.sleep(0.3)
                _joins.append(time.monotonic())
                cluster.scale(count)

        (joiner := threading.Thread(target=join_one_by_one)).start()
        machines = workers.workers_for(None, client).machines()
        joiner.join()
        assert machines == 3


_joins = []


def seconds_since_last_join():
    """These workers share one process, so its age would say nothing."""
    return time.monotonic() - _joins[-1]


@pytest.mark.slow
def test_a_worker_of_another_release_is_refused_even_if_it_joins_late():
    def downgrade():
        gpugbs.__version__ = _version.__version__ = "0.2.0"

    state, options = ideal(6), {"photons": 4, "seed": 1}
    with cluster_of(1, processes=True) as (cluster, client):
        spread = gpugbs.sample(state, 50, executor=client, **options)
        assert np.array_equal(spread, gpugbs.sample(state, 50, **options))
        first, running = set(client.nthreads()), workers.workers_for(2, client)
        cluster.scale(2)
        client.wait_for_workers(2)
        (late,) = set(client.nthreads()) - first
        client.run(downgrade, workers=[late])
        time.sleep(1.1 * workers._LIST_SECONDS)  # the run trusts its list of workers for so long
        message = f"{late} has gpugbs 0.2.0, but this run needs gpugbs {gpugbs.__version__}"
        with pytest.raises(ValueError, match=message):
            list(running.map(pow, [(n,) for n in range(20)]))
        with pytest.raises(ValueError, match=message):
            gpugbs.sample(state, 50, executor=client, **options)


def test_the_worker_of_any_executor_checks_the_release():
    payload = pickle.dumps(("0.2.0", b"what only that release could unpickle"))
    with pytest.raises(ValueError, match=r"this run needs gpugbs 0\.2\.0 on every worker"):
        workers._run_with_shared("another run", payload, print, ())
