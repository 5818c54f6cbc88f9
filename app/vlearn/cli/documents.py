"""`vlearn plan` and `vlearn report`: the documents of a trial."""

from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from vlearn.cli.admin import open_service
from vlearn.cli.analyse import Component
from vlearn.cli.effects import study_name
from vlearn.cli.files import deliver
from vlearn.errors import InvalidInput

commands = typer.Typer()


@commands.command()
def plan(
    study: Annotated[Path, typer.Argument(help="The study file.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Markdown; or HTML, if it ends in .html.")
    ] = None,
) -> None:
    """Write the analysis plan for a preregistration, with the digest that results cite."""
    from vlearn.analysis.effects.preregistration import analysis_plan
    from vlearn.study import Study

    if out and out.resolve() == study.resolve():
        raise InvalidInput(f"{out} is the study file; choose another --out")
    outline = analysis_plan(Study.load(study))
    as_html = out and out.suffix.lower() in (".html", ".htm")
    deliver([(outline.html() if as_html else outline.markdown()).encode()], out)


@commands.command()
def report(
    study: Annotated[str, typer.Argument(help="The name of a study in the database.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The HTML file to write.")
    ] = None,
    cutoff: Annotated[
        datetime | None,
        typer.Option(formats=["%Y-%m-%d"], metavar="DATE", help="The last day; default: today."),
    ] = None,
    closed: Annotated[
        bool, typer.Option("--closed", help="Add the results, and show everything by arm.")
    ] = False,
    paper: Annotated[
        Path | None,
        typer.Option(metavar="DIR", file_okay=False, help="Write a paper's tables and figures."),
    ] = None,
    component: Component = None,
) -> None:
    """Write the report for a monitoring board, or the tables and figures for a paper."""
    from vlearn.service import access, oversight

    if (out is None) == (paper is None):
        raise InvalidInput("give either --out FILE for a board's report, or --paper DIR")
    with open_service() as service:
        day, caller = cutoff.date() if cutoff else None, access.COMMAND_LINE
        board = oversight.report(
            service, caller, study_name(study, component), day, closed or bool(paper)
        )
    if paper is None:
        deliver([board.html().encode()], out)
        typer.echo(f"Wrote the {'closed' if closed else 'open'} report to {out}", err=True)
        return

    from vlearn.reporting.paper import cautions, files

    paper.mkdir(parents=True, exist_ok=True)
    for name, content in files(board):
        deliver([content], paper / name)
    for caution in cautions(board):
        typer.echo(f"note: {caution}", err=True)
    typer.echo(f"Wrote the tables and figures to {paper}; begin with tables.html", err=True)
