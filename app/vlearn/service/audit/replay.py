"""From each reported state, and all that was stored before it, to the inputs and the rules.

Each patient's rows are taken in the order in which the service was told of them, through the
decision step. Patients go side by side, so that one array operation serves many.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import timedelta, timezone
from functools import partial

import numpy as np

from vlearn.arrays import Floats
from vlearn.decision import step
from vlearn.decision.doses import zone_positions
from vlearn.decision.recall import Kept, recall
from vlearn.service.audit.findings import Archive, Difference, in_batches
from vlearn.service.audit.others import Others
from vlearn.service.audit.past import Past, is_entry
from vlearn.service.decisions import memories
from vlearn.storage.integrity.histories import History, of_names
from vlearn.storage.paging import Record
from vlearn.storage.queries.logs import to_allowed, to_columns
from vlearn.storage.records.readings import window_values
from vlearn.storage.values import SECOND, load, to_flags
from vlearn.study import Inputs, Study
from vlearn.study.memory import Memory
from vlearn.study.protocol.zones import SECONDS_PER_DAY, local_time

TOLERANCE = 1e-9  # relative: a running sum and one that is traced anew round differently
LARGEST_SHIFT = 2 * 3600  # seconds by which new rules for a time zone may move its clocks

Replayed = tuple[Past, Record]


def check_inputs(archive: Archive, group: Sequence[History]) -> Iterator[Difference]:
    trial, names = archive.trial, [history.patient.name for history in group]
    linked = {
        n: one.id for n, one in trial.family.items() if one.id != trial.id and trial.is_linked
    }
    theirs = {name: of_names(archive.connection, one, names) for name, one in linked.items()}
    pasts = [
        Past(history, Others({n: found[name] for n, found in theirs.items() if name in found}))
        for name, history in zip(names, group, strict=True)
    ]
    while batch := [(past, row) for past in pasts if (row := past.advance())]:
        found = list(
            in_batches(
                partial(_check, archive),
                batch,
                lambda one: (one[1].revision, is_entry(one[1]), one[1].turn > 0, one[1].step),
                lambda one: (one[0].owner.name, one[1].key),
            )
        )
        yield from found
        # A changed state would make all the later rows differ too, and hide among them.
        stopped = {one.patient for one in found if one.field != "allowed"}
        pasts = [past for past, _ in batch if past.owner.name not in stopped]


def _check(archive: Archive, batch: Sequence[Replayed]) -> Iterator[Difference]:
    rows = [row for _, row in batch]
    memory = archive.memory(rows[0].revision)
    study, ahead = memory.study, is_entry(rows[0])
    stored = to_columns(memory.recorded, [row.inputs for row in rows])
    # An entry's inputs rest on states that were only assumed, so its rules are checked from them.
    held = memory.blank(0) if ahead else _recall(archive, memory, batch)
    moments = _moments(study, batch, held, stored["clock.hour"])
    if study.state_windows and not ahead:
        moments = replace(moments, supposed=_measured(archive, study, rows, moments))
    inputs = stored if ahead else step.read(memory, moments)
    # An earlier release stored fewer of the inputs that every decision has.
    names = memory.recorded.keys() & (memory.recorded if rows[0].step else load(rows[0].inputs))
    yield from _compare(batch, stored, inputs, sorted(names | study.variables.keys()))

    # The first release let a stale value satisfy a rule.
    seen = inputs if rows[0].turn else {name: inputs[name] for name in memory.recorded}
    derived = step.under_rules(study, moments, seen).allowed
    allowed = to_allowed([row.allowed for row in rows], len(study.actions))
    for place in np.flatnonzero((allowed != derived).any(axis=1)).tolist():
        past, row = batch[place]
        # Stale values are not among an entry's inputs, and can only have barred more.
        sound = (ahead or row.entry_id) and (derived[place] >= allowed[place]).all()
        if not sound and (ahead or row.source == "decision"):
            detail = f"stored {row.allowed}, derived {to_flags(derived[place])}"
            yield Difference(patient=past.owner.name, key=row.key, field="allowed", detail=detail)

    if ahead:
        for past, row in batch:
            past.add_entry(row)
        return
    after = step.remember(memory, moments, inputs, np.array([row.action for row in rows]), allowed)
    for place, (past, row) in enumerate(batch):
        past.add(row, Kept(after[place]) if past.is_before(row) else Kept(held[place], row.at))
        past.kept_for = memory, row


def _moments(study: Study, batch: Sequence[Replayed], held: Floats, hour: Floats) -> step.Moments:
    rows = [row for _, row in batch]
    at, then = np.array([row.at for row in rows]), _zones_then(study, rows, hour)
    zones, zone = zone_positions(study, then)
    return step.Moments(
        at=at,
        zones=zones,
        zone=zone,
        state=to_columns(study.reported, [row.state for row in rows])
        | {
            f"latest.{name}": np.array(
                [past.others.latest(name, row) for past, row in batch], float
            )
            for name in study.others or ()
        },
        available=np.array([row.available for row in rows]),
        paused=np.array([row.paused for row in rows]),
        held=held,
        doses=[
            [
                dose._replace(zone=own) if dose.zone == row.zone != own else dose
                for dose in past.doses_against(study, row)
            ]
            for (past, row), own in zip(batch, then, strict=True)
        ],
    )


def _measured(
    archive: Archive, study: Study, rows: Sequence[Record], moments: step.Moments
) -> Inputs:
    """Each window, from the readings that had come before its row."""
    zones = (moments.zones[one] for one in moments.zone)
    found = [
        window_values(
            archive.connection, study.state_windows, row.patient_id, row.at, zone, row.turn
        )
        for row, zone in zip(rows, zones, strict=True)
    ]
    return {name: np.array([one[name] for one in found]) for name in study.state_windows}


def _zones_then(study: Study, rows: Sequence[Record], hour: Floats) -> list[str | None]:
    """Each row's zone, or the offset that its stored hour shows if the zone's rules changed."""
    names, time = [row.zone for row in rows], np.array([row.at for row in rows]) / SECOND
    local, half = local_time(time, *zone_positions(study, names)), SECONDS_PER_DAY / 2
    shift = ((hour * 3600 - local + half) % SECONDS_PER_DAY - half).round()
    for place in np.flatnonzero((shift % 900 == 0) & (shift != 0) & (abs(shift) <= LARGEST_SHIFT)):
        offset = timedelta(seconds=round(local[place] - time[place] + shift[place]))
        names[place] = str(timezone(offset)).removeprefix("UTC") or "+00:00"
    return names


def _recall(archive: Archive, memory: Memory, batch: Sequence[Replayed]) -> Floats:
    held, changes = memory.blank(len(batch)), {}
    for place, (past, row) in enumerate(batch):
        kept = past.kept_under(memory, row)
        if kept and kept.until is None and past.is_before(row):
            held[place], changes[place] = kept.held, past.changes
        elif past.rows:
            rows = partial(past.log, archive, memory.study, row)
            held[place] = recall(memory, kept if row.turn else None, row.at, rows, len(past.rows))
    for depth in range(max(map(len, changes.values()), default=0)):
        due = {place: own[depth] for place, own in changes.items() if depth < len(own)}
        held[list(due)] = memories.revised(memory, held[list(due)], list(due.values()))
    return held


def _compare(
    batch: Sequence[Replayed], stored: Inputs, derived: Inputs, names: Iterable[str]
) -> Iterator[Difference]:
    names = list(names)
    was, now = (np.array([inputs[name] for name in names]) for inputs in (stored, derived))
    differs = ~np.isclose(was, now, TOLERANCE, TOLERANCE, equal_nan=True)
    for place in np.flatnonzero(differs.any(axis=0)).tolist():
        (past, row), field = batch[place], f"inputs.{names[differs[:, place].argmax()]}"
        # The values are left out, since this goes to terminals and logs.
        detail = "does not follow from the reported state and the earlier rows"
        yield Difference(patient=past.owner.name, key=row.key, field=field, detail=detail)
