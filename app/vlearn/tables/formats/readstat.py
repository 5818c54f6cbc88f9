"""SPSS, Stata and SAS files, through pyreadstat. A value that is declared missing is missing."""

import codecs
import re
from collections.abc import Collection
from dataclasses import dataclass
from datetime import date
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from vlearn.tables.formats.extras import library
from vlearn.tables.formats.frames import to_cells
from vlearn.tables.formats.packed import Packed
from vlearn.tables.table import Table, clock_time, positions, spell_labels

BATCH_CELLS = 2_000_000  # each is a Python object for a while; each batch scans the file again


@dataclass(frozen=True)
class Program:
    """How a program counts time, and the display formats that mark a number as one."""

    kind: str
    epoch: date
    seconds: dict[str, float]  # in the unit of each pattern of formats
    clock: str  # the pattern of formats for a time of day, in seconds


_SPSS = Program("an SPSS file", date(1582, 10, 14), {"[AEJS]?DATE|DATETIME|YMDHMS": 1}, "D?TIME")
_STATA = Program("a Stata file", date(1960, 1, 1), {"%-?t[cC].*": 1e-3, "%-?t?d.*": 86400}, "$^")
_SAS = Program(
    "a SAS file",
    date(1960, 1, 1),
    {
        "DATETIME|DATEAMPM|MDYAMPM|NLDATM[A-Z]*|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|EURDFDT"
        "|(E|B|IS)8601(D[TNZX]|LX)": 1,
        "DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQ)[BCDNPS]?|(WEEK|WORD)DAT[EX]|NLDATE[A-Z]*"
        "|MONYY|YYMON|JULIAN|EURDFD[DE]|(E|B|IS)8601DA": 86400,
    },
    "TIME|TIMEAMPM|TOD|HHMM|(E|B|IS)8601TM",
)
_WIDTH = r"\d*(\.\d*)?"
_IN_UTC = "(E|B|IS)8601D[ZX]"
PROGRAMS = {"sav": _SPSS, "por": _SPSS, "dta": _STATA, "sas7bdat": _SAS, "xport": _SAS}


def read_labelled(path: Path, kind: str, encoding: str | None, wanted: Collection[str]) -> Table:
    program, packed = PROGRAMS[kind], Packed()
    options: dict[str, Any] = {"output_format": "dict", "disable_datetime_conversion": True}
    options |= {"encoding": _iconv_name(encoding)} if encoding and kind != "por" else {}
    with library("pyreadstat", program.kind) as pyreadstat:
        read = getattr(pyreadstat, f"read_{kind}")
        _, about = read(path, metadataonly=True, **options)
        headers = about.column_names
        kept = {n: headers[n] for n in positions(headers, wanted)} or {0: headers[0]}
        size, names = BATCH_CELLS // len(kept), list(kept.values())
        for start in count(0, size):
            batch, _ = read(path, usecols=names, row_offset=start, row_limit=size, **options)
            rows = np.arange(len(batch[names[0]])) + start + 1
            packed.add(rows, ((n, _cells(program, about, h, batch[h])) for n, h in kept.items()))
            if len(rows) < size:
                break
        table = Table(headers, packed.rows, packed.load)
        labels = about.variable_value_labels
        if program is _SAS and (catalogue := _catalogue_beside(path)):
            formats = pyreadstat.read_sas7bcat(catalogue, output_format="dict")[1].value_labels
            labels = {name: formats.get(one, {}) for name, one in about.variable_to_label.items()}
            table.notes.append(f"Value labels were taken from {catalogue.name!r}.")
        table.labels = {n: spell_labels(labels[h]) for n, h in kept.items() if labels.get(h)}
    return table


def _iconv_name(encoding: str) -> str:
    """The reader knows an encoding by other names than Python does."""
    name = codecs.lookup(encoding).name.removesuffix("-sig").replace("iso8859", "iso-8859")
    others = {"mac-roman": "macintosh", "shift_jis": "shift_jis"}
    return others.get(name, name.replace("_", "-")).upper()


def _fits(pattern: str, shown: str | None) -> bool:
    """The whole format counts, as a user's own may begin like a time's: TIMEPT, DATEKNOWN."""
    return bool(shown and re.fullmatch(f"({pattern}){_WIDTH}", shown))


def _catalogue_beside(path: Path) -> Path | None:
    """SAS keeps value labels in a file of their own."""
    beside = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    return next((one for one in beside if one.is_file()), None)


def _cells(program: Program, about: Any, header: str, values: Any) -> pl.Series:
    stored, shown = about.readstat_variable_types[header], about.original_variable_types[header]
    if stored == "string":
        return to_cells(list(values))
    numbers = pl.Series(np.array(values, dtype=float)).fill_nan(None)
    for pattern, unit in program.seconds.items():
        if _fits(pattern, shown):
            millis = (numbers * (unit * 1000)).round().cast(pl.Int64, strict=False)
            millis += (program.epoch - date(1970, 1, 1)).days * 86_400_000
            text = millis.cast(pl.Datetime("ms")).cast(pl.String).str.strip_suffix(".000")
            return text + "Z" * _fits(_IN_UTC, shown)
    if _fits(program.clock, shown):
        return clock_time(numbers)
    # Stata's default type has seven digits, and would turn 0.6 into 0.60000002.
    return (
        numbers.cast(pl.Float32).cast(pl.String).cast(pl.Float64) if stored == "float" else numbers
    )
