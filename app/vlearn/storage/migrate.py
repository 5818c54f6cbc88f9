"""Bring a database to the schema of this release."""

from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection, exc

from vlearn.errors import InvalidInput, Unavailable
from vlearn.storage.database import Database, lock


def alembic_config(connection: Connection) -> Config:
    package = Path(__file__).resolve().parents[1]
    installed = package / "_migrations"
    scripts = installed if installed.is_dir() else package.parents[1] / "migrations"
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(scripts).replace("%", "%%"))
    return config


def migrate(database: Database) -> None:
    """Create or upgrade the tables in one transaction. Any number of processes may call it."""
    try:
        with database.read() as connection:
            if _is_current(connection):
                return
        with database.write() as connection:
            lock(connection, "")
            if not _is_current(connection):
                command.upgrade(alembic_config(connection), "head")
    except (Unavailable, exc.DatabaseError) as error:
        cause = str(getattr(error.__cause__, "orig", error.__cause__)).partition("\n")[0]
        message = f"cannot open {database.url} ({cause}); check VLEARN_DATABASE_URL"
        raise Unavailable(message) from error


def _is_current(connection: Connection) -> bool:
    scripts = ScriptDirectory.from_config(alembic_config(connection))
    found = MigrationContext.configure(connection).get_current_revision()
    if found is not None and found not in {script.revision for script in scripts.walk_revisions()}:
        raise InvalidInput(
            f"the database has schema {found}, which is newer than this release; upgrade vlearn"
        )
    return found == scripts.get_current_head()
