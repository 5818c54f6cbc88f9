"""Decisions drawn ahead, for a phone that may be offline.

A moment is drawn once. A later schedule or a live request gets the same draw, whatever its key or
state, so that nobody can ask again until they like the answer.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from sqlalchemy import Connection

from vlearn.arrays import Floats
from vlearn.errors import Conflict, InvalidInput, VlearnError
from vlearn.messages import Schedule, ScheduleRequest
from vlearn.service.access import Caller, lapsed, refused
from vlearn.service.context import Service, Trial
from vlearn.service.decisions import rows as draws
from vlearn.service.decisions.memories import is_latest, recall
from vlearn.service.decisions.requests import Identified, admit, identify
from vlearn.service.decisions.rows import Row
from vlearn.service.decisions.situations import (
    Moment,
    dose_bars_at,
    pushed,
    read,
    situate,
    unknown_input,
)
from vlearn.service.patients import enrolment
from vlearn.storage import schema
from vlearn.storage.paging import Record
from vlearn.storage.queries.logs import to_allowed, to_columns
from vlearn.storage.records import decisions, patients, schedules
from vlearn.storage.records.patients import Patient
from vlearn.storage.values import SECOND, to_flags
from vlearn.study import Study

NEAR = 15 * 60 * SECOND  # a time this close to an entry's is the same moment
MOST_DAYS = 120


def schedule(
    service: Service, caller: Caller, study: str, name: str, request: ScheduleRequest
) -> tuple[Schedule, bool]:
    """Every entry's draw, and whether any is new. One that is refused refuses them all."""
    with service.writing(study, [name]) as (connection, trial):
        if lapsed(connection, [caller]):
            raise refused()
        patient = patients.find(connection, trial.id, [name], trial.version).get(name)
        planner, rows, asked = _Planner(connection, trial, patient or Patient(name)), {}, {}
        try:
            for place, entry in enumerate(request.entries):
                asked[place] = identify(trial.study, planner.patient, entry, MOST_DAYS)
            for place in sorted(asked, key=lambda one: asked[one].at):
                rows[place] = planner.answer(asked[place])
        except VlearnError as error:
            if error.field != "patient":
                error.args, error.field = (
                    (f"entries.{place}.{error}",),
                    f"entries.{place}.{error.field}",
                )
            raise
        patients.save(connection, [planner.patient])
    entries = [draws.to_decision(trial.study, planner.patient, rows[place]) for place in asked]
    return Schedule(entries=entries), len(planner.entries) > len(planner.earlier)


def take_up(
    study: Study, one: Identified, moment: Moment, entries: Sequence[Record]
) -> Record | None:
    """The open entry that a request stands for, if any. It sets what counts against the moment."""
    leeway = NEAR if one.observed is None else 0
    entry = next((each for each in entries if each.key == one.key), None)
    nearest = min(entries, key=lambda each: abs(each.at - one.at))
    entry = entry or (nearest if abs(nearest.at - one.at) <= leeway else None)
    # Later draws have made room for this one, at its own time.
    moment.planned = [each for each in entries if not entry or each.id < entry.id]
    if entry and one.observed is None and one.at != entry.at:
        moved = replace(moment, planned=[each for each in entries if each.id > entry.id])
        bars = dose_bars_at(study, [moved], [()])
        if any(bar.rows[0] and bar.actions[entry.action] for bar in bars):
            cause = "is too near another scheduled dose; ask at the time that was scheduled"
            raise Conflict(f"at: {cause}", "at", "scheduled")
    return entry


class _Planner:
    """Answers one schedule's entries in the order of time."""

    def __init__(self, connection: Connection, trial: Trial, patient: Patient) -> None:
        self.connection, self.trial, self.patient = connection, trial, patient
        self.earlier = schedules.open_entries(connection, [patient])[patient.id]
        self.entries = list(self.earlier)
        self.previous: Identified | None = None
        self.held: Floats | None = None
        self.reached = patient.last_at or 0  # `held` has the rows and the entries up to then

    def answer(self, one: Identified) -> Row:
        previous, self.previous = self.previous, one
        if previous and previous.at == one.at:
            raise InvalidInput("at: another entry has this time; give each its own", "at")
        same = (each for each in self.entries if one.key == each.key or one.at == each.at)
        if entry := next(same, None):
            if entry.key == one.key and abs(entry.at - one.at) > NEAR:
                raise _reused(one.key)
            return self._repeat(one, entry)
        if not is_latest(self.patient, one.at):
            return self._past(one)
        if decisions.with_keys(self.connection, {self.patient.id: one.key}):
            raise _reused(one.key)
        if any(each.since <= one.at <= each.at + NEAR for each in self.earlier):
            cause = "an earlier schedule covers this time; send its times, or later ones"
            raise Conflict(f"at: {cause}", "at", "scheduled")
        return self._draw(one, min(previous.at if previous else one.at, one.at - NEAR))

    def _draw(self, one: Identified, since: int) -> Row:
        connection, trial, patient = self.connection, self.trial, self.patient
        moment = replace(admit(trial.study, one, ahead=True), planned=self.entries)
        enrolment.join(connection, trial, [patient])
        situation = situate(connection, trial, [moment], self._memory_before(one.at))
        if refusal := unknown_input(trial.study, situation.inputs, 0, derived=True):
            raise refusal
        [row] = draws.drawn_rows(trial, [moment], [one.key], situation)
        row = decisions.sealed(schema.scheduled, patient, row | {"since": since})
        self.entries.append(schedules.add(connection, patient, row))
        return row

    def _repeat(self, one: Identified, entry: Record) -> Row:
        """As it was drawn, unless what the service has learned since bars any of its actions."""
        if self.patient.status == "withdrawn":
            admit(self.trial.study, one)
        stands = not entry.withheld
        if stands:
            before = [each for each in self.entries if each.id < entry.id]
            moment = replace(self._moment(entry), planned=before)
            held = self._memory_before(entry.at)
            allowed = situate(self.connection, self.trial, [moment], held).allowed[0]
            if not (stands := draws.still_allowed(entry, to_flags(allowed))):
                schedules.withhold(self.connection, entry.id)
        return entry._asdict() | ({} if stands else draws.untreated(self.trial.study))

    def _past(self, one: Identified) -> Row:
        """A schedule that is sent again may begin with entries that have been settled."""
        row = decisions.with_keys(self.connection, {self.patient.id: one.key}).get(self.patient.id)
        if not (row and row.entry_id):
            cause = "is not after the patient's latest decision; schedule later times only"
            raise Conflict(f"at: {cause}", "at", "time_taken")
        return row._asdict() | ({} if row.probabilities else draws.untreated(self.trial.study))

    def _memory_before(self, at: int) -> Floats:
        """As if the open entries before `at` had been followed, in their assumed states."""
        memory, actions = self.trial.memory, len(self.trial.study.actions)
        if at <= self.reached:
            return recall(self.connection, self.trial, [self.patient], [at])
        if self.held is None:
            self.held = recall(self.connection, self.trial, [self.patient], [at])
        between = [each for each in self.entries if self.reached < each.at < at]
        for entry in sorted(between, key=lambda each: each.at):
            moments, allowed = [self._moment(entry)], to_allowed([entry.allowed], actions)
            inputs = read(memory, self.held, moments)
            self.held = pushed(memory, self.held, moments, inputs, [entry.action], allowed)
            self.reached = entry.at
        return self.held

    def _moment(self, entry: Record) -> Moment:
        variables, state = self.trial.study.reported, {}
        for name, [value] in to_columns(variables, [entry.state]).items():
            earlier = variables[name].earlier
            added = np.isnan(value) and earlier is not None and entry.revision < self.trial.revision
            state[name] = variables[name].to_number(earlier, name) if added else value
        return Moment(self.patient, entry.at, entry.zone, state, entry.available)


def _reused(key: str) -> Conflict:
    return Conflict(f"key: {key!r} was used for another time; use a new key", "key", "key_reused")
