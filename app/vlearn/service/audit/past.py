"""What the service had been told of one patient, as it was told more."""

from bisect import bisect_left, bisect_right, insort
from operator import attrgetter

from vlearn.decision import doses
from vlearn.decision.doses import Dose, Neighbour
from vlearn.decision.recall import Kept, corrects
from vlearn.service.audit.findings import Archive
from vlearn.service.audit.others import Others, between
from vlearn.service.decisions import memories
from vlearn.storage.integrity.histories import History
from vlearn.storage.paging import Record
from vlearn.storage.queries import logs, neighbours
from vlearn.storage.schema import decisions, fallbacks, outcomes, replaced_outcomes, scheduled
from vlearn.storage.values import DAY, load
from vlearn.study import Log, Study
from vlearn.study.memory import Memory

_AT = attrgetter("at")


def is_entry(row: Record) -> bool:
    return "since" in row._fields


class Past:
    def __init__(self, history: History, others: Others) -> None:
        self.others = others
        self.owner, rows = history.patient, history.rows
        tables = (decisions, scheduled, fallbacks, replaced_outcomes, outcomes)
        events = [(table, row) for table in tables for row in rows[table]]
        self.events = iter(sorted(events, key=lambda event: event[1].turn))
        self.rows: list[Record] = []  # in the order of time, as are the next two
        self.treated: list[Record] = []  # those with a dose or a fallback
        self.entries: list[Record] = []
        self.by_id: dict[int, Record] = {}
        self.entry_by_id = {entry.id: entry for entry in rows[scheduled]}
        self.settled: set[int] = set()
        self.fallbacks: dict[int, tuple[int, int]] = {}  # what was given, and when
        self.outcomes: dict[int, str] = {}
        self.kept: Kept | None = None
        self.kept_for: tuple[Memory, Record] | None = None  # and the row at which it was kept
        self.changes: list[tuple[int, str, int, str | None, str]] = []  # still to go into `kept`
        self.corrected = False  # one of those replaces a known value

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

    def add(self, row: Record, kept: Kept | None) -> None:
        self.kept, self.changes, self.corrected = kept, [], False
        insort(self.rows, row, key=_AT)
        self.by_id[row.id] = row
        self.settled.add(row.entry_id)
        if row.action and not row.indexed:
            insort(self.treated, row, key=_AT)

    def add_entry(self, entry: Record) -> None:
        insort(self.entries, entry, key=_AT)

    def is_before(self, row: Record) -> bool:
        return not self.rows or row.at > self.rows[-1].at

    def kept_under(self, memory: Memory, row: Record) -> Kept | None:
        """The memory that the service had kept when this row came."""
        if not self.kept_for:
            return None
        earlier, at = self.kept_for
        # An upgrade drops it. The first release's rows saw more than is in their memory.
        same_release = (at.step, at.turn > 0) == (row.step, row.turn > 0)
        if earlier.layout != memory.layout or not same_release or (row.step and self.corrected):
            return None
        return self.kept

    def doses_against(self, study: Study, row: Record) -> list[Dose]:
        """What counted against a row's caps and gaps, by the rules of the release that drew it."""
        if not (reach := doses.reach(study)) or not (is_entry(row) or row.source == "decision"):
            return []
        entry = None if is_entry(row) else self.entry_by_id.get(row.entry_id)
        # A fallback may have been given up to a day from its row.
        near = between(self.treated, row.at - reach - DAY, row.at + reach + DAY)
        entries = between(self.entries, row.at - reach, row.at + reach)
        if not row.step:
            return self._as_drawn(near, entries, entry)
        later = between(self.rows, min(row.at, (entry or row).at), row.at + reach)
        found: list[Neighbour] = [
            neighbours.of_row(one, *self.fallbacks.get(one.id, (None, None)))
            for one in {one.id: one for one in (*near, *later)}.values()
        ]
        counts = (one for one in entries if one.id not in self.settled or one.withheld)
        found += map(neighbours.of_entry, counts)
        taken = neighbours.of_entry(entry) if entry else None
        own = doses.counted(study, found, Dose(row.at, row.zone, 0), taken)
        return [*own, *self.others.doses_against(study, row)]

    def log(
        self, archive: Archive, study: Study, row: Record, earliest: int | None, before: int
    ) -> Log:
        """As `row` saw them. The first release carried on what its policy had seen."""
        first = 0 if earliest is None else bisect_left(self.rows, earliest, key=_AT)
        rows = [
            {
                **one._mapping,
                "state": one.state if row.turn else one.inputs,
                "outcome": self.outcomes.get(one.id),
                "given": self.fallbacks.get(one.id, [None])[0],
            }
            for one in self.rows[first : bisect_left(self.rows, before, key=_AT)]
        ]
        packed = [[one[name] for name in logs.FIELDS] for one in rows]
        added = logs.added_in(archive.connection, archive.trial.id, study)
        return logs.to_log(logs.pack([packed], [self.owner], added), study)

    def _as_drawn(
        self, rows: list[Record], entries: list[Record], own: Record | None
    ) -> list[Dose]:
        """Before schema 0003 later moments counted as what they drew, and a fallback hid a draw."""
        given = ((one.zone, *self.fallbacks.get(one.id, (one.action, one.at))) for one in rows)
        return [Dose(at, zone, action) for zone, action, at in given] + [
            Dose(one.at, one.zone, one.action)
            for one in entries
            if one.id not in self.settled and (own is None or one.id < own.id)
        ]

    def _fall_back(self, decision: Record, row: Record) -> None:
        self.fallbacks[decision.id] = row.given, row.given_at
        if not decision.action:
            insort(self.treated, decision, key=_AT)
        if self.kept and self.kept.has(decision.at):
            self.kept = None

    def _note(self, decision: Record, outcome: str) -> None:
        old, self.outcomes[decision.id] = self.outcomes.get(decision.id), outcome
        if not (self.kept and self.kept_for and self.kept_for[0].needs_outcomes):
            return
        if self.kept.until is None and memories.can_revise(decision, self.rows[-1].revision):
            later = len(self.rows) - bisect_right(self.rows, decision.at, key=_AT)
            given = self.fallbacks.get(decision.id, [decision.action])[0]
            self.changes.append((later, decision.inputs, given, old, outcome))
            self.corrected |= corrects(load(old), load(outcome))
        elif self.kept.has(decision.at):
            self.kept = None
