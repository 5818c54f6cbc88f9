"""A follow-up and clusters in a running study."""

import pytest
from sqlalchemy import text

import vlearn
from tests.harness.households import STUDY, Households
from tests.harness.server import bearer
from vlearn.errors import Conflict, InvalidInput
from vlearn.messages import Enrolment
from vlearn.service import oversight, studies
from vlearn.service.access import COMMAND_LINE
from vlearn.service.audit import audit
from vlearn.service.patients import followup, participation
from vlearn.service.transfer import export_csv, import_file

NAME = STUDY.name
LOG = vlearn.play(STUDY, Households(0.02, 2), patients=48, decisions=12)


def enrol(service, name, household, score=10):
    given = Enrolment(baseline={"household": household, "score": score})
    participation.enrol(service, COMMAND_LINE, NAME, name, given)


def arms_of(service):
    with service.database.read() as connection:
        return dict(connection.execute(text("SELECT name, arm FROM patients")).all())


def test_patients_with_no_decision_are_compared_exported_and_read_back(service, tmp_path):
    studies.create(service, COMMAND_LINE, STUDY)
    imported = import_file(service, COMMAND_LINE, NAME, LOG.frame())
    assert imported.followups_added == 48 - LOG.roster.withdrawn.sum()
    for name in STUDY.analyses:
        stored = oversight.effects(service, COMMAND_LINE, NAME, analysis=name)
        assert stored.arms == vlearn.effects(STUDY, LOG, analysis=name).arms
    before = oversight.effects(service, COMMAND_LINE, NAME, analysis="score").arms[0]

    for number in range(6):
        enrol(service, f"new{number}", 100 + number // 2, number)
        followup.record(service, COMMAND_LINE, NAME, f"new{number}", {"score": 99})
        followup.record(service, COMMAND_LINE, NAME, f"new{number}", {"score": number})
    arms = arms_of(service)
    assert all(arms[f"new{number}"] == arms[f"new{number + 1}"] for number in (0, 2, 4))
    with pytest.raises(Conflict, match="went into their arm"):
        enrol(service, "new0", 7, 0)
    (after,) = oversight.effects(service, COMMAND_LINE, NAME, analysis="score").arms
    assert after.patients + after.patients_against == before.patients + before.patients_against + 6

    (file := tmp_path / "export.csv").write_bytes(b"".join(export_csv(service, COMMAND_LINE, NAME)))
    assert vlearn.effects(STUDY, file, analysis="score").arms[0].estimate == pytest.approx(
        after.estimate
    )
    assert not import_file(service, COMMAND_LINE, NAME, file).followups_added
    studies.create(service, COMMAND_LINE, STUDY.amended({"name": "copy"}))
    import_file(service, COMMAND_LINE, "copy", file)
    copied = oversight.effects(service, COMMAND_LINE, "copy", analysis="score").arms[0]
    assert copied.estimate == pytest.approx(after.estimate)

    participation.erase(service, COMMAND_LINE, NAME, "new5")
    assert (
        "The analysis “score”" in oversight.report(service, COMMAND_LINE, NAME, closed=True).html()
    )
    assert not audit(service, NAME).differences
    with service.database.write() as connection:
        connection.execute(text("UPDATE followups SET followup = '{}' WHERE id = 1"))
    assert [one.field for one in audit(service, NAME).differences] == ["followups"]


def test_an_analysis_that_was_added_later_says_so(service):
    studies.create(service, COMMAND_LINE, STUDY)
    import_file(service, COMMAND_LINE, NAME, LOG.frame())
    studies.amend(service, COMMAND_LINE, NAME, {"analyses": {"late": {"where": "x > 0"}}})
    found = oversight.all_effects(service, COMMAND_LINE, NAME)
    assert "It was not prespecified" in found["late"].amendment and not found["score"].amendment
    with pytest.raises(InvalidInput, match=r"followup\.score: cannot be removed"):
        studies.amend(service, COMMAND_LINE, NAME, {"followup": None, "analyses": None})


def test_the_route(sqlite_server):
    http, study = (
        sqlite_server.http,
        sqlite_server.study(STUDY.model_dump(mode="json", exclude_none=True)),
    )
    patient, own = f"{study}/patients/a", bearer(sqlite_server.token(study, "coordinator"))
    assert http.put(f"{patient}/followup", json={"score": 7}).status_code == 404
    http.put(patient, json={"baseline": {"household": 1, "score": 9}})
    assert http.put(f"{patient}/followup", json={"score": 7}, headers=own).json() == {
        "followup": {"score": 7}
    }
    assert http.put(f"{patient}/followup", json={}, headers=own).json() == {"followup": {}}
    assert "did you mean 'score'" in http.put(f"{patient}/followup", json={"scor": 7}).text
    assert "did you mean 'score'" in http.get(f"{study}/effects?analysis=scor").text
