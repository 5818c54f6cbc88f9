"""Derive every stored decision again, by the code that made it, and name those that differ."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cache, partial

import numpy as np
from sqlalchemy import Connection, exc

from vlearn.analysis.serving import draw, serve, uniform
from vlearn.messages import Reply
from vlearn.service.context import Service, Trial
from vlearn.service.moments import Moment, derive, personal_policy, rule_reach
from vlearn.storage import patients, policies, studies
from vlearn.storage.logs import to_allowed, to_columns
from vlearn.storage.paging import Record
from vlearn.storage.replay import Timeline, as_stored, timelines
from vlearn.storage.values import load, to_flags
from vlearn.study.rules import allowed_by

# Sums are taken in another order in another batch, or on another processor.
TOLERANCE = 1e-12
AT_ONCE = 2000
_UNREADABLE = (ValueError, TypeError, LookupError, AttributeError, exc.NoResultFound)


class Difference(Reply):
    patient: str
    key: str | None
    """Null if it concerns all the patient's rows."""
    field: str
    detail: str


class Audit(Reply):
    study: str
    derived: int
    """Decisions that the service drew."""
    not_drawn: int
    """Observations and imported rows, which were chosen elsewhere."""
    differences: list[Difference]


Check = Callable[[Sequence[Record]], Iterator[Difference]]


def audit(service: Service, study: str) -> Audit:
    """Reads one snapshot, a few whole patients at a time, and holds up nobody."""
    derived, stored, differences = 0, 0, []
    with service.reading(study) as (connection, trial):
        auditor = _Auditor(connection, trial)
        for group, rows in as_stored(connection, auditor.patients.values()):
            drawn = [row for row in rows if _was_drawn(row)]
            differences += auditor.check(group, rows, drawn)
            derived, stored = derived + len(drawn), stored + len(rows)
    return Audit(study=study, derived=derived, not_drawn=stored - derived, differences=differences)


def audit_all(service: Service) -> Iterator[Audit]:
    with service.database.read() as connection:
        names = studies.names(connection)
    return (audit(service, name) for name in names)


def _was_drawn(row: Record) -> bool:
    return not row.imported and (row.source == "decision" or row.probabilities is not None)


class _Auditor:
    def __init__(self, connection: Connection, trial: Trial) -> None:
        self.connection, self.trial = connection, trial
        self.patients = {one.id: one for one in patients.everyone(connection, trial.id)}
        self.revision = cache(partial(studies.definition, connection, trial.id))
        self.policy = cache(partial(policies.universal, connection, trial.id))

    def check(
        self, group: Sequence[Record], rows: Sequence[Record], drawn: Sequence[Record]
    ) -> list[Difference]:
        found = list(_miscounted(group, rows))
        for alike in _batches(drawn, lambda row: (row.revision, row.version)):
            found += self._run(self._draws, alike)
        # A changed row would make its neighbours' lags and caps differ too, and hide among them.
        suspects = {one.patient for one in found}
        sound = [row for row in drawn if self._name(row) not in suspects]
        replay = partial(self._inputs, timelines(rows))
        for alike in _batches(sound, lambda row: row.revision):
            found += self._run(replay, alike)
        return found

    def _draws(self, rows: Sequence[Record]) -> Iterator[Difference]:
        """From the stored inputs to the probabilities, and from those to the action."""
        study, version = self.revision(rows[0].revision), rows[0].version
        owners = patients.find(self.connection, self.trial.id, set(map(self._name, rows)), version)
        own = {one.id: personal_policy(study, one) for one in owners.values()}
        personal = [own[row.patient_id] for row in rows]
        served = serve(
            study,
            None if version is None else self.policy(version),
            to_columns(study.variables, [row.inputs for row in rows]),
            to_allowed([row.allowed for row in rows], len(study.actions)),
            personal,
        )
        stored = [load(row.probabilities) for row in rows]
        agree = (np.abs(served.probabilities - stored) <= TOLERANCE).all(axis=1)
        named = dict(enumerate(study.actions))
        for place, row in enumerate(rows):
            # The draw used the stored ones, to the last bit.
            chances = stored[place] if agree[place] else served.probabilities[place].tolist()
            action = draw(chances, uniform(self.trial.secret, self._name(row), row.key))
            mine, epsilon = personal[place], served.epsilon[place].item()
            for field, was, derived in (
                ("probabilities", stored[place], chances),
                ("action", named.get(row.action, row.action), named[action]),
                ("probability", row.probability, chances[action]),
                ("personal", row.personal, mine.fits if mine else None),
                (
                    "epsilon",
                    epsilon if abs(row.epsilon - epsilon) <= TOLERANCE else row.epsilon,
                    epsilon,
                ),
                ("source", row.source, "decision"),
            ):
                if was != derived:
                    yield self._difference(row, field, f"stored {was!r}, derived {derived!r}")
                    break

    def _inputs(self, past: Mapping[int, Timeline], rows: Sequence[Record]) -> Iterator[Difference]:
        """From the reported state and the rows stored before it, to the inputs and the rules."""
        study = self.revision(rows[0].revision)
        reported, reach = to_columns(study.state, [row.state for row in rows]), rule_reach(study)
        moments = [
            Moment(
                None, row.at, {name: one[place] for name, one in reported.items()}, row.available
            )
            for place, row in enumerate(rows)
        ]
        history = [
            (place, *earlier)
            for place, row in enumerate(rows)
            for earlier in past[row.patient_id].seen_by(row.id, row.at, study.memory, reach)
        ]
        inputs, bars = derive(study, moments, np.array([row.paused for row in rows]), history)
        stored = to_columns(study.variables, [row.inputs for row in rows])
        for name, column in inputs.items():
            for place in np.flatnonzero(column != stored[name]).tolist():
                # The values are left out, since this goes to terminals and logs.
                detail = "does not follow from the reported state and the earlier rows"
                yield self._difference(rows[place], f"inputs.{name}", detail)
        for row, flags in zip(rows, allowed_by(bars, len(rows), len(study.actions)), strict=True):
            if row.allowed != (derived := to_flags(flags.tolist())):
                yield self._difference(row, "allowed", f"stored {row.allowed}, derived {derived}")

    def _run(self, check: Check, rows: Sequence[Record]) -> list[Difference]:
        """Halve a batch that cannot be read, down to the rows at fault."""
        try:
            with np.errstate(all="ignore"):
                return list(check(rows))
        except _UNREADABLE:
            if half := len(rows) // 2:
                return self._run(check, rows[:half]) + self._run(check, rows[half:])
        detail = "it, or a revision, policy or row that it rests on, is missing or unreadable"
        return [self._difference(rows[0], "row", detail)]

    def _difference(self, row: Record, field: str, detail: str) -> Difference:
        return Difference(patient=self._name(row), key=row.key, field=field, detail=detail)

    def _name(self, row: Record) -> str:
        return str(self.patients[row.patient_id].name)


def _miscounted(group: Sequence[Record], rows: Sequence[Record]) -> Iterator[Difference]:
    counts = Counter(row.patient_id for row in rows)
    for patient in group:
        if counts[patient.id] != patient.decisions:
            detail = f"{patient.decisions} were stored, and {counts[patient.id]} are there"
            yield Difference(patient=patient.name, key=None, field="rows", detail=detail)


def _batches(rows: Iterable[Record], kind: Callable[[Record], Hashable]) -> Iterator[list[Record]]:
    kinds = defaultdict(list)
    for row in rows:
        kinds[kind(row)].append(row)
    for alike in kinds.values():
        yield from (alike[start : start + AT_ONCE] for start in range(0, len(alike), AT_ONCE))
