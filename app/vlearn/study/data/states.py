"""States that are given on their own, outside any log: "what if the patient were here?"."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vlearn.arrays import Floats
from vlearn.errors import InvalidInput
from vlearn.study.memory import Memory, tracked
from vlearn.study.model import Study
from vlearn.study.protocol.zones import SECONDS_PER_DAY
from vlearn.study.spec.variables import Variable

MONDAY_NOON = 4.5 * SECONDS_PER_DAY


def to_inputs(study: Study, states: Any, typical: Mapping[str, float] = {}) -> dict[str, Floats]:
    """Check a frame or a dict of columns, and supply what it leaves out, as `complete` does.

    Columns that the study does not know are ignored.
    """
    names = list(states) if isinstance(states, Mapping) else list(getattr(states, "columns", []))
    given = {
        name: to_column(variable, states[name], name)
        for name, variable in (study.variables | tracked(study)).items()
        if name in names
    }
    if len({len(column) for column in given.values()}) > 1:
        raise InvalidInput("the state's columns differ in length; give one value for each row")
    return complete(study, given, typical)


def complete(
    study: Study, given: Mapping[str, Floats], typical: Mapping[str, float] = {}
) -> dict[str, Floats]:
    """Fill in the absent or NaN values of `study.variables` and `tracked(study)`, or refuse.

    A lag repeats the current value, a previous action is the first, and a formula is worked out.
    The baseline, the clock and running sums are `typical`, or else a first decision's at noon.
    """
    rows = len(next(iter(given.values()), [0]))
    unknown = np.full(rows, np.nan)
    supposed = dict(given)
    for name in (*study.baseline, *study.derived, *tracked(study)):
        if name in typical and not isinstance(study.derived.get(name), str):
            column = given.get(name, unknown)
            supposed[name] = np.where(np.isnan(column), typical[name], column)
    memory, state = Memory(study), dict.fromkeys(study.reported, unknown)
    noon = np.full(rows, MONDAY_NOON)
    inputs = memory.read(memory.blank(rows), state, noon, ["UTC"], supposed=supposed)
    for name in study.variables:
        if np.isnan(inputs[name]).any():
            cause = "cannot be worked out" if name in study.derived else "is missing"
            raise InvalidInput(f"state.{name}: {cause}; give it a value", f"state.{name}")
    return {name: inputs[name] for name in study.variables | tracked(study)}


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
