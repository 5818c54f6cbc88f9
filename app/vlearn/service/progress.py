"""How a study or a patient has fared so far."""

import math
from collections import Counter
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from sqlalchemy import Connection

from vlearn.arrays import Floats
from vlearn.reporting.trends import Trend, trends
from vlearn.service.context import Service, Trial
from vlearn.service.moments import YEAR_2000
from vlearn.storage import fits, patients, policies, progress, studies
from vlearn.storage.values import SECOND, to_datetime
from vlearn.study.chain import unroll

CHARTED_ROWS = 20_000


@dataclass(frozen=True)
class NextFit:
    """At most one field is set; with none, the study is fitted on request only."""

    under_way: bool = False
    at: datetime | None = None
    decisions_each: int | None = None  # how many more each patient has yet to make


@dataclass(frozen=True)
class Progress:
    patients: Counter[str]  # by status
    decisions: int
    joined: Floats  # when each patient enrolled or first had a decision, in order
    next_fit: NextFit
    excerpt: progress.Excerpt  # what the two fields below rest on
    trends: list[Trend]
    switches: list[tuple[float, int]]  # when a policy version began to serve; 0 is `start`


def of_study(service: Service, study: str) -> Progress:
    with service.reading(study) as (connection, trial):
        everyone = progress.with_first_decision(connection, trial.id)
        excerpt = progress.excerpt(connection, everyone, CHARTED_ROWS)
        log = excerpt.log(connection, trial.study)
        switches = [(row.at / SECOND, row.version) for row in excerpt.switches(connection)]
        next_fit = _next_fit(connection, trial)
    joined = [
        first if first is not None and YEAR_2000 <= first < enrolled else enrolled
        for first, enrolled in ((one.first_at, one.enrolled_at) for one in everyone)
    ]
    return Progress(
        patients=Counter(one.status for one in everyone),
        decisions=sum(one.decisions for one in everyone),
        joined=np.sort(joined) / SECOND,
        next_fit=next_fit,
        excerpt=excerpt,
        trends=trends(unroll(trial.study, log), trial.study.timezone),
        switches=switches,
    )


def utilities(service: Service, study: str, patient: str) -> dict[float, float]:
    """The utility of each of a patient's decisions that has one, by its time or index."""
    with service.reading(study) as (connection, trial):
        log = progress.patient_log(connection, trial.study, trial.patient(connection, patient))
    chain = unroll(trial.study, log)
    known = np.isfinite(chain.utility) & ~chain.terminal
    return dict(zip(log.time[known].tolist(), chain.utility[known].tolist(), strict=True))


def _next_fit(connection: Connection, trial: Trial) -> NextFit:
    learning = trial.study.learning
    if fits.unfinished(connection, trial.id):
        return NextFit(under_way=True)
    if not learning.automatic:
        return NextFit()
    if learning.schedule:
        row = studies.find(connection, trial.study.name)
        return NextFit(at=to_datetime(row.next_due) if row and row.next_due else None)
    decisions, makers = patients.new_decisions(connection, trial.id)
    fitted = policies.newest(connection, trial.id)
    wanted = learning.refit_every if fitted else learning.first_fit_after
    return NextFit(decisions_each=max(0, math.ceil(wanted - decisions / max(makers, 1))))
