"""Import and export, on each kind of database."""

import csv
import io

import numpy as np
import polars as pl
import pytest
from sqlalchemy import func, select

import vlearn
from tests.harness import eventful
from tests.harness.trials import create, hour, refit, run_hours
from tests.tables.samples import STUDY, contents, edited, trial, with_cell
from vlearn.errors import Conflict, InvalidInput
from vlearn.messages import DecisionRequest
from vlearn.service import audit, studies
from vlearn.service.access import COMMAND_LINE
from vlearn.service.decisions.decide import Ask, decide
from vlearn.service.transfer import dictionary_csv, export_csv, import_file, staging
from vlearn.storage import schema
from vlearn.storage.queries import logs
from vlearn.tables import read_log

ROWS = trial()
STATE = {"steps": 1, "glucose": 100, "place": "home"}


def columns(rows):
    return {name: [row[name] for row in rows] for name in rows[0]}


@pytest.fixture
def load(service, monkeypatch):
    """Import rows into the study of the samples, ten to a step."""
    monkeypatch.setattr(staging, "STEP_ROWS", 10)
    studies.create(service, COMMAND_LINE, STUDY)
    return lambda rows, **more: import_file(service, COMMAND_LINE, "walks", columns(rows), **more)


def stored(service, study="walks"):
    with service.reading(study) as (connection, current):
        return logs.study_log(connection, current.id, current.study)


def everything(service):
    """The counts of patients, decisions and outcomes, hidden or not."""
    with service.database.read() as connection:
        tables = (schema.patients, schema.decisions, schema.outcomes)
        return [connection.scalar(select(func.count()).select_from(one)) for one in tables]


def exported(service, study="walks", form="full"):
    return b"".join(export_csv(service, COMMAND_LINE, study, form))


def table(content):
    return list(csv.DictReader(io.StringIO(content.decode())))


def ask(service, patient, at):
    request = DecisionRequest(at=at, state=STATE)
    return decide(service, "walks", [Ask(COMMAND_LINE, patient, request)])[0]


def test_a_dry_run_an_import_and_a_repeat(service, load):
    dry = load(ROWS, dry_run=True)
    assert everything(service) == [0, 0, 0]
    seen = []
    done = load(ROWS, progress=lambda *step: seen.append(step))
    assert (done.added, done.patients_enrolled, done.notes) == (48, 4, [])
    assert dry == done.model_copy(update={"dry_run": True})
    assert ("storing", 20, 48) in seen and seen[-1] == ("storing", 48, 48)
    again = load(ROWS[::-1])
    assert (again.added, again.unchanged, again.patients_enrolled) == (0, 48, 0)
    assert everything(service) == [4, 48, 48]
    assert contents(stored(service)) == contents(read_log(STUDY, columns(ROWS)))


def test_a_later_file_adds_decisions_and_late_outcomes(service, load):
    load(with_cell(ROWS[:18], 3, utility=""))
    result = load(ROWS)
    assert (result.added, result.outcomes_added, result.unchanged) == (30, 1, 17)
    assert contents(stored(service)) == contents(read_log(STUDY, columns(ROWS)))


@pytest.mark.parametrize(
    ("rows", "error", "message"),
    [
        (with_cell(ROWS, 49, glucose="high"), InvalidInput, "row 48"),
        (with_cell(ROWS, 49, time="2099-01-01"), InvalidInput, "row 48.*future"),
        (with_cell(ROWS, 49, patient="a\tb"), InvalidInput, "row 48.*control"),
        (edited(ROWS, key="same"), InvalidInput, "row 2.*key"),
        (with_cell(ROWS, 3, steps="1"), Conflict, r"row 2.*another state\.steps"),
        (with_cell(ROWS, 3, utility="1"), Conflict, r"row 2.*another outcome\.utility"),
    ],
)
def test_one_bad_row_stores_nothing(service, load, rows, error, message):
    load(ROWS[:3])
    with pytest.raises(error, match=message):
        load(rows)
    assert everything(service) == [1, 3, 3]


def test_probabilities_of_treatment_under_the_wrong_name_are_noted(load):
    rows = edited(trial(100), probability=lambda cell: cell.replace("0.4", "0.6"))
    assert "treatment_probability" in load(rows, dry_run=True).notes[0]


def test_decisions_go_on_and_see_nothing_until_the_import_ends(service, load):
    sizes = []

    def meanwhile(stage, done, total):
        if stage == "storing" and 0 < done < total:
            # One of the two is enrolled by the file as well.
            for patient in ("live", "007"):
                assert ask(service, patient, hour(done)).new
            sizes.append(len(stored(service)))

    result = load(ROWS, progress=meanwhile)
    assert sizes == [2, 4, 6, 8]
    assert (result.added, result.patients_enrolled) == (48, 3)
    assert everything(service) == [5, 56, 48]
    assert len(stored(service)) == 56


def test_the_same_file_twice_at_once_is_stored_once(service, load):
    first = load(ROWS, progress=lambda stage, done, total: done == 20 and load(ROWS))
    assert (first.added, first.unchanged) == (0, 48)
    assert everything(service) == [4, 48, 48]


def test_an_import_that_is_interrupted_leaves_nothing(service, load, monkeypatch):
    def interrupt(stage, done, total):
        if done == 20:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        load(ROWS, progress=interrupt)
    assert everything(service) == [0, 0, 0]

    # A process that is killed cannot clear up.
    with monkeypatch.context() as killed, pytest.raises(KeyboardInterrupt):
        killed.setattr(staging, "discard", lambda *_: None)
        load(ROWS, progress=interrupt)
    assert len(stored(service)) == 0 and table(exported(service)) == []
    assert load(ROWS).added == 48
    staging.sweep(service)
    assert everything(service) == [8, 68, 68]
    monkeypatch.setattr(staging, "ABANDONED_AFTER", 0)
    staging.sweep(service)
    assert everything(service) == [4, 48, 48]


def test_an_amendment_during_the_import_stops_it(service, load):
    def amend(stage, done, total):
        if done == 20:
            studies.amend(service, COMMAND_LINE, "walks", {"discount": 0.1})

    with pytest.raises(Conflict, match="amended"):
        load(ROWS, progress=amend)
    assert everything(service) == [0, 0, 0]


def test_export_import_and_fit_gives_the_same_policy(service, tmp_path):
    """On a study with rules, lags, pauses, observations and patients who left."""
    eventful.run(service)
    name = eventful.STUDY["name"]
    with service.reading(name) as (_, first):
        path = tmp_path / "export.csv"
    path.write_bytes(exported(service, name))
    studies.create(service, COMMAND_LINE, first.study.amended({"name": "copy"}))
    import_file(service, COMMAND_LINE, "copy", path)
    assert import_file(service, COMMAND_LINE, name, path).added == 0

    logs_ = [stored(service, name), stored(service, "copy"), read_log(first.study, path)]
    assert contents(logs_[0]) == contents(logs_[1]) == contents(logs_[2])
    policies = [vlearn.fit(first.study, log).policy for log in logs_]
    assert np.any(policies[0].coefficients)
    assert policies[0] == policies[1] == policies[2]
    assert not audit.audit(service, "copy").differences


def test_a_pilot_warm_starts_a_new_trial(service, tmp_path):
    create(service)
    run_hours(service, range(15))
    (tmp_path / "pilot").write_bytes(exported(service, "simple"))
    create(service, name="main", columns={"patient": "other", "decimal": ","})
    import_file(service, COMMAND_LINE, "main", tmp_path / "pilot")
    assert refit(service, "main").promotion == "active"
    asked = Ask(COMMAND_LINE, "newcomer", DecisionRequest(key="first", state={"x": 1.5}))
    assert decide(service, "main", [asked])[0].reply.probabilities["treat"] > 0.7


def test_text_stays_text_in_a_spreadsheet_and_comes_back(service, load, tmp_path):
    names = ["=1+1", "+x", "-2+3", "@SUM(A1)", "'=a", "a;=1+1", '="07"', 'a,"b"', "NA", "#1", "-5"]
    for name in names:
        ask(service, name, hour(0))
    for form in ("full", "mrt"):
        for row in table(exported(service, form=form)):
            for part in row["patient"].split(";"):
                assert part == "-5" or not part.startswith(tuple("=+-@"))
    (tmp_path / "export").write_bytes(exported(service))
    assert read_log(STUDY, tmp_path / "export").patients == tuple(sorted(names))


def test_the_mrt_form_and_the_dictionaries(service, load):
    load(with_cell(ROWS, 2, utility="", available="TRUE", action="walk", probability="0.6"))
    rows = pl.read_csv(exported(service, form="mrt"), schema_overrides={"patient": pl.String})
    assert rows["id"].to_list() == np.repeat([1, 2, 3, 4], 12).tolist()
    assert rows["decision_point"].to_list() == 4 * list(range(1, 13))
    assert rows["treatment"].to_list()[1:] == [row["action"] == "walk" for row in ROWS[1:]]
    assert rows["available"].to_list()[1:] == [row["available"] == "TRUE" for row in ROWS[1:]]
    assert rows.row(0, named=True).items() >= {
        ("available", 0),
        ("reason", "the utility is missing"),
    }
    assert set(rows.filter(available=1)["treatment_probability"]) == {0.6}
    assert not rows.drop("reason").null_count().sum_horizontal().item()
    for form in ("full", "mrt"):
        described = table(dictionary_csv(service, "walks", form))
        assert [one["column"] for one in described] == list(table(exported(service, form=form))[0])


@pytest.mark.parametrize("whole", [False, True])
def test_the_mrt_form_keeps_or_drops_treated_and_untreated_rows_alike(service, whole):
    """Among three actions, the taken one's probability gives P(treatment) only if it is none."""
    action = np.random.default_rng(0).choice(3, 60, p=[0.4, 0.3, 0.3])
    settings = {"columns": {"probabilities": {"walk": 0.3, "stand": 0.3}}} if whole else {}
    create(service, actions=["none", "walk", "stand"], **settings)
    data = {"patient": np.arange(60) // 10, "time": np.arange(60), "action": action}
    data |= {"x": np.ones(60), "utility": np.ones(60)}
    data |= {} if whole else {"probability": np.where(action, 0.3, 0.4)}
    import_file(service, COMMAND_LINE, "simple", data)
    rows = pl.read_csv(exported(service, "simple", "mrt"))
    assert rows.select("available", "treatment_probability").unique().rows() == [
        (1, 0.6) if whole else (0, 0.5)
    ]
