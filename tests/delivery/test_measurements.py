"""Windows over readings: what a decision saw, when an outcome is known, and files of them."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from pydantic import ValidationError

from tests.delivery.running import enrol, history, measure, work
from tests.harness.server import ADMIN
from tests.harness.trials import SIMPLE, START, create, hour
from tests.web.visits import Visitor, assert_sound, crawl
from vlearn.errors import InvalidInput
from vlearn.messages import DecisionRequest, MeasurementRequest, OutcomeRequest
from vlearn.service import studies
from vlearn.service.access import COMMAND_LINE
from vlearn.service.audit import audit
from vlearn.service.decisions.decide import Ask, decide
from vlearn.service.decisions.outcomes import Report, record
from vlearn.service.measurements import intake
from vlearn.service.patients import participation, roster
from vlearn.storage import schema
from vlearn.storage.paging import Window
from vlearn.study import Study
from vlearn.tables.readings import read_readings

WORN = {
    "state": {},
    "measurements": {"steps": {"min": 0, "late": "3h"}},
    "derived": {"before": {"sum": "measured.steps", "over": "2h", "first": -1}},
    "outcome": {"steps": {"sum": "measured.steps", "next": "1h"}},
    "utility": "outcome.steps",
}


def ask(service, at, patient="p"):
    [answer] = decide(
        service, "simple", [Ask(COMMAND_LINE, patient, DecisionRequest(at=at, state={}))]
    )
    return answer.reply


def test_every_decision_sees_what_had_come_whatever_the_order(service, clock):
    """Against sums kept here, with readings late, repeated and corrected."""
    rng, known, seen = np.random.default_rng(0), {}, []
    clock.set(hour(0))
    create(service, **WORN)
    enrol(service, "p")

    def total(start, end):
        inside = [value for at, value in known.items() if start <= at < end]
        return sum(inside) if inside else None

    for now in range(1, 30):
        clock.set(hour(now))
        batch = {
            now - rng.integers(1, 24) / 4: int(rng.integers(3)) for _ in range(rng.integers(4))
        }
        done = measure(service, *((hour(at), value) for at, value in batch.items()))
        assert done.unchanged == sum(known.get(at) == value for at, value in batch.items())
        known |= batch
        ask(service, hour(now))
        seen.append(-1 if total(now - 2, now) is None else total(now - 2, now))
        work(service)
        assert all(one.outcome is None for one in history(service)[-4:]), "not yet known"
    assert [one.inputs["before"] for one in history(service)] == seen
    clock.advance(hours=4)
    work(service)
    outcomes = [(one.outcome or {}).get("steps") for one in history(service)]
    assert outcomes == [total(now, now + 1) for now in range(1, 30)]
    assert {None, 0} < set(outcomes) and -1 in seen
    assert audit(service, "simple").differences == []

    with service.database.write() as connection:
        connection.execute(schema.readings.update().values(turn=0))
    assert [one.field for one in audit(service, "simple").differences] == ["inputs.before"]


def test_calendar_windows_and_a_window_with_nothing_to_stand_in(service, clock):
    derived = {
        "today": {"sum": "measured.steps", "over": "today", "first": 0},
        "yesterday": {"mean": "measured.steps > 5", "over": "yesterday"},
        "last": {"latest": "measured.steps", "over": "30m", "first": 0},
    }
    outcome = {"steps": {"sum": "measured.steps", "next": "today"}}
    clock.set("2026-03-03T12:00+09:00")
    create(service, **WORN | {"derived": derived, "outcome": outcome})
    enrol(service, "p", timezone="Asia/Tokyo")
    assert ask(service, "2026-03-03T11:00").probability == 1
    day = [
        ("2026-03-02T00:00", 9),
        ("2026-03-02T23:59", 1),
        ("2026-03-03T00:00", 20),
        ("2026-03-03T12:00", 300),
    ]
    measure(service, *day)
    ask(service, "2026-03-03T12:00")
    blind, seeing = history(service)
    assert not blind.available and "yesterday" not in blind.inputs
    assert seeing.inputs == {"today": 20, "yesterday": 0.5, "last": 300} and seeing.available
    clock.set("2026-03-04T02:59+09:00")
    work(service)
    [line] = roster.listing(service, "simple", Window(), "name").items
    assert (line.outcomes_missing, history(service)[1].outcome) == (0, None)
    clock.advance(minutes=1)
    work(service)
    assert history(service)[1].outcome == {"steps": 320}
    assert audit(service, "simple").differences == []


def test_since_and_the_latest_outcome(service):
    derived = {
        "rested": {"since": 'action == "treat"', "first": 99},
        "mood": {"latest": "outcome.utility", "over": "5h", "first": -1},
    }
    create(service, state={}, derived=derived)
    moods, expected, treated = {}, [], None
    for now in range(0, 40, 2):
        fresh = [at for at in moods if now - at <= 5]
        expected.append(
            {
                "rested": 99 if treated is None else now - treated,
                "mood": moods[max(fresh)] if fresh else -1,
            }
        )
        treated = now if ask(service, hour(now)).action == "treat" else treated
        for late in {6: [4, 0], 8: [8, 6], 20: [18], 22: [18]}.get(now, ()):
            moods[late] = now + late
            report = OutcomeRequest(outcome={"utility": moods[late]})
            record(
                service,
                "simple",
                [Report(COMMAND_LINE, "p", hour(late).replace("+00:00", "Z"), report)],
            )
    assert [one.inputs for one in history(service)] == expected
    studies.amend(service, COMMAND_LINE, "simple", {"max_gap": "9d"})  # Its memory is traced anew.
    ask(service, hour(40))
    assert history(service)[-1].inputs == {"rested": 40 - treated, "mood": -1}
    assert audit(service, "simple").differences == []


def test_bad_readings_are_refused_whole_and_none_is_kept_after_a_withdrawal(service, clock):
    clock.set(hour(5))
    create(service, **WORN)
    enrol(service, "p")
    with pytest.raises(InvalidInput, match=r"measurements\.1\.value: -3 is below"):
        measure(service, (hour(0), 1), (hour(1), -3))
    with pytest.raises(InvalidInput, match="did you mean 'steps'"):
        measure(service, (hour(0), 1), name="step")
    with pytest.raises(ValidationError, match="at most 10,000"):
        MeasurementRequest(measurements=[None] * 10_001)
    participation.set_status(service, COMMAND_LINE, "simple", "p", "withdrawn")
    done = measure(service, (hour(0), 1), (hour(6), 1))
    assert (done.added, done.left_out) == (1, {"it is from after the patient withdrew": 1})


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"derived": {"x": {"sum": "measured.steps"}}}, "how far back"),
        ({"derived": {"x": {"sum": "measured.step", "over": "1h"}}}, "measured.steps"),
        ({"derived": {"x": {"since": 'action == "treat"'}}}, "give `first`"),
        ({"outcome": {"steps": {"sum": "measured.steps"}}}, 'next = "30m"'),
        (
            {"outcome": {"steps": {"sum": "measured.steps", "next": "1h", "missing": 0}}},
            "remove levels, missing",
        ),
    ],
)
def test_a_window_that_cannot_be_worked_out_is_refused(changes, cause):
    with pytest.raises(InvalidInput, match=cause):
        Study.parse(SIMPLE | WORN | changes)


MINUTES = ",".join(f"Steps{minute:02}" for minute in range(60))
DEXCOM = (
    "\ufeffIndex,Timestamp (YYYY-MM-DDThh:mm:ss),Event Type,Event Subtype,Patient Info,"
    "Glucose Value (mg/dL),Carb Value (grams)\n"
)
FILES = {
    "long": (
        "patient,name,at,value\n7,steps,2026-03-04T09:00:00-05:00,12\n"
        "7,glucose,2026-03-04 09:00,99\n",
        {("steps", 9, 12), ("glucose", 9, 99)},
    ),
    "fitabase minutes": (
        "Id,ActivityMinute,Steps\n7,3/4/2026 12:00:00 AM,0\n7,3/4/2026 1:30:00 PM,12\n",
        {("steps", 0, 0), ("steps", 13.5, 12)},
    ),
    "fitabase wide": (
        f"Id,ActivityHour,{MINUTES}\n7,3/4/2026 1:00:00 PM,{',' * 30}12{',' * 29}\n",
        {("steps", 13.5, 12)},
    ),
    "fitabase days": (
        "Id,ActivityDate,TotalSteps,TotalDistance\n7,3/4/2026,13162,8.5\n",
        {("steps", 0, 13162)},
    ),
    "fitabase daily steps": ("ActivityDay,StepTotal\n3/4/2026,13162\n", {("steps", 0, 13162)}),
    "dexcom": (
        DEXCOM + "1,,FirstName,,Ann,,\n2,,Alert,High,,200,\n3,2026-03-04T09:00:00,EGV,,,99,\n"
        "4,2026-03-04T09:15:00,Calibration,,,120,\n5,2026-03-04T09:30:00,EGV,Low,,Low,\n",
        {("glucose", 9, 99), ("glucose", 9.5, 40)},
    ),
    "libre": (
        "Glucose Data,Generated on,20-03-2026 10:00 UTC,Generated by,Ann\n"
        "Device,Serial Number,Device Timestamp,Record Type,"
        "Historic Glucose mmol/L,Scan Glucose mmol/L\n"
        "Libre,A,04-03-2026 09:00,0,5.5,\nLibre,A,14-03-2026 09:05,1,,6.0\n",
        {("glucose", 9, 99)},
    ),
}


@pytest.mark.parametrize("layout", FILES)
def test_the_exports_of_devices(layout, tmp_path):
    text, expected = FILES[layout]
    (path := tmp_path / "export.csv").write_text(text, encoding="utf-8")
    study = Study.parse(SIMPLE | {"measurements": {"steps": {}, "glucose": {"unit": "mg/dL"}}})
    frame = read_readings(study, path, {"7": "America/New_York"}, "7").frame
    midnight = datetime(2026, 3, 4, 5, tzinfo=UTC).timestamp()
    assert {
        (name, (at / 1e6 - midnight) / 3600, round(value)) for _, name, at, value in frame.rows()
    } == expected


def test_files_as_a_spreadsheet_leaves_them(tmp_path):
    settings = {"measurements": {"steps": {}}, "columns": {"time_format": "excel"}}
    study = Study.parse(SIMPLE | settings)

    def read(text):
        (path := tmp_path / "steps.csv").write_text(text, encoding="utf-8")
        return read_readings(study, path, {})

    expected = read("patient,at,steps\np,2026-03-13 00:00,84\n").frame.rows()
    assert read("Id,Activity Date,Total Steps\np,3/13/2026,84\n").frame.rows() == expected
    found = read("patient,name,at,value\np,steps,46094,84\np,steps,46095,\n")
    assert (found.frame.rows(), found.left_out) == (expected, {"its value is blank": 1})
    with pytest.raises(InvalidInput, match="no readings"):
        read("patient,at,steps\n")


def test_a_file_is_imported_once_and_its_export_reads_back(service, tmp_path):
    create(service, **WORN)
    enrol(service, "=p")
    ask(service, hour(0), "=p")
    work(service)
    times = [START + timedelta(minutes=n) for n in range(90)]
    data = {"patient": ["=p"] * 89 + ["stranger"], "at": times, "steps": [2.0] * 88 + [-1, 2]}
    first, again = (intake.import_file(service, COMMAND_LINE, "simple", data) for _ in range(2))
    assert (first.added, again.added, again.unchanged) == (88, 0, 88)
    assert first.left_out == {
        "it is outside the range of steps": 1,
        "the patient is not enrolled": 1,
    }
    work(service)
    assert history(service, "=p")[0].outcome == {"steps": 120}
    pages = crawl(Visitor(service, ADMIN), "/studies/simple")
    assert "Readings of steps" in pages["/studies/simple/patients/%3Dp"].text
    for page in pages.values():
        assert_sound(page)
    (path := tmp_path / "readings.csv").write_bytes(
        b"".join(intake.export_csv(service, COMMAND_LINE, "simple"))
    )
    assert intake.import_file(service, COMMAND_LINE, "simple", path).unchanged == 88
