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
            "a pilot's data file; your own class as FILE.py:CLASS; "
            "or a Gymnasium environment as gym:ID.",
        ),
    ],
    study: Annotated[
        Path | None, _option("FILE", "The study file. A built-in world brings its own.")
    ] = None,
    patients: Annotated[
        str, _option("LIST", "In one trial; or sizes to compare. Left out: the pilot's, or 25.")
    ] = "",
    effect_scale: Annotated[
        str, _option("LIST", "Multiples of a pilot's effect, as in 0,0.5,1. Left out: 1.")
    ] = "",
    habituation: Annotated[
        float,
        _option("SHARE", "Of their response, what a pilot's patients lose at each treatment."),
    ] = 0,
    decisions: Annotated[
        int | None,
        _option("N", "For each patient. Left out: the study's duration, the pilot's, or 48."),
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
    delay: Annotated[str | None, _option("TIME", "How late a wearable's readings come.")] = None,
    methods: Annotated[
        str, _option("LIST", "Which to compare. There are also own, own-bandit.")
    ] = "fixed,never,universal,personal,ggq,bandit",
    floors: Annotated[
        str, _option("LIST", "Compare the learning methods under these floors, as in 0.05,0.2.")
    ] = "",
    replicates: Annotated[
        int, typer.Option(metavar="N", min=1, max=100_000, help="Trials under each method.")
    ] = 20,
    component: Annotated[str | None, _option("NAME", "Report on this one alone.")] = None,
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
    from vlearn.simulation.sweep import Point, Sweep

    if plot.suffix.lower() != ".svg":
        raise InvalidInput(f"--plot: the plot is an SVG file; end {plot.name!r} with .svg")
    # A folder that cannot be made should not cost a whole rehearsal.
    plot.parent.mkdir(parents=True, exist_ok=True)
    sizes, compared = _numbers(patients, "patients", int), _numbers(floors, "floors", float)
    with _naming_options():
        worlds = _worlds(world, study, _numbers(effect_scale, "effect-scale", float), habituation)
    grid = [(scale, size) for size in sizes or [None] for scale in worlds]
    found: list[rehearsal.Rehearsal] = []
    with _progress() as progress, _naming_options():
        for scale, size in grid:
            folder = "-".join(
                [f"patients-{size}"] * bool(size) + [f"scale-{scale}"] * (scale is not None)
            )
            found.append(
                rehearsal.simulate(
                    study,
                    worlds[scale],
                    methods=_items(methods),
                    floors=compared,
                    replicates=replicates,
                    seed=seed,
                    component=component,
                    logs=logs / folder if logs and len(grid) > 1 else logs,
                    processes=processes,
                    progress=lambda done, total: progress(
                        len(found) * total + done, len(grid) * total
                    ),
                    patients=size,
                    decisions=decisions,
                    interval=interval,
                    times=times,
                    timezones=timezones,
                    first_day=first_day,
                    stagger=stagger,
                    availability=availability,
                    dropout=dropout,
                    missing=missing,
                    delay=delay,
                )
            )
    result: rehearsal.Rehearsal | Sweep = found[0]
    if (scale := grid[0][0]) is not None or len(grid) > 1:
        points = [
            Point(effect_scale=at[0], rehearsal=one) for at, one in zip(grid, found, strict=True)
        ]
        likeness = None if scale is None else worlds[scale].likeness(seed=seed)
        result = Sweep(likeness=likeness, points=tuple(points))
    typer.echo(result.model_dump_json(indent=2) if as_json else result)
    result.report(plot)
    typer.echo(f"\nWrote the plot to {plot}" + f", and the logs to {logs}" * bool(logs), err=True)


def _items(listed: str) -> list[str]:
    return listed.replace(",", " ").split()


def _numbers(listed: str, option: str, kind: Callable[[str], Any]) -> list[Any]:
    try:
        return list(dict.fromkeys(map(kind, _items(listed))))
    except ValueError:
        cause = (
            "whole numbers; write them like 40,80"
            if kind is int
            else "numbers; write them like 0.05,0.2"
        )
        raise InvalidInput(f"--{option}: are not {cause}") from None


def _worlds(
    world: str, study: Path | None, scales: list[float], habituation: float
) -> dict[float | None, Any]:
    """By the scale of the effect, which only a pilot's world has."""
    from vlearn.simulation.custom.choice import is_data
    from vlearn.simulation.pilot.world import world_from

    if not is_data(world):
        if scales or habituation:
            option = "--effect-scale" if scales else "--habituation"
            raise InvalidInput(
                f"{option}: goes with a pilot's data file as the world; leave it out"
            )
        return {None: world}
    if study is None:
        raise InvalidInput("--study: a pilot's data needs a study file; name one")
    made = world_from(study, world, habituation=habituation)
    return {scale: made.scaled(scale) for scale in scales or [1]}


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
