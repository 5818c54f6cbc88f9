"""Transactions and locks, alike on SQLite and Postgres. Every wait has a deadline."""

import logging
import threading
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

from psycopg.errors import ConnectionTimeout, ReadOnlySqlTransaction
from sqlalchemy import Connection, Engine, Table, exc
from sqlalchemy.dialects import postgresql, sqlite

from vlearn.errors import Unavailable
from vlearn.storage.db import engines
from vlearn.storage.db.address import chosen_url, parse_url, sqlite_file
from vlearn.storage.db.engines import NoAnswer, Postgres
from vlearn.study.components import study_of

# In this order, so that a waiter outlasts a silent holder, and Postgres gives up before we do.
IDLE_SECONDS = 7  # after which Postgres takes its locks from a process that has gone silent
WAIT_SECONDS = 8  # for a lock
STATEMENT_SECONDS = 10
SLOW_IDLE_SECONDS = 60
SLOW_STATEMENT_SECONDS = 900
LONGEST_POLL = 0.11  # seconds; a SQLite writer in another process looks this often for its turn
WRITERS, READERS = 8, 20  # connections of one process to Postgres

logger = logging.getLogger(__name__)
logger.addHandler(logging.NullHandler())  # A command prints the error itself.


class Database:
    """Connections to the database at `url`, by default VLEARN_DATABASE_URL."""

    def __init__(self, url: str | None = None, *, read_only: bool = False) -> None:
        self.address = chosen_url(url)  # for another process to open; it can hold a password
        self.url = parse_url(url)
        file = sqlite_file(self.url)
        self.is_sqlite, self._read_only = file is not None, read_only
        if file:
            self.engine = self._readers = engines.sqlite_engine(file, WAIT_SECONDS, read_only)
        else:
            # Two pools, so that no number of slow reads can starve a decision.
            self.engine = engines.postgres_engine(self.url, WRITERS)
            self._readers = engines.postgres_engine(self.url, READERS)
        self._turn = threading.Lock()
        self._flushing = threading.Lock()
        self._unflushed = self._closed = False
        self._silent_until = 0.0
        self.failed = False  # since readiness was last shown

    def read(self, *, urgent: bool = False) -> AbstractContextManager[Connection]:
        """A transaction that sees one snapshot and blocks nobody.

        `urgent` is for a brief look that a decision waits for.
        """
        begin = "BEGIN ISOLATION LEVEL REPEATABLE READ" + " READ ONLY" * self._read_only
        if urgent:
            return self._transaction(self.engine, "BEGIN", begin, STATEMENT_SECONDS)
        return self._transaction(self._readers, "BEGIN", begin, SLOW_STATEMENT_SECONDS)

    @contextmanager
    def write(self, *, slow: bool = False) -> Iterator[Connection]:
        """A transaction that is durable once the block ends. See also `lock`.

        `slow` is for work that grows with the study, such as an import.
        """
        # What is read after `lock` must include all that was committed during the wait for it.
        begin = (
            f"BEGIN ISOLATION LEVEL READ COMMITTED{' READ ONLY' * self._read_only};"
            f" SET LOCAL lock_timeout = '{WAIT_SECONDS}s';"
            " SET LOCAL idle_in_transaction_session_timeout ="
            f" '{SLOW_IDLE_SECONDS if slow else IDLE_SECONDS}s'"
        )
        patience = SLOW_STATEMENT_SECONDS if slow else STATEMENT_SECONDS
        # A SQLite transaction that reads first and asks to write later can fail without waiting.
        transaction = self._transaction(self.engine, "BEGIN IMMEDIATE", begin, patience)
        with self._in_turn(), transaction as connection:
            yield connection

    @contextmanager
    def write_in_turn(self, *, slow: bool = True) -> Iterator[Connection]:
        """One of many transactions, with room after it for SQLite's other writers."""
        began = time.monotonic()
        with self.write(slow=slow) as connection:
            yield connection
        if self.is_sqlite:
            time.sleep(min(time.monotonic() - began, LONGEST_POLL))

    def flush(self) -> None:
        """Empty SQLite's write-ahead log, which keeps old copies of deleted rows.

        An open reader can prevent that; it is then done as soon as the reader ends.
        """
        if self.is_sqlite and not self._emptied_log():
            with self._flushing:
                if not self._unflushed:
                    threading.Thread(target=self._flush_later, daemon=True).start()
                self._unflushed = True

    def close(self) -> None:
        with self._flushing:
            self._closed = True
        self.engine.dispose()
        self._readers.dispose()

    def _flush_later(self) -> None:
        while True:
            time.sleep(0.25)
            with self._flushing, suppress(Unavailable):
                if self._closed or self._emptied_log():
                    self._unflushed = False
                    return

    def _emptied_log(self) -> bool:
        with self._in_turn(), self._transaction(self.engine, "", "", 0) as connection:
            # Waiting for the readers here would hold up the writers.
            connection.exec_driver_sql("PRAGMA busy_timeout=20")
            try:
                return not connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").scalar()
            finally:
                connection.exec_driver_sql(f"PRAGMA busy_timeout={WAIT_SECONDS * 1000}")

    @contextmanager
    def _in_turn(self) -> Iterator[None]:
        """SQLite makes rival writers poll; within a process they can queue instead."""
        if self.is_sqlite and not self._turn.acquire(timeout=WAIT_SECONDS):
            raise _unavailable("database is locked")
        try:
            yield
        finally:
            if self.is_sqlite:
                self._turn.release()

    @contextmanager
    def _transaction(
        self, engine: Engine, on_sqlite: str, on_postgres: str, patience: float
    ) -> Iterator[Connection]:
        # Those who queued behind a wait that ran out do not each wait as long again.
        if time.monotonic() < self._silent_until:
            raise Unavailable("the database does not answer; try again shortly")
        try:
            with engine.connect() as connection:
                if self.is_sqlite:
                    connection.exec_driver_sql(on_sqlite)
                else:
                    _begin(connection, on_postgres, patience)
                yield connection
                connection.commit()
        except exc.TimeoutError as error:
            raise _unavailable("all the connections are busy") from error
        except exc.DBAPIError as error:
            if isinstance(error.orig, NoAnswer | ConnectionTimeout):
                self._silent_until = time.monotonic() + 0.5
            passing = isinstance(error, exc.OperationalError | exc.InterfaceError)
            standby = isinstance(error.orig, ReadOnlySqlTransaction)
            if not (passing or standby or error.connection_invalidated):
                raise
            self.failed = True
            raise _unavailable(str(error.orig).partition("\n")[0]) from error


def lock(connection: Connection, study: str, patients: Iterable[str] | None = None) -> None:
    """Keep other writers from some patients, or from the whole study, until the commit.

    Take it before reading what the write depends on. SQLite has one writer, and needs nothing.
    """
    study = study_of(study)  # Its components share their patients.
    if connection.dialect.name == "sqlite":
        return
    if patients is None:
        connection.exec_driver_sql(_LOCK_STUDY, {"study": _lock_key(study)})
    else:
        # Everyone locks in the same order, so nobody deadlocks.
        keys = ",".join(map(str, sorted({0, *map(_lock_key, patients)})))
        connection.exec_driver_sql(
            _LOCK_PATIENTS, {"study": _lock_key(study), "keys": f"{{{keys}}}"}
        )


def upsert(connection: Connection, table: Table) -> sqlite.Insert | postgresql.Insert:
    """An INSERT that has the ON CONFLICT clauses."""
    return sqlite.insert(table) if connection.dialect.name == "sqlite" else postgresql.insert(table)


# Key 0 is the study itself, which those who lock patients share.
_LOCK_STUDY = "SELECT pg_advisory_xact_lock(%(study)s::integer, 0)"
_LOCK_PATIENTS = """
    SELECT count(CASE key
        WHEN 0 THEN pg_advisory_xact_lock_shared(%(study)s::integer, key)
        ELSE pg_advisory_xact_lock(%(study)s::integer, key) END)
    FROM unnest(%(keys)s::integer[]) AS key
"""


def _lock_key(name: str) -> int:
    return zlib.crc32(name.encode()) >> 1 or 1


def _begin(connection: Connection, begin: str, patience: float, again: bool = True) -> None:
    driver = connection.connection.driver_connection
    assert isinstance(driver, Postgres)
    driver.patience = engines.GREETING_SECONDS
    try:
        connection.exec_driver_sql(
            begin + "; SET LOCAL synchronous_commit = on" * driver.commits_lazily
        )
        driver.patience = patience
    except exc.DBAPIError as error:
        if not (again and error.connection_invalidated) or isinstance(error.orig, NoAnswer):
            raise
        # It had died in the pool, as after a restart, and the pool has dropped all that are as old.
        connection.rollback()
        _begin(connection, begin, patience, again=False)


def _unavailable(cause: str) -> Unavailable:
    """The cause goes to the log only, since it can name hosts and files."""
    logger.warning("the database failed", extra={"cause": cause})
    if any(word in cause.lower() for word in ("disk", "space", "readonly", "read-only")):
        return Unavailable(
            "the database cannot store anything; tell its admin, and try again later"
        )
    busy = any(word in cause for word in ("lock", "busy"))
    return Unavailable(
        f"the database {'is busy' if busy else 'cannot be reached'}; try again shortly"
    )
