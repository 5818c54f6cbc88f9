"""Files of readings: a plain long table, and the exports of Fitabase, Dexcom and Libre."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from time import time
from typing import Any

import numpy as np
import polars as pl

from vlearn.arrays import Floats, Ints
from vlearn.errors import InvalidInput
from vlearn.study import Log, Study
from vlearn.study.data.runs import changes
from vlearn.study.data.windows import SECOND, Readings
from vlearn.study.spec.columns import Columns
from vlearn.study.spec.section import suggest
from vlearn.tables.formats.sources import open_table
from vlearn.tables.parsing.cells import Cells
from vlearn.tables.parsing.records import naming
from vlearn.tables.parsing.times import Zones, read_times
from vlearn.tables.table import Table, plain

COLUMNS: dict[str, Any] = {
    "patient": pl.Categorical,
    "name": pl.Categorical,
    "at": pl.Int64,
    "value": pl.Float64,
}
MG_PER_MMOL = 18.016  # of glucose
DEXCOM_LIMITS = {"low": 40, "high": 400}  # mg/dL; beyond these it writes a word

_FITABASE = ("ActivityMinute", "ActivityHour", "ActivityDate", "ActivityDay", "SleepDay")
_TIMES = ("at", "time", "Timestamp (YYYY-MM-DDThh:mm:ss)", "Device Timestamp", *_FITABASE)
_PATIENTS = ("patient", "Id")

Stream = tuple[str, Floats, int]  # a measurement, each row's value, and seconds to add to its time


@dataclass(frozen=True)
class FoundReadings:
    frame: pl.DataFrame  # with `COLUMNS`; each stream is together, in the order of time
    left_out: dict[str, int]
    notes: list[str]


def read_readings(
    study: Study, data: Any, zones: Mapping[str, str], patient: str | None = None
) -> FoundReadings:
    """A time with no offset is in its patient's zone, or else the study's.

    `patient` is for a file that names nobody, as a sensor's export does.
    """
    if not study.measurements:
        raise InvalidInput("the study has no [measurements]; declare them first", "measurements")
    with naming(data):
        given = study.columns
        table = open_table(data, Columns(encoding=given.encoding))
        headers = {_letters(one): one for one in reversed(table.headers)}
        header = next((headers[one] for one in map(_letters, _TIMES) if one in headers), None)
        if header is None:
            cure = "give it the columns patient, name, at and value"
            raise InvalidInput(f"no column holds the readings' times; {cure}. {table.listing()}")
        if not len(table.rows):
            raise InvalidInput("the file has a header, and no readings")
        form = _time_format(table, header, given.time_format)
        cells = Cells(table, Columns(time=header, time_format=form, decimal=given.decimal))
        names, owner = _owners(cells, patient)
        at = _times(cells, [zones.get(one, study.timezone) for one in names], owner)
        people = pl.Series(names, dtype=pl.Categorical).gather(owner)
        parts = [_valid(study, table, people, at, *stream) for stream in _streams(study, cells)]
        if not parts:
            wanted = ", ".join(study.measurements)
            raise InvalidInput(
                f"no column holds a measurement of the study ({wanted}). {table.listing()}"
            )
    frame = pl.concat(parts)
    distinct = frame[_last_of_each(frame)]
    table.leave_out(
        "a later row has the same patient, measurement and time", len(frame) - len(distinct)
    )
    return FoundReadings(distinct, table.left_out, table.notes)


def with_readings(study: Study, log: Log, data: Any) -> Log:
    """The log, with the windows that its own file lacks worked out from a file of readings."""
    if log.indexed.any():
        raise InvalidInput("readings are matched to decisions by time, and these have only numbers")
    zones = {
        log.patients[one]: log.zones[zone] for one, zone in zip(log.patient, log.zone, strict=True)
    }
    found = read_readings(study, data, zones, log.patients[0] if len(log.patients) == 1 else None)
    streams = {
        key: Readings(rows["at"].to_numpy(), rows["value"].to_numpy())
        for key, rows in found.frame.group_by("patient", "name")
    }
    moments = [
        (log.patients[patient], round(at * SECOND), log.zones[zone])
        for patient, at, zone in zip(log.patient, log.time.tolist(), log.zone, strict=True)
    ]
    # What a decision saw cannot be told from the readings, if the file has recorded it.
    unseen = {
        n: w for n, w in study.state_windows.items() if np.isnan(log.recorded.get(n, np.nan)).all()
    }
    worked, now = {}, time() * SECOND
    for name, window in (unseen | study.outcome_windows).items():
        worked[name] = values = np.full(len(log), np.nan)
        for row, (patient, at, zone) in enumerate(moments):
            own = streams.get((patient, window.measurement))
            if own and not (window.ahead and window.settled_at(at, zone) > now):
                values[row] = window.value(own, at, zone)
    outcome = {
        name: np.where(
            np.isnan(log.outcome[name]), _within(study, name, worked[name]), log.outcome[name]
        )
        for name in study.outcome_windows
    }
    notes = [
        *found.notes,
        *(f"{n:,} readings were left out: {why}." for why, n in found.left_out.items()),
    ]
    if unseen:
        notes.append(
            f"For {', '.join(unseen)}, every reading is taken to have come before the decision."
        )
    recorded = {**log.recorded, **{name: worked[name] for name in unseen}}
    return replace(
        log, outcome={**log.outcome, **outcome}, recorded=recorded, notes=(*log.notes, *notes)
    )


def _last_of_each(frame: pl.DataFrame) -> Ints:
    """One row for each patient, measurement and time, in order, in little memory."""
    keys = [frame[name].to_physical().to_numpy() for name in ("at", "name", "patient")]
    order = np.lexsort(keys)
    return np.asarray(order[np.roll(np.any([changes(key[order]) for key in keys], axis=0), -1)])


def _within(study: Study, name: str, values: Floats) -> Floats:
    variable = study.outcome[name]
    low, high = (np.nan if end is None else end for end in (variable.min, variable.max))
    return np.where((values < low) | (values > high), np.nan, values)


def _owners(cells: Cells, patient: str | None) -> tuple[list[str], Ints]:
    table = cells.table
    header = next((one for one in _PATIENTS if table.has(one)), None)
    if header is None:
        if patient is None:
            raise InvalidInput(
                "the file names no patient; add that column, or give --patient", "patient"
            )
        return [patient], np.zeros(len(table.rows), dtype=np.int64)
    names, position = cells.names(column := table.column(header, "patient"))
    table.require(np.isnan(position), column, "is blank; give each reading its patient")
    if patient is not None and patient not in names and len(names) > 1:
        raise InvalidInput("the file names its own patients; leave out --patient", "patient")
    owners = [patient] if patient is not None and len(names) == 1 else names
    return owners, position.astype(np.int64)


def _time_format(table: Table, header: str, given: str | None) -> str | None:
    """The study's setting is for its file of decisions, so it is taken only where it fits."""
    word = _letters(header)
    if word in map(_letters, _FITABASE) or (word == "time" and table.has("Id")):
        return "month-first"
    if given == "excel":
        first = table.column(header, "time").head(1).cast(pl.String)
        return None if first.str.contains("[-/:]").any() else given
    return given if given in ("day-first", "month-first") else None


def _times(cells: Cells, zones: list[str], owner: Ints) -> Floats:
    """Seconds since the epoch. A time that a clock change skips or repeats is NaN."""
    distinct = list(dict.fromkeys(zones))
    of_row = np.array([distinct.index(one) for one in zones], dtype=np.int16)[owner]
    lenient = replace(cells, columns=cells.columns.model_copy(update={"incomplete_rows": "skip"}))
    times = read_times(lenient, Zones(distinct, of_row))
    if times.indexed.any():
        raise InvalidInput("the readings have numbers for times; write each as 2026-03-02 09:00")
    return times.seconds


def _streams(study: Study, cells: Cells) -> Iterator[Stream]:
    table = cells.table
    if table.has("name") and table.has("value"):
        kinds, position = cells.names(column := table.column("name", "name"))
        table.require(np.isnan(position), column, "is blank; name the measurement")
        values = cells.numbers(table.column("value", "value"))
        table.leave_out("its value is blank", int(np.isnan(values).sum()))
        for place, name in enumerate(kinds):
            if name not in study.measurements:
                table.require(
                    position == place, column, f"is unknown; {suggest(name, study.measurements)}"
                )
            yield name, np.where(position == place, values, np.nan), 0
    elif table.has("Event Type") or table.has("Record Type"):
        yield from _glucose(study, cells)
    else:
        for name in study.measurements:
            word = _letters(name)
            whole = [
                n
                for n, one in enumerate(table.headers)
                if _letters(one) in (word, f"total{word}", f"{word[:-1]}total")
            ]
            if whole:
                yield name, cells.numbers(table.load(whole[0]).alias(table.headers[whole[0]])), 0
            for minute in range(60) if not whole and table.has(f"{word}59") else ():
                yield name, cells.numbers(table.column(f"{word}{minute:02}", name)), 60 * minute


def _glucose(study: Study, cells: Cells) -> Iterator[Stream]:
    """A sensor's own readings, without calibrations, strips, scans, meals or doses."""
    table, name = cells.table, "glucose"
    pattern = r"(glucose_value|historic_glucose)_(mg_dl|mmol_l)"
    header = next((one for one in table.headers if re.fullmatch(pattern, plain(one))), None)
    if header is None or name not in study.measurements:
        return
    unit = plain(study.measurements[name].unit or "")
    if unit not in ("mg_dl", "mmol_l"):
        cure = 'set its unit to "mg/dL" or "mmol/L"'
        raise InvalidInput(f"measurements.glucose: a sensor's file may be in either unit; {cure}")
    own = MG_PER_MMOL if plain(header).endswith("mmol_l") else 1
    factor = own / (MG_PER_MMOL if unit == "mmol_l" else 1)
    if factor != 1:
        table.notes.append(f"Glucose was converted to {study.measurements[name].unit}.")
    kind = cells.text(
        table.column("Event Type" if table.has("Event Type") else "Record Type", "kind")
    )
    regular = kind.is_in(["EGV", "0"]).fill_null(False)
    table.leave_out("it is not one of the sensor's regular readings", int((~regular).sum()))
    text = cells.text(table.column(header, name)).set(~regular, None)
    ends = text.str.to_lowercase().replace_strict(
        DEXCOM_LIMITS, default=None, return_dtype=pl.Float64
    )
    if ends.count():
        table.notes.append(f"{ends.count():,} readings of Low or High count as 40 or 400 mg/dL.")
    numbers = cells.numbers(text.set(ends.is_not_null(), None).alias(header))
    yield name, np.where(ends.is_null(), numbers, ends.to_numpy() / own) * factor, 0


def _valid(
    study: Study, table: Table, people: pl.Series, at: Floats, name: str, values: Floats, shift: int
) -> pl.DataFrame:
    known, limits = ~np.isnan(values), study.measurements[name]
    low, high = (np.nan if end is None else end for end in (limits.min, limits.max))
    outside = (values < low) | (values > high)
    if 2 * outside.sum() > known.sum():
        raise InvalidInput(f"most readings of {name} are outside its range; check their unit", name)
    table.leave_out(f"it is outside the range of {name}", int(outside.sum()))
    table.leave_out(
        "its time is blank, or falls in a clock change",
        int((known & ~outside & np.isnan(at)).sum()),
    )
    kept = known & ~outside & ~np.isnan(at)
    micros = ((at[kept] + shift) * SECOND).round().astype(np.int64)
    rows = pl.DataFrame({"patient": people.filter(kept), "at": micros, "value": values[kept]})
    return rows.with_columns(name=pl.lit(name, pl.Categorical)).select(*COLUMNS)


def _letters(header: str) -> str:
    return plain(header).replace("_", "")
