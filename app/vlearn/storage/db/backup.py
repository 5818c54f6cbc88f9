"""Copies of a SQLite database: whole, checked, and never over another file."""

import os
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from vlearn.errors import InvalidInput
from vlearn.storage.db.address import parse_url, require_existing, sqlite_file
from vlearn.storage.db.database import WAIT_SECONDS
from vlearn.storage.db.engines import open_sqlite


def back_up(target: Path, url: str | None = None) -> int:
    """Copy one snapshot of a live database, at whatever schema it has. Returns its decisions."""
    source = _file(url, "back it up with pg_dump --format=custom")
    require_existing(url)
    return _copy(source, target, "choose a new name")


def restore(source: Path, url: str | None = None) -> int:
    """Make the database from a backup. Returns its decisions."""
    target = _file(url, "restore it with pg_restore")
    if not source.is_file():
        raise InvalidInput(f"there is no backup at {source}; check the path")
    return _copy(source, target, f"stop the service, and move {target.name}* to another folder")


def _file(url: str | None, on_postgres: str) -> Path:
    if not (file := sqlite_file(parse_url(url))):
        raise InvalidInput(f"VLEARN_DATABASE_URL names a Postgres database; {on_postgres}")
    return file


def _copy(source: Path, target: Path, cure: str) -> int:
    # SQLite would replay a log that an earlier database left behind into the new one.
    for taken in (Path(f"{target}{ending}") for ending in ("", "-wal", "-journal")):
        if os.path.lexists(taken):
            raise InvalidInput(f"{taken} exists; {cure}")
    if not target.parent.is_dir():
        raise InvalidInput(f"there is no folder {target.parent}; create it first")
    # A copy that is cut short never bears the name of a finished one.
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=target.parent) as folder:
        partial = Path(folder) / "copy"
        partial.touch(mode=0o600)
        try:
            decisions = _write(source, partial)
        except sqlite3.Error as error:
            cure = "check that it is a sound vlearn database, and that the disk has room"
            raise InvalidInput(f"{source} cannot be copied ({error}); {cure}") from None
        _sync(partial)
        partial.rename(target)
    if os.name == "posix":
        _sync(target.parent)
    return decisions


def _write(source: Path, copy: Path) -> int:
    with closing(open_sqlite(source, WAIT_SECONDS, read_only=True)) as original:
        # Unlike a copy page by page, this leaves out free pages, and never has to start again.
        original.execute("VACUUM INTO ?", [str(copy.resolve())])
    with closing(sqlite3.connect(copy)) as written:
        if (verdict := written.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(verdict)
        return int(written.execute("SELECT count(*) FROM decisions").fetchone()[0])


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
