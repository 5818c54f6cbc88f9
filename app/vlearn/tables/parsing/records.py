"""The one way from a user's table to a log."""

from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np
import polars as pl

from vlearn.arrays import Bools, Floats, Ints
from vlearn.blocks.stores import Local
from vlearn.errors import InvalidInput
from vlearn.study import Log, Study
from vlearn.study.data.log import group_patients
from vlearn.study.data.roster import Roster, TrialLog
from vlearn.tables.parsing import layout, protocol
from vlearn.tables.parsing.choices import read_decisions
from vlearn.tables.parsing.layout import Sheet
from vlearn.tables.parsing.notes import notes_on
from vlearn.tables.parsing.people import read_roster
from vlearn.tables.parsing.rows import Arrays, complete_rows, without_repeats
from vlearn.tables.parsing.times import Zones, read_times
from vlearn.tables.parsing.zones import read_moments


@dataclass(frozen=True)
class Records:
    """A log with what only the service keeps, each with one entry for each of its rows."""

    log: Log  # with excluded patients too
    rows: Ints  # the row's number in the file
    key: pl.Series
    excluded: Bools
    paused: Bools
    delivered: Floats  # NaN is unknown
    given_at: Floats  # when something else was given; NaN is at the decision
    probabilities: Floats | None  # [rows, actions]; NaN is unknown


def read_log(study: Study, data: Any) -> Log:
    """Read a path, a pandas or polars frame, or a dict of columns. A log is returned as it is."""
    if isinstance(data, Log):
        return data
    with naming(data):
        sheet = layout.open_sheet(
            study, data, *layout.probabilities(study) * (len(study.actions) > 2)
        )
        found = _read(study, sheet, {})
    excluded = found.arrays["excluded"][found.kept]
    if excluded.any():
        found.left_out["the patient is excluded"] = int(excluded.sum())
    found.keep(kept := found.kept[~excluded])
    log = found.log(study, slice(None))
    return replace(log, file_row=sheet.cells.table.rows[kept][log.origin])


def read_records(study: Study, data: Any) -> Iterator[Records]:
    """Blocks of whole patients, in the order of a log. The first holds `left_out` and `notes`.

    Columns wait on disk, so memory does not grow with their number.
    """
    more = ["key", study.columns.key or "key", layout.PAUSED, layout.GIVEN_AT]
    sheet = layout.open_sheet(study, data, *more, *layout.probabilities(study))
    found = _read(study, sheet, _Spilled(), whole=True)
    table, arrays, header = sheet.cells.table, found.arrays, sheet.cells.columns.key
    rank = np.argsort(sorted(range(len(found.names)), key=found.names.__getitem__))
    patient = rank[arrays["patient"][found.kept].astype(np.int64)]
    order = found.kept[
        np.lexsort((arrays["time"][found.kept], ~arrays["indexed"][found.kept], patient))
    ]
    keys = pl.repeat(None, len(order), dtype=pl.String, eager=True)
    if header or table.has("key"):
        keys = sheet.cells.text(table.column(header or "key", "key")).gather(order)
    found.keep(order)
    edges = np.append(0, np.cumsum(counts := np.bincount(patient)))
    for group in group_patients(counts):
        rows = slice(edges[group.start], edges[group.stop])
        log, absent = found.log(study, rows), np.full(rows.stop - rows.start, np.nan)
        yield Records(
            replace(log, left_out={}, notes=()) if rows.start else log,
            table.rows[order[rows]],
            pl.Series(keys[rows].to_list(), dtype=pl.String),
            excluded=arrays["excluded"][rows],
            paused=arrays["paused"][rows] == 1 if "paused" in arrays else absent == 1,
            delivered=arrays["delivered"][rows],
            given_at=arrays["given_at"][rows] if "given_at" in arrays else absent,
            probabilities=arrays["probabilities"][rows] if "probabilities" in arrays else None,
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


@dataclass(frozen=True)
class _Found:
    """A table's checked columns."""

    arrays: Arrays
    kept: Ints  # the rows that are decisions
    names: list[str]
    zones: list[str]
    notes: list[str]
    left_out: dict[str, int]
    roster: Roster | None

    def keep(self, rows: Ints) -> None:
        for name in list(self.arrays):
            self.arrays[name] = self.arrays[name][rows]

    def log(self, study: Study, rows: slice) -> Log:
        def under(table: str) -> dict[str, Floats]:
            names = [name for name in self.arrays if name.startswith(f"{table}.")]
            return {name.removeprefix(f"{table}."): self.arrays[name][rows] for name in names}

        log = TrialLog.build(
            study,
            patients=self.names,
            zones=self.zones,
            state=under("state"),
            outcome=under("outcome"),
            recorded=under("recorded"),
            left_out=self.left_out,
            notes=self.notes,
            probabilities=self.arrays["probabilities"][rows]
            if "probabilities" in self.arrays
            else None,
            **{name: self.arrays[name][rows] for name in _OF_LOG},
        )
        return replace(log, roster=self.roster)


_OF_LOG = (
    *("patient", "time", "indexed", "zone", "action", "given", "probability", "available"),
    *("allowed", "source", "withdrawn", "arm", "pilot"),
)


def _read(study: Study, sheet: Sheet, arrays: Arrays, *, whole: bool = False) -> _Found:
    """Fill `arrays`, a column at a time. Unless `whole`, what no fit needs is passed over."""
    cells, table = sheet.cells, sheet.cells.table
    names, patient = cells.patients()
    moments = read_moments(study, sheet, patient)
    zones = moments.zones.names
    arrays.update(
        patient=patient, time=moments.time, indexed=moments.indexed, zone=moments.zones.of_row
    )
    arrays.update((f"state.{n}", one) for n, one in protocol.read_variables(study, sheet, patient))
    for name, outcome in study.outcome.items():
        header = cells.columns.header(name)
        if _is_needed(study, name) or header != name or table.has(header):
            arrays[f"outcome.{name}"] = cells.variable(name, outcome)
    arrays["arm"] = protocol.read_arms(study, sheet, patient)
    arrays.update(read_decisions(study, sheet, protocol.in_fixed_arm(study, arrays["arm"])))
    arrays["given"] = protocol.read_given(study, sheet, arrays["action"])
    arrays.update((f"recorded.{name}", one) for name, one in protocol.read_recorded(study, sheet))
    for name in ("delivered", "withdrawn", "excluded", "pilot"):
        named = getattr(cells.columns, name, None) if name in layout.STATUS else None
        column = table.column(named, name) if named else None
        column = sheet.optional(name) if name == "pilot" else column
        flags = (
            np.broadcast_to(np.nan, len(patient)) if column is None else cells.flags(column, name)
        )
        # The last three are about a patient, and hold if any of their rows says so.
        arrays[name] = flags if name == "delivered" else np.isin(patient, patient[flags == 1])
    if sheet.exported and (whole or len(study.actions) > 2):
        each = [one for one in map(sheet.own, layout.probabilities(study)) if one is not None]
        if len(each) == len(study.actions):
            arrays["probabilities"] = np.column_stack(list(map(cells.numbers, each)))
    if whole and sheet.exported:
        arrays.update(_read_history(study, sheet))
    kept = without_repeats(cells, arrays, complete_rows(study, cells, arrays))
    roster = read_roster(study, cells, names, arrays, kept) if study.followup else None
    notes = [*table.notes, *notes_on(study, cells, names, arrays, kept)]
    return _Found(arrays, kept, names, zones, notes, table.left_out, roster)


def _is_needed(study: Study, outcome: str) -> bool:
    expressions = [study.utility_expression, *study.derivations.values()]
    used = any(f"outcome.{outcome}" in one.names for one in expressions)
    return used and outcome not in study.outcome_windows


def _read_history(study: Study, sheet: Sheet) -> Iterator[tuple[str, Floats]]:
    """What an export adds for the record."""
    cells = sheet.cells
    if (paused := sheet.own(layout.PAUSED)) is not None:
        yield "paused", cells.flags(paused, "paused")
    if (given := sheet.own(layout.GIVEN_AT)) is not None and cells.known(given).count():
        times = replace(cells, columns=cells.columns.model_copy(update={"time": given.name}))
        yield (
            "given_at",
            read_times(times, Zones(["UTC"], np.zeros(len(given), np.int16)), mixed=True).seconds,
        )


class _Spilled(MutableMapping[str, Any]):
    """Arrays on disk, of which only the parts in use are in memory."""

    def __init__(self) -> None:
        self._store, self._places = Local(in_memory=0), dict[str, int]()

    def __getitem__(self, name: str) -> Any:
        return self._store[self._places[name]]

    def __setitem__(self, name: str, array: Any) -> None:
        self._places[name] = len(self._store)
        self._store.append(np.ascontiguousarray(array))

    def __delitem__(self, name: str) -> None:
        del self._places[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)
