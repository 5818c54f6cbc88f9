"""When each row was, and what the clock on the patient's wall said."""

import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from vlearn.arrays import Bools, Floats
from vlearn.study import Study
from vlearn.study.protocol.zones import is_timezone, local_time
from vlearn.tables.parsing.layout import ZONES, Sheet
from vlearn.tables.parsing.times import Zones, read_times

_OFFSET = re.compile(r"[-+](0\d|1[0-4]):[0-5]\d")


@dataclass(frozen=True)
class RowTimes:
    time: Floats  # seconds since the epoch, or a decision index
    indexed: Bools
    zones: Zones  # the patient's: from a column of zones, else the time's offset, else the study's


def read_moments(study: Study, sheet: Sheet, patient: Floats) -> RowTimes:
    cells, declared = sheet.cells, sheet.cells.columns.timezone
    column = sheet.optional("zone")
    zones = _read_zones(study, sheet, column, patient)
    if cells.table.zone and not declared and column is None:
        declared = cells.table.zone
        cells.table.notes.append(f"Times were read in {declared}, which the file names.")
    walls = Zones([declared], np.zeros_like(zones.of_row)) if declared else zones
    times = read_times(cells, walls, mixed=sheet.exported)
    if cells.columns.timezone not in (None, "UTC") and not times.naive:
        cause = "a decision index" if times.indexed.all() else "times that have their own offsets"
        cells.table.notes.append(f"columns.timezone has no effect on {cause}.")
    if column is None and not times.indexed.all() and (column := _unnamed(sheet)) is not None:
        if declared or not times.naive:
            cells.table.notes.append(f"Local time follows the zones in {column.name!r}.")
            zones = _read_zones(study, sheet, column, patient)
        else:
            cure = f'If they are in the zones of {column.name!r}, set zone = "{column.name}"'
            cells.table.notes.append(
                f"Times were read in {study.timezone}. {cure} under [columns]."
            )
    return RowTimes(times.seconds, times.indexed, _with_offsets(zones, times.seconds, times.offset))


def _is_zone(name: str) -> bool:
    return bool(_OFFSET.fullmatch(name)) or is_timezone(name)


def _unnamed(sheet: Sheet) -> pl.Series | None:
    """A column of zones that [columns] does not name."""
    for column in map(sheet.unclaimed, () if sheet.exported else ZONES):
        names = () if column is None else sheet.cells.known(column.unique()).drop_nulls()
        if len(names) and all(map(_is_zone, names)):
            return column
    return None


def _read_zones(study: Study, sheet: Sheet, column: pl.Series | None, patient: Floats) -> Zones:
    """The study's zone comes first. A blank repeats the patient's zone in a row nearby."""
    if column is None:
        return Zones([study.timezone], np.zeros(len(patient), dtype=np.int16))
    names, place = sheet.cells.names(sheet.cells.known(column))
    for position, name in enumerate(names):
        cause = 'is not a time zone; write one like "Europe/Paris" or "+01:00"'
        sheet.cells.table.require((place == position) & (not _is_zone(name)), column, cause)
    rows = pl.DataFrame({"patient": patient, "place": place + 1}).fill_nan(None)
    filled = pl.col("place").forward_fill().backward_fill().over("patient").fill_null(0)
    return Zones([study.timezone, *names], rows.select(filled.cast(pl.Int16)).to_numpy()[:, 0])


def _with_offsets(zones: Zones, time: Floats, offset: Floats) -> Zones:
    """An offset stands for the zone where none is named, and the study's would give another."""
    rows = np.flatnonzero(~np.isnan(offset) & (zones.of_row == 0))
    # Where every offset is +00:00, a program has written UTC, which says nothing of local time.
    if not offset[rows].any():
        return zones
    rows = rows[(local_time(time[rows], zones.names[0]) - time[rows]).round() != offset[rows]]
    offsets, place = np.unique(offset[rows].astype(int) // 60, return_inverse=True)
    names = [f"{'-' if one < 0 else '+'}{abs(one) // 60:02}:{abs(one) % 60:02}" for one in offsets]
    of_row = zones.of_row.copy()
    of_row[rows] = len(zones.names) + place
    return Zones([*zones.names, *names], of_row)
