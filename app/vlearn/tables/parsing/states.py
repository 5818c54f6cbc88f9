"""A table of states to predict for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from vlearn.arrays import Floats, Ints
from vlearn.errors import InvalidInput
from vlearn.study import Log, Study
from vlearn.study.data.states import complete
from vlearn.study.memory import resolve, tracked
from vlearn.study.spec.columns import Columns
from vlearn.study.spec.derived import CLOCK
from vlearn.study.spec.section import suggest
from vlearn.tables.formats.sources import open_table
from vlearn.tables.parsing.cells import Cells, guard
from vlearn.tables.parsing.choices import read_actions
from vlearn.tables.parsing.layout import Sheet, open_sheet
from vlearn.tables.parsing.records import naming
from vlearn.tables.parsing.rows import complete_rows, without_repeats
from vlearn.tables.parsing.zones import read_moments


@dataclass(frozen=True)
class States:
    """One entry for each row, in the table's order."""

    labels: pl.DataFrame  # the row's number, and its patient and time where the table has them
    inputs: dict[str, Floats]  # NaN where nothing stands in
    notes: list[str]


def read_states(study: Study, data: Any) -> States:
    """Lags come from columns of their own, else from the patient's earlier rows.

    Recent doses come from the earlier rows' actions.
    """
    with naming(data):
        sheet = open_sheet(study, data, *study.variables)
        cells = _by_own_names(study, sheet.cells)
        table, columns = cells.table, cells.columns
        state = {name: cells.variable(name, one) for name, one in study.reported.items()}
        given = {
            name: cells.variable(name, one)
            for name, one in study.variables.items()
            if name not in state and table.has(name)
        }
        labels = {"row": pl.Series(table.rows)}
        for name, header in (("patient", columns.patient), ("time", columns.time)):
            parts = [header or name] if not isinstance(header, tuple) else header
            if all(map(table.has, parts)):
                texts = pl.DataFrame([cells.text(table.column(part, name)) for part in parts])
                labels[name] = texts.select(guard(pl.concat_str("*", separator=" "))).to_series()
        carried = any(one.missing == "last" for one in study.state.values())
        from_history = carried or len(state) + len(given) < len(study.variables)
        acted = table.has(columns.action if isinstance(columns.action, str) else "action")
        if (from_history or acted or study.derived) and len(labels) == 3:
            kept, log = _as_history(study, replace(sheet, cells=cells), state, acted)
        else:
            kept, acted = np.arange(len(table.rows)), False
            names = list(map(str, kept))
            log = Log.build(study, patients=names, patient=kept, time=kept, state=state, action=0)
            if from_history:
                table.notes.append("With no patient and time, each row is a first decision.")
    back = np.argsort(log.origin)
    inputs = {name: column[back] for name, column in resolve(study, log).items()}
    for name, column in given.items():
        inputs[name] = np.where(np.isnan(column[kept]), inputs[name], column[kept])
    # What the rows do not show is left to the policy, which takes its typical value.
    shown = {*study.variables} - {*study.derived} | {*given}
    if len(labels) == 3:
        shown |= {*study.derived, *(tracked(study) if acted else CLOCK)}
    inputs = {name: column for name, column in inputs.items() if name in shown}
    counts = [f"Left out, because {why}: {count:,}." for why, count in table.left_out.items()]
    return States(pl.DataFrame(labels)[kept], inputs, table.notes + counts)


def read_state(study: Study, pairs: Sequence[str], typical: Mapping[str, float]) -> States:
    """One state, given as NAME=VALUE under the study's own names."""
    cells: dict[str, list[str]] = {}
    for pair in pairs:
        name, _, value = (part.strip() for part in pair.partition("="))
        if name not in study.variables:
            raise InvalidInput(f"{name!r} is not a variable; {suggest(name, study.variables)}")
        if name in cells:
            raise InvalidInput(f"{name} is given twice; keep one")
        cells[name] = [value]
    table = Cells(open_table(cells, Columns()), Columns())
    given = {name: table.variable(name, study.variables[name]) for name in cells}
    return States(pl.DataFrame({"row": [1]}), complete(study, given, typical), [])


def _by_own_names(study: Study, cells: Cells) -> Cells:
    """A list of states to try is often typed under the study's names, and not the trial file's."""
    table, columns = cells.table, cells.columns
    if all(table.has(columns.header(name)) for name in study.state):
        return cells
    return Cells(table, Columns()) if all(map(table.has, study.state)) else cells


def _as_history(
    study: Study, sheet: Sheet, state: dict[str, Floats], acted: bool
) -> tuple[Ints, Log]:
    cells = sheet.cells
    names, patient = cells.patients()
    when = read_moments(study, sheet, patient)
    time, needed = when.time, acted or study.previous_actions
    # A blank action is one that is still to be chosen.
    action = np.nan_to_num(read_actions(study, cells)) if needed else 0 * time
    arrays: dict[str, Any] = {
        "patient": patient,
        "time": time,
        "indexed": when.indexed,
        "action": action,
    }
    arrays["zone"] = when.zones.of_row
    whole = arrays | {"available": np.ones(len(time))}
    whole |= {f"state.{name}": column for name, column in state.items()}
    kept = without_repeats(cells, whole, complete_rows(study, cells, whole))
    return kept, Log.build(
        study,
        patients=names,
        zones=when.zones.names,
        state={name: column[kept] for name, column in state.items()},
        **{name: column[kept] for name, column in arrays.items()},
    )
