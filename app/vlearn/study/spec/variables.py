"""State and outcome variables: how they are declared, checked and turned into features."""

import math
import sys
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Field, field_validator, model_validator

from vlearn import limits
from vlearn.arrays import Floats
from vlearn.errors import InvalidInput
from vlearn.study.spec.section import Section, suggest

Value = float | str
Inputs = Mapping[str, Floats]
"""One column for each variable. NaN is missing; a level is its position in `levels`."""


def _check_label(label: str) -> str:
    if label != label.strip() or not label.isprintable():
        raise ValueError(f"{label!r} has stray spaces or control characters; remove them")
    return label


Label = Annotated[
    str, Field(min_length=1, max_length=limits.NAME_LENGTH), AfterValidator(_check_label)
]


def distinct(labels: tuple[str, ...]) -> tuple[str, ...]:
    # Data files are read without regard to case, so case cannot tell two labels apart.
    if len({label.casefold() for label in labels}) < len(labels):
        raise ValueError("has a name twice; names must differ in more than case")
    return labels


Levels = Annotated[
    tuple[Label, ...], Field(min_length=2, max_length=limits.LEVELS), AfterValidator(distinct)
]


class Variable(Section):
    """A number, or one of several levels."""

    unit: Label | None = None
    min: float | None = None
    max: float | None = None
    levels: Levels | None = None
    missing: Value | None = None
    """The value that stands in for a missing one."""
    earlier: Value | None = None
    """If an amendment adds it: its value in the rows from before."""

    @field_validator("levels", mode="before")
    @classmethod
    def _spell_whole_numbers(cls, levels: Any) -> Any:
        if isinstance(levels, list | tuple):
            return [str(level) if type(level) is int else level for level in levels]
        return levels

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.levels and (self.min is not None or self.max is not None):
            raise ValueError("has both levels and a range; keep one of them")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError("min is above max; swap them")
        self.stand_in()
        if self.earlier is not None:
            self.to_number(self.earlier, "earlier")
        return self

    def stand_in(self) -> float:
        """The number that replaces a missing value, or NaN if none does."""
        return math.nan if self.missing is None else self.to_number(self.missing, "missing")

    def to_number(self, value: object, field: str) -> float:
        """Check one reported value. `field` names it in the error."""
        if self.levels:
            if isinstance(value, bool):
                value = str(int(value) if set(self.levels) == {"0", "1"} else value).lower()
            elif isinstance(value, int | float) and value % 1 == 0:
                value = str(int(value))
            if value not in self.levels:
                cure = suggest(str(value), self.levels)
                raise InvalidInput(f"{field}: {value!r:.60} is not a level; {cure}", field)
            return float(self.levels.index(value))
        # Where the range shows a measurement, true is more likely a mistake than a 1.
        could_be_flag = (self.min, self.max) in ((0, 1), (None, None))
        if not isinstance(value, int | float) or (isinstance(value, bool) and not could_be_flag):
            raise InvalidInput(f"{field}: {value!r:.60} is not a number; send a number", field)
        if not abs(value) <= sys.float_info.max:
            raise InvalidInput(f"{field}: is not finite; send a finite number", field)
        if self.min is not None and value < self.min:
            raise self._out_of_range(field, f"{value:g} is below the minimum {self.min:g}")
        if self.max is not None and value > self.max:
            raise self._out_of_range(field, f"{value:g} is above the maximum {self.max:g}")
        return float(value)

    def to_value(self, number: float) -> Value | None:
        """The inverse of `to_number`; None for a missing value."""
        if math.isnan(number):
            return None
        return self.levels[int(number)] if self.levels else float(number)

    def _out_of_range(self, field: str, cause: str) -> InvalidInput:
        unit = f" ({self.unit})" if self.unit else ""
        return InvalidInput(f"{field}: {cause}; check the value and its unit{unit}", field)


class StateVariable(Variable):
    """A variable of the state, with its history."""

    lags: int = Field(default=0, ge=0, le=limits.LAGS)
    """How many earlier values join the state, as NAME_lag1, NAME_lag2 and so on."""
    missing: Value = "refuse"
    """What a missing value leads to: "refuse", "last", or a value that stands in."""

    def stand_in(self) -> float:
        return math.nan if self.missing in ("refuse", "last") else super().stand_in()


def to_numbers(
    variables: Mapping[str, Variable], values: Mapping[str, object], where: str
) -> dict[str, float]:
    """Check one reported state or outcome. What is left out or null becomes NaN."""
    numbers = dict.fromkeys(variables, math.nan)
    for name, value in values.items():
        field = f"{where}.{name:.200}"
        if name not in variables:
            raise InvalidInput(f"{field}: unknown variable; {suggest(name, variables)}", field)
        if value is not None:
            numbers[name] = variables[name].to_number(value, field)
    return numbers


def to_values(variables: Mapping[str, Variable], inputs: Inputs, row: int) -> dict[str, Value]:
    """One row of `inputs` in the user's own terms, without its missing values."""
    values = ((name, variable.to_value(inputs[name][row])) for name, variable in variables.items())
    return {name: value for name, value in values if value is not None}


def feature_names(variables: Mapping[str, Variable]) -> list[str]:
    """The columns of `encode`: NAME for a number, NAME=LEVEL for each level but the first."""
    return [
        feature
        for name, variable in variables.items()
        for feature in (
            [f"{name}={level}" for level in variable.levels[1:]] if variable.levels else [name]
        )
    ]


def encode(variables: Mapping[str, Variable], inputs: Inputs) -> Floats:
    """The feature matrix [rows, features], in the study's own units."""
    if not variables:
        return np.zeros((len(next(iter(inputs.values()))), 0))
    return np.column_stack(
        [
            inputs[name][:, None] == np.arange(1, len(variable.levels))
            if variable.levels
            else inputs[name]
            for name, variable in variables.items()
        ]
    ).astype(np.float64, copy=False)
