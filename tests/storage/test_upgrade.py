"""A database of any released schema upgrades, reads as it did, and takes new rows."""

import json
import shutil
from contextlib import closing
from pathlib import Path

import pytest
from alembic import command
from sqlalchemy import MetaData, func, select, text

from tests.harness.eventful import NAME
from tests.harness.trials import refit
from vlearn.errors import InvalidInput
from vlearn.messages import DecisionRequest
from vlearn.service import access, studies, trail, transfer
from vlearn.service.audit import audit
from vlearn.service.context import Service
from vlearn.service.decisions.decide import Ask, decide
from vlearn.service.fitting import fits, versions
from vlearn.service.monitoring import health
from vlearn.service.patients import participation
from vlearn.storage.db.database import Database
from vlearn.storage.db.migrate import alembic_config
from vlearn.storage.paging import Window

FIXTURES = Path(__file__).parents[1] / "fixtures"
SCHEMAS = sorted(one.stem for one in FIXTURES.glob("*.sqlite"))


def copy_to_postgres(path, url, schema):
    tables = MetaData()
    with (
        closing(Database(f"sqlite:///{path}")) as source,
        closing(Database(url)) as target,
        source.read() as old,
        target.write() as new,
    ):
        command.upgrade(alembic_config(new), schema)
        tables.reflect(new, only=lambda name, _: name != "alembic_version")
        for table in tables.sorted_tables:
            if rows := old.execute(select(table)).mappings().all():
                new.execute(table.insert(), rows)
            if "id" in table.c:
                sequence = func.pg_get_serial_sequence(table.name, "id")
                new.execute(select(func.setval(sequence, func.max(table.c.id))))


@pytest.mark.parametrize("schema", SCHEMAS)
def test_an_old_database_upgrades_and_serves(schema, database_url, tmp_path):
    facts = json.loads((FIXTURES / f"{schema}.json").read_text())
    path = shutil.copy(FIXTURES / f"{schema}.sqlite", tmp_path / "vlearn.db")
    if database_url.startswith("postgres"):
        copy_to_postgres(path, database_url, schema)

    with closing(Service(database_url)) as service:
        with service.database.read() as connection:
            command.check(alembic_config(connection))
        everyone = participation.listing(service, NAME, Window()).items
        histories = [
            participation.history(service, NAME, one.name, Window()).items for one in everyone
        ]
        assert (
            sum(map(len, histories)) == health.check(service, NAME).decisions == facts["decisions"]
        )
        export = b"".join(transfer.export_csv(service, access.COMMAND_LINE, NAME))
        assert export.count(b"\n") == 1 + facts["decisions"]
        for listing in (versions.listing, fits.listing, studies.revisions, trail.events):
            assert len(listing(service, NAME, Window()).items) >= 2

        app = access.authenticate(service, facts["token"])
        [retry] = decide(service, NAME, [Ask(app, "a", DecisionRequest(**facts["request"]))])
        assert (retry.new, retry.reply.model_dump(mode="json")) == (False, facts["reply"])
        request = DecisionRequest(key="new", state=facts["request"]["state"])
        answers = decide(service, NAME, [Ask(app, name, request) for name in ("a", "newcomer")])
        assert [one.reply.policy.source for one in answers] == ["mixed", "universal"]
        assert refit(service, NAME).status == "succeeded"
        assert audit(service, NAME).differences == []


def test_every_migration_has_a_fixture():
    versions = Path(__file__).parents[2] / "migrations" / "versions"
    assert sorted(one.name[:4] for one in versions.glob("0*.py")) == SCHEMAS


def test_a_database_newer_than_the_code_is_refused_and_left_alone(service, database_url):
    with service.database.write() as connection:
        connection.execute(text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(InvalidInput, match="schema 9999, which is newer than this release"):
        Service(database_url)
    with service.database.read() as connection:
        assert connection.scalar(text("SELECT version_num FROM alembic_version")) == "9999"
