"""`vlearn init` and `vlearn predict`."""

import shlex
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from vlearn.errors import InvalidInput

commands = typer.Typer()

Header = Annotated[str | None, typer.Option(metavar="HEADER", help="Left out, it is guessed.")]
DataFile = Annotated[
    Path, typer.Argument(help="CSV, xlsx, Parquet, JSON Lines, or a file of R, SPSS, Stata or SAS.")
]
Out = Annotated[Path | None, typer.Option(help="The file to write; default: print.")]


@commands.command()
def init(
    data: DataFile,
    out: Out = None,
    patient: Header = None,
    time: Header = None,
    action: Header = None,
    outcome: Header = None,
    probability: Header = None,
    available: Header = None,
    do_nothing: Annotated[
        str | None, typer.Option(metavar="VALUE", help="The action that means doing nothing.")
    ] = None,
    sheet: Annotated[
        str | None, typer.Option(help="Of a workbook; or a data frame of R's.")
    ] = None,
    encoding: Annotated[str | None, typer.Option(help="Of a text file.")] = None,
) -> None:
    """Draft a commented study file from a data file."""
    from pydantic import ValidationError

    from vlearn.study import Study
    from vlearn.study.spec.columns import Columns
    from vlearn.study.spec.section import explain
    from vlearn.tables import read_log
    from vlearn.tables.drafting.draft import draft_study

    if out and out.is_file() and out.stat().st_size:
        raise InvalidInput(f"{out} exists; remove it, or choose another --out")
    try:
        settings = Columns(sheet=sheet, encoding=encoding)
    except ValidationError as error:
        raise explain(error.errors()) from None
    roles = {"patient": patient, "time": time, "action": action, "outcome": outcome}
    roles |= {"probability": probability, "available": available}
    draft = draft_study(
        data, {role: one for role, one in roles.items() if one}, settings, do_nothing
    )
    deliver([draft.text.encode()], out)
    for question in draft.questions:
        typer.echo(f"CHECK: {question}", err=True)
    try:
        log = read_log(Study.parse(draft.text.encode()), data)
    except InvalidInput as error:
        typer.echo(f"The draft needs an edit before a fit: {error}", err=True)
        return
    for note in log.notes:
        typer.echo(f"note: {note}", err=True)
    command = shlex.join(["vlearn", "fit", str(out or "STUDY.toml"), str(data)])
    found = f"The draft reads {len(log):,} decisions of {len(log.patients):,} patients."
    typer.echo(f"{found} Go over its CHECK lines, then run: {command}", err=True)


@commands.command()
def predict(
    policy: Annotated[Path, typer.Argument(help="The policy.json that a fit wrote.")],
    data: Annotated[Path | None, typer.Argument(help="A file with a state in each row.")] = None,
    state: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="One state, instead of a file.")
    ] = None,
    out: Out = None,
) -> None:
    """Give each action's probability for an available patient, as CSV. Nothing is drawn."""
    import numpy as np
    import polars as pl

    from vlearn.analysis.policies.policy import Policy
    from vlearn.study import tracked
    from vlearn.tables.export import spell
    from vlearn.tables.parsing.layout import probabilities
    from vlearn.tables.parsing.states import read_state, read_states

    if (data is None) == (not state):
        raise InvalidInput("give either a data file, or --state NAME=VALUE for each variable")
    if out and out.exists() and any(one and out.samefile(one) for one in (policy, data)):
        raise InvalidInput(f"{out} is an input; choose another --out")
    fitted = Policy.load(policy / "policy.json" if policy.is_dir() else policy)
    study = fitted.study
    states = read_state(study, state, fitted.typical) if state else read_states(study, data)
    inputs, variables = states.inputs, study.variables | tracked(study)
    known = ~np.any([np.isnan(inputs[name]) for name in study.variables if name in inputs], axis=0)
    values = {name: spell(variables[name], column[known]) for name, column in inputs.items()}
    offered = np.full((len(known), len(study.actions)), np.nan)
    if known.any():
        offered[known] = fitted.probabilities(values)
    table = states.labels.hstack(pl.DataFrame(offered, probabilities(study), orient="row"))
    deliver([table.fill_nan(None).write_csv().encode()], out)
    blanks = f"{(~known).sum():,} rows lack a state value, so their probabilities are blank."
    for note in states.notes + [blanks] * (not known.all()):
        typer.echo(f"note: {note}", err=True)


def deliver(parts: Iterable[bytes], out: Path | None) -> None:
    """Print, or write a file that appears only once it is whole."""
    if out is None:
        sys.stdout.buffer.writelines(parts)
        sys.stdout.buffer.flush()
        return
    if out.exists() and not out.is_file():
        with out.open("wb") as device:
            device.writelines(parts)
        return
    if not out.parent.is_dir():
        raise InvalidInput(f"there is no folder {out.parent}; make it, or choose another --out")
    partial = out.with_name(f"{out.name}.partial")
    try:
        with partial.open("wb") as file:
            file.writelines(parts)
        partial.replace(out)
    finally:
        partial.unlink(missing_ok=True)
