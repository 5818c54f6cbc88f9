"""Decisions in bulk, as frames: the columns of the table, with a column for each variable."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

import polars as pl
from sqlalchemy import Connection, Table, exc, func, select

from vlearn.storage.paging import Record
from vlearn.storage.schema import decisions, outcomes
from vlearn.storage.transfer.hidden import groups
from vlearn.storage.values import dump
from vlearn.study import Study, Variable

BATCH_ROWS = 20_000
_TYPES = {int: pl.Int64, float: pl.Float64, bool: pl.Boolean, str: pl.String}
_ROWS = select(decisions, outcomes.c.outcome, outcomes.c.delivered).outerjoin(outcomes)
_SCHEMA = {column.name: _TYPES[column.type.python_type] for column in _ROWS.selected_columns}


def read(connection: Connection, study: Study, among: Sequence[Record]) -> Iterator[pl.DataFrame]:
    """All the rows of some patients, a few whole patients at a time, in the order given."""
    for group in groups(among, BATCH_ROWS):
        query = _ROWS.where(decisions.c.patient_id.in_([patient.id for patient in group]))
        with connection.execute(query, execution_options={"yield_per": BATCH_ROWS}) as result:
            parts = [
                pl.DataFrame(list(map(list, zip(*rows, strict=True))), _SCHEMA, orient="col")
                for rows in result.partitions()
            ]
        who = pl.DataFrame(
            [(one.id, one.name, one.status == "withdrawn", one.excluded) for one in group],
            ["patient_id", "patient", "withdrawn", "excluded"],
            orient="row",
        ).with_row_index("place")
        rows = pl.concat([pl.DataFrame(schema=_SCHEMA), *parts]).join(who, "patient_id")
        yield rows.sort("place", "at").with_columns(
            *_from_json("state", study.state),
            *_from_json("inputs", study.variables),
            *_from_json("outcome", study.outcome),
            pl.col("probabilities").str.json_decode(pl.List(pl.Float64)),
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


def add(connection: Connection, rows: pl.DataFrame) -> None:
    """Store decisions, with the `outcome` and `delivered` of those that have either."""
    rows = rows.with_columns(id=pl.Series(_new_ids(connection, len(rows))))
    _insert(connection, decisions, rows)
    reported = (pl.col("outcome") != "{}") | pl.col("delivered").is_not_null()
    _insert(connection, outcomes, rows.filter(reported).rename({"id": "decision_id"}))


def _from_json(column: str, variables: Mapping[str, Variable]) -> list[pl.Expr]:
    kinds = {name: pl.String if one.levels else pl.Float64 for name, one in variables.items()}
    fields = pl.col(column).str.json_decode(pl.Struct(kinds)).struct.unnest()
    return [fields.name.prefix(f"{column}.")] if kinds else []


def _new_ids(connection: Connection, count: int) -> Sequence[int]:
    if connection.dialect.name == "sqlite":
        # It has one writer at a time.
        last = connection.scalar(select(func.max(decisions.c.id))) or 0
        return range(last + 1, last + 1 + count)
    sequence = func.pg_get_serial_sequence(decisions.name, "id")
    query = select(func.nextval(select(sequence).scalar_subquery()))
    return connection.scalars(query.select_from(func.generate_series(1, count))).all()


def _insert(connection: Connection, table: Table, rows: pl.DataFrame) -> None:
    """By each database's quickest way, because decisions may be waiting."""
    rows = rows.select(name for name in table.c.keys() if name in rows.columns)  # noqa: SIM118
    names = ", ".join(f'"{name}"' for name in rows.columns)
    if connection.dialect.name == "sqlite":
        marks = f"({', '.join('?' * rows.width)})"
        for part in rows.iter_slices(1000):
            statement = (
                f"INSERT INTO {table.name} ({names}) VALUES {', '.join([marks] * len(part))}"
            )
            connection.exec_driver_sql(statement, tuple(chain.from_iterable(part.rows())))
        return
    driver: Any = connection.connection.driver_connection
    statement = f"COPY {table.name} ({names}) FROM STDIN (FORMAT csv)"
    try:
        with driver.cursor() as cursor, cursor.copy(statement) as copy:
            copy.write(rows.write_csv(include_header=False))
    except driver.Error as error:
        # As SQLAlchemy would raise it, and without the driver's text, which quotes the row.
        kind = exc.OperationalError if isinstance(error, driver.OperationalError) else exc.DataError
        raise kind("COPY", None, Exception(type(error).__name__)) from None
