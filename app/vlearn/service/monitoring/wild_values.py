"""Which of a patient's values made a fit single them out."""

import re
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from vlearn.service.context import Service
from vlearn.service.monitoring.health import without_lags
from vlearn.storage.queries import progress
from vlearn.storage.values import SECOND, to_datetime

SAMPLE_ROWS = 3000


@dataclass(frozen=True)
class WildValue:
    variable: str
    value: float
    median: float  # of the study
    at: datetime | int  # a time, or a decision's number


def wildest(service: Service, study: str, name: str) -> WildValue | None:
    """Their value that is farthest from the study's median, of the variable that the fit named.

    Where it named none, the outcomes are searched. None if the patient was not singled out.
    """
    with service.reading(study) as (connection, trial):
        patient = trial.patient(connection, name)
        if not patient.flag or patient.excluded or "probability" in patient.flag.split():
            return None
        own = progress.patient_log(connection, trial.study, patient)
        excerpt = progress.excerpt(connection, trial.id, SAMPLE_ROWS, pilots=True)
        others = excerpt.log(connection, trial.study)
    named = re.findall(r"value of (\w+)", without_lags(patient.flag))
    pairs = {one: (own.state[one], others.state[one]) for one in named if one in own.state}
    if not named:
        pairs = {one: (own.outcome[one], others.outcome[one]) for one in own.outcome}
    found = []
    for variable, (values, usual) in pairs.items():
        if np.isfinite(values).any() and np.isfinite(usual).any():
            low, median, high = np.nanpercentile(usual, [25, 50, 75], method="nearest").tolist()
            row = np.nanargmax(distance := np.abs(values - median))
            time = own.time[row]
            at = int(time) if own.indexed[row] else to_datetime(round(time * SECOND))
            wild = WildValue(variable, float(values[row]), median, at)
            found.append((distance[row] / (high - low or 1), wild))
    return max(found, key=lambda one: one[0])[1] if found else None
