"""The study: everything that defines a trial, checked as a whole."""

import keyword
import re
from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, ValidationError, ValidationInfo, field_validator, model_validator

from vlearn import limits
from vlearn.errors import InvalidInput
from vlearn.study.document import merge, read_settings
from vlearn.study.expressions import Expression
from vlearn.study.protocol.zones import study_timezone
from vlearn.study.spec.columns import Columns
from vlearn.study.spec.derived import CLOCK, Derived, compile_derived
from vlearn.study.spec.design import Design, check_design
from vlearn.study.spec.effects import PRIMARY, WITHDRAWN, AnalysisPlan
from vlearn.study.spec.estimator import Estimator
from vlearn.study.spec.evaluation import Evaluation
from vlearn.study.spec.monitoring import Monitoring
from vlearn.study.spec.section import Duration, explain, refuse, suggest
from vlearn.study.spec.settings import Learning, Randomization
from vlearn.study.spec.variables import StateVariable, Variable, feature_names

# Words that expressions or the export's columns already use.
RESERVED = frozenset(
    {"next", "outcome", "patient", "time", "key", "action", "probability", "available"}
    | {"source", "delivered", "withdrawn", "excluded"}
)


class Study(Design):
    """A trial's actions, state, utility, rules and settings.

    Example:
        >>> import vlearn
        >>> keys = {"name": "walking", "actions": ["none", "prompt"], "state": {"steps": {}}}
        >>> vlearn.Study.parse(keys).amended({"discount": 0.5}).discount
        0.5
    """

    state: dict[str, StateVariable] = Field(max_length=limits.VARIABLES)
    """What the app sends with each decision."""
    derived: dict[str, Derived] = Field(default={}, max_length=limits.VARIABLES)
    """What vlearn works out: an expression, or a running sum or mean. It joins the state."""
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
    max_clock_error: Duration | None = None
    """How far a live decision's time may be from the server's clock."""
    timezone: str = "UTC"
    """Of the patients who have none of their own."""
    enrolment: Literal["open", "closed"] = "open"
    """Closed: only patients whom an admin has enrolled get decisions."""
    simulated: bool = False
    """True: its pages and reports say that the patients are simulated."""
    learning: Learning = Learning()
    estimator: Estimator = Estimator()
    evaluation: Evaluation = Evaluation()
    effects: AnalysisPlan = AnalysisPlan()
    monitoring: Monitoring = Monitoring()
    columns: Columns = Columns()
    analyses: dict[str, AnalysisPlan] = Field(default={}, max_length=limits.VARIABLES)
    """Further prespecified analyses, by name. Each takes the keys of [effects]."""
    followup: dict[str, Variable] = Field(default={}, max_length=limits.VARIABLES)
    """What is measured once for each patient, at the end of their part."""
    cluster: str | None = None
    """A baseline variable. Patients who share its value get one arm, and count as one group."""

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
    def of(cls, given: Self | str | PathLike[str]) -> Self:
        """A study as it is, or the one in a file."""
        if isinstance(given, str | PathLike):
            return cls.load(given)
        if not isinstance(given, cls):
            raise InvalidInput("study: give a path, or read one with vlearn.Study.load", "study")
        return given

    @classmethod
    def parse(cls, content: bytes | Mapping[str, Any]) -> Self:
        """Check a study file's content, or the same structure as a mapping."""
        try:
            return cls.model_validate(read_settings(content))
        except ValidationError as error:
            raise explain(error.errors()) from None

    def amended(self, changes: Mapping[str, Any]) -> Self:
        """A checked copy with some keys changed, table by table. None removes a key."""
        return self.parse(merge(self.model_dump(mode="json", exclude_none=True), changes))

    @cached_property
    def reported(self) -> dict[str, StateVariable]:
        """The state and the baseline."""
        return self.state | self.baseline

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """The whole state: with its lags, previous actions, baseline and derived variables."""
        variables: dict[str, Variable] = {}
        for name, variable in self.state.items():
            variables[name] = variable
            variables |= {f"{name}_lag{lag}": variable for lag in range(1, variable.lags + 1)}
        lags = range(1, self.previous_actions + 1)
        variables |= {f"action_lag{lag}": Variable(levels=self.actions) for lag in lags}
        return {**variables, **self.baseline, **dict.fromkeys(self.derived, Variable())}

    @cached_property
    def before(self) -> dict[str, Variable]:
        """What an expression may use at a decision: the variables and the clock."""
        return self.variables | CLOCK

    @cached_property
    def after(self) -> dict[str, Variable]:
        """What the utility may use: also the action, the outcome and the next state."""
        scope = {**self.before, "action": Variable(levels=self.actions)}
        scope |= {f"next.{name}": variable for name, variable in self.state.items()}
        return scope | {f"outcome.{name}": variable for name, variable in self.outcome.items()}

    @cached_property
    def at_end(self) -> dict[str, Variable]:
        """What the outcome of one of [analyses] may use: also the follow-up, and withdrawal."""
        followup = {f"followup.{name}": variable for name, variable in self.followup.items()}
        return self.after | followup | {WITHDRAWN: Variable()}

    @cached_property
    def plans(self) -> dict[str, AnalysisPlan]:
        """Every prespecified analysis, with that of [effects] first."""
        return {PRIMARY: self.effects, **self.analyses}

    @cached_property
    def memory(self) -> int:
        """How many earlier rows the lags and carried values of one decision can depend on."""
        depths = [max(one.lags, one.missing == "last") for one in self.state.values()]
        return int(max(self.previous_actions, *depths))

    @cached_property
    def utility_expression(self) -> Expression:
        return Expression(self.utility or "outcome.utility", self.after, "utility")

    @cached_property
    def derivations(self) -> dict[str, Expression]:
        """Each derived variable's expression, after those that it uses."""
        past = {name: one for name, one in self.after.items() if not name.startswith("next.")}
        return compile_derived(self.derived, self.before, past)

    @cached_property
    def conditions(self) -> dict[str, Expression]:
        """Each rule's `when`, by the rule's name."""
        return {
            name: Expression(rule.when, self.before, f"rules.{name}.when")
            for name, rule in self.rules.items()
            if rule.when is not None
        }

    @cached_property
    def carried_in(self) -> dict[str, dict[str, int]]:
        """For each `when`, the values in it that can go stale, each with its longest lag."""
        carried = [name for name, one in self.state.items() if one.missing == "last"]
        found: dict[str, dict[str, int]] = {rule: {} for rule in self.conditions}
        for rule, when in self.conditions.items() if self.max_gap else ():
            names = set(when.names)
            for name, expression in reversed(self.derivations.items()):
                names |= expression.names if name in names else set()
            for name in carried:
                forms = [name, *(f"{name}_lag{lag + 1}" for lag in range(self.state[name].lags))]
                if used := [lag for lag, form in enumerate(forms) if form in names]:
                    found[rule][name] = max(used)
        return found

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
        if isinstance(actions, list | tuple) and not 2 <= len(actions) <= limits.ACTIONS:
            cure = (
                "use fewer" if actions[1:] else 'the first does nothing, as in ["none", "prompt"]'
            )
            cause = f"a study has at least 2 and at most {limits.ACTIONS} actions"
            raise refuse("actions", f"{cause}, and this has {len(actions)}; {cure}")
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
    def _check_timezone(cls, timezone: str, info: ValidationInfo) -> str:
        return study_timezone(timezone, stored=info.mode == "json")

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_variables()
        check_design(self)
        _ = self.utility_expression, self.derivations, self.conditions
        self.columns.check(
            [*self.reported, *self.derived, *self.outcome], self.actions, self.followup
        )
        self._check_analyses()
        self.effects.check(self.before, self.after)
        self.evaluation.check(self.variables)
        self.monitoring.check(self.state)
        try:
            self.model_dump_json()
        except ValueError:
            raise ValueError("some text has half of a \\u surrogate pair; remove it") from None
        return self

    def _check_analyses(self) -> None:
        for name, plan in self.analyses.items():
            if name == PRIMARY or not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}", name):
                cure = f"use up to 64 letters, digits, - and _, and not {PRIMARY!r}"
                raise refuse(f"analyses.{name:.200}", f"is not a usable name; {cure}")
            plan.check(self.before, self.at_end, f"analyses.{name}")
        for name in self.followup:
            if (
                not (name.isascii() and name.isidentifier())
                or keyword.iskeyword(name)
                or name == "reason"
            ):
                raise refuse(
                    f"followup.{name:.200}", "is not a usable name; use letters, digits and _"
                )
        if self.cluster is None:
            return
        if (variable := self.baseline.get(self.cluster)) is None:
            cause = f"{self.cluster!r:.60} is not a baseline variable"
            raise refuse("cluster", f"{cause}; {suggest(self.cluster, self.baseline)}")
        if variable.missing != "refuse" or variable.earlier is not None:
            cause = "a value that stands in would put strangers in one cluster"
            raise refuse(f"baseline.{self.cluster}", f"{cause}; remove missing and earlier")

    def _check_variables(self) -> None:
        if not self.state:
            raise refuse("state", "a study needs a state variable; add one, such as steps = {}")
        for name, variable in self.baseline.items():
            if variable.lags or variable.missing == "last":
                cause = "is sent once, so it has no lags and no last value"
                raise refuse(f"baseline.{name:.200}", f"{cause}; remove that key")
        taken = set(RESERVED)
        for table in ("state", "outcome", "baseline", "derived"):
            for name in getattr(self, table):
                if not name.isascii() or not name.isidentifier() or keyword.iskeyword(name):
                    cure = "use letters, digits and _, and give a file's header under [columns]"
                    raise refuse(f"{table}.{name:.200}", f"is not a usable name; {cure}")
                lagged = re.fullmatch(r"(.+)_lag\d+", name)
                supplied = lagged and (lagged[1] == "action" or self._is_lag(name, lagged[1]))
                if name.lower() in taken or supplied:
                    raise refuse(f"{table}.{name}", "this name is already in use; choose another")
                taken.add(name.lower())
        if (features := len(feature_names(self.variables))) > limits.FEATURES:
            cause = f"its lags and levels make {features} features, more than {limits.FEATURES}"
            raise refuse("state", f"{cause}; use fewer")

    def _is_lag(self, name: str, base: str) -> bool:
        lags = self.state[base].lags if base in self.state else 0
        return any(name == f"{base}_lag{lag}" for lag in range(1, lags + 1))


def _combinations(table: Mapping[str, Any]) -> list[str]:
    parts = table.get("combine")
    most = limits.ACTIONS.bit_length() - 1
    if len(table) != 1 or not isinstance(parts, list) or not 0 < len(parts) <= most:
        raise refuse("actions", f'give a list, or {{combine = ["a", "b"]}} with 1 to {most} parts')
    if not all(isinstance(part, str | int) for part in parts):
        cause = "each part of combine is one name, which is given or not"
        raise refuse("actions", f'{cause}; write {{combine = ["a", "b"]}}, or list the actions')
    return [
        "+".join(str(part) for bit, part in enumerate(parts) if chosen >> bit & 1) or "none"
        for chosen in range(2 ** len(parts))
    ]
