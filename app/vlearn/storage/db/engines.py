"""Pools of connections to SQLite and to Postgres. No wait on either is without end."""

import os
import sqlite3
import time
from pathlib import Path
from typing import Any, Self, TypeVar

import psycopg
from psycopg.abc import PQGen
from sqlalchemy import URL, Engine, QueuePool, create_engine

from vlearn.errors import InvalidInput

T = TypeVar("T")
GREETING_SECONDS = 5  # for a free connection, and for Postgres to connect or begin
OLDEST_SQLITE = (3, 35)  # for RETURNING
SQLITE_SETTINGS = (
    *("journal_mode=WAL", "synchronous=FULL", "foreign_keys=1", "secure_delete=1"),
    # Each patient has pages of their own in each index. With a longer log and a larger cache, a
    # page is copied and read once for many of their decisions.
    *("wal_autocheckpoint=10000", "cache_size=-32000"),
)


def sqlite_engine(path: Path, lock_seconds: float, read_only: bool = False) -> Engine:
    def connect() -> sqlite3.Connection:
        connection = open_sqlite(path, lock_seconds, read_only)
        try:
            for setting in () if read_only else SQLITE_SETTINGS:
                connection.execute(f"PRAGMA {setting}")
        except sqlite3.Error:
            connection.close()
            raise
        return connection

    if sqlite3.sqlite_version_info < OLDEST_SQLITE:
        needed = ".".join(map(str, OLDEST_SQLITE))
        cause = (
            f"this Python has SQLite {sqlite3.sqlite_version}, and vlearn needs {needed} or later"
        )
        raise InvalidInput(f"{cause}; use a newer Python, or set VLEARN_DATABASE_URL to a Postgres")
    if not (read_only or path.exists()):
        path.touch(mode=0o600)  # It will hold patient data and the secrets of the draws.
    return create_engine(
        "sqlite://", creator=connect, poolclass=QueuePool, max_overflow=-1, hide_parameters=True
    )


def open_sqlite(path: Path, lock_seconds: float, read_only: bool) -> sqlite3.Connection:
    address = path.resolve().as_uri()
    if read_only:
        # With no log beside it, nobody has the file open. SQLite would still start one.
        in_use = any(Path(f"{path.resolve()}{end}").exists() for end in ("-wal", "-journal"))
        address += "?mode=ro" if in_use else "?immutable=1"
    return sqlite3.connect(
        address, timeout=lock_seconds, isolation_level=None, check_same_thread=False, uri=True
    )


def postgres_engine(url: URL, connections: int) -> Engine:
    to_connect = os.environ.get("PGCONNECT_TIMEOUT", GREETING_SECONDS)
    defaults = {"connect_timeout": to_connect, "tcp_user_timeout": 15_000}
    return create_engine(
        "postgresql+psycopg://",
        creator=lambda: Postgres.open(
            {**defaults, "password": url.password, **url.query, "client_encoding": "UTF8"}
        ),
        pool_size=5,
        max_overflow=connections - 5,
        pool_timeout=GREETING_SECONDS,
        use_native_hstore=False,
        hide_parameters=True,
    )


class NoAnswer(psycopg.OperationalError):
    """The connection stands, but Postgres is silent."""


class Postgres(psycopg.Connection[Any]):
    """A connection that gives a statement `patience` seconds. The server's own time-outs do not
    help when it is the server that hangs."""

    patience: float = GREETING_SECONDS
    commits_lazily = False

    @classmethod
    def open(cls, settings: dict[str, Any]) -> Self:
        # Each transaction sends its own BEGIN, in one message with its settings.
        connection = cls.connect(**settings, autocommit=True, prepare_threshold=None)
        query = "SELECT pg_backend_pid(), current_setting('synchronous_commit') = 'off'"
        try:
            [(process, connection.commits_lazily)] = connection.execute(query)
        except psycopg.Error:
            connection.close()
            raise
        # A pooler greets with a made-up process id, and would lose prepared statements.
        if process == connection.info.backend_pid:
            connection.prepare_threshold = 5
        return connection

    def wait(self, gen: PQGen[T], *arguments: Any, **options: Any) -> T:
        return super().wait(self._in_time(gen), *arguments, **options)

    def _in_time(self, exchange: PQGen[T]) -> PQGen[T]:
        """psycopg wakes an exchange ten times a second, also while the socket is quiet."""
        deadline = time.monotonic() + self.patience
        try:
            wanted = next(exchange)
            while (ready := (yield wanted)) or time.monotonic() < deadline:
                wanted = exchange.send(ready)
        except StopIteration as end:
            result: T = end.value
            return result
        self.pgconn.finish()
        raise NoAnswer(f"no answer within {self.patience:g} s")
