"""The study: everything that defines a trial, checked as a whole."""

import json
import keyword
import re
import tomllib
from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import AfterValidator, Field, ValidationError, field_validator, model_validator

from vlearn import limits
from vlearn.arrays import Bools, Floats
from vlearn.errors import InvalidInput
from vlearn.study.base import Duration, Section, explain, suggest
from vlearn.study.columns import Columns
from vlearn.study.estimator import Estimator
from vlearn.study.evaluation import Evaluation
from vlearn.study.expressions import Expression
from vlearn.study.monitoring import Monitoring
from vlearn.study.settings import Learning, Randomization, Rule
from vlearn.study.variables import Label, StateVariable, Variable, distinct, feature_names

# Words that expressions or the export's columns already use.
RESERVED = frozenset(
    {"next", "outcome", "patient", "time", "key", "action", "probability", "available"}
    | {"source", "delivered", "withdrawn", "excluded"}
)


def _refuse(field: str, message: str) -> InvalidInput:
    return InvalidInput(f"{field}: {message}", field)


class Study(Section):
    """A trial's actions, state, utility, rules and settings."""

    name: str = Field(examples=["insulin"])
    """Letters, digits, and - _ . after the first; it is part of every route."""
    actions: Annotated[
        tuple[Label, ...], Field(min_length=2, max_length=limits.ACTIONS), AfterValidator(distinct)
    ]
    """The first means "do nothing". {combine = [...]} lists every combination of its parts."""
    state: dict[str, StateVariable] = Field(min_length=1, max_length=limits.VARIABLES)
    outcome: dict[str, Variable] = Field(default={}, max_length=limits.VARIABLES)
    """What the app reports later, if anything."""
    utility: str | None = None
    """An expression; left out, it is the outcome field named utility."""
    discount: float = Field(default=0.9, ge=0, lt=1)
    previous_actions: int = Field(default=0, ge=0, le=limits.LAGS)
    """How many past actions join the state, as action_lag1 and so on."""
    max_gap: Duration | None = None
    """A longer silence breaks the chain of states."""
    exit_utility: float | None = None
    """The value of having withdrawn. Left out, a withdrawal is censored."""
    timezone: str = "UTC"
    enrolment: Literal["open", "closed"] = "open"
    """Closed: only patients whom an admin has enrolled get decisions."""
    rules: dict[str, Rule] = {}
    randomization: Randomization = Randomization()
    learning: Learning = Learning()
    estimator: Estimator = Estimator()
    evaluation: Evaluation = Evaluation()
    monitoring: Monitoring = Monitoring()
    columns: Columns = Columns()

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a TOML or JSON study file."""
        try:
            with Path(path).open("rb") as file:
                return cls.parse(file.read(limits.BODY_BYTES + 1))
        except OSError as error:
            raise InvalidInput(f"{path}: {error.strerror}; check the path") from None
        except InvalidInput as error:
            raise InvalidInput(f"{path}: {error}", error.field) from None

    @classmethod
    def parse(cls, content: bytes | Mapping[str, Any]) -> Self:
        """Check a study file's content, or the same structure as a mapping."""
        try:
            return cls.model_validate(read_settings(content))
        except ValidationError as error:
            raise explain(error.errors()) from None

    def amended(self, changes: Mapping[str, Any]) -> Self:
        """A checked copy with some keys changed, table by table. None removes a key."""
        return self.parse(_merge(self.model_dump(mode="json", exclude_none=True), changes))

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """All that a policy or a rule sees: the state, its lags and previous actions."""
        variables: dict[str, Variable] = {}
        for name, variable in self.state.items():
            variables[name] = variable
            variables |= {f"{name}_lag{lag}": variable for lag in range(1, variable.lags + 1)}
        lags = range(1, self.previous_actions + 1)
        return variables | {f"action_lag{lag}": Variable(levels=self.actions) for lag in lags}

    @cached_property
    def memory(self) -> int:
        """How many earlier rows the variables of one decision can depend on."""
        depths = [max(one.lags, one.missing == "last") for one in self.state.values()]
        return int(max(self.previous_actions, *depths))

    @cached_property
    def utility_expression(self) -> Expression:
        scope = {**self.variables, "action": Variable(levels=self.actions)}
        scope |= {f"next.{name}": variable for name, variable in self.state.items()}
        scope |= {f"outcome.{name}": variable for name, variable in self.outcome.items()}
        return Expression(self.utility or "outcome.utility", scope, "utility")

    @cached_property
    def conditions(self) -> dict[str, Expression]:
        """Each rule's `when`, by the rule's name."""
        return {
            name: Expression(rule.when, self.variables, f"rules.{name}.when")
            for name, rule in self.rules.items()
            if rule.when is not None
        }

    @property
    def start(self) -> Floats:
        """Each action's probability before the first fit."""
        given = self.randomization.start
        weights = np.array([given[action] if given else 1.0 for action in self.actions])
        return np.asarray(weights / weights.sum())

    def covered_by(self, rule: str) -> Bools:
        """The actions that a rule is about: its own, and each combination that has it."""
        return np.array([rule == action or rule in action.split("+") for action in self.actions])

    def action_index(self, action: str, field: str = "action") -> int:
        if action not in self.actions:
            raise _refuse(field, f"unknown action {action!r:.60}; {suggest(action, self.actions)}")
        return self.actions.index(action)

    def __eq__(self, other: object) -> bool:
        # Pydantic's own would also compare the cached properties.
        return isinstance(other, Study) and self.model_dump() == other.model_dump()

    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        given = dict(given)
        actions, outcome = given.get("actions"), given.get("outcome", {})
        if isinstance(actions, Mapping):
            given["actions"] = actions = _combinations(actions)
        if not given.get("utility") and isinstance(outcome, Mapping):
            given["outcome"] = {**outcome, "utility": outcome.get("utility", {})}
        randomization = given.get("randomization", {})
        if isinstance(actions, list | tuple) and isinstance(randomization, Mapping):
            # With many actions the usual floor would leave the policy no room.
            floor = min(Randomization().floor, 0.5 / max(len(actions), 1))
            given["randomization"] = {"floor": floor, **randomization}
        return given

    @field_validator("name")
    @classmethod
    def _check_name(cls, name: str) -> str:
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}", name):
            raise ValueError("use up to 64 letters, digits, and - _ . after the first")
        return name

    @field_validator("timezone")
    @classmethod
    def _check_timezone(cls, timezone: str) -> str:
        try:
            ZoneInfo(timezone)
        except (KeyError, ValueError, OSError):
            raise ValueError(f'unknown zone {timezone!r}; use one like "Europe/Paris"') from None
        return timezone

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_variables()
        self._check_rules()
        self._check_randomization()
        _ = self.utility_expression, self.conditions
        self.columns.check([*self.state, *self.outcome], self.actions)
        self.evaluation.check(self.variables)
        self.monitoring.check(self.state)
        try:
            self.model_dump_json()
        except ValueError:
            raise ValueError("some text has half of a \\u surrogate pair; remove it") from None
        return self

    def _check_variables(self) -> None:
        taken = set(RESERVED)
        for table, variables in (("state", self.state), ("outcome", self.outcome)):
            for name in variables:
                if not name.isascii() or not name.isidentifier() or keyword.iskeyword(name):
                    cure = "use letters, digits and _, and give a file's header under [columns]"
                    raise _refuse(f"{table}.{name:.200}", f"is not a usable name; {cure}")
                lagged = re.fullmatch(r"(.+)_lag\d+", name)
                supplied = lagged and (lagged[1] == "action" or self._is_lag(name, lagged[1]))
                if name.lower() in taken or supplied:
                    raise _refuse(f"{table}.{name}", "this name is already in use; choose another")
                taken.add(name.lower())
        if (features := len(feature_names(self.variables))) > limits.FEATURES:
            cause = f"its lags and levels make {features} features, more than {limits.FEATURES}"
            raise _refuse("state", f"{cause}; use fewer")

    def _is_lag(self, name: str, base: str) -> bool:
        lags = self.state[base].lags if base in self.state else 0
        return any(name == f"{base}_lag{lag}" for lag in range(1, lags + 1))

    def _check_rules(self) -> None:
        for name in self.rules:
            covered = self.covered_by(name)
            if not covered.any():
                raise _refuse(f"rules.{name}", f"no such action; {suggest(name, self.actions[1:])}")
            if covered[0]:
                raise _refuse(f"rules.{name}", "the first action cannot be barred; remove the rule")

    def _check_randomization(self) -> None:
        start, floor = self.randomization.start, self.randomization.floor
        if floor * len(self.actions) > 1:
            most = 1 / len(self.actions)
            raise _refuse(
                "randomization.floor", f"is more than {most:.3g}, an even share; lower it"
            )
        if start is None:
            return
        field = "randomization.start"
        for action in start:
            self.action_index(action, field)
        if absent := [action for action in self.actions if action not in start]:
            raise _refuse(field, f"has no probability for {absent[0]!r}; add one")
        if abs(sum(start.values()) - 1) > 1e-6:
            raise _refuse(field, f"sums to {sum(start.values()):g}; make it sum to 1")
        if min(start.values()) < floor:
            raise _refuse(field, f"has a probability below the floor of {floor:g}; raise it")


def _combinations(table: Mapping[str, Any]) -> list[str]:
    parts = table.get("combine")
    most = limits.ACTIONS.bit_length() - 1
    if len(table) != 1 or not isinstance(parts, list) or not 0 < len(parts) <= most:
        raise _refuse("actions", f'give a list, or {{combine = ["a", "b"]}} with 1 to {most} parts')
    return [
        "+".join(str(part) for bit, part in enumerate(parts) if chosen >> bit & 1) or "none"
        for chosen in range(2 ** len(parts))
    ]


def _merge(settings: Any, changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(settings) if isinstance(settings, Mapping) else {}
    for key, value in changes.items():
        merged[key] = _merge(merged.get(key), value) if isinstance(value, Mapping) else value
    return {key: value for key, value in merged.items() if value is not None}


def read_settings(content: bytes | Mapping[str, Any]) -> Mapping[str, Any]:
    """The structure that TOML or JSON text holds."""
    if not isinstance(content, bytes):
        return content
    if len(content) > limits.BODY_BYTES:
        raise InvalidInput("is larger than 1 MiB, so it is not a study file; check the file")
    try:
        # The JSON rules for telling UTF-8, -16 and -32 apart serve TOML as well.
        text = re.sub("\r\n?", "\n", content.decode(json.detect_encoding(content)))
        settings: Mapping[str, Any] = (
            json.loads(text) if text.lstrip().startswith("{") else tomllib.loads(text)
        )
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InvalidInput(f"line {line} is not UTF-8; save the file as UTF-8") from None
    except (ValueError, RecursionError) as error:
        pasted = re.search("[\u00a0\u2018\u2019\u201c\u201d]", text)
        cure = "retype any no-break spaces and curly quotes" if pasted else "correct it"
        raise InvalidInput(f"not valid TOML or JSON: {error}; {cure}") from None
    return settings
