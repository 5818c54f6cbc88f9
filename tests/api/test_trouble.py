"""Trouble outside the service: each wait ends, and each cause is named."""

import os
import resource
import shutil
import signal
import socket
import subprocess
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress

import httpx
import psutil
import pytest

from tests.decisions.test_doses import ask
from tests.harness import trials
from tests.harness.postgres import USER, free_port
from tests.harness.server import Command, Server, bearer, wait_for
from vlearn.errors import Unavailable
from vlearn.service import transfer
from vlearn.service.access import COMMAND_LINE
from vlearn.service.context import Service
from vlearn.service.fitting import fits, jobs
from vlearn.service.patients import participation
from vlearn.storage.db import database
from vlearn.storage.records import fits as fit_rows

STATE = {"state": {"x": 1}}


def decide(server, study, key):
    return server.http.post(f"{study}/patients/p{key}/decisions", json={"key": f"k{key}"} | STATE)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
def test_a_full_disk_is_logged_and_fails_readiness(tmp_path):
    with Server(f"sqlite:///{tmp_path}/full.db", tmp_path, "--no-worker") as server:
        study, pid, endless = (
            server.study(trials.SIMPLE),
            server.process.pid,
            resource.RLIM_INFINITY,
        )
        size = (tmp_path / "full.db-wal").stat().st_size + 100_000
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (size, endless))
        refused = next(one for key in range(999) if (one := decide(server, study, key)).is_error)
        assert (refused.status_code, server.http.get("/readyz").status_code) == (503, 503)
        assert "cannot store" in refused.json()["detail"]
        assert "disk" in server.log.read_text()
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (endless, endless))
        assert server.http.get("/readyz").status_code == 200


def test_a_worker_that_goes_silent_on_its_lease_holds_up_no_decision(postgres):
    with closing(Service(postgres.new_database())) as service, ThreadPoolExecutor() as pool:
        trials.create(service)
        fits.request(service, COMMAND_LINE, "simple")
        job = jobs.claim(service, lease=-1)
        with service.database.write() as connection:
            fit_rows.advance(connection, job.fit, leased_until=0)
            assert pool.submit(jobs.claim, service, 15).result(database.IDLE_SECONDS) is None
            assert pool.submit(ask, service, key="k").result(database.IDLE_SECONDS).key == "k"


@contextmanager
def frozen(postgres):
    leader = psutil.Process(
        int((postgres.folder / "data" / "postmaster.pid").read_text().split()[0])
    )
    leader.suspend()
    family = [leader, *leader.children()]
    try:
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.send_signal(signal.SIGSTOP)
        yield
    finally:
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.send_signal(signal.SIGCONT)


def test_a_frozen_postgres_gives_503_and_lets_a_worker_stop(postgres, postgres_server, tmp_path):
    server, study = postgres_server, postgres_server.study(trials.SIMPLE)
    assert decide(server, study, 1).status_code == 201
    with Command(server.database_url, tmp_path, "worker") as worker:
        wait_for(lambda: psutil.Process(worker.process.pid).num_threads() > 2)
        with frozen(postgres):
            assert decide(server, study, 2).status_code == 503
            worker.process.terminate()
            worker.process.wait(20)
    assert wait_for(lambda: decide(server, study, 2).is_success)


def test_stalled_exports_starve_no_decision(service):
    trials.create(service)
    trials.run_hours(service, range(2))
    with ExitStack() as stack:
        for _ in range(15):
            next(stack.enter_context(closing(transfer.export_csv(service, COMMAND_LINE, "simple"))))
        assert not isinstance(ask(service, key="k"), Unavailable)


def test_an_erased_patient_leaves_the_log_once_an_export_ends(tmp_path):
    with closing(Service(f"sqlite:///{tmp_path}/erased.db")) as service:
        trials.create(service)
        trials.run_hours(service, range(2), ["Rumpelstiltskin", "b"])
        with closing(transfer.export_csv(service, COMMAND_LINE, "simple")) as export:
            next(export)
            participation.erase(service, COMMAND_LINE, "simple", "Rumpelstiltskin")
        wait_for(lambda: all(b"Rumpel" not in file.read_bytes() for file in tmp_path.iterdir()), 20)


SHEET = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
RELATIONS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
BOMBS = {
    "xlsx": {
        "xl/workbook.xml": f'<workbook xmlns="{SHEET}" xmlns:r="{RELATIONS}"><sheets>'
        '<sheet name="s" sheetId="1" r:id="r1"/></sheets></workbook>',
        "xl/_rels/workbook.xml.rels": '<Relationships><Relationship Id="r1" '
        f'Type="{RELATIONS}/worksheet" Target="worksheets/sheet1.xml"/></Relationships>',
        "xl/worksheets/sheet1.xml": '<worksheet><sheetData><row r="1"><c r="A1"><v>1</v></c></row>'
        '<row r="1048576"><c r="XFD1048576"><v>1</v></c></row></sheetData></worksheet>',
    },
    "ods": {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest:manifest/>",
        "content.xml": '<office:document-content><table:table table:name="s">'
        '<table:table-row table:number-rows-repeated="1000000"><table:table-cell '
        'table:number-columns-repeated="16000" office:value-type="float" office:value="1"/>'
        "</table:table-row></table:table></office:document-content>",
    },
}


@pytest.mark.parametrize("kind", BOMBS)
def test_a_small_workbook_with_a_vast_sheet_is_too_large(sqlite_server, tmp_path, kind):
    server, study = sqlite_server, sqlite_server.study(trials.SIMPLE)
    with zipfile.ZipFile(path := tmp_path / "file", "w") as packed:
        for name, content in BOMBS[kind].items():
            packed.writestr(name, content)
    assert server.http.post(f"{study}/imports", content=path.read_bytes()).status_code == 413
    assert decide(server, study, 1).status_code == 201


def test_a_vast_header_and_a_body_of_bad_values_are_refused_briefly(sqlite_server):
    server, study = sqlite_server, sqlite_server.study(trials.SIMPLE)
    address = ("127.0.0.1", httpx.URL(server.url).port)
    with socket.create_connection(address, 30) as connection, pytest.raises(OSError):
        connection.sendall(b"GET /healthz HTTP/1.1\r\nX-Filler: " + b"x" * 60_000_000)
    body = {"key": "k", "state": {f"{number:x}": [] for number in range(80_000)}}
    reply = server.http.post(f"{study}/patients/a/decisions", json=body)
    assert (reply.status_code, len(reply.content) < 1000) == (422, True)


def test_decisions_and_fits_work_behind_pgbouncer_in_transaction_mode(postgres, tmp_path):
    if not (program := shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")):
        pytest.skip("no pgbouncer on PATH; .ci/run installs it")
    url, port = postgres.new_database(), free_port()
    (settings := postgres.folder / "pgbouncer.ini").write_text(
        f"[databases]\n* = host=127.0.0.1 port={postgres.port} user=vlearn\n[pgbouncer]\n"
        f"listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n"
        "pool_mode = transaction\ndefault_pool_size = 6\nserver_round_robin = 1\n"
    )
    with subprocess.Popen([program, "-q", settings], user=USER) as bouncer, ExitStack() as stack:
        stack.callback(bouncer.terminate)
        time.sleep(0.5)
        server = stack.enter_context(
            Server(url.replace(f":{postgres.port}/", f":{port}/"), tmp_path)
        )
        study = server.study(trials.SIMPLE)
        with ThreadPoolExecutor(8) as pool:
            replies = pool.map(lambda key: decide(server, study, key), range(300))
            assert {one.status_code for one in replies} == {201}
        assert server.refit(study)["status"] == "skipped"


def test_head_a_metrics_token_and_cors_by_default(sqlite_server):
    server, study = sqlite_server, sqlite_server.study(trials.SIMPLE)
    assert server.http.head("/healthz").status_code == 200
    metrics = bearer(server.token(study, "metrics"))
    statuses = [
        server.http.get(path, headers=metrics).status_code
        for path in ("/metrics", f"{study}/patients")
    ]
    assert statuses == [200, 403]
    asking = {"Origin": "http://app.test", "Access-Control-Request-Method": "POST"}
    reply = server.http.options(f"{study}/patients/a/decisions", headers=asking)
    assert "access-control-allow-origin" not in reply.headers
