"""The conventions of trials, as [columns] states them."""

import numpy as np
import pytest

from tests.tables.samples import STUDY, contents, edited, trial, with_cell
from vlearn.errors import InvalidInput

ROWS = trial()
THREE = STUDY.amended({"actions": ["none", "walk", "stand"]})


def coded(none, walk):
    return edited(ROWS, action={"none": none, "walk": walk}.get)


def test_other_headers(read):
    names = {"patient": "record_id", "time": "When", "steps": "Steps (30 min)", "utility": "Y"}
    rows = [{names.get(name, name): cell for name, cell in row.items()} for row in ROWS]
    assert contents(read(rows, **names)) == contents(read(ROWS))


@pytest.mark.parametrize("spelt", [("0", "1"), ("FALSE", "TRUE"), ("No", "Yes"), (".00", "1.00")])
def test_two_actions_as_no_and_yes(read, spelt):
    assert contents(read(coded(*spelt))) == contents(read(ROWS))


def test_actions_counted_from_one_need_codes(read):
    for study in (STUDY, THREE):
        with pytest.raises(InvalidInput, match=r"codes\.action"):
            read(coded("1", "2"), study)
    log = read(coded("2", "1"), codes={"action": {"1": "walk", "2": "none"}})
    assert contents(log) == contents(read(ROWS))


def test_a_blank_action_may_mean_doing_nothing(read):
    with pytest.raises(InvalidInput, match="If a blank means an action"):
        read(coded("", "walk"))
    assert contents(read(coded("", "walk"), codes={"action": {"": "none"}})) == contents(read(ROWS))


def test_a_column_for_each_part_of_an_action(read):
    study = STUDY.amended({"actions": ["none", "food", "walk", "food+walk"]})
    pairs = [("0", "0"), ("1", "0"), ("0", "1"), ("1", "1")]
    rows = [row | {"f": f, "w": w} for row, (f, w) in zip(ROWS, pairs, strict=False)]
    log = read(edited(rows, available=None), study, action={"food": "f", "walk": "w"})
    assert log.action.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("cells", "columns"),
    [
        ({}, {"treatment_probability": 0.6}),
        ({"p": "0.6"}, {"treatment_probability": "p"}),
        ({"p": "60%"}, {"treatment_probability": "p"}),
        ({"p0": "0.4", "p1": "0.6"}, {"probabilities": {"none": "p0", "walk": "p1"}}),
        ({}, {"probabilities": {"walk": 0.6}}),
    ],
)
def test_each_way_gives_the_probability_of_the_action_taken(read, cells, columns):
    log = read(edited(ROWS, probability=None, **cells), **columns)
    assert contents(log) == contents(read(ROWS))


def test_unknown_probabilities_must_be_declared(read):
    rows = edited(ROWS, probability=None)
    with pytest.raises(InvalidInput, match=r"treatment_probability.*estimate_probabilities"):
        read(rows)
    log = read(rows, probability="unknown")
    assert np.isnan(log.probability).tolist() == log.available.tolist()


@pytest.mark.parametrize(
    ("cells", "columns", "message"),
    [
        ({"probability": "60"}, {}, "row 2.*is not a probability"),
        ({"probability": "0"}, {}, "row 2.*treatment_probability"),
        ({"probability": "0"}, {"treatment_probability": "probability"}, "row 2.*probability 0"),
        ({}, {"probabilities": {"none": 0.5, "walk": "probability"}}, "row 2.*do not sum to 1"),
        ({}, {"probability": 0.6}, "cannot be the probability of whichever action"),
        ({"available": "FALSE"}, {}, "row 2.*unavailable but got 'walk'"),
        ({"available": ""}, {}, "row 2.*the availability is missing"),
        ({}, {"treatment_probability": "0.5"}, "remove the quotes around 0.5"),
        ({}, {"glucos": "bg"}, "did you mean 'glucose'"),
    ],
)
def test_contradictions_are_refused(read, cells, columns, message):
    row = ROWS[0] | {"action": "walk", "available": "TRUE", "probability": "0.6"}
    with pytest.raises(InvalidInput, match=message):
        read([row | cells], **columns)


def test_two_different_rows_for_one_decision(read):
    rows = [*ROWS, ROWS[0] | {"steps": "1"}]
    with pytest.raises(InvalidInput, match=r"row 2 and row 50.*state\.steps.*duplicates"):
        read(rows)
    for keep, steps in (("first", float(ROWS[0]["steps"])), ("last", 1)):
        log = read(rows, duplicates=keep)
        assert log.state["steps"][0] == steps
        assert sum(log.left_out.values()) == 1


def test_an_incomplete_row_is_refused_or_counted(read):
    rows = with_cell(ROWS, 9, time="NA")
    with pytest.raises(InvalidInput, match=r"row 9.*the time is missing.*incomplete_rows"):
        read(rows)
    assert read(rows, incomplete_rows="skip").left_out == {"the time is missing": 1}


def test_redcap_rows_of_other_forms_are_counted(read):
    baseline = dict.fromkeys(ROWS[0], "") | {"patient": "007", "age": "54"}
    log = read([baseline, *edited(ROWS, age="")])
    assert contents(log) == contents(read(ROWS))
    assert log.left_out == {"the row holds no decision": 1}


@pytest.mark.parametrize("code", ["-99", "999", "-1", "9999.00"])
def test_a_code_for_missing_is_noted_until_it_is_declared(read, code):
    rows = with_cell(ROWS, 2, glucose=code)
    assert "missing_values" in read(rows).notes[0]
    log = read(rows, missing_values=[int(float(code))])
    assert np.isnan(log.state["glucose"][0]) and not log.notes
    assert not read(with_cell(ROWS, 2, glucose="99", steps="999")).notes


@pytest.mark.parametrize(
    ("rows", "note"),
    [
        (edited(ROWS, available=None, avail="1"), "'avail' says otherwise"),
        (with_cell(ROWS, 2, patient="josé"), "differ from another only in case"),
        (with_cell(ROWS, 2, patient="1.23457E+11"), "spreadsheet may have cut"),
        (with_cell(ROWS, 2, time="1970-01-01"), "before the year 2000"),
    ],
)
def test_what_may_be_a_mistake_is_noted(read, rows, note):
    assert any(note in one for one in read(rows).notes)
