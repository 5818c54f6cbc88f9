"""What a database cannot do is refused in good time, with the cause."""

import sqlite3

import psycopg
import pytest

from tests.harness.trials import create
from vlearn.errors import InvalidInput
from vlearn.service import studies
from vlearn.service.context import Service
from vlearn.storage.paging import Window


def test_a_cursor_beyond_any_revision(service):
    create(service)
    with pytest.raises(InvalidInput, match="cursor: is out of range"):
        studies.revisions(service, "simple", Window(cursor=9_000_000_000_000))


def test_an_old_sqlite(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 34, 1))
    with pytest.raises(InvalidInput, match=r"needs 3\.35 or later"):
        Service(f"sqlite:///{tmp_path / 'old.db'}")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("encoding", ["SQL_ASCII", "WIN1252"])
def test_a_postgres_that_is_not_in_utf8(postgres, encoding):
    name = encoding.lower()
    with psycopg.connect(postgres.url("postgres"), autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name} ENCODING '{encoding}' TEMPLATE template0")
    with pytest.raises(InvalidInput, match=f"encoding is {encoding}.*createdb"):
        Service(postgres.url(name))
