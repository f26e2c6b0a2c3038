import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import example, ideal

import gpugbs
from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._cli import main
from gpugbs._methods.total_first.method import TotalFirst
from gpugbs._runs import workers


def test_a_process_pool_gives_the_same_samples():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for state in (ideal(40, 0.45), example("lossy")[0]):
            spread = gpugbs.sample(state, 30_000, max_photons=20, seed=1, executor=pool)
            assert np.array_equal(spread, gpugbs.sample(state, 30_000, max_photons=20, seed=1))


class CountingPool(ThreadPoolExecutor):
    tasks = payloads = 0
    forget_at = None

    def submit(self, function, token, payload, *arguments):
        self.tasks, self.payloads = self.tasks + 1, self.payloads + (payload is not None)
        if self.tasks == self.forget_at:
            token = "as a new worker sees it"
        return super().submit(function, token, payload, *arguments)


@pytest.mark.parametrize("forget_at", [None, 7])
def test_the_state_is_sent_again_only_to_a_worker_that_lacks_it(forget_at):
    state, options = ideal(40), {"photons": 20, "seed": 2}
    with CountingPool(2) as pool:
        pool.forget_at = forget_at
        spread = gpugbs.sample(state, 20_000, executor=pool, **options)
    assert np.array_equal(spread, gpugbs.sample(state, 20_000, **options))
    assert pool.tasks > 8 and (pool.payloads > 4) == (forget_at is not None)


def test_a_workers_refusal_reaches_the_caller():
    with ThreadPoolExecutor(1) as pool, pytest.raises(gpugbs.CapacityError):
        gpugbs.sample(ideal(100), 1, photons=200, executor=pool)


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=3, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.slow
def test_an_approximate_method_states_its_error_on_a_cluster(client, capsys):
    flags = ["sample", "--modes", "6", "--squeezing", "1", "--transmission", "0.5", "--seed", "1"]
    flags += ["--method", "cavity", "--shots", "900"]
    assert main(flags) == 0
    alone = capsys.readouterr()
    assert main([*flags, "--scheduler", client.scheduler.address]) == 0
    assert capsys.readouterr() == alone and "variation distance" in alone.err


def test_the_command_line_reaches_a_scheduler(client, capsys):
    flags = ["sample", "--modes", "6", "--squeezing", "0.5", "--shots", "50", "--seed", "1"]
    assert main([*flags, "--scheduler", client.scheduler.address]) == 0
    spread = capsys.readouterr().out
    assert main(flags) == 0
    assert spread == capsys.readouterr().out != ""


@pytest.mark.slow
def test_clicks_on_a_cluster(client):
    state, options = ideal(20, 1.0), {"detector": "threshold", "max_clicks": 13, "seed": 1}
    spread = gpugbs.sample(state, 1000, executor=client, **options)
    assert np.array_equal(spread, gpugbs.sample(state, 1000, **options))


@pytest.mark.slow
def test_mps_on_a_cluster(client, capsys):
    flags = "sample --modes 6 --squeezing 0.8 --transmission 0.6 --shots 5000 --seed 1 --method mps"
    flags = [*flags.split(), "--bond", "9", "--precision", "single"]
    assert main([*flags, "--scheduler", client.scheduler.address]) == 0
    spread = capsys.readouterr()
    assert main(flags) == 0
    assert spread == capsys.readouterr() and "discarded weight" in spread.err


def test_the_smallest_workers_memory_limit_is_respected(client):
    def limit(size, dask_worker):
        manager = dask_worker.memory_manager
        before, manager.memory_limit = manager.memory_limit, size
        return before

    smallest = [sorted(client.nthreads())[-1]]
    (before,) = client.run(limit, 1 << 30, workers=smallest).values()
    try:
        with pytest.raises(gpugbs.CapacityError, match=r"has \d+ MiB free"):
            gpugbs.sample(ideal(600), 4, photons=90, executor=client)
    finally:
        client.run(limit, before, workers=smallest)


def test_a_worker_draws_only_as_many_large_shots_at_once_as_fit(monkeypatch):
    real, running, most = TotalFirst.draw, [], []

    def counting(*arguments):
        running.append(None)
        most.append(len(running))
        try:
            return real(*arguments)
        finally:
            running.pop()

    monkeypatch.setattr(TotalFirst, "draw", counting)
    monkeypatch.setattr(CpuBackend, "memory", lambda _: 70 << 20)
    with ThreadPoolExecutor(4) as pool:
        gpugbs.sample(ideal(600), 4, photons=38, threads=1, executor=pool)
    assert most == [1] * 4


@pytest.mark.slow
def test_a_split_shot_survives_the_loss_of_a_worker(client, monkeypatch):
    real, tasks = workers._Dask.submit, []

    def submit(self, task, *rest, **placement):
        tasks.append(task.__name__)
        if tasks.count("terms") == 12:
            victim = next(iter(client.cluster.workers.values()))
            client.sync(victim.process.process.kill)
        return real(self, task, *rest, **placement)

    monkeypatch.setattr(workers._Dask, "submit", submit)
    before, options = set(client.nthreads()), {"photons": 36, "seed": 1, "threads": 1}
    found = gpugbs.sample(ideal(300), 1, memory=1 << 20, executor=client, **options)
    assert np.array_equal(found, gpugbs.sample(ideal(300), 1, **options))
    assert tasks.count("draw") == 1 and before - set(client.nthreads())
    client.wait_for_workers(3)


@pytest.mark.slow
def test_a_dask_run_survives_the_loss_of_a_worker(client):
    state, options = ideal(60), {"photons": 24, "seed": 3, "threads": 1}
    stream = gpugbs.sample_batches(state, 12_000, executor=client, **options)
    batches = [next(stream)]
    busy = {address for address, tasks in client.processing().items() if tasks}
    victim = next(n for n in client.cluster.workers.values() if n.worker_address in busy)
    lost = victim.worker_address
    client.sync(victim.process.process.kill)
    batches += stream
    assert lost not in client.nthreads()
    assert np.array_equal(np.concatenate(batches), gpugbs.sample(state, 12_000, photons=24, seed=3))
