"""`vlearn audit`, `vlearn backup` and `vlearn restore`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from vlearn.service.audit import Audit

commands = typer.Typer()


@commands.command()
def audit(
    study: Annotated[str | None, typer.Argument(help="Left out: every study.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object a study.")] = False,
) -> None:
    """Derive every stored probability and draw again. Exits with 1 if any row differs."""
    from vlearn.service.audit import audit, audit_all
    from vlearn.service.context import Service
    from vlearn.storage.db.migrate import untouched

    reports = []
    with untouched() as database:
        service = Service(database)
        for report in audit_all(service) if study is None else [audit(service, study)]:
            typer.echo(report.model_dump_json() if as_json else _in_words(report))
            reports.append(report)
    if not reports:
        typer.echo("The database has no studies.", err=True)
    raise typer.Exit(int(any(report.differences for report in reports)))


@commands.command()
def backup(file: Annotated[Path, typer.Argument(help="The new file to write.")]) -> None:
    """Copy the SQLite database to a file, while the service runs."""
    from vlearn.storage.db.backup import back_up

    typer.echo(f"Backed up {back_up(file):,} decisions to {file}. Guard it as the database itself.")


@commands.command()
def restore(file: Annotated[Path, typer.Argument(help="What vlearn backup wrote.")]) -> None:
    """Make the SQLite database from a backup. It never overwrites one."""
    from vlearn.storage.db import backup

    typer.echo(f"Restored {backup.restore(file):,} decisions. Check them with: vlearn audit")


def _in_words(report: Audit) -> str:
    from vlearn.reporting.words import count

    lines = [
        report.study
        + (f": patient {one.patient!r}" if one.patient else "")
        + (f", key {one.key!r}" if one.key else "")
        + f": {one.field}: {one.detail}"
        for one in report.differences
    ]
    verdict = {0: "clean", 1: "1 difference"}.get(len(lines), f"{len(lines):,} differences")
    counts = (
        f"{count(report.derived, 'decision')} derived again; {report.not_drawn:,} chosen elsewhere"
    )
    digest = f" Its digest is {report.digest}." if report.digest else ""
    lines += [f"{report.study}: warning: {one}" for one in report.warnings]
    return "\n".join([*lines, f"{report.study}: {verdict}. {counts}.{digest}"])
