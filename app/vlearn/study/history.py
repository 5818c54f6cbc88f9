"""What earlier rows add to a state: stand-ins for missing values, lags and previous actions."""

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.study.base import seconds
from vlearn.study.log import Log
from vlearn.study.model import Study


def latest(marked: Bools) -> Ints:
    """For each row, the last marked row up to and including it; -1 if there is none."""
    return np.maximum.accumulate(np.where(marked, np.arange(len(marked)), -1))


def changes(values: Ints) -> Bools:
    """Where a run of equal values starts."""
    starts = np.ones(len(values), dtype=bool)
    starts[1:] = values[1:] != values[:-1]
    return starts


def chain_starts(study: Study, log: Log) -> Bools:
    """The rows with no history: a patient's first, and the first after a break."""
    starts = changes(log.patient)
    max_gap = seconds(study.max_gap) if study.max_gap else np.inf
    longest = np.where(log.indexed[1:], study.columns.max_index_gap, max_gap)
    starts[1:] |= (log.indexed[1:] != log.indexed[:-1]) | (np.diff(log.time) > longest)
    return starts


def resolve(study: Study, log: Log) -> dict[str, Floats]:
    """Every one of `study.variables` for each row. NaN remains where nothing can stand in."""
    rows = np.arange(len(log))
    depth = rows - latest(chain_starts(study, log)) if study.memory else rows

    def lagged(values: Floats, lag: int, default: Floats | float) -> Floats:
        earlier = values[np.maximum(rows - lag, 0)]
        return np.where((depth >= lag) & ~np.isnan(earlier), earlier, default)

    inputs = {}
    for name, variable in study.state.items():
        values = log.state[name]
        if variable.missing == "last":
            values = values[latest(~np.isnan(values) | changes(log.patient))]
        elif variable.missing != "refuse":
            values = np.where(np.isnan(values), variable.stand_in(), values)
        inputs[name] = values
        for lag in range(1, variable.lags + 1):
            inputs[f"{name}_lag{lag}"] = lagged(values, lag, values)
    for lag in range(1, study.previous_actions + 1):
        inputs[f"action_lag{lag}"] = lagged(log.action.astype(float), lag, 0.0)
    return inputs
