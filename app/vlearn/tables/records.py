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
from vlearn.tables import layout
from vlearn.tables.cells import Cells, mask
from vlearn.tables.choices import read_actions, read_chances
from vlearn.tables.notes import notes_on
from vlearn.tables.rows import Arrays, complete_rows, without_repeats
from vlearn.tables.times import read_times


@dataclass(frozen=True)
class Records:
    """A log with what only the service keeps, each with one entry for each of its rows."""

    log: Log  # with excluded patients too
    rows: Ints  # the row's number in the file
    key: pl.Series | None
    excluded: Bools
    paused: Bools
    delivered: Floats  # NaN is unknown
    probabilities: Floats | None  # [rows, actions]; NaN is unknown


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
    """Unless `whole`, the columns that no fit needs are passed over."""
    more = ["key", study.columns.key or "key", layout.PAUSED, *layout.probabilities(study)]
    cells, exported = layout.open_cells(study, data, *(more if whole else ()))
    table = cells.table
    names, patient = cells.patients()
    time, indexed = read_times(cells, study.timezone, mixed=exported)
    arrays: Arrays = {"patient": patient, "time": time, "indexed": indexed}
    arrays |= _read_variables(study, cells) | _read_decisions(study, cells, exported)
    key = None
    if whole and (cells.columns.key or table.has("key")):
        key = cells.text(table.column(cells.columns.key or "key", "key"))
    if whole and exported:
        arrays |= _read_history(study, cells)

    kept = without_repeats(cells, arrays, complete_rows(cells, arrays))
    notes = [*table.notes, *notes_on(study, cells, names, arrays, kept)]
    left_out, rows = table.left_out, table.rows
    del cells, table  # A large file's text is let go before its columns are sorted.
    for name in arrays if len(kept) < len(rows) else ():
        arrays[name] = arrays[name][kept]
    for flag in ("withdrawn", "excluded"):
        arrays[flag] = np.isin(arrays["patient"], arrays["patient"][arrays[flag] == 1])

    excluded, delivered = arrays.pop("excluded"), arrays.pop("delivered")
    each = arrays.pop("probabilities", None)
    paused = arrays.pop("paused", np.zeros(len(kept))) == 1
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
    order = log.origin
    return Records(
        log,
        rows[kept[order]],
        None if key is None else key.gather(kept[order]),
        excluded[order],
        paused[order],
        delivered[order],
        None if each is None else each[order],
    )


def _read_variables(study: Study, cells: Cells) -> Arrays:
    arrays = {f"state.{name}": cells.variable(name, one) for name, one in study.state.items()}
    for name, outcome in study.outcome.items():
        header = cells.columns.header(name)
        needed = f"outcome.{name}" in study.utility_expression.names or header != name
        if needed or cells.table.has(header):
            arrays[f"outcome.{name}"] = cells.variable(name, outcome)
    return arrays


def _read_decisions(study: Study, cells: Cells, exported: bool) -> Arrays:
    """What was offered at each row, what was chosen and by whom."""
    table, columns = cells.table, cells.columns
    action, source = read_actions(study, cells), _read_sources(cells, exported)
    header = columns.available or ("available" if table.has("available") else None)
    available = _flags(cells, header, "available", absent=1)
    # The service has no hold on an action that was chosen elsewhere.
    barred = (available == 0) & (source != Source.OBSERVATION)
    if header and (treated := barred & (action > 0)).any():
        cause = f"the patient is unavailable but got {study.actions[int(action[treated][0])]!r}"
        cure = "correct the row, and check that columns.action is what was randomized"
        raise table.refuse(int(treated.argmax()), header, f"{cause}; {cure}")
    action[barred] = 0

    chances = read_chances(study, cells, action, ~barred & ~np.isnan(action))
    allowed = np.ones((len(action), len(study.actions)), dtype=bool)
    arrays: Arrays = {
        "action": action,
        "probability": np.where(barred, 1.0, chances.taken),
        "available": available,
        "allowed": allowed,
        "source": source,
        **{name: _flags(cells, getattr(columns, name), name) for name in layout.STATUS},
    }
    if chances.each is not None:
        chances.each[barred] = np.eye(len(study.actions))[0]
        allowed[:, 1:] = chances.each[:, 1:] != 0
        arrays["probabilities"] = chances.each
    for position, header in enumerate(layout.allowed(study) if exported else (), 1):
        allowed[:, position] = _flags(cells, header, "allowed") != 0
    allowed[barred, 1:] = False
    return arrays


def _read_history(study: Study, cells: Cells) -> Arrays:
    """What an export adds for the record."""
    table, headers, arrays = cells.table, layout.probabilities(study), {}
    if all(map(table.has, headers)):
        arrays["probabilities"] = np.column_stack(
            [cells.numbers(table.column(h, h)) for h in headers]
        )
    if table.has(layout.PAUSED):
        arrays["paused"] = _flags(cells, layout.PAUSED, "paused")
    return arrays


def _flags(cells: Cells, header: str | None, setting: str, absent: float = np.nan) -> Floats:
    if header is None:
        return np.broadcast_to(float(absent), len(cells.table.rows))
    return cells.flags(cells.table.column(header, setting), setting)


def _read_sources(cells: Cells, exported: bool) -> Floats:
    sources = [source.name.lower() for source in Source]
    if cells.table.has("source"):
        column = cells.table.column("source", "source")
        # In other files the word may mean something else, such as a device.
        if exported or mask(cells.text(column).str.to_lowercase().is_in(sources)).any():
            return np.nan_to_num(cells.levels(column, "source", sources), nan=Source.IMPORT)
    return np.broadcast_to(float(Source.IMPORT), len(cells.table.rows))
