"""Each due fit runs once, whatever happens to the workers and the clock."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from datetime import UTC, datetime

import pytest

from tests.harness.postgres import free_port
from tests.harness.trials import create, refit, run_hours
from vlearn.blocks import cluster
from vlearn.errors import InvalidInput
from vlearn.service.access import COMMAND_LINE
from vlearn.service.context import Service
from vlearn.service.fitting import fits, jobs, versions
from vlearn.service.fitting.worker import Worker
from vlearn.storage.paging import Window
from vlearn.study.spec.cron import next_due


def all_fits(service):
    return fits.listing(service, "simple", Window()).items


def together(task, among):
    ready = threading.Barrier(len(among))
    with ThreadPoolExecutor(len(among)) as pool:
        return list(pool.map(lambda one: (ready.wait(), task(one))[1], among))


def tick(service):
    fits.queue_due(service)
    return Worker(service).run_one()


def test_four_workers_that_start_together_make_one_fit_for_each_due_time(database_url, clock):
    clock.set("2026-05-01T12:00Z")
    with ExitStack() as stack:
        workers = [
            stack.enter_context(closing(one)) for one in together(Service, [database_url] * 4)
        ]
        create(workers[0], learning={"schedule": "0 3 * * *"})
        assert not any(together(tick, workers))
        for day in (2, 3, 4):
            clock.set(f"2026-05-0{day}T03:00:01Z")
            assert sum(together(tick, workers) + together(tick, workers)) == 1
        assert [fit.trigger for fit in all_fits(workers[0])] == ["schedule"] * 3


def test_due_times_that_pass_while_the_service_is_down_give_one_fit(service, clock):
    clock.set("2026-05-01T12:00Z")
    create(service, learning={"schedule": "0 3 * * *"})
    clock.set("2026-05-06T12:00Z")
    assert [tick(service) for _ in range(3)] == [True, False, False]
    clock.set("2026-05-07T03:00Z")
    assert tick(service)


@pytest.mark.parametrize("night", ["2026-03-28T22:00Z", "2026-10-24T22:00Z"])
def test_a_time_that_the_clock_change_skips_or_repeats_gives_one_fit(service, clock, night):
    clock.set(night)
    create(service, timezone="Europe/Paris", learning={"schedule": "30 2 * * *"})
    for _ in range(24):
        clock.advance(minutes=15)
        tick(service)
    assert len(all_fits(service)) == 1


def test_the_fit_of_a_dead_worker_runs_again_and_makes_one_version(service, clock):
    create(service)
    run_hours(service, range(14))
    fits.request(service, COMMAND_LINE, "simple")
    abandoned = jobs.claim(service, lease=15)
    run_hours(service, [14])
    clock.advance(seconds=10)
    jobs.renew(service, abandoned, lease=15)
    clock.advance(seconds=10)
    assert not Worker(service).run_one()
    clock.advance(seconds=10)
    successor = jobs.claim(service, lease=15)
    # The first worker may only have been frozen, and wake at any time.
    for job in (abandoned, successor, abandoned):
        jobs.run(service, job)
    assert [(fit.status, fit.version) for fit in all_fits(service)] == [("succeeded", 1)]
    assert len(versions.listing(service, "simple", Window()).items) == 1


def test_a_fit_that_kills_every_worker_is_given_up(service, clock):
    create(service)
    fits.request(service, COMMAND_LINE, "simple")
    for _ in range(jobs.ATTEMPTS):
        assert jobs.claim(service, lease=15)
        clock.advance(seconds=16)
    assert jobs.claim(service, lease=15) is None
    [fit] = all_fits(service)
    assert (fit.status, "memory" in fit.reason) == ("failed", True)


def test_a_fit_whose_cluster_is_down_fails_with_that_reason(service, monkeypatch):
    monkeypatch.setenv("VLEARN_DASK_SCHEDULER", f"tcp://127.0.0.1:{free_port()}")
    monkeypatch.setattr(cluster, "PATIENCE", 1)
    create(service)
    fit = refit(service)
    assert fit.status == "failed"
    assert "Dask scheduler" in fit.reason


def test_cron_weekday_0_to_0_is_sunday_and_30_february_is_refused(service):
    due = next_due("0 3 * * 0-0", "UTC", datetime(2026, 3, 2, tzinfo=UTC).timestamp())
    assert due == datetime(2026, 3, 8, 3, tzinfo=UTC).timestamp()
    with pytest.raises(InvalidInput, match="no year has"):
        create(service, learning={"schedule": "0 3 30 2 *"})
