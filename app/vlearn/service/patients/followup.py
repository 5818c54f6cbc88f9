"""What a patient reports once, at the end of their part."""

from collections.abc import Mapping
from math import isnan

from sqlalchemy import Connection

from vlearn.errors import Conflict
from vlearn.messages import Reply
from vlearn.service.access import Caller
from vlearn.service.context import Service, Trial
from vlearn.storage.records import followups, patients, studies
from vlearn.storage.records.patients import Patient
from vlearn.storage.values import dump, now
from vlearn.study.data.roster import Roster
from vlearn.study.spec.variables import Value, to_numbers, to_values


class Followup(Reply):
    followup: dict[str, Value]
    """What this request sent. It is now on record."""


def record(
    service: Service, caller: Caller, study: str, name: str, sent: Mapping[str, object]
) -> Followup:
    """A value that is left out stays as it is. A patient who withdrew may still be followed up."""
    with service.writing(study, [name]) as (connection, trial):
        variables, patient = trial.study.followup, trial.patient(connection, name)
        numbers = to_numbers(variables, sent, "followup")
        values = {
            key: variables[key].to_value(one) for key, one in numbers.items() if not isnan(one)
        }
        known = {key: one for key, one in values.items() if one is not None}
        stored = followups.latest(connection, trial.id, patient.id).get(patient.id, {})
        if stored | known != stored:
            followups.add(connection, patient, stored | known)
            patients.save(connection, [patient])
            corrects = any(stored.get(key, one) != one for key, one in known.items())
            kind = "follow-up corrected" if corrects else "follow-up recorded"
            studies.add_event(connection, trial.id, caller.actor, kind, patient.id, keys=[*known])
    return Followup(followup=known)


def news(connection: Connection, trial: Trial, roster: Roster) -> dict[str, dict[str, Value]]:
    """By name, the whole follow-up of each patient to whom a file adds some. It changes none."""
    ids = {one.name: one.id for one in patients.everyone(connection, trial.id)}
    stored, found = followups.latest(connection, trial.id), {}
    variables = {key: trial.study.followup[key] for key in roster.followup}
    for place, name in enumerate(roster.names):
        old, new = stored.get(ids.get(name, 0), {}), to_values(variables, roster.followup, place)
        if differs := [key for key, one in new.items() if old.get(key, one) != one]:
            cause = f"the study has another value for patient {name!r}; correct the file"
            raise Conflict(f"followup.{differs[0]}: {cause}", f"followup.{differs[0]}")
        # A patient with no decision is known by the roster alone.
        if old | new != old or (name not in ids and isnan(roster.start[place])):
            found[name] = old | new
    return found


def import_roster(connection: Connection, trial: Trial, roster: Roster) -> None:
    """Store a file's follow-up, and enrol those of its patients who had no decision."""
    study, added = trial.study, news(connection, trial, roster)
    known = patients.find(connection, trial.id, list(added)) if added else {}
    for place, name in enumerate(roster.names):
        if name in added and name not in known:
            baseline = to_values(study.baseline, roster.baseline, place)
            arm = [*study.arms, None][roster.arm[place]]
            known[name] = new = Patient(
                name, arm=arm, baseline=dump(baseline) if baseline else None
            )
            if roster.withdrawn[place]:
                new.status, new.withdrawn_at = "withdrawn", now()
    patients.enrol(connection, trial.id, [one for one in known.values() if not one.id])
    for name, values in added.items():
        if values:
            followups.add(connection, known[name], values)
    patients.save(connection, known.values())
