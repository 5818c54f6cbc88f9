"""However a file is written, it gives the same log, or a message that names the cause."""

import csv
import io
import json
import re
import zipfile
from datetime import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

import vlearn
from tests.tables.forms import FORMS, commas, ods, parquet, typed, workbook, zipped
from tests.tables.samples import PATIENTS, STUDY, contents, edited, to_csv, trial, with_cell
from vlearn import limits
from vlearn.errors import InvalidInput, TooLarge
from vlearn.tables import read_log
from vlearn.tables.formats import delimited, regular, slices

# A workbook keeps 16 digits.
ROWS = with_cell(edited(trial(), utility=lambda cell: f"{float(cell):.12f}"), 5, utility="NA")


def test_a_clean_file_gives_its_own_values(read):
    log = read(ROWS)
    assert log.patients == PATIENTS
    assert log.state["glucose"].tolist() == [float(row["glucose"]) for row in ROWS]
    assert log.state["place"].tolist() == [row["place"] == "café" for row in ROWS]
    assert log.action.tolist() == [row["action"] == "walk" for row in ROWS]
    assert log.probability.tolist() == [float(row["probability"]) for row in ROWS]
    assert log.time[0] == datetime.fromisoformat("2025-03-10T09:30Z").timestamp()
    assert np.flatnonzero(np.isnan(log.outcome["utility"])).tolist() == [3]
    assert not log.left_out and not log.notes


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_log(read, form):
    assert contents(read(FORMS[form](ROWS))) == contents(read(ROWS))


def test_each_form_of_heartsteps_gives_the_clean_policy(shared, save):
    study = vlearn.Study.load("examples/heartsteps.toml")
    with (shared / "heartsteps/HS1_cleaned.csv").open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if int(row["decision.index.nogap"]) < 12]
    clean = vlearn.fit(study, save(rows)).policy
    for name, form in FORMS.items():
        assert vlearn.fit(study, save(form(rows))).policy == clean, name


def test_frames_and_dicts_give_the_clean_log(read):
    text = to_csv(ROWS)
    frame = pd.read_csv(io.StringIO(text), dtype={"patient": str}, parse_dates=["time"])
    zoned = frame.assign(time=frame["time"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))
    polars = pl.read_csv(
        text.encode(),
        schema_overrides={"patient": pl.String},
        null_values="NA",
        try_parse_dates=True,
    )
    for data in (
        frame,
        zoned.set_index(["patient", "time"]),
        frame.convert_dtypes().astype({"place": "category"}),
        frame.to_dict("list"),
        frame.assign(patient=frame["patient"].map(str.encode)),
        polars,
        polars.with_columns(pl.col("time").dt.replace_time_zone("UTC").dt.convert_time_zone("CET")),
        polars.lazy(),
    ):
        assert contents(read_log(STUDY, data)) == contents(read(ROWS))


def test_labels_may_differ_in_case_and_accents_may_be_apart(read):
    rows = edited(ROWS, action=str.upper, place=lambda one: one.title().replace("é", "e\u0301"))
    assert contents(read(rows)) == contents(read(ROWS))


def test_json_may_nest_the_state_and_the_outcome(read):
    def nest(row):
        state = {name: row.pop(name) for name in STUDY.state}
        return json.dumps({"state": state, "outcome": {"utility": row.pop("utility")}, **row})

    assert contents(read("\n".join(map(nest, typed(ROWS))))) == contents(read(ROWS))


def test_a_workbook_keeps_dates_and_every_digit(read):
    rows = edited(typed(ROWS), time=datetime.fromisoformat, glucose=1 / 3)
    rows = with_cell(with_cell(rows, 2, glucose="."), 3, utility=1e-12)
    log = read(workbook(rows))
    assert log.time.tolist() == read(ROWS).time.tolist()
    assert log.state["glucose"][1] == pytest.approx(1 / 3, abs=1e-15)
    assert log.outcome["utility"][1] == 1e-12


def test_a_decimal_comma_does_not_apply_to_true_numbers(read):
    rows = edited(typed(ROWS), glucose=7.655, utility=1.0, probability=0.5)
    for content in (workbook(rows), parquet(rows)):
        assert set(read(content, decimal=",").state["glucose"]) == {7.655}


@pytest.mark.parametrize("cell", ["", "NA", "n/a", "NaN", "NULL", "None", "#N/A", ".", ".b", " "])
def test_spellings_of_a_missing_number(read, cell):
    assert np.isnan(read(with_cell(ROWS, 2, glucose=cell)).state["glucose"][0])


@pytest.mark.parametrize(
    ("cell", "separator", "number"),
    [("1,234.5", ",", 1234.5), ("1.234,5", ";", 1234.5), ("1 234,5", ";", 1234.5), ("−3", ",", -3)],
)
def test_thousands_marks(read, cell, separator, number):
    rows = edited(commas(ROWS) if separator == ";" else ROWS, glucose=cell)
    assert set(read(to_csv(rows, delimiter=separator)).state["glucose"]) == {number}


def test_a_mark_that_may_be_either_is_refused_until_settled(read):
    rows = edited(ROWS, glucose="1.234", utility="1", probability="1", action="none")
    text_cells = workbook(edited(commas(ROWS), glucose="1.234"))
    for content in (to_csv(rows, delimiter=";"), text_cells):
        with pytest.raises(InvalidInput, match=r"row 2, column 'glucose'.*set decimal"):
            read(content)
        assert read(content, decimal=",").state["glucose"][0] == 1234


def test_another_code_page_is_noted_and_can_be_named(read):
    content = to_csv(edited(ROWS, place="home", patient=lambda one: one[:3] + "ж")).encode("cp1251")
    assert "Windows-1252" in read(content).notes[0]
    assert read(content, encoding="windows-1251").patients[0] == "007ж"


@pytest.mark.parametrize("size", [2500, 4000, 7000])
def test_a_workbook_in_slices_gives_the_same_log_and_row_numbers(read, monkeypatch, size):
    # Some slices have no first column, no utility, or text among their numbers.
    rows = [
        {"note": "first" if number < 3 else None} | row for number, row in enumerate(typed(ROWS))
    ]
    rows = rows[:10] + edited(rows[10:35], utility=lambda _: None) + rows[35:]
    rows = with_cell(rows, 40, glucose=".")
    other = {"long": [[number] for number in range(900)]}
    content = workbook(rows, 3, 2, other)
    from_column_a = workbook(edited(rows, note=None))
    whole = contents(read(content))
    monkeypatch.setattr(slices, "SLICE_BYTES", size)
    assert contents(read(content)) == contents(read(from_column_a)) == whole
    with pytest.raises(InvalidInput, match="row 48, column 'steps'"):
        read(workbook(with_cell(rows, 45, steps="many"), 3, 2, other))


@pytest.mark.parametrize("stated", [rb"\g<0>", b"", b'<dimension ref="A1:B2"/>'])
def test_a_stray_cell_far_out_is_refused_before_it_exhausts_memory(read, stated):
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"constant_memory": True}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ROWS[0])
        sheet.write("DA500000", "x")
    with zipfile.ZipFile(file) as book:
        parts = {
            name: re.sub(b"<dimension[^>]*>", stated, book.read(name)) for name in book.namelist()
        }
    with pytest.raises(TooLarge, match="column DA and row 500000"):
        read(zipped(parts))


def test_an_ods_file_may_repeat_empty_cells_but_not_values_without_end(read):
    assert contents(read(ods(ROWS, "<table:table-cell {}/>"))) == contents(read(ROWS))
    with pytest.raises(TooLarge, match="column 1000 and row 1000049"):
        read(ods(ROWS, '<table:table-cell {} office:value-type="float" office:value="1"/>'))


def test_the_quick_reader_of_csv_agrees_with_the_careful_one(save, monkeypatch):
    monkeypatch.setattr(regular, "SAMPLE_ROWS", 1)
    monkeypatch.setattr(regular, "CHUNK_LETTERS", 12)
    cell = st.sampled_from(["", "1", " x", "é", '"a,b"', '"a""b"', '""', "a", '"\n"', 'x"y', "#"])
    line = st.lists(cell, min_size=3, max_size=3) | st.lists(cell, max_size=4)
    regulars = []

    def cells(table):
        return [[(one or "").strip() for one in table.load(n)] for n in range(3)], list(table.rows)

    @given(st.lists(line.map(",".join), max_size=5), st.sampled_from(["\n", "\r\n"]))
    def check(lines, end):
        path = save(end.join(["a,b,c", "1,2,3", *lines]))
        if quick := regular.read_regular(path, "utf-8", ",", 0, ()):
            regulars.append(lines)
            assert cells(quick) == cells(delimited._read_with_care(path, "utf-8", ",", 0, ()))

    check()
    assert sum(map(len, regulars)) > 20


def test_two_sheets_of_data_are_refused_until_one_is_chosen(read):
    content = workbook(ROWS, before={"pilot": [list(ROWS[0]), list(ROWS[0].values())]})
    with pytest.raises(InvalidInput, match=r"'pilot' and 'data'.*sheet"):
        read(content)
    assert len(read(content, sheet="pilot")) == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (",".join(ROWS[0]), "no rows under the header"),
        (to_csv(ROWS)[:-30], "row 49 has . cells.*cut short"),
        (to_csv(ROWS).replace("café", "café, bar", 1), "has 10 cells.*put quotes"),
        (to_csv(ROWS).replace("home", '"home', 1), "a quote is not closed"),
        (to_csv(ROWS).replace("utility", "steps"), "both answer to 'steps'"),
        (to_csv(ROWS).replace("glucose", "glucos"), 'as in glucose = "glucos"'),
        (to_csv(ROWS).encode() + b"\xe9", "line 50 is not UTF-8"),
        (with_cell(ROWS, 7, glucose="High"), "row 7, column 'glucose': 'High' is not a number"),
        (with_cell(ROWS, 7, glucose="<40"), "row 7.*missing_values"),
        (with_cell(ROWS, 7, glucose="1e999"), "row 7.*not a finite number"),
        (with_cell(ROWS, 7, glucose="1,5"), "row 7.*not a number"),
        (with_cell(ROWS, 7, steps="-1"), "row 7.*below the minimum 0"),
        (with_cell(ROWS, 7, place="hme"), "row 7.*'hme' = 'home'"),
        (with_cell(ROWS, 7, place="none"), "row 7.*not one of home, café"),
        (with_cell(ROWS, 7, available="maybe"), "row 7, column 'available'"),
        ('{"patient": 1}\n{"patient": \n', "row 2 is not valid JSON"),
        ('{"patient": 1, "patient": 2}', "row 1 has the field 'patient' twice"),
        (parquet(ROWS)[:-20], "damaged or cut short"),
        (workbook(ROWS)[:-200], "not a workbook"),
        (b"\x1f\x8b\x08 damaged", "compressed file is damaged"),
        ("<table><tr><td>patient", "is HTML or XML"),
        (bytes(range(256)), "save it as CSV"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 60 else "",
)
def test_a_faulty_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(InvalidInput, match=message):
        read(content)


@pytest.mark.parametrize("limit", ["FILE_BYTES", "FILE_ROWS", "FILE_COLUMNS"])
@pytest.mark.parametrize("form", ["TSV", "gzip", "Parquet", "JSON Lines", "xlsx"])
def test_limits(read, monkeypatch, limit, form):
    monkeypatch.setattr(limits, limit, 5)
    with pytest.raises(TooLarge):
        read(FORMS[form](ROWS))


def test_a_damaged_file_is_read_or_refused_and_never_crashes(read):
    names = ("TSV", "decimal commas", "UTF-16", "JSON Lines", "xlsx", "Parquet")
    files = [FORMS[name](ROWS[:6]) for name in names]
    files = [one.encode() if isinstance(one, str) else one for one in files]

    @settings(max_examples=120)
    @given(st.sampled_from(files), st.floats(0, 1), st.integers(0, 9), st.binary(max_size=4))
    def check(content, where, removed, added):
        at = int(where * len(content))
        try:
            assert len(read(content[:at] + added + content[at + removed :])) <= 6
        except InvalidInput as error:
            assert ";" in str(error)  # a cure follows the cause

    check()
