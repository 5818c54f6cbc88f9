"""`vlearn effects` and `vlearn size`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from vlearn.cli.admin import open_service
from vlearn.cli.analyse import AsJson, Component, ReadingsFile, with_measurements
from vlearn.cli.files import deliver
from vlearn.errors import InvalidInput

if TYPE_CHECKING:
    from vlearn.reporting.effects import Effects

    Found = Effects | dict[str, Effects | str]

commands = typer.Typer()

LISTED = "One number, or with commas: the first and last day's, each day's or each decision's."


@commands.command()
def effects(
    study: Annotated[str, typer.Argument(help="The study file; without DATA, a study's name.")],
    data: Annotated[Path | None, typer.Argument(help="A table with a row a decision.")] = None,
    outcome: Annotated[
        str | None, typer.Option(metavar="X", help="A name or an expression; default: the utility.")
    ] = None,
    moderator: Annotated[
        list[str] | None,
        typer.Option(metavar="X", help="What the effect may depend on. Repeat it; '' is none."),
    ] = None,
    control: Annotated[
        list[str] | None,
        typer.Option(
            metavar="X", help="What explains the outcome; default: the state. '' is none."
        ),
    ] = None,
    scale: Annotated[
        Literal["difference", "ratio"] | None,
        typer.Option(help="A ratio is for an outcome that is 0 or 1, or a count."),
    ] = None,
    lags: Annotated[
        int | None, typer.Option(metavar="N", help="Also the effects on N later outcomes.")
    ] = None,
    numerator: Annotated[
        float | None,
        typer.Option(metavar="P", help="Of the weights; default: a constant probability, or 0.5."),
    ] = None,
    against: Annotated[
        str | None, typer.Option(metavar="ACTION", help="Compare with this and not the first.")
    ] = None,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE,...", help="Give the effect at these moderators' values."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write an HTML page too, with the effect over time."),
    ] = None,
    as_json: AsJson = False,
    analysis: Annotated[
        str | None, typer.Option(metavar="NAME", help="One of [analyses]; default: all of them.")
    ] = None,
    contrast: Annotated[
        list[str] | None, typer.Option(metavar="ACTION", help="Pool these actions. Repeat it.")
    ] = None,
    where: Annotated[
        str | None, typer.Option(metavar="X", help="Only the decisions where this is true count.")
    ] = None,
    measurements: ReadingsFile = None,
    interactions: Annotated[
        bool, typer.Option("--interactions", help="With factors, also each two levels together.")
    ] = False,
    component: Component = None,
) -> None:
    """Estimate the effect of each action, and compare the arms, from a file or the database.

    An option that is left out is as in the study file's [effects] table. With no option, a study
    that has [analyses] gets them all.
    """
    from vlearn.analysis.effects import parse_values
    from vlearn.reporting.analyses import Analyses

    options: dict[str, Any] = {
        "outcome": outcome,
        "moderators": moderator,
        "controls": control,
        "scale": scale,
        "lags": lags,
        "numerator": numerator,
        "against": against,
        "at": [parse_values(one) for one in at or ()] or None,
        "analysis": analysis,
        "contrast": contrast,
        "where": where,
        "interactions": interactions or None,
    }
    if out and data and out.resolve() in (Path(study).resolve(), data.resolve()):
        raise InvalidInput(f"{out} is an input; choose another --out")
    given = {key: one for key, one in options.items() if one is not None}
    if measurements and not data:
        raise InvalidInput("--measurements goes with DATA; the database has its own readings")
    table = data and with_measurements(study, data, measurements)
    name, found = (
        _from_file(study, component, table, given)
        if data
        else _from_database(study_name(study, component), given)
    )
    result = found if not isinstance(found, dict) else Analyses(study=name, analyses=found)
    typer.echo(result.model_dump_json(indent=2) if as_json else str(result))
    if out:
        deliver([result.html().encode()], out)


@commands.command()
def size(
    days: Annotated[int | None, typer.Option(help="Of each patient's part.")] = None,
    per_day: Annotated[int | None, typer.Option(help="Decisions a day.")] = None,
    probability: Annotated[
        str | None, typer.Option(metavar="P", help=f"Of the action, when available. {LISTED}")
    ] = None,
    effect: Annotated[
        float | None,
        typer.Option(
            help="The mean effect in standard deviations; with --base-rate, the log relative risk."
        ),
    ] = None,
    availability: Annotated[
        str | None,
        typer.Option(
            metavar="P", help="The share of decisions that are available, or a list; default: 1."
        ),
    ] = None,
    shape: Annotated[
        Literal["constant", "linear", "quadratic"], typer.Option(help="Of the effect over time.")
    ] = "constant",
    initial: Annotated[float, typer.Option(help="The effect on the first day.")] = 0,
    peak_day: Annotated[
        int | None, typer.Option(help="The day, from 1, on which a quadratic effect turns.")
    ] = None,
    base_rate: Annotated[
        str | None,
        typer.Option(metavar="P", help="Of a 0/1 outcome, without the action; or a list."),
    ] = None,
    power: Annotated[float | None, typer.Option(help="To reach; default: 0.8.")] = None,
    patients: Annotated[int | None, typer.Option(help="Instead, find the power of these.")] = None,
    level: Annotated[float, typer.Option(help="Of the test.")] = 0.05,
    control_terms: Annotated[
        int | None, typer.Option(help="In the analysis, with the intercept; default: 3.")
    ] = None,
    dropout: Annotated[
        float | None, typer.Option(help="The share of patients that will be lost; default: 0.")
    ] = None,
    pilot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Take what is left out from this data.")
    ] = None,
    study: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The study file that reads the pilot.")
    ] = None,
    effect_scale: Annotated[
        float | None, typer.Option(help="Plan for this multiple of the pilot's effect.")
    ] = None,
    as_json: AsJson = False,
    levels: Annotated[
        int | None, typer.Option(help="Of a factor, to size for one level's main effect.")
    ] = None,
    component: Component = None,
) -> None:
    """Find the patients that a trial with fixed probabilities needs, or their power.

    Give --days, --per-day, --probability and --effect, or a --pilot with its --study.
    """
    import vlearn

    lists = {"probability": probability, "availability": availability, "base_rate": base_rate}
    given: dict[str, Any] = {
        **{
            key: _numbers(one, key.replace("_", "-"))
            for key, one in lists.items()
            if one is not None
        },
        **{"days": days, "per_day": per_day, "effect": effect, "shape": shape, "initial": initial},
        **{"peak_day": peak_day, "power": power, "patients": patients, "level": level},
        **{"control_terms": control_terms, "dropout": dropout, "levels": levels},
    }
    given = {key: one for key, one in given.items() if one is not None}
    if pilot or study or effect_scale is not None:
        given = _from_pilot(pilot, study, component, effect_scale, given) | given
    for key in ("days", "per_day", "probability", "effect"):
        if key not in given:
            cause = (
                "the pilot's times do not show it; give it" if pilot else "give it, or a --pilot"
            )
            raise InvalidInput(f"--{key.replace('_', '-')}: is missing; {cause}")
    result = vlearn.sample_size(**given)
    typer.echo(result.model_dump_json(indent=2) if as_json else str(result))


def _from_pilot(
    data: Path | None,
    study: Path | None,
    component: str | None,
    scale: float | None,
    given: dict[str, Any],
) -> dict[str, Any]:
    from vlearn.simulation.pilot.sizing import assumptions
    from vlearn.simulation.pilot.source import Pilot
    from vlearn.study import Study

    if not (data and study):
        raise InvalidInput("--pilot: a pilot needs both its data and its --study; give the two")
    if scale is not None and "effect" in given:
        raise InvalidInput("--effect-scale: cannot go with --effect; give one of the two")
    found, caution = assumptions(
        Pilot.read(Study.of(study, component), data), 1 if scale is None else scale
    )
    typer.echo(f"{caution}\n", err=True)
    return found


def _from_file(
    path: str, component: str | None, data: object, options: dict[str, Any]
) -> tuple[str, "Found"]:
    from vlearn.analysis.effects import each_analysis, effects
    from vlearn.study import Study

    study = Study.of(path, component)
    every = study.analyses and not options
    return study.name, each_analysis(study, data) if every else effects(study, data, **options)


def _from_database(name: str, options: dict[str, Any]) -> tuple[str, "Found"]:
    from vlearn.service import access, oversight

    with open_service() as service:
        with service.reading(name) as (connection, trial):
            service.component(connection, trial, name, None)
            every = trial.study.analyses and not options
        if every:
            return name, oversight.all_effects(service, access.COMMAND_LINE, name)
        return name, oversight.effects(service, access.COMMAND_LINE, name, **options)


def study_name(study: str, component: str | None = None) -> str:
    """A study file stands for the study that it names."""
    from vlearn.study import Study
    from vlearn.study.components import address

    is_file = study.lower().endswith((".toml", ".json")) and Path(study).is_file()
    return address(Study.load(study).name if is_file else study, component)


def _numbers(text: str, option: str) -> list[float]:
    try:
        return [float(one) for one in text.split(",")]
    except ValueError:
        cure = "write one like 0.4, or a list like 0.7,0.5"
        raise InvalidInput(f"--{option}: {text!r:.60} is not a number; {cure}") from None
