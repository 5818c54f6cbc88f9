"""Draw and store decisions, and store observations, many to a commit."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from sqlalchemy import Connection

from vlearn.errors import Conflict, VlearnError
from vlearn.messages import Decision, Observation, ObservationRequest
from vlearn.service.access import lapsed, refused
from vlearn.service.context import Service, Trial
from vlearn.service.decisions import memories
from vlearn.service.decisions import rows as draws
from vlearn.service.decisions.requests import Ask as Ask
from vlearn.service.decisions.requests import Identified, admit, identify
from vlearn.service.decisions.rows import Row
from vlearn.service.decisions.schedules import take_up
from vlearn.service.decisions.situations import Moment, pushed, situate, unknown_input
from vlearn.service.patients import enrolment
from vlearn.storage import schema
from vlearn.storage.paging import Record
from vlearn.storage.queries.logs import to_allowed
from vlearn.storage.records import decisions, patients, schedules
from vlearn.storage.records.patients import Patient
from vlearn.storage.values import DAY, now


@dataclass(frozen=True)
class Answer:
    reply: Decision | Observation
    new: bool  # False for a retry


Answers = dict[str, Answer | VlearnError]  # by patient


def decide(service: Service, study: str, asks: Sequence[Ask]) -> list[Answer | VlearnError]:
    """Answer each request as if they had come one by one. All is committed on return."""
    # A patient's second request depends on their first, so it waits for the next round.
    rounds: dict[int, list[Ask]] = defaultdict(list)
    turns: Counter[str] = Counter()
    answers: dict[Ask, Answer | VlearnError] = {}
    with service.writing(study, [ask.patient for ask in asks]) as (connection, trial):
        revoked = lapsed(connection, [ask.caller for ask in asks])
        for ask in asks:
            if ask.caller.digest in revoked:
                answers[ask] = refused()
            else:
                rounds[turns[ask.patient]].append(ask)
                turns[ask.patient] += 1
        for round_ in rounds.values():
            found = decide_round(connection, trial, round_)
            answers |= {ask: found[ask.patient] for ask in round_}
    return [answers[ask] for ask in asks]


def decide_round(connection: Connection, trial: Trial, asks: Sequence[Ask]) -> Answers:
    """At most one request of each patient, whose locks the caller holds."""
    known = patients.find(connection, trial.id, [ask.patient for ask in asks], trial.version)
    answers: Answers = {}
    asked = []
    for ask in asks:
        try:
            patient = known.get(ask.patient) or Patient(ask.patient)
            asked.append(identify(trial.study, patient, ask.request))
        except VlearnError as error:
            answers[ask.patient] = error

    with_rows = [one for one in asked if one.patient.decisions]
    late = {
        one.patient.id: one.at for one in with_rows if not memories.is_latest(one.patient, one.at)
    }
    stored = decisions.at_times(connection, late)
    stored |= decisions.with_keys(connection, {one.patient.id: one.key for one in with_rows})
    planned = schedules.open_entries(connection, known.values())
    fresh: list[tuple[Identified, Moment, Record | None]] = []
    for one in asked:
        try:
            # A retry is answered first: the study or the patient may have changed since.
            if earlier := stored.get(one.patient.id):
                answers[one.patient.name] = _again(connection, trial, one, earlier)
                continue
            moment, entries = admit(trial.study, one), planned.get(one.patient.id)
            fresh.append(
                (one, moment, take_up(trial.study, one, moment, entries) if entries else None)
            )
        except VlearnError as error:
            answers[one.patient.name] = error
    return answers | _store(connection, trial, fresh) if fresh else answers


def _store(
    connection: Connection, trial: Trial, fresh: Sequence[tuple[Identified, Moment, Record | None]]
) -> Answers:
    study, (asked, moments, entries) = trial.study, zip(*fresh, strict=True)
    enrolment.join(connection, trial, [one.patient for one in asked])
    situation = situate(connection, trial, moments)
    rows = draws.drawn_rows(trial, moments, [one.key for one in asked], situation)
    for one, entry, row in zip(asked, entries, rows, strict=True):
        row |= _source(trial, one, entry, row)
    allowed = to_allowed([row["allowed"] for row in rows], len(study.actions))
    given, inputs = [row["action"] for row in rows], situation.inputs
    held = pushed(trial.memory, situation.held, moments, inputs, given, allowed)
    doubtful = situation.over | np.isnan([inputs[name] for name in study.variables]).any(axis=0)

    answers: Answers = {}
    kept = {}
    for n, (one, entry, row) in enumerate(zip(asked, entries, rows, strict=True)):
        patient = one.patient
        if doubtful[n] and (
            refusal := _complete(trial)
            if situation.over[n]
            else unknown_input(study, inputs, n, derived=one.observed is None)
        ):
            answers[patient.name] = refusal
            continue
        kept[patient] = decisions.sealed(schema.decisions, patient, row)
        memories.keep(trial.memory, patient, one.at, held[n])
        if entry:
            schedules.settle(connection, patient, entry.id)
        if one.observed is None:
            answers[patient.name] = Answer(draws.to_decision(study, patient, row), True)
        else:
            drawn = entry.action if entry else None
            answers[patient.name] = Answer(draws.to_observation(study, row, drawn), True)
    if kept:
        decisions.add(connection, list(kept.values()))
        patients.save(connection, kept)
    return answers


def _source(trial: Trial, one: Identified, entry: Record | None, drawn: Row) -> Row:
    """What a row has beside a fresh draw, or in its place."""
    row: Row = {"study_id": trial.id, "indexed": False, "imported": False, "source": "decision"}
    row |= {"fingerprint": one.fingerprint, "entry_id": entry.id if entry else None}
    row |= {"step": None, "biased": None}
    if isinstance(request := one.request, ObservationRequest):
        row["source"] = "observation"
        if entry and not entry.withheld and one.observed == entry.action:
            return row | draws.as_scheduled(entry)
        # The service's rules had no hold on whoever chose.
        free = {"paused": False, "allowed": "1" * len(trial.study.actions), "action": one.observed}
        stated = None if entry else request.probability
        return row | dict.fromkeys(draws.DRAW) | free | {"probability": stated}
    if entry:
        stands = not entry.withheld and draws.still_allowed(entry, drawn["allowed"])
        return row | (draws.as_scheduled(entry) if stands else draws.untreated(trial.study))
    return row


def _complete(trial: Trial) -> Conflict:
    cause = f"the patient has completed their {trial.study.duration}; send no more of their states"
    return Conflict(cause, "patient", "patient_complete")


def _again(connection: Connection, trial: Trial, one: Identified, earlier: Record) -> Answer:
    """The answer to a request with the key or the time of a stored row."""
    study, row, same_key = trial.study, earlier._asdict(), one.key == earlier.key
    if not one.request.at and now() - earlier.received_at > DAY:
        cause = f"key: {one.key!r} was used more than a day ago; use keys that never recur"
        raise Conflict(cause, "key", "key_expired")
    drawn_here = earlier.source == "decision" and not earlier.imported
    if one.observed is not None and drawn_here and abs(one.at - earlier.at) <= DAY:
        return _fall_back(connection, trial, one, earlier)
    if not same_key:
        cure = "retry under that decision's key, or send another time"
        cause = f"at: the patient already has a decision at this moment; {cure}"
        raise Conflict(cause, "at", "time_taken")
    if earlier.fingerprint != one.fingerprint:
        cure = "retry with the same body, or use a new key"
        raise Conflict(
            f"key: {one.key!r} was used for another request; {cure}", "key", "key_reused"
        )
    if one.observed is not None:
        drawn = schedules.action_of(connection, earlier.entry_id) if earlier.entry_id else None
        return Answer(draws.to_observation(study, row, drawn), False)
    if earlier.given not in (None, earlier.action):
        raise _fell_back(study.actions[earlier.given])
    return Answer(draws.to_decision(study, one.patient, row), False)


def _fall_back(connection: Connection, trial: Trial, one: Identified, earlier: Record) -> Answer:
    """The draw never reached the phone, which gave this. Fits follow the draw, and rules this."""
    assert one.observed is not None
    if earlier.given is None:
        decisions.add_fallback(connection, one.patient, earlier.id, one.observed, one.at)
        one.patient.memory = None
        patients.save(connection, [one.patient])
    elif earlier.given != one.observed:
        raise _fell_back(trial.study.actions[earlier.given])
    row = earlier._asdict() | {"action": one.observed, "probability": None}
    return Answer(draws.to_observation(trial.study, row, earlier.action), earlier.given is None)


def _fell_back(action: str) -> Conflict:
    cause = f"key: {action!r} is on record as given for this decision; use a new key and time"
    return Conflict(cause, "key", "fell_back")
