"""States that are given on their own, outside any log: "what if the patient were here?"."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vlearn.arrays import Floats
from vlearn.errors import InvalidInput
from vlearn.study.model import Study
from vlearn.study.variables import Variable


def to_inputs(study: Study, states: Any) -> dict[str, Floats]:
    """Check a frame or a dict of columns, and supply what it leaves out.

    Rows have no history: a lag repeats the current value, and a previous action is the first.
    Columns that the study does not know are ignored.
    """
    names = list(states) if isinstance(states, Mapping) else list(getattr(states, "columns", []))
    given = {
        name: to_column(variable, states[name], name)
        for name, variable in study.variables.items()
        if name in names
    }
    if len({len(column) for column in given.values()}) > 1:
        raise InvalidInput("the state's columns differ in length; give one value for each row")
    return complete(study, given)


def complete(study: Study, given: Mapping[str, Floats]) -> dict[str, Floats]:
    """Fill in the absent or NaN values of `study.variables`, or refuse."""
    rows = len(next(iter(given.values()), [0]))
    inputs: dict[str, Floats] = {}

    def fill(name: str, default: Floats | float) -> Floats:
        column = given.get(name, np.full(rows, np.nan))
        inputs[name] = np.where(np.isnan(column), default, column)
        return inputs[name]

    for name, variable in study.state.items():
        values = fill(name, variable.stand_in())
        if np.isnan(values).any():
            raise InvalidInput(f"state.{name}: is missing; give it a value", f"state.{name}")
        for lag in range(1, variable.lags + 1):
            fill(f"{name}_lag{lag}", values)
    for lag in range(1, study.previous_actions + 1):
        fill(f"action_lag{lag}", 0.0)
    return inputs


def to_column(variable: Variable, values: Any, name: str) -> Floats:
    array = np.atleast_1d(np.asarray(values))
    if array.ndim == 1 and not variable.levels and array.dtype.kind in "fiub":
        numbers = array.astype(float)
        known = numbers[~np.isnan(numbers)]
        for extreme in (known.min(), known.max()) if len(known) else ():
            variable.to_number(float(extreme), f"state.{name}")
        return numbers
    return np.array(
        [
            np.nan
            if value is None or value != value
            else variable.to_number(value, f"state.{name}")
            for value in array.tolist()
        ],
        dtype=float,
    )
