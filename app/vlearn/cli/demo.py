"""`vlearn demo`: the real service, with a simulated trial running on it."""

from __future__ import annotations

import json
import os
import secrets
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Annotated

import typer

from vlearn.errors import InvalidInput, Unavailable

if TYPE_CHECKING:
    from vlearn.simulation.phones import Phones

commands = typer.Typer()
HOST = "127.0.0.1"


@commands.command()
def demo(
    world: Annotated[str, typer.Option(help="The simulated patients.")] = "walking",
    port: Annotated[
        int | None, typer.Option(min=1, max=65535, help="Left out: 8000, or any that is free.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Of the patients, not of the draws.")] = 0,
    stay: Annotated[bool, typer.Option("--stay/--exit", help="Keep serving at the end.")] = True,
) -> None:
    """Run a simulated trial on the real service, in a database that is thrown away after."""
    from vlearn.cli import demo_trial
    from vlearn.client import Client
    from vlearn.simulation.worlds import WORLDS
    from vlearn.study.spec.section import suggest

    if world not in WORLDS:
        raise InvalidInput(f"--world: there is no world {world!r}; {suggest(world, WORLDS)}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    port, admin = _free_port(port), f"vl_{secrets.token_urlsafe(32)}"
    url = f"http://{HOST}:{port}"
    typer.echo("Starting the service…")
    with (
        suppress(KeyboardInterrupt),
        _serving(port, admin) as (server, database),
        Client(url, admin) as client,
    ):
        _show_the_way_in(demo_trial.run(client, world, seed), url, admin, database)
        if stay:
            typer.echo("\nPress Ctrl-C to stop. The demo's data is then deleted.")
            if server.wait():
                raise Unavailable("the service stopped; see its messages above")


def _free_port(wanted: int | None) -> int:
    for port in [wanted] if wanted else [8000, 0]:
        with suppress(OSError), socket.create_server((HOST, port)) as listener:
            return int(listener.getsockname()[1])
    raise InvalidInput(f"--port: cannot listen on {wanted}; try another")


@contextmanager
def _serving(port: int, admin: str) -> Iterator[tuple[subprocess.Popen[bytes], str]]:
    """The server, and its database's address."""
    with tempfile.TemporaryDirectory(prefix="vlearn-demo-", ignore_cleanup_errors=True) as folder:
        # Made-up patients must never reach a real database or webhook.
        environment = {name: one for name, one in os.environ.items() if "VLEARN_" not in name}
        environment["VLEARN_DATABASE_URL"] = f"sqlite:///{folder}/demo.db"
        environment["VLEARN_ADMIN_TOKEN"] = admin
        command = [sys.executable, "-m", "vlearn", "serve", f"--port={port}", "--log-level=error"]
        with subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL) as server:
            try:
                yield server, environment["VLEARN_DATABASE_URL"]
            finally:
                server.terminate()


def _show_the_way_in(phones: Phones, url: str, admin: str, database: str) -> None:
    path = f"/v1/studies/{phones.study}"
    app, clinician = (
        phones.client.request("POST", f"{path}/tokens", {"role": role, "label": "demo"})["token"]
        for role in ("app", "clinician")
    )
    state = {
        name: round(value, 1) if isinstance(value, float) else value
        for name, value in phones.state_of(0).items()
    }
    body = json.dumps({"key": secrets.token_hex(8), "state": state})
    typer.echo(f"""
Open the study in a browser, signed in as its admin:

  {url}/sign-in#token={admin}

The routes for apps are described at {url}/docs

  Admin token      {admin}
  Clinician token  {clinician}
  App token        {app}

Run other commands on the demo's data, in a second terminal:

  export VLEARN_DATABASE_URL={shlex.quote(database)}
  {shlex.quote(sys.executable)} -m vlearn effects {phones.study}

Ask for a decision:

  curl {url}{path}/patients/{phones.cohort.names[0]}/decisions -H 'Authorization: Bearer {app}' \
-H 'Content-Type: application/json' -d '{body}'""")
