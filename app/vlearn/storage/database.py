"""Connections, transactions and locks, alike on SQLite and Postgres."""

import os
import threading
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, Engine, Table, create_engine, event, exc, make_url, text
from sqlalchemy.dialects import postgresql, sqlite

from vlearn.errors import InvalidInput, Unavailable

DEFAULT_URL = "sqlite:///vlearn.db"
LONGEST_POLL = 0.11  # seconds; a SQLite writer in another process looks this often for its turn
WAIT_SECONDS = 120  # for a lock; a large import can hold one for a while
IDLE_SECONDS = 60  # after which Postgres takes its locks from a process that has gone quiet


class Database:
    """A pool of connections to the database at `url`, by default VLEARN_DATABASE_URL."""

    def __init__(self, url: str | None = None) -> None:
        self.url = parse_url(url)
        self.is_sqlite = self.url.get_backend_name() == "sqlite"
        self.engine = _sqlite_engine(self.url) if self.is_sqlite else _postgres_engine(self.url)
        # SQLite makes rival writers poll; within a process they can queue instead.
        self._turn = threading.Lock() if self.is_sqlite else nullcontext()

    def read(self) -> AbstractContextManager[Connection]:
        """A transaction that sees one snapshot and blocks nobody."""
        snapshot = "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ"
        return self._transaction("BEGIN" if self.is_sqlite else snapshot)

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """A transaction that is durable once the block ends. See also `lock`."""
        # A SQLite transaction that reads first and asks to write later can fail without waiting.
        begin = "BEGIN IMMEDIATE" if self.is_sqlite else None
        with self._turn, self._transaction(begin) as connection:
            yield connection

    @contextmanager
    def write_in_turn(self) -> Iterator[Connection]:
        """One of many transactions, with room after it for SQLite's other writers."""
        began = time.monotonic()
        with self.write() as connection:
            yield connection
        if self.is_sqlite:
            time.sleep(min(time.monotonic() - began, LONGEST_POLL))

    def flush(self) -> None:
        """Empty SQLite's write-ahead log, which keeps old copies of deleted rows."""
        if self.is_sqlite:
            with self._turn, self._transaction(None) as connection:
                # It holds up writers while it waits for readers, so it does not wait long.
                connection.exec_driver_sql("PRAGMA busy_timeout=500")
                connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").close()
                connection.exec_driver_sql(f"PRAGMA busy_timeout={WAIT_SECONDS * 1000}")

    def close(self) -> None:
        self.engine.dispose()

    @contextmanager
    def _transaction(self, begin: str | None) -> Iterator[Connection]:
        try:
            with self.engine.begin() as connection:
                if begin:
                    connection.exec_driver_sql(begin)
                yield connection
        except (exc.DBAPIError, exc.TimeoutError) as error:
            passing = (exc.OperationalError, exc.InterfaceError, exc.TimeoutError)
            if not (isinstance(error, passing) or getattr(error, "connection_invalidated", False)):
                raise
            raise Unavailable("the database cannot be reached; try again shortly") from error


def require_existing(url: str | None = None) -> None:
    """Refuse a SQLite file that is not there, which opening would create empty."""
    parsed = parse_url(url)
    if parsed.get_backend_name() == "sqlite" and not Path(str(parsed.database)).exists():
        cure = "run this where the service runs, or set VLEARN_DATABASE_URL"
        raise InvalidInput(f"there is no database at {parsed.database}; {cure}")


def lock(connection: Connection, study: str, patients: Iterable[str] | None = None) -> None:
    """Keep other writers from some patients, or from the whole study, until the commit.

    Take it before reading what the write depends on. SQLite has one writer, and needs nothing.
    """
    if connection.dialect.name == "sqlite":
        return
    whole = {"study": _lock_key(study), "idle": f"{IDLE_SECONDS}s"}
    if patients is None:
        connection.execute(_LOCK_STUDY, whole)
    else:
        # Everyone locks in the same order, so nobody deadlocks.
        keys = sorted({_lock_key(patient) for patient in patients})
        connection.execute(_SHARE_STUDY, whole)
        connection.execute(_LOCK_PATIENTS, whole | {"keys": keys})


def upsert(connection: Connection, table: Table) -> sqlite.Insert | postgresql.Insert:
    """An INSERT that has the ON CONFLICT clauses."""
    return sqlite.insert(table) if connection.dialect.name == "sqlite" else postgresql.insert(table)


# Without it, a machine that loses power would keep its locks for hours, and stall the study.
_GIVE_UP = "set_config('idle_in_transaction_session_timeout', :idle, true)"
_LOCK_STUDY = text(f"SELECT {_GIVE_UP}, pg_advisory_xact_lock(CAST(:study AS integer), 0)")
_SHARE_STUDY = text(f"SELECT {_GIVE_UP}, pg_advisory_xact_lock_shared(CAST(:study AS integer), 0)")
_LOCK_PATIENTS = text(
    "SELECT pg_advisory_xact_lock(CAST(:study AS integer), key)"
    " FROM unnest(CAST(:keys AS integer[])) AS key"
)


def _lock_key(name: str) -> int:
    return zlib.crc32(name.encode()) >> 1 or 1


def parse_url(given: str | None) -> URL:
    try:
        url = make_url(given or os.environ.get("VLEARN_DATABASE_URL") or DEFAULT_URL)
    except (exc.ArgumentError, ValueError):
        url = URL.create("unknown")
    if url.get_backend_name() in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:"):
        return url.set(drivername="sqlite")
    raise InvalidInput(
        "VLEARN_DATABASE_URL is not usable; write sqlite:///FILE or postgresql://USER@HOST/NAME"
    )


def _sqlite_engine(url: URL) -> Engine:
    path = Path(str(url.database))
    if not path.exists():
        path.touch(mode=0o600)  # It will hold patient data and the secrets of the draws.
    engine = create_engine(
        url,
        connect_args={"timeout": WAIT_SECONDS, "isolation_level": None},
        max_overflow=-1,
        hide_parameters=True,
    )

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _: object) -> None:
        for setting in (
            "journal_mode=WAL",
            "synchronous=FULL",
            "foreign_keys=1",
            "secure_delete=1",
        ):
            connection.execute(f"PRAGMA {setting}")

    return engine


def _postgres_engine(url: URL) -> Engine:
    return create_engine(
        url,
        connect_args={"connect_timeout": 3, "tcp_user_timeout": 15_000},
        pool_pre_ping=True,
        hide_parameters=True,
    )
