import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest

import abm
from tests import loops
from tests.cases import assert_same, lineage, logistic
from tests.sampling import births, deaths, model

COMMANDS = {
    "run": partial(abm.run, "patch-choice", size=30, until=3, points=5, replicates=300),
    "tau": partial(abm.run, logistic(10**4, 2), method="tau", replicates=40),
    "agents": partial(abm.run, logistic(), method="agents", lives=True, replicates=20),
    "invade": partial(abm.invade, lineage(), target=20, precision=0.02, vary="b=2,3"),
    "extinction": partial(abm.extinction, logistic(until=1e4), replicates=3000),
    "rare": partial(abm.invade, lineage(1, 2), target=8, rare=True, replicates=30),
    "converge": partial(abm.converge, logistic(until=2), sizes=[10, 100], replicates=200),
    "weather": partial(abm.run, "switching-capacity", until=2, points=3, replicates=1100),
}
FAILING = model({"birth": births(1), "death": deaths("3 - x")}, {"x": 1}, until=5)
ENDLESS = logistic(10**4, 1e9, points=2)


@pytest.mark.parametrize("name", COMMANDS)
def test_workers_do_not_change_the_result(name):
    serial = COMMANDS[name](seed=1, workers=1)
    for workers in (2, 7):
        assert_same(serial, COMMANDS[name](seed=1, workers=workers))
    with ThreadPoolExecutor(3) as executor:
        assert_same(serial, COMMANDS[name](seed=1, executor=executor))


@pytest.mark.parametrize("method", ["exact", "tau", "agents"])
def test_the_first_replicates_of_a_longer_run_are_the_shorter_run(method):
    short, long = (abm.run(logistic(), method=method, replicates=n, seed=1) for n in (64, 128))
    pd.testing.assert_frame_equal(short.trajectories, long.trajectories.query("replicate < 64"))


def failure(**options):
    with pytest.raises(abm.SimulationError, match=r"replicate \d+ of seed 5") as caught:
        abm.run(FAILING, replicates=200, seed=5, **options)
    return str(caught.value)


def test_spawned_workers_give_the_serial_result_and_the_serial_error():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        for name in ("extinction", "rare"):
            assert_same(COMMANDS[name](seed=1), COMMANDS[name](seed=1, executor=executor))
        assert failure(executor=executor) == failure(workers=1) == failure(workers=4)


def interrupt_when(ready):
    def watch():
        deadline = time.monotonic() + 120
        while not ready() and time.monotonic() < deadline:
            time.sleep(0.02)
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=watch, daemon=True).start()


def test_a_long_exact_run_suggests_tau_and_ctrl_c_leaves_no_workers(monkeypatch):
    said = []
    monkeypatch.setattr(loops.JUDGE_AFTER, 0.1)
    monkeypatch.setattr(loops.SAY, lambda _, message: said.append(message))
    interrupt_when(lambda: said)
    with pytest.raises(KeyboardInterrupt) as caught:
        abm.run(ENDLESS, size=10**5, replicates=2, seed=1)
    assert caught.value.result is None
    assert "--method tau" in said[0]
    for thread in threading.enumerate():
        if thread.name.startswith("abm_"):
            thread.join(60)
            assert not thread.is_alive()


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


def busy(client):
    return client.run(lambda dask_worker: len(dask_worker.active_keys) and os.getpid())


def test_dask_gives_the_local_result_though_a_worker_is_killed(client):
    command = partial(abm.run, logistic(1000), replicates=1500, seed=1)
    killed = []

    def kill_a_busy_worker():
        deadline = time.monotonic() + 120
        while not killed and time.monotonic() < deadline:
            for process in [*filter(None, busy(client).values())][:1]:
                os.kill(process, signal.SIGKILL)
                killed.append(process)

    threading.Thread(target=kill_a_busy_worker, daemon=True).start()
    assert_same(command(scheduler=client.scheduler.address), command())
    assert killed
    assert failure(scheduler=client) == failure()
    assert_same(COMMANDS["weather"](seed=1, scheduler=client), COMMANDS["weather"](seed=1))


def test_a_dask_worker_with_another_version_is_refused(client):
    client.wait_for_workers(2)
    odd = [*client.nthreads()][:1]

    def become(version):
        client.run(lambda: setattr(__import__("abm"), "__version__", version), workers=odd)

    become("0.0.1")
    try:
        with pytest.raises(abm.InputError, match=rf"{odd[0]} has version 0\.0\.1"):
            COMMANDS["run"](scheduler=client)
    finally:
        become(abm.__version__)


@pytest.mark.parametrize(
    ("name", "theirs"),
    [("abm.__version__", "0.0.1"), (loops.SOURCE_DIGEST, lambda: "edited")],
)
def test_every_chunk_checks_its_worker_since_one_may_join_late(name, theirs, monkeypatch):
    class Elsewhere:
        def submit(self, *task):
            with monkeypatch.context() as patch, ThreadPoolExecutor(1) as thread:
                patch.setattr(name, theirs)
                return thread.submit(*task)

    with pytest.raises(abm.InputError, match="Install the same on every machine"):
        COMMANDS["run"](executor=Elsewhere())


def test_ctrl_c_frees_dask_workers(client):
    client.wait_for_workers(2)
    interrupt_when(lambda: any(busy(client).values()))
    with pytest.raises(KeyboardInterrupt):
        abm.run(ENDLESS, replicates=64, seed=1, scheduler=client)
    for address in client.nthreads():
        assert client.submit(np.add, 1, 2, workers=[address], pure=False).result(60) == 3


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_a_forked_child_does_not_wait_for_its_parents_threads():
    script = """
import abm, multiprocessing
def events():
    return abm.run("refuge", size=10, until=1, seed=1, theory=False).events
before = events()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(events).get(60) == before)
"""
    assert subprocess.check_output([sys.executable, "-c", script]).split() == [b"True"]
