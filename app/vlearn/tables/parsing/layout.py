"""The headers that a study reads. Those with a dot are the export's, and no variable's name."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from vlearn.errors import InvalidInput
from vlearn.study import Study
from vlearn.study.components import component_of
from vlearn.study.spec.columns import Columns
from vlearn.tables.formats.sources import open_table
from vlearn.tables.parsing.cells import Cells
from vlearn.tables.table import Table

DEFAULT = ("patient", "time", "action", "probability", "available")
STATUS = ("delivered", "withdrawn", "excluded")
# The export's header for each of these keys of [columns].
PROTOCOL = {
    "zone": "patient.zone",
    "arm": "patient.arm",
    "pilot": "patient.pilot",
    "given": "action.given",
}
PLAYED = {"zone": ("timezone",), "arm": ("arm",)}  # the headers in a rehearsal's log
# The mrt form marks in `available` what an analysis can use, and fills blanks. These undo that.
AVAILABLE, FILLED = "row.available", "row.filled"
COMPONENT = "component"
MESSAGE = {"id": "message.id", "text": "message.text"}
EVENT = "redcap_event_name"
GIVEN_AT = "action.given_at"
PAUSED = "study.paused"
DERIVATION = "study.derivation"
ZONES = ("timezone", "time_zone", "tz")  # are likely to hold the patient's, though not named


def allowed(study: Study) -> list[str]:
    return [f"allowed.{action}" for action in study.actions[1:]]


def probabilities(study: Study) -> list[str]:
    return [f"probability.{action}" for action in study.actions]


def followup_header(study: Study, table: Table, columns: Columns, name: str) -> str:
    """As [columns] gives it; else followup.NAME, or NAME if the file has only that."""
    full = f"followup.{name}"
    plain_name = table.has(name) and not table.has(full) and name not in study.state | study.outcome
    if name in study.baseline and table.has(EVENT) and not table.has(full):
        return columns.followup_header(name) or columns.header(name)
    return columns.followup_header(name) or (
        name if plain_name and name not in study.baseline else full
    )


def derivation(study: Study) -> str:
    """A mark that two studies share if each can use the other's derived values."""
    meaning = repr(sorted(study.derived.items()))
    return "d" + hashlib.blake2b(meaning.encode(), digest_size=4).hexdigest()


@dataclass(frozen=True)
class Sheet:
    """A table as one study reads it."""

    cells: Cells
    exported: bool  # it is vlearn's own export
    claimed: frozenset[int]  # the columns that hold the study's variables, action, patient or time
    named: dict[str, str]  # the headers that [columns] gives for keys of PROTOCOL

    def unclaimed(self, header: str) -> pl.Series | None:
        """A column, unless it is absent or a variable has a name that is spelt nearly so."""
        table = self.cells.table
        position = table.find(header)
        if position is None or position in self.claimed:
            return None
        return table.load(position).alias(table.headers[position])

    def own(self, header: str) -> pl.Series | None:
        """One of the export's columns, which an older export may lack."""
        return self.unclaimed(header) if self.exported else None

    def optional(self, key: str) -> pl.Series | None:
        """The column for a key of PROTOCOL."""
        if self.exported:
            found = (self.unclaimed(one) for one in (PROTOCOL[key], *PLAYED.get(key, ())))
            return next((one for one in found if one is not None), None)
        if key in self.named:
            return self.cells.table.column(self.named[key], key)
        return self.unclaimed(key) if key == "arm" else None


def open_sheet(study: Study, data: Any, *more: str) -> Sheet:
    """The table with the conventions that hold for it. `more` are other headers to load."""
    own = [*allowed(study), *PROTOCOL.values(), DERIVATION, *(f"input.{n}" for n in study.derived)]
    wanted = [*_headers(study, study.columns), *DEFAULT, *STATUS, "source", "arm", *ZONES, *own]
    wanted += [COMPONENT, EVENT, *study.followup, *(f"followup.{name}" for name in study.followup)]
    tables = ("state", "outcome")
    mrt = [
        AVAILABLE,
        FILLED,
        *(f"{one}.{n}" for one in tables for n in study.variables | study.outcome),
    ]
    table = open_table(
        data, study.columns, [*wanted, *mrt, *study.variables, *study.outcome, *more]
    )
    if (component := component_of(study.name)) and table.has(COMPONENT):
        table = _of_component(table, component)
    if FILLED in table.headers and AVAILABLE in table.headers:
        table = _from_mrt(study, table)
    if not len(table.rows):
        if not any(map(table.has, wanted)):
            raise table.lacks(study.columns.patient or "patient", "patient")
        raise InvalidInput("there are no rows under the header; give one for each decision")
    columns, variables = study.columns, {*study.variables, *study.outcome}
    if exported := all(map(table.has, (*allowed(study), *DEFAULT))):
        # [columns] describes the study's other files: an export has the default names.
        settings = columns.model_dump(include={"duplicates", "incomplete_rows"})
        # Unless a spreadsheet has saved it again, it has commas, and points in its numbers.
        settings["decimal"] = "." if table.separator == "," else columns.decimal
        columns = Columns(**settings, **{s: s for s in STATUS if table.has(s)})
    named = {
        k: h for k, h in (columns.model_extra or {}).items() if k in PROTOCOL.keys() - variables
    }
    if "arm" in named and not study.arms:
        cause = "names a column of arms, but the study has no [arms]"
        raise InvalidInput(f"columns.arm: {cause}; add them, or remove it", "columns.arm")
    places = (table.find(one) for one in _headers(study, columns) if one not in named.values())
    claimed = frozenset(place for place in places if place is not None)
    return Sheet(Cells(table, columns), exported, claimed, named)


def _of_component(table: Table, component: str) -> Table:
    names = table.column(COMPONENT, COMPONENT).cast(pl.String).str.strip_chars().str.to_lowercase()
    ours = (names == component.lower()).fill_null(False)
    if not ours.any():
        raise InvalidInput(
            f"no row has {component!r} in the column {COMPONENT!r}; check it", COMPONENT
        )
    table.leave_out("the row is another component's", int((~ours).sum()))
    return replace(
        table, rows=table.rows[ours.to_numpy()], load=lambda n: table.load(n).filter(ours)
    )


def _from_mrt(study: Study, table: Table) -> Table:
    """The mrt form under the full form's headers, with its blanks as they were."""
    names = {AVAILABLE: "available"} | {name: f"input.{name}" for name in study.derived}
    for prefix, variables in (("state", study.reported), ("outcome", study.outcome)):
        names |= {f"{prefix}.{name}": name for name in variables}
    names = {old: new for old, new in names.items() if old in table.headers}
    headers = [names.get(one, "" if one in names.values() else one) for one in table.headers]
    filled = table.load(table.headers.index(FILLED)).str.split(" ")

    def load(position: int) -> pl.Series:
        blank = filled.list.contains(table.headers[position]).fill_null(False)
        return table.load(position).set(blank, None)

    return replace(table, headers=headers, load=load)


def _headers(study: Study, columns: Columns) -> list[str]:
    """Those of the study's variables, and every other that `columns` names."""
    headers: list[object] = [columns.header(name) for name in (*study.reported, *study.outcome)]
    settings = {*DEFAULT, *STATUS, "treatment_probability", "probabilities"}
    for given in columns.model_dump(include=settings | set(columns.model_extra or ())).values():
        parts = tuple(given.values()) if isinstance(given, dict) else given
        headers += parts if isinstance(parts, tuple) else [parts]
    return [header for header in headers if isinstance(header, str)]
