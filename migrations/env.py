"""Runs the migrations on the caller's connection, or else on VLEARN_DATABASE_URL."""

from contextlib import nullcontext

from alembic import context

from vlearn.storage.db.database import Database
from vlearn.storage.schema import metadata

given = context.config.attributes.get("connection")
with nullcontext(given) if given else Database().write() as connection:
    context.configure(connection=connection, target_metadata=metadata, render_as_batch=True)
    context.run_migrations()
