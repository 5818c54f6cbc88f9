"""Gather what the decision step needs of each patient's record, and take the step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import isnan

import numpy as np
from sqlalchemy import Connection

from vlearn.analysis.policies.policy import Personal
from vlearn.analysis.policies.serving import Served, serve, uniform
from vlearn.arrays import Bools, Floats
from vlearn.decision import doses, step
from vlearn.decision.doses import Dose, Neighbour
from vlearn.service.context import Trial
from vlearn.service.decisions import memories
from vlearn.service.patients import kin
from vlearn.storage.paging import Record
from vlearn.storage.queries import neighbours
from vlearn.storage.queries.logs import to_allowed, to_arms
from vlearn.storage.records import decisions as stored
from vlearn.storage.records import readings
from vlearn.storage.records.patients import Patient
from vlearn.study import Inputs, Study


@dataclass(slots=True)
class Moment:
    patient: Patient
    key: str
    at: int
    state: Mapping[str, float]  # with the baseline; NaN is missing
    available: bool = True
    entry: Record | None = None  # of a schedule, whose draw it takes up
    observed: int | None = None  # the action that a phone gave
    held: Floats | None = None  # left out, it is the memory of their earlier rows
    supposed: Mapping[str, float] = field(default_factory=dict)  # inputs that override the past
    others: kin.Others = field(default_factory=dict)  # their rows in the other components

    @property
    def zone(self) -> str | None:
        """None is the study's."""
        return self.patient.zone_at(self.at)


@dataclass(frozen=True)
class Decided:
    """The step's question and its answer."""

    moments: step.Moments
    decisions: step.Decisions
    served: Served
    personal: list[Personal | None]


def take_step(
    connection: Connection, trial: Trial, moments: Sequence[Moment], *, ahead: bool = False
) -> Decided:
    """Decide each moment, and store nothing. No two moments may be of the same patient."""
    study, patients = trial.study, [one.patient for one in moments]
    personal = [personal_policy(study, one) for one in patients]

    arm, served = to_arms(study, [one.arm for one in patients]), []

    def server(inputs: Inputs, allowed: Bools) -> Floats:
        served.append(serve(study, trial.policy, inputs, allowed, personal, arm))
        return served[0].probabilities

    for moment in moments if study.state_windows else ():
        _measure(connection, study, moment)
    if trial.is_linked:
        _see_others(connection, trial, moments)
    asked = gather(connection, trial, moments, ahead)
    chances = np.array([uniform(trial.secret, one.patient.name, one.key) for one in moments])
    decisions = step.decide(trial.memory, asked, server, chances)
    return Decided(asked, decisions, served[0], personal)


def gather(
    connection: Connection, trial: Trial, moments: Sequence[Moment], ahead: bool
) -> step.Moments:
    study, stopped = trial.study, trial.paused or trial.complete
    state = np.array([[one.state[name] for name in study.reported] for one in moments])
    zones, zone = doses.zone_positions(study, [one.zone for one in moments])
    held = [
        memories.before(connection, trial, one.patient, one.at) if one.held is None else one.held
        for one in moments
    ]
    return step.Moments(
        at=np.array([one.at for one in moments]),
        zones=zones,
        zone=zone,
        state=dict(zip(study.reported, state.T, strict=True)),
        available=np.array([one.available for one in moments]),
        paused=np.array([stopped or one.patient.status != "active" for one in moments]),
        held=np.array(held),
        doses=_doses(connection, study, moments, ahead),
        scheduled={n: as_scheduled(study, one.entry) for n, one in enumerate(moments) if one.entry},
        observed={n: one.observed for n, one in enumerate(moments) if one.observed is not None},
        supposed={
            name: np.array([one.supposed.get(name, np.nan) for one in moments])
            for name in {name for one in moments for name in one.supposed}
        },
        ahead=ahead,
    )


def _see_others(connection: Connection, trial: Trial, moments: Sequence[Moment]) -> None:
    found = kin.others(connection, trial, [one.patient for one in moments])
    for one in moments:
        one.others, latest = found[one.patient], {}
        for name in trial.study.others or ():
            other = one.others.get(name)
            given = stored.latest_given(connection, other.id, one.at) if other else 0
            latest[f"latest.{name}"] = float(given)
        one.state = latest | {n: v for n, v in one.state.items() if n not in latest or not isnan(v)}


def _measure(connection: Connection, study: Study, moment: Moment) -> None:
    """Give a moment its windows of readings. Without one that it needs, it is unavailable."""
    zone = moment.zone or study.timezone
    found = readings.window_values(
        connection, study.state_windows, moment.patient.id, moment.at, zone
    )
    moment.supposed = {**found, **moment.supposed}
    if moment.observed is None and any(isnan(moment.supposed[one]) for one in study.needs_readings):
        moment.available = False


def as_scheduled(study: Study, entry: Record) -> step.Scheduled:
    allowed = to_allowed([entry.allowed], len(study.actions))[0]
    return step.Scheduled(entry.action, allowed, entry.withheld)


def personal_policy(study: Study, patient: Patient) -> Personal | None:
    if not (study.learning.personalize and patient.policy):
        return None
    personal = Personal.model_validate_json(patient.policy)
    return personal if personal.fits else None


def _doses(
    connection: Connection, study: Study, moments: Sequence[Moment], ahead: bool
) -> list[list[Dose]]:
    if not (reach := doses.reach(study)):
        return []
    # What a phone has already done is not for the rules to allow.
    live = [one for one in moments if one.observed is None]
    spans = {one.patient: (min(one.at, (one.entry or one).at), one.at) for one in live}
    for one in live if study.burden else ():
        spans |= dict.fromkeys(one.others.values(), (one.at, one.at))
    found = neighbours.near(connection, spans, reach)

    def counted(one: Moment) -> list[Dose]:
        near: list[Neighbour] = found.get(one.patient.id, [])
        if ahead and one.entry:
            # The entry is only asked for again. What came after it has allowed for its draw.
            near = [other for other in near if other.at < one.at]
        entry = one.entry and neighbours.of_entry(one.entry)
        theirs = (each for other in one.others.values() for each in found.get(other.id, ()))
        now = Dose(one.at, one.zone, 0)
        return [
            *doses.counted(study, near, now, entry or None),
            *doses.of_others(study, theirs, now),
        ]

    return list(map(counted, moments))
