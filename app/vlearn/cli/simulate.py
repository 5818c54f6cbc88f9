"""`vlearn simulate`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from vlearn.errors import InvalidInput

commands = typer.Typer()


@commands.command()
def simulate(
    world: Annotated[
        str,
        typer.Argument(
            metavar="WORLD",
            help="toy, toy-varied, toy-opposite, diabetes, diabetes-meals, habituation, or your "
            "own class as FILE.py:CLASS.",
        ),
    ],
    study: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The study file. A built-in world brings its own."),
    ] = None,
    patients: Annotated[int, typer.Option(metavar="N", help="In one trial.")] = 25,
    decisions: Annotated[int, typer.Option(metavar="N", help="For each patient.")] = 48,
    interval: Annotated[
        str, typer.Option(metavar="TIME", help="From one decision to the next.")
    ] = "1h",
    stagger: Annotated[
        int, typer.Option(metavar="N", help="Patients enter evenly over this many intervals.")
    ] = 0,
    dropout: Annotated[
        float, typer.Option(metavar="SHARE", help="The chance that a patient withdraws.")
    ] = 0,
    missing: Annotated[
        float, typer.Option(metavar="SHARE", help="The chance that an outcome is not reported.")
    ] = 0,
    methods: Annotated[
        str, typer.Option(metavar="LIST", help="Which to compare. There are also own, own-bandit.")
    ] = "fixed,never,universal,personal,ggq,bandit",
    replicates: Annotated[
        int, typer.Option(metavar="N", min=1, max=100_000, help="Trials under each method.")
    ] = 20,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Fixes the whole result.")] = 0,
    processes: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=256, help="Left out: one for each core.")
    ] = None,
    plot: Annotated[
        Path, typer.Option(metavar="FILE", dir_okay=False, help="Where the SVG plot goes.")
    ] = Path("rehearsal.svg"),
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON and not a table.")] = False,
) -> None:
    """Rehearse a trial on simulated patients, and compare ways to run it."""
    from pydantic import ValidationError

    from vlearn.simulation import report
    from vlearn.simulation.choice import choose_world
    from vlearn.simulation.plan import Plan
    from vlearn.simulation.rehearsal import rehearse
    from vlearn.study.base import explain

    try:
        plan = Plan(
            patients=patients,
            decisions=decisions,
            interval=interval,
            stagger=stagger,
            dropout=dropout,
            missing=missing,
        )
    except ValidationError as error:
        raise InvalidInput(f"--{explain(error.errors()[:1])}") from None
    if plot.suffix.lower() != ".svg":
        raise InvalidInput(f"--plot: the plot is an SVG file; end {plot.name!r} with .svg")
    make, settings = choose_world(world, study)
    # A folder that cannot be made should not cost a whole rehearsal.
    plot.parent.mkdir(parents=True, exist_ok=True)
    names = methods.replace(",", " ").split()
    with _progress() as progress:
        rehearsal = rehearse(
            make, settings, plan, names, replicates, seed, processes=processes, progress=progress
        )
    typer.echo(rehearsal.model_dump_json(indent=2) if as_json else report.table(rehearsal))
    report.plot(rehearsal, plot)
    typer.echo(f"\nWrote the plot to {plot}", err=True)


@contextmanager
def _progress() -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal, and a line for each tenth in a file."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console = Console(stderr=True)
    if not console.is_terminal:
        yield _print_tenths
        return
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("Trials", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _print_tenths(done: int, total: int) -> None:
    if 10 * done // total > 10 * (done - 1) // total:
        typer.echo(f"{done:,} of {total:,} trials done", err=True)
