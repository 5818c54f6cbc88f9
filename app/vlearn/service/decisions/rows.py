"""From a situation to the row that is stored, and from that row to the reply."""

from collections.abc import Mapping, Sequence
from math import isnan
from typing import Any

from vlearn.analysis.policies.serving import draw, uniform
from vlearn.messages import Decision, Observation
from vlearn.service.context import Trial
from vlearn.service.decisions.situations import Moment, Situation, is_fixed, policy_used
from vlearn.storage.paging import Record
from vlearn.storage.records.patients import Patient
from vlearn.storage.values import dump, load, to_datetime, to_flags
from vlearn.study import Study, Variable

Row = dict[str, Any]
DRAW = (
    *("paused", "allowed", "action", "probability", "probabilities"),
    *("version", "personal", "epsilon"),
)


def drawn_rows(
    trial: Trial, moments: Sequence[Moment], keys: Sequence[str], situation: Situation
) -> list[Row]:
    """The columns that decisions and the entries of schedules share."""
    study, served, recorded = trial.study, situation.served, trial.memory.recorded
    states = _documents(study.reported, [[one.state[n] for one in moments] for n in study.reported])
    inputs = _documents(recorded, [situation.inputs[name].tolist() for name in recorded])
    arrays = (served.probabilities, served.learned, served.epsilon, situation.paused)
    probabilities, learned, epsilon, paused = (one.tolist() for one in arrays)
    allowed, rows = map(to_flags, situation.allowed.tolist()), []
    for n, (moment, key, personal) in enumerate(
        zip(moments, keys, situation.personal, strict=True)
    ):
        # A state that is refused has NaN here.
        chances = [1.0] if isnan(sum(probabilities[n])) else probabilities[n]
        action = draw(chances, uniform(trial.secret, moment.patient.name, key))
        rows.append(
            {
                "key": key,
                "at": moment.at,
                "zone": moment.zone,
                "state": states[n],
                "inputs": inputs[n],
                "available": moment.available,
                "revision": trial.revision,
                "paused": paused[n],
                "allowed": next(allowed),
                "action": action,
                "probability": chances[action],
                "probabilities": dump(chances),
                "version": trial.version if learned[n] else None,
                "personal": personal.fits if personal and learned[n] else None,
                "epsilon": epsilon[n],
            }
        )
    return rows


def as_scheduled(entry: Record) -> Row:
    return {name: getattr(entry, name) for name in DRAW}


def untreated(study: Study) -> Row:
    """The first action, for certain."""
    others = len(study.actions) - 1
    certain = {"action": 0, "probability": 1.0, "probabilities": dump([1.0] + [0.0] * others)}
    return certain | {
        "allowed": "1" + "0" * others,
        "version": None,
        "personal": None,
        "epsilon": 1.0,
    }


def still_allowed(entry: Record, allowed: str) -> bool:
    """Whether all that an entry could have drawn is allowed. What it did draw has no say."""
    return all(now >= then for now, then in zip(allowed, entry.allowed, strict=True))


def to_decision(study: Study, patient: Patient, row: Mapping[str, Any]) -> Decision:
    """The answer for a stored row, which is the same whenever it is asked for."""
    return Decision(
        key=row["key"],
        at=to_datetime(row["at"]),
        action=study.actions[row["action"]],
        probability=row["probability"],
        probabilities=dict(zip(study.actions, load(row["probabilities"]), strict=True)),
        policy=policy_used(
            row["version"], row["personal"], row["epsilon"], is_fixed(study, patient)
        ),
    )


def to_observation(study: Study, row: Mapping[str, Any], drawn: int | None) -> Observation:
    return Observation(
        key=row["key"],
        at=to_datetime(row["at"]),
        action=study.actions[row["action"]],
        probability=row["probability"],
        drawn=None if drawn is None else study.actions[drawn],
    )


def _documents(variables: Mapping[str, Variable], columns: list[list[float]]) -> list[str]:
    """Each row's values in the user's own terms, without those that are missing."""
    spelt = [
        [*map(variable.to_value, column)] if variable.levels else column
        for variable, column in zip(variables.values(), columns, strict=True)
    ]
    whole = not isnan(sum(map(sum, columns)))
    return [
        dump(
            dict(zip(variables, row, strict=True))
            if whole
            else {n: v for n, v in zip(variables, row, strict=True) if v is not None and v == v}
        )
        for row in zip(*spelt, strict=True)
    ]
