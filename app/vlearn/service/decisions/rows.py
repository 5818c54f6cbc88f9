"""From the decision step's answer to the row that is stored, and from that row to the reply."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from math import isnan
from typing import Any

from vlearn.analysis.policies.serving import uniform
from vlearn.decision import step
from vlearn.decision.messages import Used, choose
from vlearn.messages import Decision, Observation, PolicyUsed
from vlearn.service.context import Trial
from vlearn.service.decisions.moments import Decided, Moment
from vlearn.storage.paging import Record
from vlearn.storage.records.patients import Patient
from vlearn.storage.values import dump, load, to_datetime, to_flags
from vlearn.study import Study, Variable
from vlearn.study.components import component_of

Row = dict[str, Any]
DRAW = (
    *("paused", "allowed", "action", "probability", "probabilities"),
    *("version", "personal", "epsilon", "message"),
)


def to_rows(trial: Trial, moments: Sequence[Moment], decided: Decided) -> list[Row]:
    """The columns that decisions and the entries of schedules share."""
    study, recorded, decisions = trial.study, trial.memory.recorded, decided.decisions
    situation, served = decisions.situation, decided.served
    states = _documents(study.reported, [[one.state[n] for one in moments] for n in study.reported])
    states = states or ["{}"] * len(moments)
    inputs = _documents(recorded, [situation.inputs[name].tolist() for name in recorded])
    arrays = (served.probabilities, served.learned, served.epsilon, situation.paused)
    probabilities, learned, epsilon, paused = (one.tolist() for one in arrays)
    actions, allowed, rows = decisions.action.tolist(), decisions.allowed.tolist(), []
    for n, (moment, personal) in enumerate(zip(moments, decided.personal, strict=True)):
        row = {
            "key": moment.key,
            "at": moment.at,
            "zone": moment.zone,
            "state": states[n],
            "inputs": inputs[n],
            "available": moment.available,
            "revision": trial.revision,
            "step": step.VERSION,
            "paused": paused[n],
            "allowed": to_flags(allowed[n]),
            "action": actions[n],
        }
        if n in decisions.withheld:
            row |= untreated(study)
        elif moment.entry:
            row |= draw_of(moment.entry)
        elif moment.observed is not None:
            row = dict.fromkeys(DRAW) | row | {"paused": False}
        else:
            row["probability"] = probabilities[n][actions[n]]
            row["probabilities"], row["epsilon"] = dump(probabilities[n]), epsilon[n]
            row["version"] = trial.version if learned[n] else None
            row["personal"] = personal.fits if personal and learned[n] else None
            row["message"] = None
            if study.banks and n not in decisions.refusals:
                patient = moment.patient
                used = load(patient.messages) or {}
                row["message"] = text_for(study, trial.secret, patient.name, row, used)
                patient.messages = dump(used)
        rows.append(row)
    return rows


def text_for(
    study: Study, secret: bytes, patient: str, row: Mapping[Any, Any], used: Used
) -> str | None:
    """A new draw's message, as it is stored. It is added to `used`."""
    if not study.banks:
        return None
    values = load(row["state"]) | load(row["inputs"])
    message = choose(
        study,
        row["action"],
        values,
        used,
        lambda bank: uniform(secret, patient, f"{row['key']} {bank}"),
    )
    return message.model_dump_json() if message else None


def draw_of(entry: Record) -> Row:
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
        "message": None,
    }


def to_decision(study: Study, patient: Patient, row: Mapping[str, Any]) -> Decision:
    """The answer for a stored row, which is the same whenever it is asked for."""
    extras: Row = {"component": name} if (name := component_of(study.name)) else {}
    if study.factors:
        extras["factors"] = study.levels_of[row["action"]]
    if study.banks or row["message"]:
        extras["message"] = load(row["message"])
    return Decision(
        **extras,
        key=row["key"],
        at=to_datetime(row["at"]),
        action=study.actions[row["action"]],
        probability=row["probability"],
        probabilities=dict(zip(study.actions, load(row["probabilities"]), strict=True)),
        policy=policy_used(
            row["version"], row["personal"], row["epsilon"], is_fixed(study, patient)
        ),
    )


def to_observation(study: Study, row: Mapping[str, Any], given: int) -> Observation:
    """The answer to a phone that gave this action at a stored row's moment."""
    followed = given == row["action"]
    return Observation(
        key=row["key"],
        at=to_datetime(row["at"]),
        action=study.actions[given],
        probability=row["probability"] if followed else None,
        drawn=study.actions[row["action"]] if row["probabilities"] else None,
    )


@lru_cache(maxsize=4096)
def policy_used(
    version: int | None, personal: int | None, epsilon: float, fixed: bool = False
) -> PolicyUsed:
    return PolicyUsed(
        source="fixed" if fixed else "mixed" if personal else "universal" if version else "start",
        universal=version,
        personal=personal,
        epsilon=epsilon,
    )


def is_fixed(study: Study, patient: Patient) -> bool:
    return patient.arm in study.arms and study.arms[patient.arm].is_fixed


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
