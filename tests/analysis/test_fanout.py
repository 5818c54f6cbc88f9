import math
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from tests.harness.tasks import held_up, process_id
from vlearn.analysis import fanout
from vlearn.analysis.fanout import SCHEDULER, CannotRun, fan_out
from vlearn.analysis.personalize import personalize
from vlearn.analysis.refit import refit
from vlearn.analysis.sample import Sample
from vlearn.learning import batches
from vlearn.simulation.rehearsal import simulate
from vlearn.simulation.rollout import collect
from vlearn.simulation.worlds import WORLDS

WORLD = WORLDS["toy-opposite"]
LOG = collect(WORLD(), 24, 30, np.random.default_rng(0))
REHEARSAL = partial(
    simulate, None, WORLD, patients=8, decisions=14, methods=["personal"], replicates=2
)


@contextmanager
def started(module, *arguments):
    command = [sys.executable, "-m", f"distributed.cli.{module}", *arguments, "--no-dashboard"]
    command += ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
    root = Path(__file__).parents[2]
    with subprocess.Popen(command, cwd=root, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"tcp://127.0.0.1:{listener.getsockname()[1]}"


@pytest.fixture(scope="module")
def cluster():
    """A scheduler's address, and its two worker processes by id."""
    distributed = pytest.importorskip("distributed")
    address = free_address()
    with ExitStack() as stack:
        stack.enter_context(started("dask_scheduler", f"--port={address.rpartition(':')[2]}"))
        workers = [
            stack.enter_context(started("dask_worker", address, "--no-nanny", "--nthreads=1"))
            for _ in range(2)
        ]
        with distributed.Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, {worker.pid: worker for worker in workers}


def test_a_cluster_gives_the_same_rehearsal(cluster, monkeypatch):
    local = REHEARSAL()
    monkeypatch.setenv(SCHEDULER, cluster[0])
    assert set(fan_out(process_id, range(4))) <= cluster[1].keys()
    assert REHEARSAL() == local


def test_a_tasks_own_error_comes_back_as_it_is(cluster, monkeypatch):
    monkeypatch.setenv(SCHEDULER, cluster[0])
    with pytest.raises(ValueError, match=r"domain|nonnegative"):
        list(fan_out(math.sqrt, [4, -1]))


def test_a_cluster_gives_the_same_policies_even_if_a_worker_is_killed(
    cluster, monkeypatch, tmp_path
):
    address, workers = cluster
    monkeypatch.setattr(batches, "MOST_PATIENTS", 4)
    studies = [WORLD.study.amended({"learning": {"personal": one}}) for one in ("shrunk", "own")]
    local = [refit(study, LOG, None).version for study in studies]
    assert len({one.coefficients for one in local[0].personal.values()}) == 24
    monkeypatch.setenv(SCHEDULER, address)
    assert [refit(study, LOG, None).version for study in studies] == local

    def slowly(work, tasks):
        return fan_out(partial(held_up, tmp_path, work), tasks)

    with ThreadPoolExecutor(1) as thread:
        fit = thread.submit(personalize, Sample.of(WORLD.study, LOG), local[0].policy, None, slowly)
        try:
            while not (busy := list(tmp_path.glob("*.pid"))):
                assert not fit.done(), fit.result()
                time.sleep(0.02)
            victim = workers[int(busy[0].stem)]
            victim.kill()
            victim.wait()
        finally:
            (tmp_path / "go").touch()
        assert fit.result() == local[0].personal


@pytest.mark.parametrize("address", [free_address(), "nonsense://"], ids=["silent", "malformed"])
def test_a_scheduler_that_is_not_there_is_named(address, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(fanout, "PATIENCE", 0.2)
    monkeypatch.setenv(SCHEDULER, address)
    with pytest.raises(CannotRun, match=f"no Dask scheduler answers at {address}"):
        list(fan_out(abs, [1]))


def test_without_dask_the_cure_is_named(monkeypatch):
    monkeypatch.setenv(SCHEDULER, free_address())
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(CannotRun, match=r"install vlearn\[dask\]"):
        list(fan_out(abs, [1]))


def test_quick_work_stays_in_this_process():
    assert set(fan_out(process_id, range(50), 2)) == {os.getpid()}


def test_slow_work_goes_to_local_processes_with_the_same_result(monkeypatch):
    alone = REHEARSAL(processes=1)
    monkeypatch.setattr(fanout, "_pays", lambda *_: True)
    assert os.getpid() not in set(fan_out(process_id, range(2), 2))
    assert REHEARSAL(processes=2) == alone
