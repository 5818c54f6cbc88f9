"""The audit passes all that the service did, and names what was changed by hand."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest
from sqlalchemy import text
from typer.testing import CliRunner

from tests.harness import eventful
from vlearn.cli.main import app
from vlearn.service.audit import audit
from vlearn.service.context import Service
from vlearn.storage.integrity import histories

KEY = "2026-03-02T16:00:00Z"  # under version 1
ROW = f"key = '{KEY}' AND patient_id = (SELECT id FROM patients WHERE name = 'g')"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("audit") / "eventful.db"
    with closing(Service(f"sqlite:///{path}")) as service:
        eventful.run(service)
    return path


@pytest.fixture
def altered(original, tmp_path):
    """The audit's differences after a statement is run on a copy of the trial."""

    def differences(statement):
        path = shutil.copy(original, tmp_path)
        with closing(sqlite3.connect(path)) as connection, connection:
            assert connection.execute(statement).rowcount
        with closing(Service(f"sqlite:///{path}")) as service:
            return audit(service, eventful.NAME).differences

    return differences


def test_a_probability_and_an_action_altered_by_hand_are_named(service, database_url, monkeypatch):
    monkeypatch.setattr(histories, "BATCH_ROWS", 100)
    eventful.run(service, seed=1)
    command, environment = CliRunner(), {"VLEARN_DATABASE_URL": database_url}
    with service.database.read() as connection:
        rows, personal = connection.execute(
            text("SELECT count(*), count(personal) FROM decisions")
        ).one()
    assert personal > 50
    clean = command.invoke(app, ["audit"], env=environment)
    assert clean.output == (
        f"eventful: clean. {rows - 4} decisions derived again; 4 chosen elsewhere.\n"
    )
    assert clean.exit_code == 0

    with service.database.write() as connection:
        connection.execute(text(f"UPDATE decisions SET probability = 0.31 WHERE {ROW}"))
        other = ROW.replace("'g'", "'Zoë/李'")
        connection.execute(text(f"UPDATE decisions SET action = (action + 1) % 3 WHERE {other}"))
    caught = command.invoke(app, ["audit", "eventful", "--json"], env=environment)
    named = [tuple(one.values())[:3] for one in json.loads(caught.output)["differences"]]
    assert sorted(named) == [("Zoë/李", KEY, "action"), ("g", KEY, "probability")]
    assert caught.exit_code == 1
    words = command.invoke(app, ["audit"], env=environment).output
    assert f"eventful: patient 'g', key '{KEY}': probability: stored 0.31, derived" in words


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ("probability = probability * (1 + 1e-15)", "probability"),
        ("probability = NULL", "probability"),
        ("probabilities = '[0.3,0.3,0.4]'", "probabilities"),
        ("action = action - 3", "action"),
        ("personal = 7", "personal"),
        ("epsilon = 0.123", "epsilon"),
        ("source = 'observation'", "source"),
        ("state = json_set(state, '$.x', 9)", "inputs.x"),
        ("allowed = CASE allowed WHEN '111' THEN '110' ELSE '111' END", "probabilities"),
        ("probabilities = NULL", "row"),
        ("probabilities = '[0.5'", "row"),
        ("inputs = 'null'", "row"),
        ("allowed = '1'", "row"),
        ("version = 99", "row"),
        ("revision = 99", "row"),
    ],
)
def test_any_altered_column_names_its_row_and_no_other(altered, change, field):
    found = altered(f"UPDATE decisions SET {change} WHERE {ROW}")
    assert [(one.patient, one.key, one.field) for one in found] == [("g", KEY, field)]


def test_a_treatment_that_a_rule_should_have_barred_is_named(altered):
    found = altered("UPDATE decisions SET available = 0 WHERE action > 0 AND version = 2")
    assert {(one.field, one.detail[-3:]) for one in found} == {("allowed", "100")}
    found = altered("UPDATE revisions SET definition = replace(definition, '\"3h\"', '\"9h\"')")
    assert {(one.field, one.detail[-1]) for one in found} == {("allowed", "0")}


def test_a_deleted_row_is_missed(altered):
    [found] = altered(f"DELETE FROM decisions WHERE {ROW}")
    assert (found.patient, found.key, found.field) == ("g", None, "rows")


def test_an_altered_policy_shows_in_the_decisions_that_it_made(altered):
    found = altered(
        "UPDATE personal_policies SET policy = json_set(policy, '$.coefficients[0][0]', 5)"
        " WHERE patient_id = (SELECT id FROM patients WHERE name = 'g')"
    )
    assert {(one.patient, one.field) for one in found} == {("g", "probabilities")}
