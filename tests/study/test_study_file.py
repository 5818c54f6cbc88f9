from datetime import datetime

import pytest

from vlearn.errors import InvalidInput
from vlearn.study import Study, feature_names
from vlearn.study.spec.cron import next_due

LEAST = {"name": "s", "actions": ["none", "send"], "state": {"x": {}}}


def test_lags_levels_and_previous_actions_become_features():
    state = {"x": {"lags": 2}, "place": {"levels": ["home", "work", "gym"]}}
    study = Study.parse({**LEAST, "state": state, "previous_actions": 1})
    assert feature_names(study.variables) == [
        *("x", "x_lag1", "x_lag2", "place=work", "place=gym", "action_lag1=send")
    ]
    assert Study.parse(study.model_dump_json().encode()) == study


def test_a_rule_covers_every_combination_with_its_action():
    study = Study.parse({**LEAST, "actions": {"combine": ["insulin", "food"]}})
    assert study.actions == ("none", "insulin", "food", "insulin+food")
    assert study.covered_by("insulin").tolist() == [False, True, False, True]


def test_amending_merges_tables_and_removes_with_none():
    study = Study.parse({**LEAST, "rules": {"send": {"when": "x > 0", "max_per_day": 2}}})
    assert set(study.conditions) == {"send"}
    amended = study.amended({"rules": {"send": {"when": None}}})
    assert (amended.rules["send"].max_per_day, amended.conditions) == (2, {})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_encodings(encoding):
    text = 'name = "s"\r\nactions = ["none", "café"]\r\n[state]\r\nx = {}\r\n'
    assert Study.parse(text.encode(encoding)).actions == ("none", "café")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"discont": 0.5}, "did you mean 'discount'"),
        ({"state": {"x": {"lag": 1}}}, "state.x: unknown key 'lag'; did you mean 'lags'"),
        ({"discount": 1}, "discount: .* less than 1"),
        ({"actions": ["a", "A"]}, "actions: has a name twice"),
        ({"actions": [f"a{n}" for n in range(65)]}, "actions: .* at most 64"),
        ({"state": {f"x{n}": {} for n in range(201)}}, "state: .* at most 200"),
        ({"state": {f"x{n}": {"lags": 48} for n in range(11)}}, "539 features"),
        ({"state": {"a.b": {}}}, r"state.a.b: .*\[columns\]"),
        ({"state": {"time": {}}}, "state.time: this name is already in use"),
        ({"state": {"x": {"lags": 1}, "x_lag1": {}}}, "state.x_lag1"),
        ({"state": {"x": {"min": 0, "missing": -1}}}, "below the minimum"),
        ({"state": {"x": {"missing": "previous"}}}, "state.x: missing"),
        ({"rules": {"none": {"max_per_day": 1}}}, "first action cannot be barred"),
        ({"rules": {"sned": {}}}, "did you mean 'send'"),
        ({"rules": {"send": {"when": "next.x > 0"}}}, "rules.send.when: unknown name"),
        ({"rules": {"send": {"min_gap": "soon"}}}, "not a duration"),
        ({"randomization": {"start": {"none": 0.5, "send": 0.6}}}, "sums to 1.1"),
        ({"randomization": {"start": {"none": 0.99, "send": 0.01}}}, "below the floor"),
        ({"timezone": "????"}, "unknown zone"),
        ({"learning": {"schedule": "daily"}}, "not a cron line"),
    ],
)
def test_refusals_name_the_field_and_the_cure(change, message):
    with pytest.raises(InvalidInput, match=message):
        Study.parse(LEAST | change)


def due_times(schedule, after, count):
    moment = datetime.fromisoformat(after).timestamp()
    return [moment := next_due(schedule, "Europe/Paris", moment) for _ in range(count)]


@pytest.mark.parametrize(
    ("schedule", "after", "expected"),
    [
        ("0 3 * * 0", "2026-06-01T00:00Z", ["2026-06-07T03:00+02", "2026-06-14T03:00+02"]),
        ("0 3 * * fri-sun", "2026-06-06T12:00Z", ["2026-06-07T03:00+02", "2026-06-12T03:00+02"]),
        ("0 3 1 jan-dec/3 *", "2026-01-02T00:00Z", ["2026-04-01T03:00+02", "2026-07-01T03:00+02"]),
        ("0 3 last * *", "2026-06-01T00:00Z", ["2026-06-30T03:00+02", "2026-07-31T03:00+02"]),
        # 02:30 does not exist on the first day, and happens twice on the second.
        ("30 2 * * *", "2026-03-28T12:00Z", ["2026-03-29T03:30+02", "2026-03-30T02:30+02"]),
        ("30 2 * * *", "2026-10-24T12:00Z", ["2026-10-25T02:30+02", "2026-10-26T02:30+01"]),
        ("30 2 * * *", "2026-10-25T02:10+01", ["2026-10-26T02:30+01"]),
    ],
)
def test_schedules_follow_cron_and_fire_once_across_clock_changes(schedule, after, expected):
    times = [datetime.fromisoformat(one).timestamp() for one in expected]
    assert due_times(schedule, after, len(times)) == times


def test_text_from_an_old_editor_or_a_word_processor():
    text = 'name = "a"\ractions = ["none", "send"]\r[state]\rx = {}\r'
    assert Study.parse(text.encode()).actions == ("none", "send")
    for pasted in (text.replace(" ", "\u00a0"), text.replace('"a"', "“a”")):
        with pytest.raises(InvalidInput, match="no-break spaces and curly quotes"):
            Study.parse(pasted.encode())
