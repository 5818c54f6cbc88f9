"""How a study or a patient has fared so far."""

import math
from collections import Counter
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from vlearn.arrays import Floats
from vlearn.reporting.trends import By, Trend, day_at, trends
from vlearn.service.context import Service, Trial
from vlearn.storage.queries import progress
from vlearn.storage.records import fits, patients, policies, studies
from vlearn.storage.values import SECOND, to_datetime
from vlearn.study.data.transitions import unroll

CHARTED_ROWS = 20_000


@dataclass(frozen=True)
class NextFit:
    """At most one field is set; with none, the study is fitted on request only."""

    under_way: bool = False
    at: datetime | None = None
    patients: int | None = None  # how many more have yet to begin
    decisions_each: int | None = None  # how many more each patient has yet to make


@dataclass(frozen=True)
class Progress:
    """Of the trial itself: a pilot is only counted."""

    patients: Counter[str]  # by status
    decisions: int
    pilots: int
    joined: Floats  # when each patient enrolled or first had a decision, in order
    next_fit: NextFit
    excerpt: progress.Excerpt  # what the two fields below rest on
    trends: list[Trend]
    switches: list[tuple[float, int]]  # where on the time axis a version took over; 0 is `start`


class Fared(NamedTuple):
    day: float  # in study, with the time of day as its fraction
    utility: float | None


def of_study(service: Service, study: str, by: By | None = None) -> Progress:
    with service.reading(study) as (connection, trial):
        everyone = progress.enrolled(connection, trial.id, trial.study, trial.complete)
        excerpt = progress.excerpt(
            connection, trial.id, CHARTED_ROWS, pilots=False, earliest=by != "date"
        )
        log = excerpt.log(connection, trial.study)
        chain = unroll(trial.study, log)
        found = trends(chain, trial.study.timezone, by)
        switches = [
            (row.at / SECOND, row.version) for row in excerpt.switches(connection, trial.study)
        ]
        if any(one.by == "day" for one in found):
            switches = [(day_at(chain, at), version) for at, version in switches]
        next_fit = _next_fit(connection, trial, sum(one.decisions > 0 for one in everyone))
    own = [one for one in everyone if not one.pilot]
    return Progress(
        patients=Counter(one.standing for one in own),
        decisions=sum(one.decisions for one in own),
        pilots=len(everyone) - len(own),
        joined=np.sort([one.joined for one in own]) / SECOND,
        next_fit=next_fit,
        excerpt=excerpt,
        trends=found,
        switches=switches,
    )


def of_patient(service: Service, study: str, patient: str) -> dict[float, Fared]:
    """For each of a patient's decisions, by its time or index."""
    with service.reading(study) as (connection, trial):
        log = progress.patient_log(connection, trial.study, trial.patient(connection, patient))
    chain = unroll(trial.study, log)
    known = np.isfinite(chain.utility) & ~chain.terminal
    utilities = [
        one if sure else None for one, sure in zip(chain.utility.tolist(), known, strict=True)
    ]
    days = chain.inputs["clock.day"] + chain.inputs["clock.hour"] / 24
    return dict(zip(log.time.tolist(), map(Fared, days.tolist(), utilities), strict=True))


def _next_fit(connection: Connection, trial: Trial, begun: int) -> NextFit:
    learning = trial.study.learning
    if fits.unfinished(connection, trial.id):
        return NextFit(under_way=True)
    if not learning.automatic or trial.complete:
        return NextFit()
    if (lacking := learning.min_patients - begun) > 0 and learning.min_patients > 1:
        return NextFit(patients=lacking)
    if learning.schedule:
        row = studies.find(connection, trial.study.name)
        return NextFit(at=to_datetime(row.next_due) if row and row.next_due else None)
    decisions, makers = patients.new_decisions(connection, trial.id)
    fitted = policies.newest(connection, trial.id)
    wanted = learning.refit_every if fitted else learning.first_fit_after
    return NextFit(decisions_each=max(0, math.ceil(wanted - decisions / max(makers, 1))))
