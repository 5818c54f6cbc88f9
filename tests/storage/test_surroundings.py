"""A database that vlearn cannot rely on is refused at the start, with the cause."""

import sqlite3

import psycopg
import pytest

from vlearn.errors import InvalidInput
from vlearn.service.context import Service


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
