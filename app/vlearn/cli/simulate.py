"""`vlearn simulate`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from vlearn.errors import InvalidInput

commands = typer.Typer()


def _option(metavar: str, words: str) -> Any:
    return typer.Option(metavar=metavar, help=words)


@commands.command()
def simulate(
    world: Annotated[
        str,
        typer.Argument(
            metavar="WORLD",
            help="walking, habituation, toy, toy-varied, toy-opposite, diabetes, diabetes-meals; "
            "your own class as FILE.py:CLASS; or a Gymnasium environment as gym:ID.",
        ),
    ],
    study: Annotated[
        Path | None, _option("FILE", "The study file. A built-in world brings its own.")
    ] = None,
    patients: Annotated[int, _option("N", "In one trial.")] = 25,
    decisions: Annotated[
        int | None, _option("N", "For each patient. Left out: the study's duration, or 48.")
    ] = None,
    interval: Annotated[
        str | None, _option("TIME", "Between decisions. Left out: the world's times, or 1h.")
    ] = None,
    times: Annotated[
        str | None, _option("LIST", "Of each day's decisions, as in 08:00,20:00.")
    ] = None,
    timezones: Annotated[
        str | None, _option("LIST", "Patients take these in turn, as in Asia/Tokyo,UTC.")
    ] = None,
    first_day: Annotated[str, _option("DATE", "Of the trial.")] = "2024-01-01",
    stagger: Annotated[int, _option("N", "Patients enter evenly over this many decisions.")] = 0,
    availability: Annotated[
        float, _option("SHARE", "The chance that a patient can be treated.")
    ] = 1,
    dropout: Annotated[float, _option("SHARE", "The chance that a patient withdraws.")] = 0,
    missing: Annotated[float, _option("SHARE", "The chance that an outcome is not reported.")] = 0,
    methods: Annotated[
        str, _option("LIST", "Which to compare. There are also own, own-bandit.")
    ] = "fixed,never,universal,personal,ggq,bandit",
    floors: Annotated[
        str, _option("LIST", "Compare the learning methods under these floors, as in 0.05,0.2.")
    ] = "",
    replicates: Annotated[
        int, typer.Option(metavar="N", min=1, max=100_000, help="Trials under each method.")
    ] = 20,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Fixes the whole result.")] = 0,
    processes: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=256, help="Left out: one for each core.")
    ] = None,
    logs: Annotated[
        Path | None, _option("FOLDER", "Write each trial's log here, as METHOD-NUMBER.csv.")
    ] = None,
    plot: Annotated[
        Path, typer.Option(metavar="FILE", dir_okay=False, help="Where the SVG plot goes.")
    ] = Path("rehearsal.svg"),
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON and not a table.")] = False,
) -> None:
    """Rehearse a trial on simulated patients: what they gain, and the power of its analysis."""
    from vlearn.simulation import rehearsal

    if plot.suffix.lower() != ".svg":
        raise InvalidInput(f"--plot: the plot is an SVG file; end {plot.name!r} with .svg")
    # A folder that cannot be made should not cost a whole rehearsal.
    plot.parent.mkdir(parents=True, exist_ok=True)
    with _progress() as progress, _naming_options():
        result = rehearsal.simulate(
            study,
            world,
            methods=_items(methods),
            floors=_floors(floors),
            replicates=replicates,
            seed=seed,
            logs=logs,
            processes=processes,
            progress=progress,
            patients=patients,
            decisions=decisions,
            interval=interval,
            times=times,
            timezones=timezones,
            first_day=first_day,
            stagger=stagger,
            availability=availability,
            dropout=dropout,
            missing=missing,
        )
    typer.echo(result.model_dump_json(indent=2) if as_json else result)
    result.report(plot)
    typer.echo(f"\nWrote the plot to {plot}" + f", and the logs to {logs}" * bool(logs), err=True)


def _items(listed: str) -> list[str]:
    return listed.replace(",", " ").split()


def _floors(listed: str) -> list[float]:
    try:
        return [float(one) for one in _items(listed)]
    except ValueError:
        raise InvalidInput("--floors: are not numbers; write them like 0.05,0.2") from None


@contextmanager
def _naming_options() -> Iterator[None]:
    """An error about an argument speaks of its option."""
    try:
        yield
    except InvalidInput as error:
        name, _, cause = str(error).partition(": ")
        if name not in simulate.__annotations__:
            raise
        raise InvalidInput(f"--{name.replace('_', '-')}: {cause}") from None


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
