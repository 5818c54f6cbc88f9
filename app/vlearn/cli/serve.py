"""`vlearn serve` and `vlearn worker`."""

from enum import StrEnum
from typing import Annotated

import typer

commands = typer.Typer()


class Level(StrEnum):
    info = "info"
    warning = "warning"
    error = "error"


LogLevel = Annotated[Level, typer.Option(envvar="VLEARN_LOG_LEVEL", help="The least to log.")]


@commands.command()
def serve(
    host: Annotated[str, typer.Option(help="0.0.0.0 lets other machines in.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=1, max=65535)] = 8000,
    workers: Annotated[int, typer.Option(min=1, help="Processes that answer requests.")] = 1,
    fit_worker: Annotated[
        bool, typer.Option("--worker/--no-worker", help="Also run fits and timetables.")
    ] = True,
    log_level: LogLevel = Level.info,
) -> None:
    """Run the service on VLEARN_DATABASE_URL (default: the SQLite file vlearn.db)."""
    from contextlib import closing

    from vlearn.cli import processes
    from vlearn.service.access import first_admin_token
    from vlearn.service.context import Service

    processes.check_address(host, port)
    with closing(Service()) as service:
        service.database.flush()  # in case the last process ended before it could
        if token := first_admin_token(service):
            typer.echo(f"Admin token (shown this once): {token}")
        elif service.admin_token and len(service.admin_token) < 16:
            typer.echo("warning: VLEARN_ADMIN_TOKEN is short enough to guess", err=True)
    typer.echo(f"Serving on http://{f'[{host}]' if ':' in host else host}:{port}")
    processes.serve(host, port, workers, fit_worker, log_level)


@commands.command()
def worker(log_level: LogLevel = Level.info) -> None:
    """Run fits and timetables, and send messages. Any number of workers may share a database."""
    from vlearn.cli import processes

    processes.work(log_level)
