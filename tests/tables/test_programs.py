"""Files of R, SPSS, Stata and SAS give the same log as CSV, by their labels and missing codes."""

import bz2
import gzip
import lzma
import struct
import sys
from datetime import datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

from tests.tables.forms import typed
from tests.tables.samples import STUDY, contents, edited, trial, with_cell
from vlearn import Study
from vlearn.errors import InvalidInput
from vlearn.study.spec.columns import Columns
from vlearn.tables import read_log
from vlearn.tables.drafting.draft import draft_study
from vlearn.tables.formats import readstat

ROWS = with_cell(edited(trial(), utility=lambda cell: f"{float(cell):.6f}"), 2, glucose="NA")
LABELS = {
    # Neither code is the position of its meaning.
    "action": {1: "Walk", 2: "None"},
    "place": {3: "home", 7: "café"},
    "available": {1: "Yes", 2: "No"},
}


def frame():
    rows = edited(typed(ROWS), time=datetime.fromisoformat, steps=float, available=int)
    return pd.DataFrame(rows).astype({"glucose": float, "probability": float})


def coded():
    codes = {"action": {"walk": 1, "none": 2}, "place": {"home": 3, "café": 7}}
    codes["available"] = {1: 1, 0: 2}
    return frame().assign(**{name: frame()[name].map(one) for name, one in codes.items()})


@pytest.fixture
def written(tmp_path):
    def write(kind, table, **options):
        getattr(pyreadstat, f"write_{kind}")(table, tmp_path / "data", **options)
        return tmp_path / "data"

    return write


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("sav", {}),
        ("sav", {"compress": True}),
        ("dta", {"variable_format": {"time": "%tcCCYY-NN-DD_HH:MM"}}),
        ("xport", {}),
    ],
)
def test_each_program_gives_the_clean_log(read, written, monkeypatch, kind, options):
    monkeypatch.setattr(readstat, "BATCH_CELLS", 16 * 9)
    assert contents(read_log(STUDY, written(kind, frame(), **options))) == contents(read(ROWS))


def test_spss_labels_and_missing_codes(read, written):
    for code, declared in ((999, 999), (-7, {"lo": -9, "hi": -1})):
        options = {"variable_value_labels": LABELS, "missing_ranges": {"glucose": [declared]}}
        path = written("sav", coded().fillna({"glucose": code}), **options)
        assert contents(read_log(STUDY, path)) == contents(read(ROWS))


def test_stata_labels_and_lettered_missing_values(read, written):
    table = coded().astype({"glucose": object})
    table.loc[0, "glucose"] = "r"
    path = written(
        "dta", table, variable_value_labels=LABELS, missing_user_values={"glucose": ["r"]}
    )
    assert contents(read_log(STUDY, path)) == contents(read(ROWS))


def test_a_code_never_stands_in_for_a_label_that_the_study_lacks(read, written):
    path = written("sav", coded(), variable_value_labels=LABELS | {"action": {1: "Go", 2: "none"}})
    with pytest.raises(InvalidInput, match="'Go' is not one of none, walk"):
        read_log(STUDY, path)
    for codes in ({"Go": "walk"}, {"1": "walk", "2": "none"}):
        assert contents(read(path.read_bytes(), codes={"action": codes})) == contents(read(ROWS))


def test_a_number_labelled_as_no_answer_is_noted_and_drafted_as_missing(read, written):
    labels = LABELS | {"glucose": {200: "Refused"}}
    path = written("dta", coded().fillna({"glucose": 200}), variable_value_labels=labels)
    assert "200 is labelled 'Refused'" in read_log(STUDY, path).notes[0]
    study = Study.parse(draft_study(path, {}, Columns()).text.encode())
    assert (study.actions, study.state["place"].levels) == (("None", "Walk"), ("café", "home"))
    log, clean = contents(read_log(study, path)), contents(read(ROWS))
    assert log | {"place": None} == clean | {"place": None}


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_r_files_under_each_compression(read, tmp_path, pack):
    table = frame().astype({"time": str}).astype(dict.fromkeys(["time", "patient"], "string"))
    table = table.astype({"place": "category", "action": "category", "available": "boolean"})
    rdata.write_rds(tmp_path / "one", table, compression=None)
    objects = {"fit": np.arange(3.0), "trial": table, "sites": table[["place"]]}
    rdata.write_rda(tmp_path / "several", objects, compression=None)
    for name in ("one", "several"):
        assert contents(read(pack((tmp_path / name).read_bytes()))) == contents(read(ROWS))


def ints(*values):
    return struct.pack(f">{len(values)}i", *values)


def r_string(text):
    return ints(0x8009, len(text.encode())) + text.encode()


def r_vector(values, **attributes):
    """As "R Internals" lays out numbers, text, or (of bytes) a list."""
    kind, write = {str: (16, r_string), bytes: (19, bytes)}.get(
        type(values[0]), (14, lambda number: struct.pack(">d", number))
    )
    pairs = b"".join(
        ints(0x402, 1) + r_string(name) + (one if isinstance(one, bytes) else r_vector(one))
        for name, one in attributes.items()
    )
    head = ints(kind | 0x200 * bool(attributes), len(values))
    return head + b"".join(map(write, values)) + pairs + ints(254) * bool(attributes)


def test_r_labels_missing_codes_times_and_falling_sequences(read):
    falling = (
        ints(238, 2, 1) + r_string("compact_intseq") + ints(254) + r_vector([3, 3, -1]) + ints(254)
    )
    labelled = {
        "class": ["haven_labelled_spss"],
        "labels": r_vector([1, 2], names=["walk", "none"]),
    }
    columns = {
        "patient": r_vector(["a", "a", "a"]),
        "time": r_vector([1.75e9, 1.75e9 + 60, 1.75e9 + 120], **{"class": ["POSIXct"]}),
        "steps": falling,
        "glucose": r_vector([99, 120, -3], na_values=[99], na_range=[-9, -1]),
        "place": r_vector([2, 1, 2], levels=["café", "home"], **{"class": ["factor"]}),
        "action": r_vector([2, 1, 1], **labelled),
        "probability": r_vector([0.5, 0.5, 0.5]),
        "utility": r_vector([1, 2, 3]),
    }
    about = {"names": list(columns), "class": ["data.frame"], "row.names": ["1", "2", "3"]}
    log = read(b"X\n" + ints(2, 0x40300, 0x20300) + r_vector(list(columns.values()), **about))
    assert log.time.tolist() == [1.75e9, 1.75e9 + 60, 1.75e9 + 120]
    assert log.state["steps"].tolist() == [3, 2, 1]
    assert np.isnan(log.state["glucose"]).tolist() == [True, False, True]
    assert (log.state["place"].tolist(), log.action.tolist()) == ([0, 1, 0], [0, 1, 1])


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (lzma.compress(b"X\n\0\0\0\x03"), "an R data file"),
        (bz2.compress(b"RDX3\nX\n"), "an R data file"),
        (b"$FL2@(#) IBM SPSS", "an SPSS file"),
        (b"<stata_dta><header>", "a Stata file"),
        (b"\x73\x02\x01\x00\x09\x00", "a Stata file"),
        (bytes(12) + b"\xc2\xea\x81\x60", "a SAS file"),
        (b"HEADER RECORD*******LIBRARY", "a SAS file"),
    ],
)
def test_the_kind_is_named_when_it_is_damaged_or_the_extra_is_absent(
    read, monkeypatch, content, kind
):
    with pytest.raises(InvalidInput, match=f"{kind} that is damaged"):
        read(content)
    for name in ("rdata", "pyreadstat"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(InvalidInput, match=rf"{kind}; .*\[stats\]"):
        read(content)
