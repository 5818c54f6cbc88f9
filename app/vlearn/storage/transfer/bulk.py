"""Add imported decisions by each database's quickest way, sealed and counted like any other."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import polars as pl
from sqlalchemy import Connection, Table, exc, func, select

from vlearn.storage.integrity.seals import SEALED, seal
from vlearn.storage.records import patients
from vlearn.storage.schema import decisions, fallbacks, outcomes

_TYPES = {int: pl.Int64, float: pl.Float64, bool: pl.Boolean, str: pl.String}


def add(connection: Connection, rows: pl.DataFrame) -> None:
    """Store rows that have the columns of `decisions`, but for `id`, `turn` and `seal`.

    They also have `outcome` and `delivered`, and may have `given` and `given_at`. A column that
    can be null may be left out. The caller holds the patients' locks, or has them hidden.
    """
    owners = patients.with_ids(connection, rows["patient_id"].unique().to_list())
    turns = {patient.id: patient.take_turn() for patient in owners.values()}
    rows = rows.with_columns(
        id=pl.Series(_new_ids(connection, len(rows)), dtype=pl.Int64),
        turn=pl.col("patient_id").replace_strict(turns, return_dtype=pl.Int64),
        given=pl.coalesce("^given$", "action"),
        given_at=pl.coalesce("^given_at$", "at"),
    ).with_columns(decision_id="id")
    reported = (pl.col("outcome") != "{}") | pl.col("delivered").is_not_null()
    for table, part in (
        (decisions, rows),
        (outcomes, rows.filter(reported)),
        (fallbacks, rows.filter(pl.col("given") != pl.col("action"))),
    ):
        if len(part):
            sealed = _sealed(table, part)
            insert_frame(connection, table, sealed)
            for patient, one in zip(part["patient_id"].to_list(), sealed["seal"], strict=True):
                owners[patient].add_seal(one)
    for patient, at, indexed in rows.select("patient_id", "at", "indexed").iter_rows():
        owners[patient].add_row(at, indexed)
    for owner in owners.values():
        owner.memory = None
    patients.save(connection, owners.values())


def _sealed(table: Table, rows: pl.DataFrame) -> pl.DataFrame:
    """The table's columns, each of the type in which it will be read back."""
    rows = rows.select(
        (pl.col(column.name) if column.name in rows.columns else pl.lit(None))
        .cast(_TYPES[column.type.python_type])
        .alias(column.name)
        for column in table.c
    )
    seals = list(map(seal, rows.select(SEALED[table]).iter_rows()))
    return rows.with_columns(seal=pl.Series(seals, dtype=pl.Int64))


def _new_ids(connection: Connection, count: int) -> Sequence[int]:
    if connection.dialect.name == "sqlite":
        # It has one writer at a time.
        last = connection.scalar(select(func.max(decisions.c.id))) or 0
        return range(last + 1, last + 1 + count)
    sequence = func.pg_get_serial_sequence(decisions.name, "id")
    query = select(func.nextval(select(sequence).scalar_subquery()))
    return connection.scalars(query.select_from(func.generate_series(1, count))).all()


def insert_frame(connection: Connection, table: Table, rows: pl.DataFrame) -> None:
    names = ", ".join(f'"{name}"' for name in rows.columns)
    if connection.dialect.name == "sqlite":
        marks = f"({', '.join('?' * rows.width)})"
        for part in rows.iter_slices(500):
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
