"""Files as survey tools, sensors and statistical programs write them."""

import calendar
import json
from datetime import datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import vlearn
from tests.tables.forms import workbook
from tests.tables.samples import STUDY, contents, edited, to_csv, trial, with_cell
from tests.tables.test_programs import ints, r_vector
from vlearn import Study
from vlearn.errors import InvalidInput
from vlearn.study.protocol.zones import local_time
from vlearn.study.spec.columns import Columns
from vlearn.tables import read_log
from vlearn.tables.drafting.draft import draft_study

ROWS = trial()
NEW_YORK = "America/New_York"


def at(*times):
    return [ROWS[0] | {"time": time} for time in times]


def moments(*times):
    return [datetime.fromisoformat(time).timestamp() for time in times]


def test_rows_that_stop_after_their_last_filled_cell(read):
    rows = [row | {"utility": ""} if n % 5 == 1 else row for n, row in enumerate(ROWS)]
    log = read(to_csv(rows).replace(",\n", "\n"))
    assert contents(log) == contents(read(rows)) and "filled with blanks" in log.notes[0]
    once = to_csv(rows).replace(",\n", "\n", 1)
    with pytest.raises(InvalidInput, match=r'row 3 has 8 cells.*short_rows = "pad"'):
        read(once)
    assert contents(read(once, short_rows="pad")) == contents(log)


def test_typed_answers_in_quotes_of_their_own(read):
    rows = edited(ROWS, **dict.fromkeys(["glucose", "place"], lambda cell: f'"{cell}"'))
    assert contents(read(rows)) == contents(read(ROWS))


def test_seconds_that_count_on_the_patients_clock(read):
    def count(cell):
        return calendar.timegm(datetime.fromisoformat(cell).timetuple())

    rows, expected = edited(ROWS, time=count), contents(read(ROWS, timezone=NEW_YORK))
    assert contents(read(rows, time_format="unix-local", timezone=NEW_YORK)) == expected
    with pytest.raises(InvalidInput, match=r"columns.timezone: has no effect.*unix-local"):
        read(rows, time_format="unix", timezone=NEW_YORK)
    m_path = to_csv(rows).replace("time", "timeStampSent", 1)
    study = STUDY.amended({"timezone": NEW_YORK})
    for settings in ({}, {"time_format": "unix", "timezone": NEW_YORK}):
        assert contents(read(m_path, study, time="timeStampSent", **settings)) == expected


def test_the_label_rows_of_qualtrics(read, save):
    rows = [{"StartDate": row["time"]} | row for row in edited(ROWS, time=str)]
    rows = edited(rows, time=None)
    labels = {name: f"What is your {name}, from 1 to 7?" for name in rows[0]}
    ids = {name: json.dumps({"ImportId": name, "timeZone": NEW_YORK}) for name in rows[0]}
    log = read([labels, ids, *rows], time="StartDate")
    assert contents(log) == contents(read(ROWS, timezone=NEW_YORK))
    assert "row 2 and 3 were passed over" in log.notes[0]
    assert contents(read([labels, *rows], time="StartDate")) == contents(read(ROWS))
    assert len(read(workbook([labels, *rows]), time="StartDate")) == len(ROWS)
    assert len(read(rows, time="StartDate")) == len(ROWS)
    draft = draft_study(save([labels, ids, *rows]), {}, Columns())
    assert Study.parse(draft.text.encode()).actions == ("none", "walk")


def test_a_word_can_be_given_a_number(read):
    rows = with_cell(with_cell(ROWS, 3, glucose="Low"), 4, glucose="HIGH")
    with pytest.raises(InvalidInput, match=r"'Low' is not a number.*columns.codes"):
        read(rows)
    log = read(rows, codes={"glucose": {"Low": "39", "High": 401.5}})
    assert log.state["glucose"][:3].tolist() == [float(ROWS[0]["glucose"]), 39, 401.5]
    with pytest.raises(InvalidInput, match="glucose is a number, and 'little' is not"):
        read(rows, codes={"glucose": {"Low": "little"}})


def test_times_that_a_clock_change_repeats_or_skips(read):
    rows = at("2025-03-09 02:30", "2025-11-02 00:30", "2025-11-02 01:30")
    for reading, spring, autumn in (("earlier", "-04", "-04"), ("later", "-05", "-05")):
        log = read(rows, timezone=NEW_YORK, clock_changes=reading)
        times = f"2025-03-09T02:30{spring}", "2025-11-02T00:30-04", f"2025-11-02T01:30{autumn}"
        assert log.time.tolist() == moments(*times)
    log = read(rows, timezone=NEW_YORK, incomplete_rows="skip")
    assert log.left_out == {"the time is missing": 2} and "clock change" in log.notes[0]


def test_zones_by_their_abbreviations(read):
    log = read(at("2025-10-26 02:30:00 CEST", "2025-10-26 02:30:00 CET"))
    assert log.time.tolist() == moments("2025-10-26T02:30+02", "2025-10-26T02:30+01")
    for zone, offset in (("America/Chicago", "-06"), ("Asia/Shanghai", "+08")):
        log = read(at("2025-01-10 09:00 CST"), timezone=zone)
        assert log.time.tolist() == moments(f"2025-01-10T09:00{offset}")


def test_files_and_decisions_share_their_rules_of_zones(read):
    """British Columbia stays on summer time from 2026, which older rules do not know."""
    log = read(at("2026-12-10 00:30"), timezone="America/Vancouver")
    assert log.time.tolist() == moments("2026-12-10T00:30-07:00")
    assert local_time(log.time, "America/Vancouver") - log.time == -7 * 3600


@pytest.mark.parametrize("name", ["localtime", "Factory", "posixrules"])
def test_a_file_among_the_zones_is_no_zone_but_a_stored_study_opens(name):
    with pytest.raises(InvalidInput, match="unknown zone"):
        STUDY.amended({"timezone": name})
    stored = STUDY.model_dump_json().replace('"UTC"', f'"{name}"')
    assert Study.model_validate_json(stored).timezone in ("UTC", NEW_YORK)


def test_a_draft_finds_a_baseline_and_words_among_numbers(save):
    rng, rows = np.random.default_rng(0), []
    for patient in range(8):
        blank = dict.fromkeys(["time", "stress", "sugar", "action", "utility"], "")
        rows.append({"patient": patient, "age": 20 + 5 * patient} | blank)
        for time in range(30):
            stress = "<no-response>" if time % 8 == 3 else rng.integers(11)
            cells = [
                time,
                stress,
                "Low" if time == 5 else rng.integers(200),
                *rng.integers([2, 99]),
            ]
            rows.append({"patient": patient, "age": ""} | dict(zip(blank, cells, strict=True)))
    draft = draft_study(save(rows), {}, Columns())
    study = Study.parse(draft.text.encode())
    assert (list(study.baseline), list(study.state)) == (["age"], ["stress"])
    assert not study.state["stress"].levels and study.columns.missing_values == ("<no-response>",)
    assert "'sugar' has 'Low' among its numbers" in draft.questions[-1]


def r_file(time, **more):
    columns = {name: r_vector([ROWS[0][name]]) for name in ROWS[0]} | {"time": time} | more
    about = {"names": list(columns), "class": ["data.frame"], "row.names": ["1"]}
    return b"X\n" + ints(2, 0x40300, 0x20300) + r_vector(list(columns.values()), **about)


def test_clock_times_that_r_marks_as_utc(read):
    (utc,) = moments("2025-01-10T09:30Z")
    content = r_file(r_vector([utc], tzone=["UTC"], **{"class": ["POSIXct", "POSIXt"]}))
    log = read(content)
    assert log.time.tolist() == [utc] and "set timezone" in log.notes[0]
    assert read(content, timezone=NEW_YORK).time.tolist() == [utc + 5 * 3600]
    content = r_file(r_vector([utc], tzone=["Asia/Kolkata"], **{"class": ["POSIXct", "POSIXt"]}))
    log = read(content, timezone=NEW_YORK)
    assert log.time.tolist() == [utc] and "has no effect" in log.notes[0]


def test_posixlt_and_itime(read):
    parts = {"sec": 0, "min": 30, "hour": 1, "mday": 2, "mon": 10, "year": 125, "isdst": 1}
    about = {"names": list(parts), "class": ["POSIXlt", "POSIXt"], "tzone": [NEW_YORK]}
    content = r_file(r_vector([r_vector([one]) for one in parts.values()], **about))
    assert read(content).time.tolist() == moments("2025-11-02T01:30-04")
    clock = r_vector([34200], **{"class": ["ITime"]})
    content = r_file(r_vector([20098], **{"class": ["IDate", "Date"]}), clock=clock)
    assert read(content, time=["time", "clock"]).time.tolist() == moments("2025-01-10T09:30Z")


def test_a_workspace_that_cannot_be_parsed_is_told_to_save_the_table_alone(read):
    with pytest.raises(InvalidInput, match="save the table alone with saveRDS"):
        read(b"X\n" + ints(2, 0x40300, 0x20300, 252))


@pytest.mark.parametrize("shown", ["E8601DZ20.", "DTDATE9.", "DATETIME20."])
def test_sas_formats_are_matched_whole(tmp_path, shown):
    (utc,) = moments("2025-01-10T09:30Z")
    table = pd.DataFrame([ROWS[0] | {"time": utc + 3653 * 86400, "steps": 2, "glucose": 1}])
    formats = {"time": shown, "steps": "TIMEPT.", "glucose": "DATEKNOWN."}
    pyreadstat.write_xport(table, tmp_path / "data", variable_format=formats)
    log = read_log(STUDY, tmp_path / "data")
    assert (log.time[0], log.state["steps"][0], log.state["glucose"][0]) == (utc, 2, 1)


def test_an_encoding_by_pythons_name_for_an_spss_file(read, tmp_path):
    pyreadstat.write_sav(pd.DataFrame([ROWS[0] | {"patient": "Jose"}]), tmp_path / "one")
    content = (tmp_path / "one").read_bytes().replace(b"Jose", b"Jos\xe9")
    content = content.replace("café".encode(), b"caf\xe9 ")
    assert read(content, encoding="latin-1").patients == ("José",)


@pytest.mark.parametrize(
    ("actions", "message"),
    [
        ({"combine": [["f1", "f2"], ["m1"]]}, "each part of combine is one name"),
        (list(map(str, range(77))), "at most 64 actions, and this has 77"),
        (["none"], "this has 1; the first does nothing"),
    ],
)
def test_actions_are_refused_in_the_users_words(actions, message):
    with pytest.raises(InvalidInput, match=message):
        Study.parse({"name": "a", "actions": actions, "state": {"x": {}}})


def test_a_rehearsed_log_is_read_back_with_its_arms_and_zones(tmp_path):
    arms = {"usual": {"policy": "none"}, "app": {"policy": "start"}}
    study = vlearn.play(None, "toy").study.amended({"arms": arms})
    played = vlearn.play(study, "toy", decisions=6, timezones=["Asia/Tokyo", NEW_YORK])
    played.save(tmp_path / "log.csv")
    for settings in ({}, {"arm": "arm"}):
        log = read_log(study.amended({"columns": settings}), tmp_path / "log.csv")
        assert contents(log) == contents(played) and (log.arm == played.arm).all()
        assert (np.take(log.zones, log.zone) == np.take(played.zones, played.zone)).all()
    assert "150 rows have no arm" in read_log(study, played.frame().drop("arm")).notes[0]
    with pytest.raises(InvalidInput, match=r"columns.arm: .* no \[arms\]"):
        read_log(STUDY.amended({"columns": {"arm": "place"}}), pd.DataFrame(ROWS))
