"""The database goes away under a running service, or a process under the database."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from tests.harness import trials
from tests.harness.server import bearer
from vlearn.errors import Unavailable
from vlearn.service.context import Service
from vlearn.service.patients import participation
from vlearn.storage.db import database


def test_a_postgres_restart_gives_503_and_then_all_goes_on(postgres, postgres_server):
    server, study = postgres_server, postgres_server.study(trials.SIMPLE)
    with closing(Service(server.database_url)) as service:
        trials.run_hours(service, range(14), study=study.rpartition("/")[2])
    known, fresh = (bearer(server.token(study, "app")) for _ in range(2))

    def decide(key, headers=known):
        body = {"key": key, "state": {"x": 1}}
        return server.http.post(f"{study}/patients/a/decisions", json=body, headers=headers)

    first = decide("before")
    postgres.stop()
    try:
        replies = [decide("during"), decide("during", fresh)]
        replies += map(server.http.get, ["/readyz", "/metrics", study, f"{study}/export.csv"])
        assert server.http.get("/healthz").status_code == 200
    finally:
        postgres.start()
    assert {(one.status_code, one.headers["Retry-After"]) for one in replies} == {(503, "1")}
    assert decide("during").status_code == 201
    assert decide("before").content == first.content
    assert server.refit(study)["status"] == "succeeded"

    # With no request in between, the pool still holds the dead connections.
    postgres.stop()
    postgres.start()
    assert decide("after").status_code == 201


def test_a_process_that_hangs_with_a_lock_does_not_stall_its_study_for_good(postgres, monkeypatch):
    with closing(Service(postgres.new_database())) as service, ThreadPoolExecutor() as pool:
        trials.create(service)
        with monkeypatch.context() as patch, pytest.raises(Unavailable):
            patch.setattr(database, "IDLE_SECONDS", 1)
            # To Postgres, a machine that has lost its power looks just like this.
            with service.writing("simple"):
                patch.undo()
                pool.submit(trials.run_hours, service, [0]).result(timeout=60)
        assert participation.status(service, "simple", "a").decisions == 1
