"""The one way from a user's table to a log."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np
import polars as pl

from vlearn.arrays import Bools, Floats, Ints
from vlearn.errors import InvalidInput
from vlearn.study import Log, Source, Study
from vlearn.study.columns import Columns
from vlearn.tables import layout
from vlearn.tables.cells import Cells, mask
from vlearn.tables.choices import read_actions, read_chances
from vlearn.tables.doubts import doubts
from vlearn.tables.sources import open_table
from vlearn.tables.table import Table
from vlearn.tables.times import read_times

Arrays = dict[str, Any]


@dataclass(frozen=True)
class Records:
    """A log with what only the service keeps, each with one entry for each of its rows."""

    log: Log  # excluded patients too
    rows: Ints  # the row's number in the file
    key: pl.Series | None
    excluded: Bools
    paused: Bools
    delivered: Floats  # NaN is unknown
    probabilities: Floats | None  # [rows, actions]


def read_log(study: Study, data: Any) -> Log:
    """Read a path, a pandas or polars frame, or a dict of columns. A log is returned as it is."""
    if isinstance(data, Log):
        return data
    with naming(data):
        records = read_records(study, data, whole=False)
    log, excluded = records.log, records.excluded
    if not excluded.any():
        return log
    present, patient = np.unique(log.patient[~excluded], return_inverse=True)
    return replace(
        log.take(~excluded),
        patients=tuple(log.patients[code] for code in present),
        patient=patient,
        left_out={**log.left_out, "the patient is excluded": int(excluded.sum())},
    )


@contextmanager
def naming(data: Any) -> Iterator[None]:
    """Start each message about a file with its path."""
    try:
        yield
    except InvalidInput as error:
        if not isinstance(data, str | PathLike):
            raise
        raise type(error)(f"{str(data)[:300]}: {error}", error.field) from None


def read_records(study: Study, data: Any, *, whole: bool = True) -> Records:
    """Unless `whole`, what no fit needs is passed over."""
    cells, exported = open_cells(study, data, whole=whole)
    table = cells.table
    names, arrays = _read_columns(study, cells, exported)
    if whole and exported and all(map(table.has, headers := layout.probabilities(study))):
        arrays["each"] = np.column_stack([cells.numbers(table.column(one, one)) for one in headers])
    key = (
        cells.text(table.column(cells.columns.key or "key", "key"))
        if _keyed(cells, whole)
        else None
    )
    kept = _without_repeats(cells, arrays, _complete(cells, arrays))
    notes, left_out, rows = table.notes, table.left_out, table.rows
    notes += doubts(study, cells, names, arrays, kept)
    del cells, table  # A large file's text is let go before its columns are sorted.

    for flag in ("withdrawn", "excluded"):
        arrays[flag] = np.isin(arrays["patient"], arrays["patient"][kept][arrays[flag][kept] == 1])
    if len(kept) < len(rows):
        for name, column in arrays.items():
            arrays[name] = column[kept]
    extra = {name: arrays.pop(name, None) for name in ("excluded", "paused", "delivered", "each")}
    outcomes = [name for name in study.outcome if f"outcome.{name}" in arrays]
    log = Log.build(
        study,
        patients=names,
        state={name: arrays.pop(f"state.{name}") for name in study.state},
        outcome={name: arrays.pop(f"outcome.{name}") for name in outcomes},
        left_out=left_out,
        notes=notes,
        **arrays,
    )
    return Records(
        log,
        rows[kept][log.origin],
        None if key is None else key.gather(kept[log.origin]),
        excluded=extra["excluded"][log.origin],
        paused=extra["paused"][log.origin] == 1,
        delivered=extra["delivered"][log.origin],
        probabilities=None if extra["each"] is None else extra["each"][log.origin],
    )


def open_cells(study: Study, data: Any, *, whole: bool = False) -> tuple[Cells, bool]:
    """The table with the conventions that hold for it, and whether it is vlearn's own export."""
    table = open_table(data, study.columns, layout.wanted(study, whole))
    if not len(table.rows) and any(map(table.has, layout.wanted(study, whole))):
        raise InvalidInput("there are no rows under the header; give one for each decision")
    if not layout.is_export(study, table):
        return Cells(table, study.columns), False
    # [columns] describes the study's other files: an export has the default names.
    columns = Columns(
        delivered="delivered",
        withdrawn="withdrawn",
        excluded="excluded",
        duplicates=study.columns.duplicates,
        incomplete_rows=study.columns.incomplete_rows,
    )
    return Cells(table, columns), True


def _keyed(cells: Cells, whole: bool) -> bool:
    return whole and bool(cells.columns.key or cells.table.has("key"))


def _read_columns(study: Study, cells: Cells, exported: bool) -> tuple[list[str], Arrays]:
    """The patients' names, and every other column as numbers."""
    table, columns = cells.table, cells.columns
    patient = cells.text(table.column(columns.patient or "patient", "patient"))
    names = patient.drop_nulls().unique(maintain_order=True)
    arrays: Arrays = {"patient": patient.cast(pl.Enum(names)).to_physical().cast(float).to_numpy()}
    arrays["time"], arrays["indexed"] = read_times(cells, study.timezone, mixed=exported)
    action = read_actions(study, cells)

    def flags(header: str | None, setting: str, absent: float) -> Floats:
        if header is None:
            return np.broadcast_to(absent, len(action))
        return cells.flags(table.column(header, setting), setting)

    available = flags(columns.available or _if_there(table, "available"), "available", 1.0)
    for name in ("delivered", "withdrawn", "excluded"):
        arrays[name] = flags(getattr(columns, name), name, np.nan)
    arrays["paused"] = flags(_if_there(table, layout.PAUSED) if exported else None, "paused", 0.0)
    arrays["source"] = source = _read_sources(cells, exported)
    for name, variable in study.state.items():
        column = table.column(columns.header(name), name)
        arrays[f"state.{name}"] = cells.variable(column, name, variable)
    for name, outcome in study.outcome.items():
        if f"outcome.{name}" in study.utility_expression.names or table.has(columns.header(name)):
            column = table.column(columns.header(name), name)
            arrays[f"outcome.{name}"] = cells.variable(column, name, outcome)

    barred = (available == 0) & (source != Source.OBSERVATION)
    if (treated := barred & (action > 0)).any():
        cause = f"the patient is unavailable but got {study.actions[int(action[treated][0])]!r}"
        cure = "correct the row, and check that columns.action is what was randomized"
        raise table.refuse(
            int(treated.argmax()), columns.available or "available", f"{cause}; {cure}"
        )
    action[barred] = 0
    chances = read_chances(study, cells, action, ~barred & ~np.isnan(action))
    arrays |= {"action": action, "available": available}
    arrays["probability"] = np.where(barred, 1.0, chances.taken)
    allowed = np.ones((len(action), len(study.actions)), dtype=bool)
    if chances.each is not None:
        arrays["each"] = np.where(barred[:, None], np.eye(len(study.actions))[0], chances.each)
        allowed[:, 1:] = chances.each[:, 1:] != 0
    if exported:
        allowed[:, 1:] = np.column_stack(
            [flags(one, "allowed", 1) for one in layout.allowed(study)]
        )
    allowed[barred, 1:] = False
    return names.to_list(), arrays | {"allowed": allowed}


def _if_there(table: Table, header: str) -> str | None:
    return header if table.has(header) else None


def _read_sources(cells: Cells, exported: bool) -> Floats:
    sources = [source.name.lower() for source in Source]
    if cells.table.has("source"):
        column = cells.table.column("source", "source")
        # In other files the word may mean something else, such as a device.
        if exported or mask(cells.text(column).str.to_lowercase().is_in(sources)).any():
            return np.nan_to_num(cells.levels(column, "source", sources), nan=Source.IMPORT)
    return np.broadcast_to(float(Source.IMPORT), len(cells.table.rows))


def _complete(cells: Cells, arrays: Arrays) -> Ints:
    """The positions of the rows that say who, when and what."""
    table = cells.table
    content = [name for name in arrays if name.startswith(("state.", "outcome."))]
    # REDCap gives each patient's other forms rows of their own.
    kept = ~np.all([np.isnan(arrays[name]) for name in ("time", "action", *content)], axis=0)
    table.leave_out("the row holds no decision", int((~kept).sum()))
    for name in ("patient", "time", "action", "available"):
        lacking = kept & np.isnan(arrays[name])
        what = "availability" if name == "available" else name
        if lacking.any() and cells.columns.incomplete_rows != "skip":
            cure = 'fill it in, or set incomplete_rows = "skip" under [columns]'
            header = str(getattr(cells.columns, name) or name)
            table.require(lacking, pl.Series(header, [None] * len(kept)), f"is no {what}; {cure}")
        table.leave_out(f"the {what} is missing", int(lacking.sum()))
        kept &= ~lacking
    if not kept.any():
        counts = "; ".join(f"{count:,}: {why}" for why, count in table.left_out.items())
        raise InvalidInput(f"no row holds a decision ({counts}); check [columns]")
    return np.flatnonzero(kept)


def _without_repeats(cells: Cells, arrays: Arrays, kept: Ints) -> Ints:
    """One row for each patient and time."""
    table, policy = cells.table, cells.columns.duplicates
    ordered = kept[::-1] if policy == "last" else kept
    moment = [arrays[name][ordered] for name in ("time", "indexed", "patient")]
    order = np.lexsort(moment)
    again = np.all([part[order][1:] == part[order][:-1] for part in moment], axis=0)
    first, second = ordered[order[:-1][again]], ordered[order[1:][again]]
    differs = np.zeros(len(first), dtype=bool)
    for name, column in arrays.items() if len(first) else ():
        one, other = column[first], column[second]
        unequal = ((one != other) & ((one == one) | (other == other))).reshape(len(one), -1)
        differs |= unequal.any(axis=1)
        if differs.any() and policy in (None, "refuse"):
            at = int(differs.argmax())
            raise InvalidInput(
                f"rows {table.rows[first[at]]} and {table.rows[second[at]]} have the same patient "
                f"and time but differ in {name}; remove one, name a finer time column, or set "
                'duplicates = "first" or "last" under [columns]',
                "columns.duplicates",
            )
    table.leave_out("the row repeats another", int((~differs).sum()))
    table.leave_out(f"another row for the decision came {policy}", int(differs.sum()))
    return np.setdiff1d(kept, second, assume_unique=True)
