"""SQL for the few statements that every decision runs.

SQLAlchemy's work on a statement's parameters costs more than the database's on the statement,
so these go to the driver as they are. SQLite then gives a boolean as 0 or 1.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Self

from sqlalchemy import Connection, Table

from vlearn.storage.paging import Record
from vlearn.storage.values import dump


class Prepared:
    """A statement with `:name` parameters. `IN :name` takes a list, and `json_each` JSON text."""

    def __init__(self, sql: str) -> None:
        postgres = re.sub(r"json_each\((:\w+)\)", r"json_each_text(CAST(\1 AS json))", sql)
        postgres = re.sub(r"IN (:\w+)", r"= ANY(\1)", postgres)
        self._sql = {
            "sqlite": re.sub(r"IN (:\w+)", r"IN (SELECT value FROM json_each(\1))", sql),
            "postgresql": re.sub(r":(\w+)", r"%(\1)s", postgres),
        }

    @classmethod
    def adding(cls, table: Table) -> Self:
        """The INSERT of every column but `id`."""
        names = [column.name for column in table.c if column.name != "id"]
        quoted = ", ".join(f'"{name}"' for name in names)
        return cls(f"INSERT INTO {table.name} ({quoted}) VALUES (:{', :'.join(names)})")

    def rows(self, connection: Connection, **values: object) -> Sequence[Record]:
        if connection.dialect.name == "sqlite":
            values |= {name: dump(one) for name, one in values.items() if isinstance(one, list)}
        return connection.exec_driver_sql(self._sql[connection.dialect.name], values).all()

    def run_for_each(self, connection: Connection, rows: Sequence[Mapping[str, Any]]) -> None:
        connection.exec_driver_sql(self._sql[connection.dialect.name], rows)
