"""The command line: gathers the commands, and turns errors into plain messages."""

import sys
from typing import Annotated

import typer

import vlearn
from vlearn.cli import (
    admin,
    analyse,
    demo,
    documents,
    effects,
    files,
    safekeeping,
    serve,
    simulate,
    transfer,
)
from vlearn.errors import VlearnError

app = typer.Typer(
    help="Run adaptive mobile-health trials and learn better policies by V-learning.",
    no_args_is_help=True,
    add_completion=False,
    # A traceback's local variables could show patient states and tokens.
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
MODULES = demo, serve, analyse, effects, documents, simulate, files, admin, transfer, safekeeping
for module in MODULES:
    app.add_typer(module.commands)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"vlearn {vlearn.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    try:
        app()
    except VlearnError as error:
        sys.exit(f"error: {error}")
    except OSError as error:
        sys.exit(
            f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}"
        )
