"""Draw and store decisions, and store observations, many to a commit."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection

from vlearn.analysis.serving import draw, uniform
from vlearn.errors import Conflict, VlearnError
from vlearn.messages import Decision, DecisionRequest, Observation, ObservationRequest
from vlearn.service.access import Caller, lapsed, refused
from vlearn.service.context import Service, Trial, no_such_patient
from vlearn.service.moments import Moment, Situation, policy_used, situate, to_moment
from vlearn.storage import decisions, patients, schema
from vlearn.storage.paging import Record
from vlearn.storage.seals import SEALED, seal
from vlearn.storage.values import dump, load, now, to_datetime, to_flags
from vlearn.study import Study
from vlearn.study.variables import to_numbers, to_values


@dataclass(frozen=True, eq=False)
class Ask:
    caller: Caller
    patient: str
    request: DecisionRequest


@dataclass(frozen=True)
class Answer:
    reply: Decision | Observation
    new: bool  # False for a retry


Answers = dict[Ask, Answer | VlearnError]


def decide(service: Service, study: str, asks: Sequence[Ask]) -> list[Answer | VlearnError]:
    """Answer each request as if they had come one by one. All is committed on return."""
    # A patient's second request depends on their first, so it waits for the next round.
    rounds: dict[int, list[Ask]] = defaultdict(list)
    turns: Counter[str] = Counter()
    answers: Answers = {}
    with service.writing(study, [ask.patient for ask in asks]) as (connection, trial):
        revoked = lapsed(connection, [ask.caller for ask in asks])
        for ask in asks:
            if ask.caller.digest in revoked:
                answers[ask] = refused()
            else:
                rounds[turns[ask.patient]].append(ask)
                turns[ask.patient] += 1
        for round_ in rounds.values():
            answers |= _decide_round(connection, trial, round_)
    return [answers[ask] for ask in asks]


def to_reply(study: Study, row: dict[str, Any]) -> Decision | Observation:
    """The answer for a stored row, which is the same whenever it is asked for."""
    common = {
        "key": row["key"],
        "at": to_datetime(row["at"]),
        "action": study.actions[row["action"]],
        "probability": row["probability"],
    }
    if row["probabilities"] is None:
        return Observation(**common)
    return Decision(
        **common,
        probabilities=dict(zip(study.actions, load(row["probabilities"]), strict=True)),
        policy=policy_used(row["version"], row["personal"], row["epsilon"]),
    )


@dataclass(frozen=True)
class _Entry:
    """A request, and what identifies it."""

    ask: Ask
    patient: Record | None
    key: str
    at: int
    fingerprint: str


def _decide_round(connection: Connection, trial: Trial, asks: Sequence[Ask]) -> Answers:
    study = trial.study
    known = patients.find(connection, trial.id, [ask.patient for ask in asks], trial.version)
    answers: Answers = {}
    entries = []
    for ask in asks:
        try:
            entries.append(_identify(study, ask, known.get(ask.patient)))
        except VlearnError as error:
            answers[ask] = error

    keys = {entry.patient.id: entry.key for entry in entries if entry.patient}
    stored = decisions.with_keys(connection, keys)
    fresh: list[tuple[_Entry, Moment]] = []
    for entry in entries:
        try:
            # A retry is answered first: the study or the patient may have changed since.
            if earlier := entry.patient and stored.get(entry.patient.id):
                answers[entry.ask] = _repeat(study, entry, earlier)
            else:
                fresh.append((entry, _admit(study, entry)))
        except VlearnError as error:
            answers[entry.ask] = error
    if not fresh:
        return answers

    situation = situate(connection, trial, [moment for _, moment in fresh])
    rows: dict[str, dict[str, Any]] = {}
    for position, (entry, moment) in enumerate(fresh):
        try:
            row = rows[entry.ask.patient] = _make_row(trial, entry, moment, situation, position)
            answers[entry.ask] = Answer(to_reply(study, row), new=True)
        except VlearnError as error:
            answers[entry.ask] = error
    if rows:
        new = {name: patients.Patient(name) for name in rows if name not in known}
        patients.enrol(connection, trial.id, new.values())
        known |= new
        for name, row in rows.items():
            patient = known[name]
            row |= {"patient_id": patient.id, "turn": patient.take_turn()}
            row |= {"zone": None, "entry_id": None}
            row["seal"] = seal(row[column] for column in SEALED[schema.decisions])
            patient.add_seal(row["seal"])
            patient.add_row(row["at"])
        decisions.add(connection, list(rows.values()))
        patients.save(connection, [known[name] for name in rows])
    return answers


def _identify(study: Study, ask: Ask, patient: Record | None) -> _Entry:
    request = ask.request
    given = to_moment(request.at, study.timezone) if request.at else None
    at = given or now()
    key = request.key or to_datetime(at).isoformat().replace("+00:00", "Z")
    # The order of the fields, nulls, and 5 against 5.0 do not make a request another one.
    state = sorted(
        (name, int(value) if isinstance(value, float) and value.is_integer() else value)
        for name, value in request.state.items()
        if value is not None
    )
    content: list[object] = [given, state, request.available]
    if isinstance(request, ObservationRequest):
        content += [request.action, request.probability]
    fingerprint = hashlib.blake2b(ascii(content).encode(), digest_size=12).hexdigest()
    return _Entry(ask, patient, key, at, fingerprint)


def _repeat(study: Study, entry: _Entry, earlier: Record) -> Answer:
    if earlier.fingerprint != entry.fingerprint:
        cure = "retry with the same body, or use a new key"
        raise Conflict(f"key: {entry.key!r} was used for another request; {cure}", "key")
    return Answer(to_reply(study, earlier._asdict()), new=False)


def _admit(study: Study, entry: _Entry) -> Moment:
    if entry.patient is None and study.enrolment == "closed":
        raise no_such_patient(entry.ask.patient)
    if entry.patient and entry.patient.status == "withdrawn":
        raise Conflict("the patient has withdrawn; send no more of their states", "patient")
    state = to_numbers(study.state, entry.ask.request.state, "state")
    return Moment(entry.patient, entry.at, state, entry.ask.request.available)


def _make_row(
    trial: Trial, entry: _Entry, moment: Moment, situation: Situation, position: int
) -> dict[str, Any]:
    study, request = trial.study, entry.ask.request
    if position in situation.taken:
        cure = "retry under that decision's key, or send another time"
        raise Conflict(f"at: the patient already has a decision at this moment; {cure}", "at")
    situation.require_state(study, position)
    reported = ((name, one.to_value(moment.state[name])) for name, one in study.state.items())
    row = {
        "study_id": trial.id,
        "key": entry.key,
        "at": entry.at,
        "indexed": False,
        "imported": False,
        "fingerprint": entry.fingerprint,
        "state": dump({name: value for name, value in reported if value is not None}),
        "inputs": dump(to_values(study.variables, situation.inputs, position)),
        "available": request.available,
        "revision": trial.revision,
        "received_at": now(),
    }
    if isinstance(request, ObservationRequest):
        return row | {
            "source": "observation",
            "paused": False,
            # The service's rules had no hold on whoever chose.
            "allowed": "1" * len(study.actions),
            "action": study.action_index(request.action),
            "probability": request.probability,
            **dict.fromkeys(("probabilities", "version", "personal", "epsilon")),
        }
    probabilities = situation.served.probabilities[position].tolist()
    action = draw(probabilities, uniform(trial.secret, entry.ask.patient, entry.key))
    personal = situation.personal[position]
    return row | {
        "source": "decision",
        "paused": bool(situation.paused[position]),
        "allowed": to_flags(situation.allowed[position]),
        "action": action,
        "probability": probabilities[action],
        "probabilities": dump(probabilities),
        "version": trial.version,
        "personal": personal.fits if personal else None,
        "epsilon": float(situation.served.epsilon[position]),
    }
