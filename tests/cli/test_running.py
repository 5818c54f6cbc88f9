"""The commands that start the service and administer it, as a newcomer types them."""

import json
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
from contextlib import closing

import httpx
import pytest
from typer.testing import CliRunner

from tests.harness.postgres import free_port
from tests.harness.server import Server, bearer
from tests.harness.trials import SIMPLE
from vlearn.cli.main import app
from vlearn.errors import InvalidInput, Unauthenticated
from vlearn.service.access import authenticate
from vlearn.service.context import Service

VLEARN = [sys.executable, "-m", "vlearn"]


def vlearn(line):
    return CliRunner().invoke(app, line, catch_exceptions=False).stdout


def test_studies_and_tokens_are_managed_from_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InvalidInput, match="no database"):
        vlearn("studies list")
    file = tmp_path / "study.json"
    file.write_text(json.dumps(SIMPLE))
    vlearn("studies create study.json")
    file.write_text(json.dumps(SIMPLE | {"randomization": {"floor": 0.2}}))
    vlearn("studies amend study.json")
    assert vlearn("studies list") == "simple\trevision 2\tstarting probabilities\n"
    token = vlearn("tokens create patient --study simple --patient 007 --days 30").strip()
    assert vlearn("tokens list --study simple").startswith("1\tpatient\t007\texpires")
    with closing(Service()) as service:
        assert authenticate(service, token).patient == "007"
        vlearn("tokens revoke 1 --study simple")
        with pytest.raises(Unauthenticated):
            authenticate(service, token)


def test_serve_shows_an_admin_token_at_its_first_start_only(tmp_path):
    url = f"sqlite:///{tmp_path / 'new.db'}"
    with Server(url, tmp_path, "--no-worker", VLEARN_ADMIN_TOKEN="") as server:
        server.kill()
        server.start()
        [token] = re.findall(r"vl_\S+", server.log.read_text())
        assert server.http.get("/v1/studies", headers=bearer(token)).status_code == 200
        assert server.http.get("/v1/studies").status_code == 401


def test_a_port_in_use_is_named_without_a_traceback(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        command = [*VLEARN, "serve", f"--port={taken.getsockname()[1]}"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.startswith("error: cannot listen")


def test_the_demo_ends_with_a_curl_line_that_works_and_leaves_nothing(tmp_path):
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    command = [*VLEARN, "demo", f"--port={free_port()}"]
    with subprocess.Popen(
        command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True
    ) as demo:
        try:
            line = next(line for line in demo.stdout if line.strip().startswith("curl"))
            _, url, _, token, _, kind, _, body = shlex.split(line)
            headers = dict(header.split(": ") for header in (token, kind))
            reply = httpx.post(url, headers=headers, content=body)
        finally:
            demo.send_signal(signal.SIGTERM)
            demo.communicate()
    assert reply.status_code == 201
    assert reply.json()["policy"]["universal"] >= 1
    assert (demo.returncode, list(tmp_path.iterdir())) == (0, [])
