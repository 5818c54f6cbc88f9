"""The [columns] table of the study file: how a data file's columns map to the study."""

import io
from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, Field, ValidationInfo, field_validator

from vlearn.errors import InvalidInput
from vlearn.study.protocol.zones import is_timezone as is_timezone
from vlearn.study.protocol.zones import study_timezone
from vlearn.study.spec.section import Section, suggest

TIME_FORMATS = (
    *("day-first", "month-first", "year-first", "index"),
    *("unix", "unix-ms", "unix-us", "unix-ns", "unix-local", "excel", "sas", "spss", "stata"),
)
# Keys that name a column, unless the study has a variable of that name.
PROTOCOL = ("zone", "arm", "pilot", "given")


def _spell(value: Any) -> Any:
    return str(value) if type(value) in (int, float, bool) else value


def _check_probability(value: Any) -> Any:
    if not isinstance(value, str) and not (type(value) in (int, float) and 0 <= value <= 1):
        raise ValueError("give a column's header in quotes, or a number from 0 to 1")
    return value


Text = Annotated[str, BeforeValidator(_spell)]
Probability = Annotated[float | str, BeforeValidator(_check_probability)]


class Columns(Section):
    """Headers that differ from the study's names. A variable is a key too.

    So are zone (the patient's time zone), arm, pilot, and given (the action really given).
    """

    model_config = ConfigDict(extra="allow")

    patient: str | None = None
    time: str | tuple[str, str] | None = None
    """A timestamp or a decision index; or a date and a clock time; or a day and a slot."""
    action: str | dict[str, str] | None = None
    """One column, or a yes-or-no column for each action or each part of a combination."""
    available: str | None = None
    probability: Probability | None = None
    """Of the action that was taken: a column, a constant, or "unknown"."""
    treatment_probability: Probability | None = None
    """Instead, of the second of two actions: a column or a constant."""
    probabilities: dict[str, Probability] | None = None
    """Instead, a column or a constant for each action. The first may be left out."""
    key: str | None = None
    delivered: str | None = None
    withdrawn: str | None = None
    excluded: str | None = None

    codes: dict[str, dict[str, Text]] | None = None
    """What the file writes for actions, levels or numbers, as in action = {1 = "none"}."""
    missing_values: tuple[Text, ...] | None = None
    """What the file writes for a missing value, besides blanks and NA."""
    time_format: str | None = None
    """One of TIME_FORMATS or a strftime pattern, where the file leaves it open."""
    timezone: str | None = None
    """Of the file's times that have no offset, if it is not the study's."""
    slots_per_day: int | None = Field(default=None, ge=1, le=100_000)
    """Where time is a day and a slot."""
    max_index_gap: int = Field(default=1, ge=1)
    """Where time is a decision index, a larger step breaks the chain of states."""
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: Text | None = None
    duplicates: Literal["refuse", "first", "last"] | None = None
    """Which to keep of two different rows for one decision."""
    incomplete_rows: Literal["refuse", "skip"] | None = None
    """What becomes of a row without its patient, time, action or availability."""
    clock_changes: Literal["earlier", "later"] | None = None
    """Which reading to take of a time that a clock change repeats or skips."""
    redcap_events: dict[Literal["baseline", "followup"], str] | None = None
    """The REDCap events that hold the baseline and the follow-up, where they share a column."""
    short_rows: Literal["refuse", "pad"] | None = None
    """What becomes of a row with fewer cells than the header."""

    def header(self, name: str) -> str:
        """The header of a state or outcome variable."""
        return str((self.model_extra or {}).get(name, name))

    def followup_header(self, name: str) -> str | None:
        """As in followup.phq8 = "phq8_week8", if it is given."""
        headers = (self.model_extra or {}).get("followup")
        return headers.get(name) if isinstance(headers, Mapping) else None

    def check(
        self, variables: Collection[str], actions: Sequence[str], followup: Collection[str] = ()
    ) -> None:
        """Refuse what does not fit the study's `variables`, `actions` and `followup`."""
        for key, header in (self.model_extra or {}).items():
            if key == "followup" and isinstance(header, Mapping) and key not in variables:
                _check_keys(key, header, followup)
                if all(isinstance(one, str) for one in header.values()):
                    continue
                raise _refuse(key, "give each column's header in quotes")
            if key not in variables and key not in PROTOCOL:
                cure = suggest(key, [*type(self).model_fields, *PROTOCOL, *variables])
                if isinstance(header, Mapping):
                    cure = 'write the study\'s name first, as in steps = "steps.log"'
                raise InvalidInput(f"columns: unknown key {key!r}; {cure}", f"columns.{key}")
            if not isinstance(header, str):
                raise _refuse(key, "give a column's header in quotes")
        _check_keys(
            "codes",
            self.codes or {},
            ["action", "available", "arm", "pilot", *variables, *followup],
        )
        _check_keys("codes.action", (self.codes or {}).get("action", {}).values(), actions)
        if isinstance(self.action, dict):
            parts = dict.fromkeys(part for action in actions for part in action.split("+"))
            _check_keys("action", self.action, parts)
        self._check_probabilities(actions)

    def _check_probabilities(self, actions: Sequence[str]) -> None:
        ways = ("probability", "treatment_probability", "probabilities")
        given = [way for way in ways if getattr(self, way) is not None]
        if len(given) > 1:
            raise _refuse(given[1], f"is set as well as {given[0]}; keep one of them")
        if self.treatment_probability is not None and len(actions) > 2:
            raise _refuse(ways[1], "needs two actions; give probabilities, one for each action")
        if isinstance(self.probability, float) and abs(self.probability * len(actions) - 1) > 0.02:
            cause = f"{self.probability:g} cannot be the probability of whichever action was taken"
            raise _refuse(ways[0], f"{cause}; set treatment_probability or probabilities instead")
        if self.probabilities is not None:
            _check_keys(ways[2], self.probabilities, actions)
            if absent := [action for action in actions[1:] if action not in self.probabilities]:
                raise _refuse(ways[2], f"has none for {absent[0]!r}; add a column or a constant")

    @field_validator("time_format")
    @classmethod
    def _check_time_format(cls, given: str | None) -> str | None:
        if given is not None and given not in TIME_FORMATS and "%" not in given:
            raise ValueError(f'{suggest(given, TIME_FORMATS)} (or a pattern like "%d/%m/%Y %H:%M")')
        return given

    @field_validator("timezone")
    @classmethod
    def _check_timezone(cls, given: str | None, info: ValidationInfo) -> str | None:
        return None if given is None else study_timezone(given, stored=info.mode == "json")

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, given: str | None) -> str | None:
        try:
            io.TextIOWrapper(io.BytesIO(), given or "utf-8").close()
        except (LookupError, ValueError):
            raise ValueError(f'unknown encoding {given!r}; use one like "windows-1250"') from None
        return given


def _refuse(key: str, message: str) -> InvalidInput:
    return InvalidInput(f"columns.{key}: {message}", f"columns.{key}")


def _check_keys(setting: str, names: Collection[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise _refuse(setting, f"{name!r:.60} is not in the study; {suggest(name, known)}")
