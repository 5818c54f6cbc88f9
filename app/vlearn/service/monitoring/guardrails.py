"""Watch each study's guardrails, and act on a breach.

A breach stands until an admin acts. The guardrail then starts again, on later decisions alone.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from sqlalchemy import Connection

from vlearn.analysis import guardrails
from vlearn.service.context import Service, Trial
from vlearn.service.fitting.versions import promote
from vlearn.service.monitoring.alerts import Alert
from vlearn.service.oversight.analyses import Snapshot
from vlearn.storage.paging import Record
from vlearn.storage.queries import oversight
from vlearn.storage.records import patients, studies
from vlearn.storage.records.studies import Actor
from vlearn.storage.values import HOUR, SECOND, load, now

BREACHED = "guardrail breached"
ACTS = ("policy activated", "policy rolled back", "study amended", "study resumed")
QUICK_DECISIONS = 200_000  # a study of up to so many is looked at whenever its health is asked for
QUICK_SECONDS, REST = 0.5, 20  # a look that takes longer is followed by a rest so many times it


@dataclass(frozen=True)
class _Look:
    record: tuple[object, ...]  # changes whenever the evidence may have
    rest_until: float


_LAST_LOOKS: WeakKeyDictionary[Service, dict[str, _Look]] = WeakKeyDictionary()


def watch(service: Service, study: str, most_decisions: float = np.inf) -> bool:
    """A step of the worker's that leaves no work. Any number of processes may call it at once."""
    began, looks = time.monotonic(), _LAST_LOOKS.setdefault(service, {})
    with service.reading(study) as (connection, trial):
        last = looks.get(study, _Look((), 0))
        if trial.complete or not trial.study.guardrails or began < last.rest_until:
            return False
        everyone = patients.everyone(connection, trial.id)
        stored = hash(tuple((one.tally, one.seal) for one in everyone))
        record = trial.stamp, now() // HOUR, stored
        if record == last.record or sum(one.decisions for one in everyone) > most_decisions:
            return False
        snapshot, (standing, cleared) = Snapshot.of(connection, trial), _history(connection, trial)
    for name in trial.study.guardrails.keys() - standing.keys():
        span = cleared.get(name, -np.inf) / SECOND, now() / SECOND
        found = snapshot.blocks.sum(guardrails.evidence, trial.study, name, snapshot.roster, *span)
        if message := guardrails.breach(trial.study, name, found):
            _act(service, trial, name, message, cleared.get(name))
    took = time.monotonic() - began
    looks[study] = _Look(record, began + REST * took * (took > QUICK_SECONDS))
    return False


def alerts(connection: Connection, trial: Trial) -> Iterator[Alert]:
    for name, event in _history(connection, trial)[0].items() if trial.study.guardrails else ():
        cure = "This stands until an admin activates a policy, or amends or resumes the study."
        message = f"{load(event.detail)['message']} {cure}"
        yield Alert(kind="guardrail", subject=name, message=message, count=1, last_at=event.at)


def _act(service: Service, seen: Trial, name: str, message: str, cleared_at: float | None) -> None:
    with service.writing(seen.study.name, even_if_complete=True) as (connection, trial):
        standing, cleared = _history(connection, trial)
        stale = trial.revision != seen.revision or cleared.get(name) != cleared_at
        if trial.complete or stale or name in standing:
            return
        actor = Actor(f"guardrail {name}")
        if trial.study.guardrails[name].then == "start":
            message += " The starting probabilities serve, and fits wait for approval."
            if trial.version:
                promote(connection, trial, actor, 0)
            studies.restamp(connection, trial.id, held=True)
        studies.add_event(connection, trial.id, actor, BREACHED, guardrail=name, message=message)


def _history(connection: Connection, trial: Trial) -> tuple[dict[str, Record], dict[str, float]]:
    """By guardrail: the breach that stands, and when an admin last cleared one."""
    standing, cleared = dict[str, Record](), dict[str, float]()
    for event in oversight.changes(connection, trial.id, (BREACHED, *ACTS)):
        if event.kind == BREACHED:
            standing[load(event.detail)["guardrail"]] = event
        elif not event.actor.startswith(("fit ", "guardrail ")):
            cleared |= dict.fromkeys(standing, event.at)
            standing = {}
    return standing, cleared
