"""Each patient's `Memory`, stored with the patient so that a decision need not read their rows.

It is a cache: whatever it cannot take in drops it, and it is worked out from the rows again.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from sqlalchemy import Connection

from vlearn.arrays import Floats
from vlearn.decision.recall import Kept, corrects, recall
from vlearn.service.context import Trial
from vlearn.storage.paging import Record
from vlearn.storage.queries import logs
from vlearn.storage.queries.logs import to_columns
from vlearn.storage.records import decisions
from vlearn.storage.records.patients import Patient
from vlearn.storage.values import load
from vlearn.study.memory import Memory


def before(connection: Connection, trial: Trial, patient: Patient, at: int) -> Floats:
    """The memory of the patient's rows before a time."""
    memory = trial.memory
    if not patient.decisions:
        return np.zeros(memory.size)
    kept = _kept(memory, patient)
    if kept and kept.until is None and patient.is_before(at):
        return kept.held
    rows = partial(logs.between, connection, trial.study, patient)
    return recall(memory, kept, at, rows, patient.decisions)


def keep(memory: Memory, patient: Patient, at: int, earlier: Floats, after: Floats) -> None:
    """Count a new row, with the memory before it and after it."""
    _store(memory, patient, Kept(after) if patient.is_before(at) else Kept(earlier, at))
    patient.add_row(at)


def pause_at(memory: Memory, patient: Patient, at: int, held: Floats) -> None:
    """Keep the memory before a past time, so that a later time can go on from there."""
    _store(memory, patient, Kept(held, at))


def forget(memory: Memory, patient: Patient, at: int) -> None:
    """Call it when the row at this time has changed."""
    if not (kept := _kept(memory, patient)) or kept.has(at):
        patient.memory = None


def note_outcome(
    connection: Connection, trial: Trial, patient: Patient, decision: Record, outcome: str
) -> None:
    """Call it before `outcome` replaces the one that `decision` has."""
    memory = trial.memory
    kept = _kept(memory, patient)
    if kept and not memory.needs_outcomes:
        return
    simple = can_revise(decision, trial.revision)
    if (
        kept
        and kept.until is None
        and simple
        and not corrects(*map(load, (decision.outcome, outcome)))
    ):
        later = 0
        if decision.at != patient.last_at:
            later = decisions.count_later(connection, patient.id, decision.at)
        change = (later, decision.inputs, decision.given, decision.outcome, outcome)
        _store(memory, patient, Kept(revised(memory, kept.held[None], [change])[0]))
    else:
        forget(memory, patient, decision.at)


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


def _store(memory: Memory, patient: Patient, kept: Kept) -> None:
    until = (kept.until or 0).to_bytes(8)
    patient.memory = memory.layout.encode() + until + kept.held.tobytes()


def _kept(memory: Memory, patient: Patient) -> Kept | None:
    """None also if it was made for another revision's trackers."""
    layout, stored = memory.layout.encode(), patient.memory
    if not (stored and stored.startswith(layout)):
        return None
    until = int.from_bytes(stored[len(layout) : len(layout) + 8])
    return Kept(np.frombuffer(stored, offset=len(layout) + 8), until or None)
