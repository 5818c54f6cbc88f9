"""What a file says once of each patient, perhaps on a row that holds no decision."""

from dataclasses import replace

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.errors import InvalidInput
from vlearn.study import Study
from vlearn.study.data.roster import Roster
from vlearn.study.spec.section import suggest
from vlearn.tables.parsing.cells import Cells, mask
from vlearn.tables.parsing.layout import EVENT, followup_header
from vlearn.tables.parsing.rows import Arrays


def of_patients(cells: Cells, patient: Floats, values: Floats, header: str, cure: str) -> Floats:
    """A value that never changes, for all a patient's rows. It may stand on any one of them."""
    codes = np.nan_to_num(patient, nan=-1).astype(np.int64)
    stated = np.flatnonzero(~np.isnan(values) & (codes >= 0))
    first = np.full(codes.max() + 2, np.nan)
    first[codes[stated[::-1]]] = values[stated[::-1]]
    if (differs := values[stated] != first[codes[stated]]).any():
        cause = "differs from this patient's earlier rows, though it is set once"
        raise cells.table.refuse(stated[differs.argmax()], header, f"{cause}; {cure}")
    return first[codes]


def at_event(study: Study, cells: Cells, header: str, values: Floats, event: str) -> Floats:
    """REDCap keeps a score's baseline and its follow-up in one column, on rows of two events."""
    table, columns = cells.table, cells.columns
    baseline = {table.find(columns.header(name)) for name in study.baseline}
    followup = {table.find(followup_header(study, table, columns, name)) for name in study.followup}
    given = dict[str, str](columns.redcap_events or {})  # type: ignore[arg-type]
    shared = table.find(header) in baseline & followup
    if not shared and (event == "baseline" or event not in given):
        return values
    if not table.has(EVENT):
        cause = f"{header!r} is both the baseline and the follow-up, and there is no {EVENT}"
        cure = 'give the follow-up its own column under [columns], as in followup.NAME = "HEADER"'
        raise InvalidInput(f"{cause}; {cure}", "columns.followup")
    events = cells.text(table.column(EVENT, "redcap_events"))
    having = events.filter(~np.isnan(values)).drop_nulls().unique(maintain_order=True).to_list()
    if event not in given:
        # REDCap names an event once for each of its arms.
        stems = list(dict.fromkeys(one.rpartition("_arm_")[0] or one for one in having))
        if len(stems) > 2:
            cause = f"{header!r} has values at the events {', '.join(stems[:8])}"
            cure = 'set redcap_events = { baseline = "...", followup = "..." } under [columns]'
            raise InvalidInput(f"{cause}; {cure}", "columns.redcap_events")
        if len(stems) <= (event == "followup"):
            return values * np.nan
        given[event] = stems[event == "followup"]
        table.notes.append(f"The {event} of {header!r} was taken from the event {given[event]}.")
    stem = events.str.replace(r"_arm_\d+$", "")
    rows: Bools = mask((events == given[event]) | (stem == given[event]))
    if not rows.any():
        cause = f"no row has the event {given[event]!r:.60}; {suggest(given[event], having)}"
        raise InvalidInput(f"columns.redcap_events: {cause}", "columns.redcap_events")
    return np.where(rows, values, np.nan)


def read_roster(study: Study, cells: Cells, names: list[str], arrays: Arrays, kept: Ints) -> Roster:
    """Everyone in the file who is not excluded. `kept` are the rows that are decisions."""
    patient, table = arrays["patient"], cells.table
    followup = {}
    for name, variable in study.followup.items():
        header = followup_header(study, table, cells.columns, name)
        if not table.has(header) and not cells.columns.followup_header(name):
            table.notes.append(f"There is no column {header!r}, so that follow-up is missing.")
            continue
        own = replace(cells, columns=cells.columns.model_copy(update={name: header}))
        values = at_event(study, cells, header, own.variable(name, variable), "followup")
        cure = "correct it, or name its REDCap event in columns.redcap_events"
        followup[name] = of_patients(cells, patient, values, header, cure)
    stated = np.flatnonzero(~np.isnan(patient) & ~arrays["excluded"])
    codes, first = np.unique(patient[stated].astype(np.int64), return_index=True)
    rows, (start, end) = stated[first], np.full((2, len(names)), np.nan)
    np.fmin.at(start, patient[kept].astype(np.int64), arrays["time"][kept])
    np.fmax.at(end, patient[kept].astype(np.int64), arrays["time"][kept])
    return Roster(
        names=tuple(names[code] for code in codes.tolist()),
        arm=arrays["arm"][rows].astype(np.int64),
        pilot=arrays["pilot"][rows],
        withdrawn=arrays["withdrawn"][rows],
        baseline={name: arrays[f"state.{name}"][rows] for name in study.baseline},
        followup={name: values[rows] for name, values in followup.items()},
        start=start[codes],
        end=end[codes],
    )
