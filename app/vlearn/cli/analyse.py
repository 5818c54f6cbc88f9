"""`vlearn fit` and `vlearn evaluate`."""

from pathlib import Path
from typing import Annotated

import typer

commands = typer.Typer()

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file, TOML or JSON.")]
DataFile = Annotated[Path, typer.Argument(metavar="DATA", help="A table with a row a decision.")]
ReadingsFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Readings, for the windows that DATA lacks.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON and not text.")]
Component = Annotated[str | None, typer.Option(help="Which component, if the study has several.")]


def with_measurements(study: Path | str, data: Path, measurements: Path | None) -> object:
    """The data to analyse."""
    if measurements is None:
        return data
    from vlearn.study import Study
    from vlearn.tables import read_log
    from vlearn.tables.readings import with_readings

    settings = Study.load(study)
    return with_readings(settings, read_log(settings, data), measurements)


@commands.command()
def fit(
    study: StudyFile,
    data: DataFile,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", file_okay=False, help="Write the policy, summary and HTML report here."
        ),
    ] = None,
    as_json: AsJson = False,
    measurements: ReadingsFile = None,
    component: Component = None,
) -> None:
    """Learn a policy from a data file, and say how good it is."""
    import vlearn

    settings = vlearn.Study.of(study, component)
    if out:
        # A folder that cannot be made should not cost a whole fit.
        out.mkdir(parents=True, exist_ok=True)
    result = vlearn.fit(settings, with_measurements(study, data, measurements))
    typer.echo(result.summary.model_dump_json(indent=2) if as_json else str(result.summary))
    if out:
        result.save(out)
        typer.echo(
            f"\nWrote policy.json, summary.json, summary.txt and report.html to {out}", err=True
        )


@commands.command()
def evaluate(
    study: StudyFile,
    data: DataFile,
    policy: Annotated[
        str,
        typer.Argument(
            metavar="POLICY",
            help='An action, "insulin if glucose > 150", "logged", "start", or a policy.json.',
        ),
    ],
    against: Annotated[
        str | None, typer.Option(metavar="POLICY", help="Give the difference from this policy.")
    ] = None,
    as_json: AsJson = False,
    component: Component = None,
) -> None:
    """Estimate the value of a policy, or the difference between two, from a data file."""
    import vlearn

    settings = vlearn.Study.of(study, component)

    def read(name: str) -> vlearn.Policy | str:
        is_file = name.lower().endswith(".json") and name not in settings.actions
        return vlearn.Policy.load(name) if is_file else name

    other = None if against is None else read(against)
    value = vlearn.evaluate(settings, data, read(policy), against=other)
    typer.echo(value.model_dump_json(indent=2) if as_json else str(value))
