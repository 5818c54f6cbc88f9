"""The same work gives the same result here, in local processes and on a Dask cluster."""

import math
import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

import vlearn
from tests.harness.cluster import Cluster, free_address
from tests.harness.tasks import held_up, process_id
from vlearn.analysis import fanout
from vlearn.analysis.fanout import fan_out
from vlearn.analysis.fitting.refit import refit
from vlearn.blocks import cluster as dask
from vlearn.blocks import processes, workers
from vlearn.blocks.cluster import SCHEDULER
from vlearn.blocks.collection import Blocks
from vlearn.blocks.stores import CannotRun
from vlearn.simulation.rehearsal import simulate
from vlearn.simulation.worlds import WORLDS

WORLD = WORLDS["toy-opposite"]
REHEARSAL = partial(
    simulate, None, WORLD, patients=8, decisions=14, methods=["personal"], replicates=2
)
ROWS = np.arange(120.0).reshape(12, 10)


@pytest.fixture(scope="module")
def running():
    pytest.importorskip("distributed")
    with Cluster(2) as cluster:
        yield cluster


@pytest.fixture
def cluster(running, monkeypatch):
    running.grow_to(2)
    monkeypatch.setenv(SCHEDULER, running.address)
    return running


@pytest.fixture(params=["processes", "cluster"])
def spread(request, monkeypatch):
    monkeypatch.setattr(processes, "cores", lambda: 2)
    if request.param == "cluster":
        request.getfixturevalue("cluster")
    with workers() as spread:
        yield spread


def test_blocks_are_worked_on_where_they_are_kept(spread):
    blocks = spread(ROWS).derive(np.add, 1).derive(np.square)
    assert blocks.sum(np.sum) == 120 * 121 * 241 / 6
    assert list(blocks.map_each(np.take, [0, 9] * 6))[:3] == [1, 400, 441]
    assert len(set(blocks.map(process_id)) - {os.getpid()}) == 2
    for failing in (blocks.derive, blocks.sum):
        with pytest.raises(IndexError, match="out of bounds"):
            failing(np.take, 10)


def test_few_blocks_and_quick_tasks_stay_in_this_process():
    with workers() as spread:
        assert set(spread(ROWS[:3]).map(process_id)) == {os.getpid()}
    assert set(fan_out(process_id, range(50), 2)) == {os.getpid()}


def test_a_local_process_that_dies_is_named(monkeypatch):
    monkeypatch.setattr(processes, "cores", lambda: 2)
    with pytest.raises(CannotRun, match="a worker process died"), workers() as spread:
        spread([1] * 8).sum(os._exit)


def test_the_blocks_of_a_killed_worker_are_made_again(cluster, tmp_path):
    with workers() as spread, ThreadPoolExecutor(1) as thread:
        blocks = spread(ROWS).derive(np.add, 1).derive(np.square)
        total = thread.submit(blocks.sum, partial(held_up, tmp_path, np.sum))
        try:
            while not (busy := list(tmp_path.glob("*.pid"))):
                assert not total.done(), total.result()
                time.sleep(0.02)
            cluster.kill(int(busy[0].stem))
        finally:
            (tmp_path / "go").touch()
        assert total.result() == blocks.sum(np.sum) == 120 * 121 * 241 / 6


def test_a_worker_that_dies_as_a_block_is_sent_to_it_costs_nothing(cluster, monkeypatch):
    from distributed import Client

    scatter = Client.scatter

    def die_first(client, parcels, where, **options):
        monkeypatch.setattr(Client, "scatter", scatter)
        cluster.kill(client.run(os.getpid, workers=where)[where[0]])
        return client.scatter(parcels, where, **options)

    with workers() as spread:
        monkeypatch.setattr(Client, "scatter", die_first)
        assert spread(ROWS).sum(np.sum) == ROWS.sum()


@pytest.mark.parametrize("midway", [False, True])
def test_a_frozen_scheduler_fails_the_fit_in_time(cluster, monkeypatch, midway):
    def freeze():
        monkeypatch.setattr(dask, "PATIENCE", 0.5)
        cluster.scheduler.send_signal(signal.SIGSTOP)

    try:
        if not midway:
            freeze()
        with pytest.raises(CannotRun, match="Dask"), workers() as spread:
            blocks = spread(ROWS)
            freeze()
            blocks.sum(np.sum)
    finally:
        cluster.scheduler.send_signal(signal.SIGCONT)


def test_a_rehearsal_is_the_same_anywhere(running, monkeypatch):
    alone = REHEARSAL(processes=1)
    monkeypatch.setattr(fanout, "_pays", lambda *_: True)
    assert os.getpid() not in set(fan_out(process_id, range(2), 2))
    assert REHEARSAL(processes=2) == alone
    monkeypatch.setenv(SCHEDULER, running.address)
    assert set(fan_out(process_id, range(4))) <= running.workers.keys()
    assert REHEARSAL() == alone
    with pytest.raises(ValueError, match=r"domain|nonnegative"):
        list(fan_out(math.sqrt, [4, -1]))


@pytest.mark.parametrize("address", [free_address(), "nonsense://"], ids=["silent", "malformed"])
def test_a_scheduler_that_is_not_there_is_named(address, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(dask, "PATIENCE", 0.2)
    monkeypatch.setenv(SCHEDULER, address)
    with pytest.raises(CannotRun, match=f"no Dask scheduler answers at {address}"):
        list(fan_out(abs, [1]))


def test_without_dask_the_cure_is_named(monkeypatch):
    monkeypatch.setenv(SCHEDULER, free_address())
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(CannotRun, match=r"install vlearn\[dask\]"):
        list(fan_out(abs, [1]))


def test_a_refit_gives_the_same_policies_anywhere(spread, monkeypatch):
    monkeypatch.setattr("vlearn.study.data.log.BLOCK_ROWS", 200)
    log = vlearn.play(None, "toy-opposite", patients=60, decisions=30)
    here, there = (
        refit(log.study, one(log.blocks()), None, effects=True) for one in (Blocks.of, spread)
    )
    assert here.version.personal and there.version.personal.keys() == here.version.personal.keys()
    ours, theirs = (
        [one.coefficients for one in (fit.version.policy, *fit.version.personal.values())]
        for fit in (here, there)
    )
    np.testing.assert_allclose(theirs, ours, rtol=0, atol=1e-9)
    assert str(there.summary) == str(here.summary)
