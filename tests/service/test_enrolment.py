"""Baselines, arms, warm-up, duration, pilots, and the end of a trial."""

import csv
import io
from collections import Counter

import pytest
from sqlalchemy import text

from tests.decisions.test_doses import ask
from tests.harness.trials import create, hour, refit, run_hours
from vlearn.errors import Conflict, InvalidInput
from vlearn.messages import Enrolment
from vlearn.service import studies, transfer
from vlearn.service.access import COMMAND_LINE as ADMIN
from vlearn.service.audit import audit
from vlearn.service.fitting import fits
from vlearn.service.monitoring import health
from vlearn.service.patients import participation
from vlearn.storage.paging import Window

ARMS = {
    "baseline": {"site": {"levels": ["north", "south"]}},
    "randomization": {"stratify": ["site"], "warm_up": 2},
    "arms": {
        "control": {"policy": "none"},
        "random": {"policy": "start"},
        "adaptive": {"policy": "learned", "share": 2},
    },
}


def enrol(service, name, **given):
    return participation.enrol(service, ADMIN, "simple", name, Enrolment(**given))[0]


def exported(service, form="full", study="simple"):
    return b"".join(transfer.export_csv(service, ADMIN, study, form))


def found_after(service, statement):
    with service.database.write() as connection:
        assert connection.execute(text(statement)).rowcount
    return {(one.patient, one.field) for one in audit(service, "simple").differences}


def test_the_baseline_is_required_kept_and_joins_the_state(service):
    create(service, baseline={"age": {"min": 18}})
    assert ask(service, at=hour(0)).field == "baseline.age"
    for given, field in [
        ({}, "baseline.age"),
        ({"baseline": {"age": 3}}, "baseline.age"),
        ({"baseline": {"age": 30}, "timezone": "Mars"}, "timezone"),
    ]:
        with pytest.raises(InvalidInput, match=field):
            enrol(service, "a", **given)
    assert not participation.listing(service, "simple", Window()).items
    assert enrol(service, "a", baseline={"age": 30, "shoe": 9}, zone="x").ignored == [
        "zone",
        "baseline.shoe",
    ]
    ask(service, at=hour(0))
    assert participation.history(service, "simple", "a", Window()).items[0].inputs == {
        "x": 1,
        "age": 30,
    }
    with pytest.raises(Conflict, match="gone into decisions"):
        enrol(service, "a", baseline={"age": 31})


def test_a_late_row_keeps_the_zone_of_its_time_and_exports_keep_local_time(service):
    create(service, derived={"hour": "clock.hour"})
    enrol(service, "a", timezone="America/Los_Angeles")
    ask(service, at=hour(20))
    enrol(service, "a", timezone="Asia/Tokyo")
    ask(service, at=hour(24))
    ask(service, at=hour(18), action="none")
    rows = list(csv.DictReader(io.StringIO(exported(service).decode())))
    assert [row["input.hour"] for row in rows] == ["10.0", "12.0", "9.0"]
    assert [row["time"][11:] for row in rows] == [
        "10:00:00-08:00",
        "12:00:00-08:00",
        "09:00:00+09:00",
    ]


def test_arms_are_balanced_in_strata_served_apart_and_audited(service):
    create(service, **ARMS)
    sites = {f"p{number}": "north" if number < 16 else "south" for number in range(24)}
    arms = {name: enrol(service, name, baseline={"site": site}).arm for name, site in sites.items()}
    for site, size in (("north", 4), ("south", 2)):
        counts = Counter(arms[name] for name in sites if sites[name] == site)
        assert all(abs(counts[arm] - size * (1 + (arm == "adaptive"))) <= 1 for arm in ARMS["arms"])
    run_hours(service, range(12), list(arms))
    assert refit(service).promotion == "active"
    served = {arm: ask(service, name, at=hour(20), state={"x": 2}) for name, arm in arms.items()}
    chances = [round(served[arm].probabilities["treat"], 1) for arm in ARMS["arms"]]
    assert chances[:2] == [0, 0.5] and chances[2] >= 0.9
    assert [served[arm].policy.source for arm in ("control", "random")] == ["fixed", "start"]
    newcomers = [enrol(service, f"n{number}", baseline={"site": "south"}) for number in range(8)]
    new = next(one.name for one in newcomers if one.arm == "adaptive")
    warming = [ask(service, new, at=hour(at), state={"x": 2}).policy.source for at in range(3)]
    assert warming == ["start", "start", "universal"]
    assert audit(service, "simple").differences == []
    swap = "SET arm = 'other' WHERE name = 'n1'"
    assert ("n1", "arm") in found_after(service, f"UPDATE enrolments {swap}")


def test_a_patient_is_complete_after_the_duration(service):
    create(service, duration="2d")
    assert [type(ask(service, at=hour(at))).__name__ for at in (0, 47.9)] == ["Decision"] * 2
    assert ask(service, at=hour(48)).code == "patient_complete"
    assert participation.status(service, "simple", "a").status == "complete"


def test_no_automatic_fit_comes_before_min_patients(service):
    create(service, learning={"min_patients": 3, "first_fit_after": 2})
    for names, queued in (("ab", 0), ("c", 1)):
        run_hours(service, range(3), names)
        fits.queue_due(service)
        assert len(fits.listing(service, "simple", Window()).items) == queued


def test_a_pilot_teaches_the_policy_and_is_no_part_of_the_trial(service, tmp_path):
    create(service, name="earlier")
    run_hours(service, range(14), study="earlier")
    (path := tmp_path / "pilot.csv").write_bytes(exported(service, study="earlier"))
    create(service)
    transfer.import_file(service, ADMIN, "simple", path, pilot=True)
    assert refit(service).promotion == "active"
    assert ask(service, at=hour(0), state={"x": 2}).probabilities["treat"] > 0.9
    assert [one.name for one in participation.listing(service, "simple", Window()).items] == ["a"]
    assert (
        health.check(service, "simple").decisions == exported(service, "mrt").count(b"\n") - 1 == 1
    )
    rows = csv.DictReader(io.StringIO(exported(service).decode()))
    assert Counter(row["patient.pilot"] for row in rows) == {"true": 112, "false": 1}


def test_a_complete_study_is_locked_and_its_digest_outlives_an_erasure(service):
    create(service)
    run_hours(service, range(3))
    digest = studies.complete(service, ADMIN, "simple").digest
    with pytest.raises(Conflict, match="complete"):
        ask(service, at=hour(9))
    participation.erase(service, ADMIN, "simple", "b")
    report = audit(service, "simple")
    assert (report.differences, report.digest, len(digest)) == ([], digest, 64)
    assert ("a", "digest") in found_after(service, "UPDATE outcomes SET outcome = '{}'")


@pytest.mark.parametrize(
    ("statement", "field"),
    [
        ("DELETE FROM patients WHERE name = 'a'", "patient"),
        ("UPDATE decisions SET at = at + 3456000000000 WHERE id = 1", "inputs.clock.weekday"),
        ("UPDATE decisions SET action = 1 - action, imported = TRUE WHERE id = 1", "row"),
        ("DELETE FROM outcomes WHERE decision_id = 1", "rows"),
        ("UPDATE patients SET excluded = TRUE WHERE name = 'a'", "patient"),
    ],
)
def test_the_audit_names_what_was_done_by_sql(service, statement, field):
    create(service)
    run_hours(service, range(3))
    found = found_after(service, statement)
    assert ("a", field) in found
    assert {patient for patient, _ in found} == {"a"}
