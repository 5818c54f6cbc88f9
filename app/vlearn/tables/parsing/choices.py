"""What was offered at each row, what was chosen and how likely it was, however that is written."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from vlearn.arrays import Bools, Floats
from vlearn.errors import InvalidInput
from vlearn.study import Source, Study
from vlearn.tables.parsing import layout
from vlearn.tables.parsing.cells import Cells, mask
from vlearn.tables.parsing.layout import Sheet


@dataclass(frozen=True)
class Chances:
    taken: Floats  # of the row's action; NaN is unknown
    each: Floats | None = None  # [rows, actions], if the file gives them


def read_decisions(study: Study, sheet: Sheet, fixed: Bools) -> Iterator[tuple[str, Any]]:
    """Columns under the names of a log's. At `fixed` rows the patient's arm settles the action."""
    cells, table, columns = sheet.cells, sheet.cells.table, sheet.cells.columns
    action, source = read_actions(study, cells), _read_sources(sheet)
    header = columns.available or ("available" if table.has("available") else None)
    available = np.ones(len(action))
    if header:
        available = cells.flags(table.column(header, "available"), "available")
    # The service has no hold on an action that was chosen elsewhere.
    chosen_here = source != Source.OBSERVATION
    barred = (available == 0) & chosen_here
    if header and (treated := barred & (action > 0)).any():
        cause = f"the patient is unavailable but got {study.actions[int(action[treated][0])]!r}"
        cure = "correct the row, and check that columns.action is what was randomized"
        raise table.refuse(int(treated.argmax()), header, f"{cause}; {cure}")
    action[barred] = 0
    certain = (barred | (fixed & chosen_here)) & ~np.isnan(action)

    chances = read_chances(study, cells, action, ~certain & ~np.isnan(action))
    allowed = np.ones((len(action), len(study.actions)), dtype=bool)
    if chances.each is not None:
        allowed[:, 1:] = chances.each[:, 1:] != 0
        chances.each[certain] = np.eye(len(study.actions))[action[certain].astype(int)]
        yield "probabilities", chances.each
    for position, header in enumerate(layout.allowed(study) if sheet.exported else (), 1):
        allowed[:, position] = cells.flags(table.column(header, "allowed"), "allowed") != 0
    allowed[barred, 1:] = False
    yield from {"action": action, "available": available, "allowed": allowed}.items()
    yield from {"probability": np.where(certain, 1.0, chances.taken), "source": source}.items()


def _read_sources(sheet: Sheet) -> Floats:
    cells, sources = sheet.cells, [source.name.lower() for source in Source]
    if cells.table.has("source"):
        column = cells.table.column("source", "source")
        # In other files the word may mean something else, such as a device.
        if sheet.exported or cells.text(column.unique()).str.to_lowercase().is_in(sources).any():
            return np.nan_to_num(cells.levels(column, "source", sources), nan=Source.IMPORT)
    return np.broadcast_to(float(Source.IMPORT), len(cells.table.rows))


def read_actions(study: Study, cells: Cells) -> Floats:
    table, header = cells.table, cells.columns.action or "action"
    if not isinstance(header, str):
        return _read_parts(study, cells, header)
    column = table.column(header, "action")
    action = cells.levels(column, "action", study.actions, counted=True)
    if len(study.actions) > 2 and "action" not in (cells.columns.codes or {}):
        text = cells.text(column).replace(table.labels_of(column))
        counted = mask(text.str.contains(r"^\d+([.,]0*)?$") & ~text.is_in(study.actions))
        if not (action[counted] == 0).any() and not (action == len(study.actions) - 1).all():
            cure = f'give codes.action = {{1 = "{study.actions[0]}", ...}} under [columns]'
            table.require(counted, text, f"may count from 0 or from 1, as no row has 0; {cure}")
    return action


def _read_parts(study: Study, cells: Cells, headers: dict[str, str]) -> Floats:
    """From a yes-or-no column for each action, or for each part of a combination."""
    table = cells.table
    flags = [cells.flags(table.column(header, "action"), "parts") for header in headers.values()]
    given = np.column_stack(flags)
    action = np.full(len(given), np.nan)
    action[(given == 0).all(axis=1)] = 0
    for position, name in enumerate(study.actions):
        if set(parts := name.split("+")) <= set(headers):
            action[(given == [part in parts for part in headers]).all(axis=1)] = position
    unknown = np.isnan(action) & ~np.isnan(given).any(axis=1)
    if unknown.any():
        row = int(unknown.argmax())
        marked = [header for header, flag in zip(headers.values(), given[row], strict=True) if flag]
        cause = f"the study has no action for {' with '.join(map(repr, marked))}"
        raise table.refuse(row, marked[0], f"{cause}; correct the row, or combine the actions")
    return action


def read_chances(study: Study, cells: Cells, action: Floats, open_: Bools) -> Chances:
    """Only the `open_` rows are checked: at the others nothing was drawn."""
    columns, table = cells.columns, cells.table
    if columns.treatment_probability is not None:
        setting, given = "treatment_probability", {study.actions[1]: columns.treatment_probability}
    elif columns.probabilities is not None:
        setting, given = "probabilities", columns.probabilities
    else:
        return Chances(_read_taken(study, cells, open_))

    each = np.zeros((len(action), len(study.actions)))
    for name, source in given.items():
        each[:, study.actions.index(name)] = _read(cells, source, setting, open_)
    if study.actions[0] not in given:
        each[:, 0] = np.maximum(1 - each.sum(axis=1), 0).round(15)
    taken = each[np.arange(len(action)), np.nan_to_num(action).astype(int)]
    # Probabilities are often rounded to two decimals.
    unsummed = open_ & (abs(each.sum(axis=1) - 1) > 0.0051 * len(study.actions))
    for faulty, cause in (
        (unsummed, "the probabilities do not sum to 1"),
        (open_ & (taken == 0), "the action that was taken has probability 0"),
    ):
        if faulty.any():
            row = int(faulty.argmax())
            shown = ", ".join(
                f"{name} {p:g}" for name, p in zip(study.actions, each[row], strict=True)
            )
            raise InvalidInput(
                f"row {table.rows[row]}: {cause} ({shown}); check columns.{setting}",
                f"columns.{setting}",
            )
    return Chances(taken, each)


def _read_taken(study: Study, cells: Cells, open_: Bools) -> Floats:
    table, given = cells.table, cells.columns.probability
    absent = given is None and not table.has("probability")
    if given == "unknown" or (absent and study.learning.estimate_probabilities):
        return np.full(len(open_), np.nan)
    if absent:
        raise InvalidInput(
            "there is no column 'probability'; under [columns] give probability (of the action "
            "taken), treatment_probability (of the second action) or probabilities (of each), as "
            "a header or a constant; or, if nobody knows them, set estimate_probabilities = true "
            "under [learning]",
            "columns.probability",
        )
    source = "probability" if given is None else given
    taken = _read(cells, source, "probability", open_)
    if isinstance(source, str) and (impossible := open_ & (taken == 0)).any():
        cure = "if the column is the probability of treatment, name it as treatment_probability"
        cause = "cannot be the probability of an action that was taken"
        table.require(impossible, table.column(source, "probability"), f"{cause}; {cure}")
    return taken


def _read(cells: Cells, source: str | float, setting: str, open_: Bools) -> Floats:
    if not isinstance(source, str):
        return np.full(len(open_), source, dtype=float)
    column = cells.table.column(source, setting)
    values = cells.numbers(column, percent=True)
    outside = open_ & ((values < 0) | (values > 1))
    cells.table.require(outside, column, "is not a probability; give a number from 0 to 1")
    return values
