from datetime import datetime

import pytest

from tests.tables.samples import STUDY, trial
from vlearn.errors import InvalidInput
from vlearn.study import unroll

ROW = trial()[0]
MOMENT = datetime.fromisoformat("2025-03-21T15:30Z").timestamp()


def at(*times, **more):
    return [ROW | {"time": time} | more for time in times]


@pytest.mark.parametrize(
    "spelt",
    [
        "2025-03-21T15:30:00Z",
        "2025-03-21 15:30",
        "2025-03-21T16:30:00.000+01:00",
        "2025-03-21 10:30:00 -0500",
        "2025-03-21 21:00:00+05:30",
        "2025-03-21 15:30:00+00",
        "2025-03-21 15:30:00 UTC",
        "2025-03-21T16:30+01:00[Europe/Paris]",
        "2025-03-21 16:30 GMT+1",
        "2025/3/21 15:30",
        "20250321T153000Z",
        "202503211530",
        "21/03/2025 15:30",
        "21.03.2025, 15.30",
        "3/21/2025 3:30:00 PM",
        "3/21/25 15:30",
        "21mar2025 15:30:00",
        "21MAR25:15:30:00",
        "21-Mar-2025 15:30:00",
        "March 21st, 2025 at 3:30 p.m.",
        "Fri, 21 Mar 2025 15:30:00 GMT",
        "Fri Mar 21 2025 16:30:00 GMT+0100 (Central European Standard Time)",
        "1742571000",
        "1742571000000",
        "1742571000000000000",
    ],
)
def test_spellings_of_one_moment(read, spelt):
    assert read(at(spelt)).time.tolist() == [MOMENT]


@pytest.mark.parametrize(
    ("form", "first_day", "unit"),
    [
        ("excel", "1899-12-30", 1 / 86400),
        ("sas", "1960-01-01", 1),
        ("stata", "1960-01-01", 1000),
        ("spss", "1582-10-14", 1),
    ],
)
def test_other_programs_count_on_the_wall_clock(read, form, first_day, unit):
    span = datetime.fromisoformat("2025-03-21 16:30") - datetime.fromisoformat(first_day)
    rows = at(f"{span.total_seconds() * unit:.15g}")
    assert read(rows, time_format=form, timezone="Europe/Paris").time.tolist() == [MOMENT]
    try:
        said = read(rows).notes[0]
    except InvalidInput as error:
        said = str(error)
    assert "time_format" in said


def test_a_date_and_an_hour_run_together_are_not_unix_time(read):
    assert read(at("2025032115")).time.tolist() == [MOMENT - 1800]


def test_day_and_month_in_doubt_are_refused_until_settled(read):
    rows = at("03/04/2025 09:00", "04/04/2025 09:00")
    with pytest.raises(InvalidInput, match=r"row 2.*may be day-first or month-first.*time_format"):
        read(rows)
    for form, days in (("day-first", 1), ("month-first", 31), ("%m/%d/%Y %H:%M", 31)):
        first, second = read(rows, time_format=form).time
        assert second - first == days * 86400


def test_one_row_settles_the_order_for_all(read):
    log = read(at("03/04/2025", "13/04/2025"))
    assert log.time[1] - log.time[0] == 10 * 86400
    assert "day-first" in log.notes[0]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["13/04/2025", "14/04/2025", "04/15/2025"], "row 4.*not day-first, as other rows are"),
        (["2025-02-30"], "row 2.*is not a time"),
        (["2025-03-21 25:00"], "is not a time"),
        (["2025-03-21 15:30 CST"], "is not a time.*offset"),
        (["15:30"], "is not a time"),
        (["2025-03-21-09"], "is not a time"),
        (["2025-03-21 15:00-16:00"], "is not a time"),
        (["2025-03-21", "2025-03-22", "17"], "row 4.*is not a time"),
        (["2025-10-26 02:30"], "repeated by a clock change in Europe/Paris"),
        (["2025-03-30 02:30"], "skipped or repeated"),
    ],
)
def test_unusable_times(read, times, message):
    with pytest.raises(InvalidInput, match=message):
        read(at(*times), STUDY.amended({"timezone": "Europe/Paris"}))


def test_offsets_tell_the_repeated_hour_apart(read):
    log = read(at("2025-10-26 02:30+02:00", "2025-10-26 02:30+01:00"), timezone="Europe/Paris")
    assert log.time[1] - log.time[0] == 3600


def test_a_date_and_a_clock_time_in_two_columns(read):
    assert read(at("3:30 PM", date="21/03/2025"), time=["date", "time"]).time.tolist() == [MOMENT]


def test_a_day_and_a_slot_make_an_index(read):
    rows = [*at("1", "2", day="1"), *at("1", day="2"), *at("1", day="3")]
    with pytest.raises(InvalidInput, match="slots_per_day"):
        read(rows, time=["day", "time"])
    log = read(rows, time=["day", "time"], slots_per_day=2)
    assert unroll(STUDY, log).continues.tolist() == [True, True, False, False]


def test_an_index_sorts_as_numbers_and_a_gap_breaks_the_chain(read):
    log = read(at("10", "9", "12", "13"))
    assert log.time.tolist() == [9, 10, 12, 13]
    assert unroll(STUDY, log).continues.tolist() == [True, False, True, False]
    lenient = STUDY.amended({"columns": {"max_index_gap": 2}})
    assert unroll(lenient, log).continues.tolist() == [True, True, True, False]
    assert "max_index_gap" in read(at("0", "30", "60")).notes[0]
