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
from vlearn.study.components import (
    check_tables,
    component_of,
    settings_of,
    unknown_component,
    with_floors,
    within,
)
from vlearn.study.data.windows import Window
from vlearn.study.document import merge, read_settings
from vlearn.study.expressions import Expression
from vlearn.study.protocol.zones import study_timezone
from vlearn.study.spec.analysis.effects import PRIMARY, WITHDRAWN, AnalysisPlan
from vlearn.study.spec.analysis.estimator import Estimator
from vlearn.study.spec.analysis.evaluation import Evaluation
from vlearn.study.spec.analysis.prior import Expected, Stated, stated
from vlearn.study.spec.columns import Columns
from vlearn.study.spec.delivery import Delivery, Replies, Timetable, check_delivery, check_messages
from vlearn.study.spec.derived import CLOCK, Derived, compile_derived
from vlearn.study.spec.design import Design, check_design
from vlearn.study.spec.factors import read_actions, widest_choice
from vlearn.study.spec.guardrails import Guardrail
from vlearn.study.spec.measurements import Lookback, Measurement, OutcomeVariable
from vlearn.study.spec.messages import Bank, Texts
from vlearn.study.spec.monitoring import Monitoring
from vlearn.study.spec.section import Duration, explain, refuse, seconds, suggest
from vlearn.study.spec.settings import Learning, Randomization
from vlearn.study.spec.variables import Label, StateVariable, Variable, feature_names

# Words that expressions or the export's columns already use.
RESERVED = frozenset(
    {"next", "outcome", "patient", "time", "key", "action", "probability", "available"}
    | {"source", "delivered", "withdrawn", "excluded"}
)
_NAME = "use up to 64 letters, digits, and - _ . after the first"


class Study(Design):
    """A trial's actions, state, utility, rules and settings.

    Example:
        >>> import vlearn
        >>> keys = {"name": "walking", "actions": ["none", "prompt"], "state": {"steps": {}}}
        >>> vlearn.Study.parse(keys).amended({"discount": 0.5}).discount
        0.5
    """

    state: dict[str, StateVariable] = Field(default={}, max_length=limits.VARIABLES)
    """What the app sends with each decision."""
    measurements: dict[str, Measurement] = Field(default={}, max_length=limits.VARIABLES)
    """Streams of readings, which [derived] and [outcome] summarize over windows of time."""
    derived: dict[str, Derived] = Field(default={}, max_length=limits.VARIABLES)
    """What vlearn works out: an expression, or a running sum or mean. It joins the state."""
    outcome: dict[str, OutcomeVariable] = Field(default={}, max_length=limits.VARIABLES)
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
    prior: dict[str, Expected] = Field(default={}, max_length=limits.FEATURES)
    """What the actions are believed to do before the trial. It serves until the first fit."""
    estimator: Estimator = Estimator()
    evaluation: Evaluation = Evaluation()
    effects: AnalysisPlan = AnalysisPlan()
    monitoring: Monitoring = Monitoring()
    columns: Columns = Columns()
    timetable: Timetable | None = None
    delivery: Delivery | None = None
    replies: Replies | None = None
    analyses: dict[str, AnalysisPlan] = Field(default={}, max_length=limits.VARIABLES)
    """Further prespecified analyses, by name. Each takes the keys of [effects]."""
    followup: dict[str, Variable] = Field(default={}, max_length=limits.VARIABLES)
    """What is measured once for each patient, at the end of their part."""
    cluster: str | None = None
    """A baseline variable. Patients who share its value get one arm, and count as one group."""
    guardrails: dict[str, Guardrail] = Field(default={}, max_length=limits.VARIABLES)
    """Harms that are watched for as data comes in, by name."""
    messages: dict[str, Bank] = {}
    """Banks of texts, each for an action or for a factor's level."""
    components: dict[str, dict[str, Any]] = Field(default={}, max_length=limits.COMPONENTS)
    """Kinds of decision, each with its own keys. Keys at the top are shared, or are defaults."""
    others: dict[str, tuple[Label, ...]] | None = None
    """Set by vlearn in a component's own study: the actions of the components that it sees."""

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
    def of(cls, given: Self | str | PathLike[str], component: str | None = None) -> "Study":
        """A study as it is, or the one in a file. If it has components, one must be named."""
        return cls.whole(given).component(component)

    @classmethod
    def whole(cls, given: Self | str | PathLike[str]) -> Self:
        """A study as it is, or the one in a file, with all its components."""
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

    def component(self, name: str | None = None) -> "Study":
        """One component as a study of its own. The only one need not be named."""
        if name is None and len(self.each) == 1:
            return next(iter(self.each.values()))
        if name not in self.each:
            raise unknown_component(name, [one for one in self.each if one])
        return self.each[name]

    @cached_property
    def each(self) -> dict[str | None, "Study"]:
        """Every component's study, by its name. A study with no [components] is its only one."""
        if not self.components:
            return {component_of(self.name): self}
        whole = self.model_dump(mode="json", exclude_none=True)
        actions = {name: _actions_of(name, whole | own)[0] for name, own in self.components.items()}
        found: dict[str | None, Study] = {}
        for name in self.components:
            with within(name):
                found[name] = self.parse(settings_of(whole, name, actions))
        return found

    @cached_property
    def latest(self) -> dict[str, StateVariable]:
        """The latest action of each other component that this one sees."""
        others = (self.others or {}).items()
        return {f"latest.{n}": StateVariable(levels=one, missing=one[0]) for n, one in others}

    @cached_property
    def banks(self) -> dict[str, Texts]:
        return {name: Texts.of(name, bank, self.before) for name, bank in self.messages.items()}

    @cached_property
    def banks_of(self) -> list[list[str]]:
        """For each action, its own bank; or else those of its parts."""
        return [
            [action]
            if action in self.banks
            else [one for one in action.split("+") if one in self.banks]
            for action in self.actions
        ]

    @cached_property
    def reported(self) -> dict[str, StateVariable]:
        """What a decision is told: the state, the baseline and other components' latest actions."""
        return self.state | self.baseline | self.latest

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """The whole state: with its lags, previous actions, baseline and derived variables."""
        variables: dict[str, Variable] = {}
        for name, variable in self.state.items():
            variables[name] = variable
            variables |= {f"{name}_lag{lag}": variable for lag in range(1, variable.lags + 1)}
        lags = range(1, self.previous_actions + 1)
        variables |= {f"action_lag{lag}": Variable(levels=self.actions) for lag in lags}
        return {
            **variables,
            **self.baseline,
            **self.latest,
            **dict.fromkeys(self.derived, Variable()),
        }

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
        return int(max([self.previous_actions, *depths]))

    @cached_property
    def utility_expression(self) -> Expression:
        return Expression(self.utility or "outcome.utility", self.after, "utility")

    @cached_property
    def derivations(self) -> dict[str, Expression]:
        """Each derived variable's expression, after those that it uses."""
        past = {name: one for name, one in self.after.items() if not name.startswith("next.")}
        measured = {f"measured.{name}": one.variable for name, one in self.measurements.items()}
        return compile_derived(self.derived, self.before, past, measured)

    @cached_property
    def state_windows(self) -> dict[str, Window]:
        """The derived variables that summarize readings."""
        return {
            name: Window.of(one, one.over or "", self.measurements, f"derived.{name}")
            for name, one in self.derived.items()
            if isinstance(one, Lookback) and one.is_measured
        }

    @cached_property
    def outcome_windows(self) -> dict[str, Window]:
        return {
            name: Window.of(one, one.next, self.measurements, f"outcome.{name}")
            for name, one in self.outcome.items()
            if one.next
        }

    @cached_property
    def needs_readings(self) -> list[str]:
        """The windows with nothing to stand in for them. If one is empty, no action is drawn."""
        return [
            name for name in self.state_windows if getattr(self.derived[name], "first", 0) is None
        ]

    @cached_property
    def outcome_due(self) -> float:
        """The seconds after a decision from which an outcome that has not come is missing."""
        waits = [(one.reach + one.late) / 1e6 for one in self.outcome_windows.values()]
        return max([seconds(self.monitoring.outcome_within), *waits])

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

    @cached_property
    def stated_priors(self) -> list[Stated]:
        return list(stated(self.prior, self, feature_names(self.variables)))

    def __eq__(self, other: object) -> bool:
        # Pydantic's own would also compare the cached properties.
        return isinstance(other, Study) and self.model_dump() == other.model_dump()

    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        given = dict(given)
        randomization = given.get("randomization", {})
        if components := given.get("components"):
            if not (
                isinstance(components, Mapping)
                and all(isinstance(one, Mapping) for one in components.values())
            ):
                raise refuse(
                    "components", "give each a table of its own, such as [components.walk]"
                )
            check_tables(components, cls.model_fields)
            sizes = {
                name: _actions_of(name, given | dict(own))[1] for name, own in components.items()
            }
            if isinstance(randomization, Mapping) and "floor" not in randomization:
                given = with_floors(given, sizes)
            return read_actions(given) if given.get("actions") else _without(given, "actions")
        given, outcome = read_actions(given), given.get("outcome", {})
        if not given.get("utility") and isinstance(outcome, Mapping):
            given["outcome"] = {**outcome, "utility": outcome.get("utility", {})}
        if isinstance(randomization, Mapping):
            # With many actions the usual floor would leave the policy no room.
            floor = min(Randomization().floor, 0.5 / widest_choice(given))
            given["randomization"] = {"floor": floor, **randomization}
        return given

    @field_validator("name")
    @classmethod
    def _check_name(cls, name: str) -> str:
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}(:\w+)?", name):
            raise ValueError(_NAME)
        return name

    @field_validator("timezone")
    @classmethod
    def _check_timezone(cls, timezone: str, info: ValidationInfo) -> str:
        return study_timezone(timezone, stored=info.mode == "json")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (component_of(self.name) is None) != (self.others is None):
            raise (
                refuse("name", _NAME)
                if self.others is None
                else refuse("others", "is set by vlearn; remove it")
            )
        if self.components:
            _ = self.each
            return self
        self._check_variables()
        self._check_messages()
        check_design(self)
        _ = self.utility_expression, self.derivations, self.conditions, self.stated_priors
        if self.prior and not self.estimator.is_default_search:
            raise refuse("prior", "only the default search takes one; remove it, or [estimator]")
        _ = self.state_windows, self.outcome_windows
        self.columns.check(
            [*self.reported, *self.derived, *self.outcome], self.actions, self.followup
        )
        self._check_analyses()
        for name, guardrail in self.guardrails.items():
            guardrail.check(name, self, self.after, bool(self.prior))
        self.effects.check(self.before, self.after)
        self.evaluation.check(self.variables)
        self.monitoring.check(self.state)
        self._check_delivery()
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

    def _check_delivery(self) -> None:
        check_delivery(self.timetable, self.delivery, self.replies, self.state, self.outcome)
        if self.delivery:
            parts = {
                *self.actions,
                *"+".join(self.actions).split("+"),
                *(level for _, level in self.having),
            }
            unworded = [
                one for one, banks in zip(self.actions, self.banks_of, strict=True) if not banks
            ][1:]
            # A level of a factor may say nothing, such as one for the time of day.
            check_messages(self.delivery, parts, [] if self.factors and self.messages else unworded)

    def _check_messages(self) -> None:
        parts = {part: None for one in self.actions for part in (one, *one.split("+"))}
        for name in self.messages.keys() - parts.keys():
            raise refuse(
                f"messages.{name:.200}", f"no such action or level; {suggest(name, parts)}"
            )
        if self.actions[0] in self.banks:
            cure = "make another action for it"
            raise refuse(f"messages.{self.actions[0]}", f"the first action sends nothing; {cure}")

    def _check_variables(self) -> None:
        for name, variable in self.baseline.items():
            if variable.lags or variable.missing == "last":
                cause = "is sent once, so it has no lags and no last value"
                raise refuse(f"baseline.{name:.200}", f"{cause}; remove that key")
        for name in self.measurements:
            if not name.isascii() or not name.isidentifier() or keyword.iskeyword(name):
                raise refuse(
                    f"measurements.{name:.200}", "is not a usable name; use letters, digits and _"
                )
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


def _actions_of(component: str, settings: Mapping[str, Any]) -> tuple[tuple[str, ...], int]:
    """A component's actions, and its widest choice."""
    with within(component):
        read = read_actions(settings)
        if not (
            isinstance(read["actions"], list | tuple)
            and all(isinstance(one, str) for one in read["actions"])
        ):
            raise refuse("actions", 'give a list of names, as in ["none", "prompt"]')
    return tuple(read["actions"]), widest_choice(read)


def _without(settings: Mapping[str, Any], key: str) -> dict[str, Any]:
    return {name: one for name, one in settings.items() if name != key}
