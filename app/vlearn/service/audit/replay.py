"""From each reported state, and all that was stored before it, to the inputs and the rules.

Each patient's rows are taken in the order in which the service was told of them, through the
service's own steps. Patients go side by side, so that one array operation serves many.
"""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from operator import attrgetter

import numpy as np

from vlearn.arrays import Floats
from vlearn.service.audit.findings import Archive, Difference, in_batches
from vlearn.service.decisions import memories
from vlearn.service.decisions.rows import still_allowed
from vlearn.service.decisions.situations import Dose, Moment, bars_at, pushed, read, rule_reach
from vlearn.storage.integrity.histories import History
from vlearn.storage.paging import Record
from vlearn.storage.queries import logs
from vlearn.storage.queries.logs import to_allowed, to_columns
from vlearn.storage.records.patients import Patient
from vlearn.storage.schema import decisions, fallbacks, outcomes, replaced_outcomes, scheduled
from vlearn.storage.values import to_flags
from vlearn.study import Inputs
from vlearn.study.memory import Memory
from vlearn.study.protocol.rules import allowed_by

TOLERANCE = 1e-9  # relative: a running sum and one that is traced anew round differently
_AT = attrgetter("at")


class _Past:
    """What the service had been told of one patient, as it is told more."""

    def __init__(self, history: History) -> None:
        self.owner, rows = history.patient, history.rows
        tables = (decisions, scheduled, fallbacks, replaced_outcomes, outcomes)
        events = [(table, row) for table in tables for row in rows[table]]
        self.events = iter(sorted(events, key=lambda event: event[1].turn))
        self.rows: list[Record] = []  # in the order of time
        self.by_id: dict[int, Record] = {}
        self.doses: list[Dose] = []
        self.entries: dict[int, Record] = {}  # those that are open
        self.given: dict[int, int] = {}
        self.outcomes: dict[int, str] = {}
        self.held: Floats | None = None
        self.memory: Memory | None = None  # that `held` belongs to
        self.changes: list[tuple[int, str, int, str | None, str]] = []  # still to go into `held`

    def advance(self) -> Record | None:
        """Take in events up to the next live row or entry, which is returned and not yet added."""
        for table, row in self.events:
            if table is scheduled or (table is decisions and not row.imported):
                return row
            if table is decisions:
                self.add(row, None)
            elif table is fallbacks:
                self._fall_back(self.by_id[row.decision_id], row)
            elif decision := self.by_id.get(row.decision_id):
                self._note(decision, row.outcome)
        return None

    def add(self, row: Record, held: Floats | None) -> None:
        self.held, self.changes = held if self.is_latest(row) else None, []
        insort(self.rows, row, key=_AT)
        self.by_id[row.id] = row
        self.entries.pop(row.entry_id, None)
        if row.action and not row.indexed:
            insort(self.doses, Dose(row.at, row.zone, row.action), key=_AT)

    def is_latest(self, row: Record) -> bool:
        return not self.rows or row.at > self.rows[-1].at

    def doses_near(self, at: int, reach: int) -> list[Dose]:
        first = bisect_left(self.doses, at - reach, key=_AT)
        return self.doses[first : bisect_right(self.doses, at + reach, key=_AT)]

    def trace(self, archive: Archive, memory: Memory, row: Record) -> Floats:
        """From the rows before this one. The first release carried on what its policy had seen."""
        rows = [
            (
                *(one.patient_id, one.at, one.action, one.probability, one.source, one.allowed),
                *(one.zone, one.indexed, one.available, one.revision),
                *(one.state if row.turn else one.inputs, one.inputs),
                *(self.outcomes.get(one.id), self.given.get(one.id)),
            )
            for one in self.rows[: bisect_left(self.rows, row.at, key=_AT)]
        ]
        if not rows:
            return np.zeros(memory.size)
        added = logs.added_in(archive.connection, archive.trial.id, memory.study)
        log = logs.to_log(logs.pack([rows], [self.owner], added), memory.study)
        return np.asarray(memories.traced(memory, log)[0])

    def _fall_back(self, decision: Record, row: Record) -> None:
        self.given[decision.id], self.held = row.given, None
        if decision.action:
            self.doses.remove(Dose(decision.at, decision.zone, decision.action))
        insort(self.doses, Dose(row.given_at, decision.zone, row.given), key=_AT)

    def _note(self, decision: Record, outcome: str) -> None:
        old, self.outcomes[decision.id] = self.outcomes.get(decision.id), outcome
        if self.held is None or not (self.memory and self.memory.needs_outcomes):
            return
        if memories.can_revise(decision, self.rows[-1].revision):
            later = len(self.rows) - bisect_right(self.rows, decision.at, key=_AT)
            given = self.given.get(decision.id, decision.action)
            self.changes.append((later, decision.inputs, given, old, outcome))
        else:
            self.held = None


Step = tuple[_Past, Record]


def check_inputs(archive: Archive, group: Sequence[History]) -> Iterator[Difference]:
    pasts = [_Past(history) for history in group]
    while steps := [(past, row) for past in pasts if (row := past.advance())]:
        found = list(
            in_batches(
                partial(_check, archive),
                steps,
                lambda step: (step[1].revision, _is_entry(step[1]), step[1].turn > 0),
                lambda step: (step[0].owner.name, step[1].key),
            )
        )
        yield from found
        # A changed state would make all the later rows differ too, and hide among them.
        stopped = {one.patient for one in found if one.field != "allowed"}
        pasts = [past for past, _ in steps if past.owner.name not in stopped]


def _check(archive: Archive, steps: Sequence[Step]) -> Iterator[Difference]:
    pasts, rows = zip(*steps, strict=True)
    memory = archive.memory(rows[0].revision)
    study, ahead = memory.study, _is_entry(rows[0])
    moments = _moments(memory, steps)
    stored = to_columns(memory.recorded, [row.inputs for row in rows])
    # An entry's inputs rest on states that were only assumed, so its rules are checked from them.
    held = memory.blank(0) if ahead else _recall(archive, memory, steps)
    inputs = stored if ahead else read(memory, held, moments)
    yield from _compare(steps, stored, inputs, memory.recorded if rows[0].turn else study.variables)

    reach = rule_reach(study)
    doses = [past.doses_near(row.at, reach) for past, row in steps]
    # The first release let a stale value satisfy a rule.
    seen = inputs if rows[0].turn else {name: inputs[name] for name in memory.recorded}
    bars = bars_at(study, moments, seen, np.array([row.paused for row in rows]), doses)
    for (past, row), flags in zip(
        steps, allowed_by(bars, len(rows), len(study.actions)), strict=True
    ):
        derived = to_flags(flags.tolist())
        # Stale values are not among an entry's inputs, and can only have barred more.
        sound = still_allowed(row, derived) if ahead or row.entry_id else row.allowed == derived
        if not sound and (ahead or row.source == "decision"):
            detail = f"stored {row.allowed}, derived {derived}"
            yield Difference(patient=past.owner.name, key=row.key, field="allowed", detail=detail)

    if ahead:
        for past, row in steps:
            past.entries[row.id] = row
        return
    allowed = to_allowed([row.allowed for row in rows], len(study.actions))
    after = pushed(memory, held, moments, inputs, [row.action for row in rows], allowed)
    for past, row, own in zip(pasts, rows, after, strict=True):
        past.add(row, own)
        past.memory = memory


def _moments(memory: Memory, steps: Sequence[Step]) -> list[Moment]:
    columns = to_columns(memory.study.reported, [row.state for _, row in steps])
    states = zip(*(column.tolist() for column in columns.values()), strict=True)
    nobody, moments = Patient(""), []
    for (past, row), values in zip(steps, states, strict=True):
        taken = None if _is_entry(row) else row.entry_id
        planned = [entry for entry in past.entries.values() if not taken or entry.id < taken]
        state = dict(zip(columns, values, strict=True))
        moments.append(Moment(nobody, row.at, row.zone, state, row.available, planned))
    return moments


def _recall(archive: Archive, memory: Memory, steps: Sequence[Step]) -> Floats:
    held, changes = memory.blank(len(steps)), {}
    for place, (past, row) in enumerate(steps):
        same = past.memory and past.memory.layout == memory.layout
        # What the first release's rows saw is not all in their memory.
        same = same and (not row.turn or past.rows[-1].turn)
        if same and past.held is not None and past.is_latest(row):
            held[place], changes[place] = past.held, past.changes
        else:
            held[place] = past.trace(archive, memory, row)
    for depth in range(max(map(len, changes.values()), default=0)):
        due = {place: own[depth] for place, own in changes.items() if depth < len(own)}
        held[list(due)] = memories.revised(memory, held[list(due)], list(due.values()))
    return held


def _compare(
    steps: Sequence[Step], stored: Inputs, derived: Inputs, names: Iterable[str]
) -> Iterator[Difference]:
    names = list(names)
    was, now = (np.array([inputs[name] for name in names]) for inputs in (stored, derived))
    differs = ~np.isclose(was, now, TOLERANCE, TOLERANCE, equal_nan=True)
    for place in np.flatnonzero(differs.any(axis=0)).tolist():
        (past, row), field = steps[place], f"inputs.{names[differs[:, place].argmax()]}"
        # The values are left out, since this goes to terminals and logs.
        detail = "does not follow from the reported state and the earlier rows"
        yield Difference(patient=past.owner.name, key=row.key, field=field, detail=detail)


def _is_entry(row: Record) -> bool:
    return "since" in row._fields
