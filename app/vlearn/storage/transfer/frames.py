"""Decisions in bulk, as frames: the columns of the table, with a column for each variable."""

from collections.abc import Iterator, Mapping, Sequence

import polars as pl
from sqlalchemy import Connection

from vlearn.storage.paging import Record
from vlearn.storage.queries.logs import added_in
from vlearn.storage.records.decisions import WITH_OUTCOME
from vlearn.storage.schema import decisions
from vlearn.storage.transfer.hidden import groups
from vlearn.storage.values import dump
from vlearn.study import Study, Variable

BATCH_ROWS = 20_000
_TYPES = {int: pl.Int64, float: pl.Float64, bool: pl.Boolean, str: pl.String}
_SCHEMA = {column.name: _TYPES[column.type.python_type] for column in WITH_OUTCOME.selected_columns}
_WHO: dict[str, type[pl.DataType]] = {
    "patient_id": pl.Int64,
    "patient": pl.String,
    "arm": pl.String,
}
_WHO |= dict.fromkeys(("withdrawn", "excluded", "pilot"), pl.Boolean)


def read(connection: Connection, study: Study, among: Sequence[Record]) -> Iterator[pl.DataFrame]:
    """All the rows of some patients, a few whole patients at a time, in the order given."""
    earlier = []
    for name, first in (added_in(connection, among[0].study_id, study) if among else {}).items():
        table, variable = (
            ("outcome", study.outcome[name])
            if name in study.outcome
            else ("state", study.reported[name])
        )
        column, value = (
            pl.col(f"{table}.{name}"),
            variable.to_value(variable.to_number(variable.earlier, name)),
        )
        earlier.append(column.fill_null(pl.when(pl.col("revision") < first).then(pl.lit(value))))
    for group in groups(among, BATCH_ROWS):
        query = WITH_OUTCOME.where(decisions.c.patient_id.in_([patient.id for patient in group]))
        with connection.execute(query, execution_options={"yield_per": BATCH_ROWS}) as result:
            parts = [
                pl.DataFrame(list(map(list, zip(*rows, strict=True))), _SCHEMA, orient="col")
                for rows in result.partitions()
            ]
        who = pl.DataFrame(
            [
                (one.id, one.name, one.arm, one.status == "withdrawn", one.excluded, one.pilot)
                for one in group
            ],
            _WHO,
            orient="row",
        ).with_row_index("place")
        rows = pl.concat([pl.DataFrame(schema=_SCHEMA), *parts]).join(who, "patient_id")
        yield (
            rows.sort("place", "at")
            .with_columns(
                *_from_json("state", study.reported),
                *_from_json("inputs", study.variables),
                *_from_json("outcome", study.outcome),
                pl.col("probabilities").str.json_decode(pl.List(pl.Float64)),
            )
            .with_columns(earlier)
        )


def to_json(column: str, variables: Mapping[str, Variable]) -> pl.Expr:
    """The stored form of the columns `column.NAME`: an object without its missing values."""
    fields = []
    for name, variable in variables.items():
        value = pl.col(f"{column}.{name}")
        if variable.levels:
            value = value.replace({level: dump(level) for level in variable.levels})
        fields.append(f'"{name}":' + value.cast(pl.String))
    inside = pl.concat_str(fields or [pl.lit("")], separator=",", ignore_nulls=True)
    return ("{" + inside + "}").alias(column)


def _from_json(column: str, variables: Mapping[str, Variable]) -> list[pl.Expr]:
    kinds = {name: pl.String if one.levels else pl.Float64 for name, one in variables.items()}
    fields = pl.col(column).str.json_decode(pl.Struct(kinds)).struct.unnest()
    return [fields.name.prefix(f"{column}.")] if kinds else []
