"""Bring a database to the schema of this release."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection, MetaData, NullPool, create_engine, exc, insert, select

from vlearn.errors import InvalidInput, Unavailable
from vlearn.storage.db.address import describe, require_existing
from vlearn.storage.db.database import Database, lock


def alembic_config(connection: Connection) -> Config:
    package = Path(__file__).resolve().parents[2]
    installed = package / "_migrations"
    scripts = installed if installed.is_dir() else package.parents[1] / "migrations"
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(scripts).replace("%", "%%"))
    return config


def migrate(database: Database) -> None:
    """Create or upgrade the tables in one transaction. Any number of processes may call it."""
    with _explained(database):
        with database.read() as connection:
            _require_unicode(connection)
            if _is_current(connection):
                return
        with database.write(slow=True) as connection:
            lock(connection, "")
            if not _is_current(connection):
                command.upgrade(alembic_config(connection), "head")


@contextmanager
def untouched(url: str | None = None) -> Iterator[Database]:
    """The database, read-only; or a passing, upgraded copy of it if its schema is older."""
    require_existing(url)
    with closing(Database(url, read_only=True)) as database:
        with _explained(database), database.read() as connection:
            current = _is_current(connection)
        if current:
            yield database
            return
        with TemporaryDirectory(prefix="vlearn-") as folder:
            copy = f"sqlite:///{folder}/copy.db"
            _copy(database, copy)
            with closing(Database(copy)) as upgraded:
                migrate(upgraded)
                yield upgraded


def _copy(database: Database, url: str) -> None:
    # Foreign keys are off here, so that a damaged database is copied as it is.
    with database.read() as source, create_engine(url, poolclass=NullPool).begin() as target:
        if not (revision := MigrationContext.configure(source).get_current_revision()):
            cause = f"{describe(database.url)} is not a vlearn database"
            raise InvalidInput(f"{cause}; check VLEARN_DATABASE_URL")
        command.upgrade(alembic_config(target), revision)
        (older := MetaData()).reflect(target, only=lambda name, _: name != "alembic_version")
        for table in older.sorted_tables:
            rows = source.execute(select(table), execution_options={"yield_per": 5000})
            for some in rows.mappings().partitions():
                target.execute(insert(table), [dict(row) for row in some])


@contextmanager
def _explained(database: Database) -> Iterator[None]:
    try:
        yield
    except (Unavailable, exc.DatabaseError) as error:
        cause = str(getattr(error.__cause__, "orig", error.__cause__ or error)).partition("\n")[0]
        message = f"cannot open {describe(database.url)} ({cause}); check VLEARN_DATABASE_URL"
        raise Unavailable(message) from error


def _require_unicode(connection: Connection) -> None:
    if connection.dialect.name == "sqlite":
        return
    if (encoding := connection.exec_driver_sql("SHOW server_encoding").scalar()) != "UTF8":
        raise InvalidInput(
            f"the database's encoding is {encoding}, which cannot hold every name; make one with "
            "createdb --encoding UTF8 --template template0, and move any data with pg_dump"
        )


def _is_current(connection: Connection) -> bool:
    scripts = ScriptDirectory.from_config(alembic_config(connection))
    found = MigrationContext.configure(connection).get_current_revision()
    if found is not None and found not in {script.revision for script in scripts.walk_revisions()}:
        raise InvalidInput(
            f"the database has schema {found}, which is newer than this release; upgrade vlearn"
        )
    return found == scripts.get_current_head()
