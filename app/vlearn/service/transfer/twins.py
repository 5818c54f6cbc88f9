"""A file that the study already has under other IDs: once as a pilot, and once not."""

from collections.abc import Iterable

import polars as pl
from sqlalchemy import Connection

from vlearn.reporting.words import count
from vlearn.service.context import Trial
from vlearn.service.transfer.plan import PILOT
from vlearn.storage.records import patients
from vlearn.storage.transfer import frames


def warnings(connection: Connection, trial: Trial, blocks: Iterable[pl.DataFrame]) -> list[str]:
    """A patient is a twin if most of their rows match the other's in time, state and action."""
    stored = {one.name: one for one in patients.everyone(connection, trial.id) if one.decisions}
    name, found = pl.col("patient"), 0
    other = pl.when("pilot").then(name.str.strip_prefix(PILOT)).otherwise(PILOT + name)
    same = ["patient", "at", "action", *(f"state.{one}" for one in trial.study.state)]
    for block in blocks:
        rows = block.with_columns(patient=other).select(same)
        among = [stored[one] for one in rows["patient"].unique() if one in stored]
        for theirs in frames.read(connection, trial.study, among):
            matches = theirs.select(*same, matched=True)
            shares = rows.join(matches, same, how="left", nulls_equal=True).group_by("patient")
            found += (
                shares.agg(share=pl.col("matched").sum() / pl.len())
                .filter(pl.col("share") > 0.9)
                .height
            )
    if not found:
        return []
    return [
        f"The study already has the rows of {count(found, 'patient')} of this file, once as a pilot"
        " and once not, so a fit would count them twice. Keep only one copy."
    ]
