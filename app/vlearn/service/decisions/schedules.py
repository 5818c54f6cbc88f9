"""Decisions drawn ahead, for a phone that may be offline.

A scheduled moment has one draw, and whoever asks for that moment gets it, whatever their key or
state. The draw is stored and learned from, whether or not the phone followed it. It gives way to
the first action only if an action that it *could* have drawn has since been barred.
"""

from bisect import bisect_left, insort
from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np
from sqlalchemy import Connection

from vlearn.arrays import Floats
from vlearn.decision import step
from vlearn.errors import Conflict, InvalidInput, VlearnError
from vlearn.messages import Schedule, ScheduleRequest
from vlearn.service.access import Caller, lapsed, refused
from vlearn.service.context import Service, Trial
from vlearn.service.decisions import memories, rows
from vlearn.service.decisions.moments import Moment, as_scheduled, gather, take_step
from vlearn.service.decisions.requests import Identified, admit, check_patient, identify
from vlearn.service.decisions.rows import Row
from vlearn.service.patients import enrolment
from vlearn.storage import schema
from vlearn.storage.paging import Record
from vlearn.storage.queries.logs import to_columns
from vlearn.storage.records import decisions, patients, schedules
from vlearn.storage.records.patients import Patient
from vlearn.storage.values import SECOND

NEAR = 15 * 60 * SECOND  # a live request this close to an entry is for the same moment
MOST_DAYS = 120
_AT = attrgetter("at")


def schedule(
    service: Service, caller: Caller, study: str, name: str, request: ScheduleRequest
) -> tuple[Schedule, bool]:
    """Every entry's draw, and whether any is new. One that is refused refuses them all."""
    with service.writing(study, [name]) as (connection, trial):
        if lapsed(connection, [caller]):
            raise refused()
        if len(named := {entry.component for entry in request.entries}) > 1:
            cause = "name several components; send a schedule for each"
            raise InvalidInput(f"entries: {cause}", "entries")
        trial = service.component(connection, trial, study, named.pop())
        if trial.is_linked:
            cause = "components that share a [burden] or see latest.NAME cannot be drawn ahead"
            raise InvalidInput(f"entries: {cause}; ask for each decision at its time", "entries")
        patient = patients.find(connection, trial.id, [name], trial.version).get(name)
        patient, asked, answers = patient or Patient(name), {}, {}
        before = patient.entries
        try:
            for place, entry in enumerate(request.entries):
                asked[place] = identify(trial.study, patient, entry, MOST_DAYS)
            check_patient(trial.study, patient)
            planner = _Planner(connection, trial, patient, list(asked.values()))
            for place in sorted(asked, key=lambda one: asked[one].at):
                answers[place] = planner.answer(asked[place])
        except VlearnError as error:
            if error.field != "patient":
                error.args = (f"entries.{place}.{error}",)
                error.field = f"entries.{place}.{error.field}"
            raise
        patients.save(connection, [patient])
    entries = [rows.to_decision(trial.study, patient, answers[place]) for place in asked]
    return Schedule(entries=entries), patient.entries > before


def entry_for(connection: Connection, one: Identified) -> Record | None:
    """The entry that a request stands for: that of its key, or else of its time."""
    if not one.patient.entries:
        return None
    leeway = NEAR if one.observed is None else 0
    found = schedules.matching(connection, one.patient, [one.key], one.at - leeway, one.at + leeway)
    return min(found, key=lambda each: (each.key != one.key, abs(each.at - one.at)), default=None)


class _Planner:
    """Answers one schedule's entries in the order of time."""

    def __init__(
        self, connection: Connection, trial: Trial, patient: Patient, asked: Sequence[Identified]
    ) -> None:
        self.connection, self.trial, self.patient = connection, trial, patient
        earliest = min(patient.last_at or 0, min(map(_AT, asked)) - NEAR)
        found = schedules.matching(connection, patient, [one.key for one in asked], earliest)
        self.by_key, self.by_time = {one.key: one for one in found}, {one.at: one for one in found}
        self.earlier = sorted((one for one in found if not one.settled), key=_AT)
        self.open = list(self.earlier)
        self.previous: Identified | None = None
        self.held: Floats | None = None
        self.reached = patient.last_at or 0  # `held` has the rows and the entries up to then

    def answer(self, one: Identified) -> Row:
        previous, self.previous = self.previous, one
        if previous and previous.at == one.at:
            raise InvalidInput("at: another entry has this time; give each its own", "at")
        if entry := self.by_key.get(one.key) or self.by_time.get(one.at):
            if abs(entry.at - one.at) > NEAR:
                raise _reused(one.key)
            return entry._asdict() | (
                {} if self._stands(entry) else rows.untreated(self.trial.study)
            )
        if not self.patient.is_before(one.at):
            cause = "is not after the patient's latest decision; schedule later times only"
            raise Conflict(f"at: {cause}", "at", "time_taken")
        if decisions.with_keys(self.connection, {self.patient.id: one.key}):
            raise _reused(one.key)
        following = self.earlier[bisect_left(self.earlier, one.at - NEAR, key=_AT) :]
        if following and following[0].since <= one.at:
            cause = "an earlier schedule covers this time; send its times, or later ones"
            raise Conflict(f"at: {cause}", "at", "scheduled")
        return self._draw(one, min(previous.at if previous else one.at, one.at - NEAR))

    def _draw(self, one: Identified, since: int) -> Row:
        connection, trial, patient = self.connection, self.trial, self.patient
        moment = replace(admit(trial, one, ahead=True), held=self._memory_before(one.at))
        enrolment.join(connection, trial, [patient])
        decided = take_step(connection, trial, [moment], ahead=True)
        for refusal in decided.decisions.refusals.values():
            raise refusal
        [row] = rows.to_rows(trial, [moment], decided)
        row = decisions.sealed(schema.scheduled, patient, row | {"since": since})
        self.by_key[one.key] = entry = schedules.add(connection, patient, row)
        insort(self.open, entry, key=_AT)
        return row

    def _stands(self, entry: Record) -> bool:
        """Whether its draw may be repeated, under today's rules and in today's time zone."""
        if entry.withheld or entry.settled:
            return not entry.withheld
        moment = replace(self._moment(entry), entry=entry, held=self._memory_before(entry.at))
        if take_step(self.connection, self.trial, [moment], ahead=True).decisions.withheld:
            schedules.withhold(self.connection, entry.id)
            return False
        return True

    def _memory_before(self, at: int) -> Floats:
        """As if the open entries before `at` had been followed, in their assumed states."""
        connection, trial, patient = self.connection, self.trial, self.patient
        if at <= (patient.last_at or 0):
            held = memories.before(connection, trial, patient, at)
            memories.pause_at(trial.memory, patient, at, held)
            return held
        if self.held is None:
            self.held = memories.before(connection, trial, patient, at)
        first, last = (bisect_left(self.open, one, key=_AT) for one in (self.reached + 1, at))
        for entry in self.open[first:last]:
            # An observation skips the search for doses, which the memory does not need.
            moment = replace(self._moment(entry), observed=entry.action, held=self.held)
            asked, drawn = (
                gather(connection, trial, [moment], True),
                as_scheduled(trial.study, entry),
            )
            inputs, given = step.read(trial.memory, asked), np.array([drawn.action])
            self.held = step.remember(trial.memory, asked, inputs, given, drawn.allowed[None])[0]
            self.reached = entry.at
        return self.held

    def _moment(self, entry: Record) -> Moment:
        variables, state = self.trial.study.reported, {}
        for name, [value] in to_columns(variables, [entry.state]).items():
            earlier = variables[name].earlier
            added = np.isnan(value) and earlier is not None and entry.revision < self.trial.revision
            state[name] = variables[name].to_number(earlier, name) if added else value
        return Moment(self.patient, entry.key, entry.at, state, entry.available)


def _reused(key: str) -> Conflict:
    return Conflict(f"key: {key!r} was used for another time; use a new key", "key", "key_reused")
