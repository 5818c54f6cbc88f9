"""What a protocol adds to a row: the baseline, the arm, what was given, and recorded history."""

from collections.abc import Iterator

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.study import Study
from vlearn.study.data.log import NO_ARM
from vlearn.tables.parsing import layout
from vlearn.tables.parsing.cells import mask
from vlearn.tables.parsing.layout import Sheet
from vlearn.tables.parsing.people import at_event, of_patients

_CURE = "correct it, or declare what can change under [state]"


def read_variables(study: Study, sheet: Sheet, patient: Floats) -> Iterator[tuple[str, Floats]]:
    """The state and the baseline."""
    cells = sheet.cells
    for name, variable in study.reported.items():
        header = cells.columns.header(name)
        if variable.earlier is not None and not cells.table.has(header):
            cause = f"There is no column {header!r}"
            cells.table.notes.append(f"{cause}, so it has its `earlier` value in every row.")
            yield name, np.full(len(patient), variable.to_number(variable.earlier, name))
        elif name in study.baseline and not sheet.exported:
            values = at_event(study, cells, header, cells.variable(name, variable), "baseline")
            yield name, of_patients(cells, patient, values, header, _CURE)
        else:
            yield name, cells.variable(name, variable)


def read_arms(study: Study, sheet: Sheet, patient: Floats) -> Floats:
    if not study.arms or (column := sheet.optional("arm")) is None:
        return np.broadcast_to(float(NO_ARM), len(patient))
    arms = sheet.cells.levels(column, "arm", list(study.arms))
    return np.nan_to_num(
        of_patients(sheet.cells, patient, arms, column.name, "correct it"), nan=NO_ARM
    )


def in_fixed_arm(study: Study, arm: Floats | Ints) -> Bools:
    """The rows of patients who always get one action, so that nothing is drawn."""
    fixed = [n for n, one in enumerate(study.arms.values()) if one.policy in study.actions]
    return np.isin(arm, fixed)


def read_given(study: Study, sheet: Sheet, action: Floats) -> Floats:
    """What was really given, which is the action unless the file says otherwise."""
    if (column := sheet.optional("given")) is None:
        return action
    given = sheet.cells.levels(column, "action", study.actions, counted=True)
    return np.where(np.isnan(given), action, given)


def read_recorded(study: Study, sheet: Sheet) -> Iterator[tuple[str, Floats]]:
    """Derived values as each decision saw them, which outcomes that came later would change."""
    cells, table = sheet.cells, sheet.cells.table
    for name in study.derived:
        if name in (cells.columns.model_extra or {}):
            yield name, cells.numbers(table.column(cells.columns.header(name), name))
        elif not sheet.exported and table.has(name):
            cure = f'to use the file\'s values, write {name} = "{name}" under [columns]'
            table.notes.append(f"{name} was worked out, though there is such a column; {cure}.")
    if not study.derived or (marks := sheet.own(layout.DERIVATION)) is None:
        return
    alike = (cells.text(marks) == layout.derivation(study)).fill_null(False).to_numpy()
    if (~alike & mask(cells.text(marks).is_not_null())).any():
        cause = "The export's study had other derived variables"
        table.notes.append(f"{cause}, so they were worked out again from its rows.")
    for name in study.derived:
        if (column := sheet.own(f"input.{name}")) is not None:
            yield name, np.where(alike, cells.numbers(column), np.nan)
