"""`vlearn import` and `vlearn export`. They work on the database itself, and need no token."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from vlearn.cli.admin import open_service
from vlearn.cli.files import DataFile, deliver
from vlearn.errors import InvalidInput

commands = typer.Typer()

StudyName = Annotated[str, typer.Argument(help="The name of a study in the database.")]


class Form(StrEnum):
    full = "full"
    mrt = "mrt"


@commands.command("import")
def import_file(
    study: StudyName,
    data: DataFile,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Count, but store nothing.")] = False,
    pilot: Annotated[
        bool,
        typer.Option("--pilot", help="The rows teach the policy, and are no part of the trial."),
    ] = False,
    measurements: Annotated[
        bool,
        typer.Option("--measurements", help="The file holds a wearable's or a sensor's readings."),
    ] = False,
    patient: Annotated[
        str | None,
        typer.Option(metavar="ID", help="Whose readings they are, if the file does not say."),
    ] = None,
) -> None:
    """Add a file's decisions or readings to a study. Nothing is added twice."""
    if (pilot and measurements) or (patient and not measurements):
        raise InvalidInput("--patient goes with --measurements, and --pilot does not")
    if measurements:
        _import_readings(study, data, patient, dry_run)
        return
    from vlearn.service import access, transfer
    from vlearn.tables.parsing.records import naming

    shown = set()

    def show(stage: str, done: int, total: int | None) -> None:
        if (step := (stage, total and 10 * done // total)) not in shown:
            shown.add(step)
            count = f" {done:,} of {total:,} rows" if total else ""
            print(f"{stage.title()}{count}...", file=sys.stderr)

    with open_service() as service, naming(data):
        result = transfer.import_file(
            service, access.COMMAND_LINE, study, data, dry_run=dry_run, pilot=pilot, progress=show
        )
    counts = {
        "new decisions": result.added,
        "new patients": result.patients_enrolled,
        "outcomes added to stored decisions": result.outcomes_added,
        **({"follow-ups added": result.followups_added} if result.followups_added else {}),
        "decisions that the study had already": result.unchanged,
        **{f"left out: {reason}": count for reason, count in result.left_out.items()},
    }
    typer.echo("Dry run: nothing was stored." if dry_run else f"Imported into {study}.")
    for label, count in counts.items():
        typer.echo(f"{count:>11,}  {label}")
    for note in result.notes:
        typer.echo(f"note: {note}")
    for warning in result.warnings:
        typer.echo(f"warning: {warning}", err=True)


def _import_readings(study: str, data: Path, patient: str | None, dry_run: bool) -> None:
    from vlearn.service import access
    from vlearn.service.measurements import intake

    with open_service() as service:
        done = intake.import_file(service, access.COMMAND_LINE, study, data, patient, dry_run)
    typer.echo("Dry run: nothing was stored." if dry_run else f"Imported into {study}.")
    counts = {
        "new readings": done.added,
        "corrected": done.corrected,
        "already stored": done.unchanged,
    }
    for label, count in (
        counts | {f"left out: {why}": n for why, n in done.left_out.items()}
    ).items():
        typer.echo(f"{count:>11,}  {label}")
    for note in done.notes:
        typer.echo(f"note: {note}")


@commands.command()
def export(
    study: StudyName,
    out: Annotated[
        Path | None, typer.Option(help="The file, with its dictionary beside it; default: print.")
    ] = None,
    form: Annotated[Form, typer.Option(help="mrt: for R's MRTAnalysis.")] = Form.full,
    dictionary: Annotated[
        bool, typer.Option("--dictionary", help="Only describe the columns.")
    ] = False,
    measurements: Annotated[
        bool, typer.Option("--measurements", help="Write the readings, and not the decisions.")
    ] = False,
) -> None:
    """Write a study's decisions as CSV."""
    from contextlib import closing

    from vlearn.service import access, transfer

    with open_service() as service:
        if measurements:
            from vlearn.service.measurements import intake

            with closing(intake.export_csv(service, access.COMMAND_LINE, study)) as readings:
                deliver(readings, out)
            return
        described = [transfer.dictionary_csv(service, study, form.value)]
        if dictionary:
            deliver(described, out)
            return
        with closing(transfer.export_csv(service, access.COMMAND_LINE, study, form.value)) as parts:
            deliver(parts, out)
    if out and out.is_file():
        deliver(described, beside := out.with_name(f"{out.stem}-dictionary.csv"))
        typer.echo(f"Wrote {out} and {beside}.", err=True)
