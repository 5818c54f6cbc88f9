"""Draw and store decisions, and store observations, many to a commit."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import Connection

from vlearn.decision.step import remember
from vlearn.errors import VlearnError
from vlearn.messages import Decision, Observation, ObservationRequest
from vlearn.service.access import lapsed, refused
from vlearn.service.context import Service, Trial
from vlearn.service.decisions import memories
from vlearn.service.decisions.moments import Moment, take_step
from vlearn.service.decisions.repeats import answer_again
from vlearn.service.decisions.requests import Ask as Ask
from vlearn.service.decisions.requests import Identified, admit, identify
from vlearn.service.decisions.rows import Row, to_decision, to_observation, to_rows
from vlearn.service.decisions.schedules import entry_for
from vlearn.service.delivery import outbox
from vlearn.service.patients import enrolment, kin
from vlearn.storage import schema
from vlearn.storage.records import decisions, patients, readings, schedules
from vlearn.storage.records.patients import Patient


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
            for named in dict.fromkeys(ask.request.component for ask in round_):
                group = [ask for ask in round_ if ask.request.component == named]
                try:
                    part = service.component(connection, trial, study, named)
                except VlearnError as error:
                    answers |= dict.fromkeys(group, error)
                    continue
                found = decide_round(connection, part, group)
                answers |= {ask: found[ask.patient] for ask in group}
    return [answers[ask] for ask in asks]


def decide_round(connection: Connection, trial: Trial, asks: Sequence[Ask]) -> Answers:
    """At most one request of each patient, whose locks the caller holds."""
    known = patients.find(connection, trial.id, [ask.patient for ask in asks], trial.version)
    answers: Answers = {}
    asked = []
    for ask in asks:
        try:
            one = identify(trial.study, known.get(ask.patient) or Patient(ask.patient), ask.request)
            one.earliest, one.may_be_late = ask.earliest, ask.may_be_late
            asked.append(one)
        except VlearnError as error:
            answers[ask.patient] = error

    with_rows = [one for one in asked if one.patient.decisions]
    late = {one.patient.id: one.at for one in with_rows if not one.patient.is_before(one.at)}
    stored = decisions.at_times(connection, late)
    stored |= decisions.with_keys(connection, {one.patient.id: one.key for one in with_rows})
    fresh: list[tuple[Identified, Moment]] = []
    for one in asked:
        try:
            earlier, entry = stored.get(one.patient.id), entry_for(connection, one)
            if entry and entry.settled and not earlier:
                earlier = decisions.of_entry(connection, entry.id)
            # A retry is answered first: the study or the patient may have changed since.
            if earlier:
                same_entry = entry is not None and earlier.entry_id == entry.id
                if trial.is_linked:
                    kin.others(connection, trial, [one.patient])  # A fallback takes a turn too.
                again = answer_again(connection, trial, one, earlier, same_entry)
                answers[one.patient.name] = Answer(*again)
                continue
            moment = admit(trial, one)
            moment.entry = entry
            if entry and one.observed is not None:
                # The phone knew the draw, so what it now says must not decide whether it counts.
                moment.available = entry.available
            fresh.append((one, moment))
        except VlearnError as error:
            answers[one.patient.name] = error
    return answers | _store(connection, trial, fresh) if fresh else answers


def _store(
    connection: Connection, trial: Trial, fresh: Sequence[tuple[Identified, Moment]]
) -> Answers:
    study, moments = trial.study, [moment for _, moment in fresh]
    enrolment.join(connection, trial, [one.patient for one in moments])
    decided = take_step(connection, trial, moments)
    asked, made = decided.moments, decided.decisions
    after = remember(trial.memory, asked, made.situation.inputs, made.given, made.allowed)

    answers: Answers = {}
    kept, not_followed, to_send = {}, [], []
    for n, row in enumerate(to_rows(trial, moments, decided)):
        (one, moment), patient = fresh[n], moments[n].patient
        if n in made.refusals:
            answers[patient.name] = made.refusals[n]
            continue
        kept[patient] = decisions.sealed(
            schema.decisions, patient, row | _origin(trial, one, moment)
        )
        memories.keep(trial.memory, patient, one.at, asked.held[n], after[n])
        if moment.entry:
            schedules.settle(connection, moment.entry.id, withheld=n in made.withheld)
        if one.observed is None:
            answers[patient.name] = Answer(reply := to_decision(study, patient, row), True)
            to_send += [(kept[patient], reply)] if study.delivery else []
        else:
            answers[patient.name] = Answer(to_observation(study, kept[patient], one.observed), True)
            if moment.entry and one.observed != row["action"]:
                not_followed.append((moment.entry.id, one.observed, one))
    if kept:
        decisions.add(connection, list(kept.values()))
        for entry_id, given, one in not_followed:
            stored = decisions.of_entry(connection, entry_id)
            decisions.add_fallback(connection, one.patient, stored.id, given, one.at)
        patients.save(connection, kept)
        if study.outcome_windows:
            readings.open_windows(connection, list(kept.values()))
        outbox.enqueue(connection, trial, to_send)
    return answers


def _origin(trial: Trial, one: Identified, moment: Moment) -> Row:
    """How a row came to the service."""
    row: Row = {"study_id": trial.id, "indexed": False, "imported": False, "source": "decision"}
    row |= {"fingerprint": one.fingerprint, "entry_id": moment.entry.id if moment.entry else None}
    if isinstance(one.request, ObservationRequest):
        row["source"] = "observation"
        if not moment.entry:
            row["probability"] = one.request.probability
    return row
