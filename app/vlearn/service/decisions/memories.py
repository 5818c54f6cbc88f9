"""Each patient's `Memory`, kept with the patient so that a decision need not read their rows.

It is a cache. Whatever breaks the order of time drops it, and it is traced from the rows again.
"""

from collections.abc import Sequence

import numpy as np
from sqlalchemy import Connection

from vlearn.arrays import Floats
from vlearn.service.context import Trial
from vlearn.storage.paging import Record
from vlearn.storage.queries import logs
from vlearn.storage.queries.logs import to_columns
from vlearn.storage.records import decisions
from vlearn.storage.records.patients import Patient
from vlearn.storage.schema import decisions as table
from vlearn.study import Log
from vlearn.study.memory import Memory


def recall(
    connection: Connection, trial: Trial, patients: Sequence[Patient], times: Sequence[int]
) -> Floats:
    """[patients, size]: the memory of each one's rows before their time."""
    memory, parts = trial.memory, []
    for patient, at in zip(patients, times, strict=True):
        kept = _kept(memory, patient) if is_latest(patient, at) else None
        if kept is None and patient.decisions:
            earlier = logs.ROWS.where(table.c.patient_id == patient.id, table.c.at < at)
            kept = traced(memory, logs.read(connection, trial.study, earlier, [patient])).tobytes()
        parts.append(kept or memory.blank(1).tobytes())
    return np.frombuffer(b"".join(parts)).reshape(len(parts), memory.size)


def traced(memory: Memory, log: Log) -> Floats:
    """The memory after the log of one patient, as [1, size]."""
    return memory.trace(log)[1] if len(log) else memory.blank(1)


def keep(memory: Memory, patient: Patient, at: int, held: Floats) -> None:
    """Count a new row, after which the memory is `held`."""
    patient.memory = memory.layout.encode() + held.tobytes() if is_latest(patient, at) else None
    patient.add_row(at)


def note_outcome(
    connection: Connection, trial: Trial, patient: Patient, decision: Record, outcome: str
) -> None:
    """Call it before `outcome` replaces the one that `decision` has."""
    memory = trial.memory
    if (kept := _kept(memory, patient)) is None:
        patient.memory = None
    elif memory.needs_outcomes:
        patient.memory = None
        if can_revise(decision, trial.revision):
            later = 0
            if decision.at != patient.last_at:
                later = decisions.count_later(connection, patient.id, decision.at)
            change = (later, decision.inputs, decision.given, decision.outcome, outcome)
            held = revised(memory, np.frombuffer(kept)[None], [change])
            patient.memory = memory.layout.encode() + held.tobytes()


def can_revise(decision: Record, revision: int) -> bool:
    """Whether the row holds every input that this revision's sums may use."""
    return bool(decision.turn and not decision.imported and decision.revision == revision)


def revised(
    memory: Memory, held: Floats, changes: Sequence[tuple[int, str, int, str | None, str]]
) -> Floats:
    """A change is how many rows came later, the row's inputs and action, and its two outcomes."""
    later, inputs, given, old, new = zip(*changes, strict=True)
    outcomes = (to_columns(memory.study.outcome, one) for one in (old, new))
    seen = to_columns(memory.recorded, inputs)
    return memory.revise(held, np.array(later), seen, np.array(given), *outcomes)


def is_latest(patient: Patient, at: int) -> bool:
    return patient.last_at is None or at > patient.last_at


def _kept(memory: Memory, patient: Patient) -> bytes | None:
    """None also if it was made for another revision's trackers."""
    layout, stored = memory.layout.encode(), patient.memory
    return stored[len(layout) :] if stored and stored.startswith(layout) else None
