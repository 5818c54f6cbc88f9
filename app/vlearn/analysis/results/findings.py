"""The figures of a fit or an evaluation. The service stores them, and they name no patient."""

from typing import Literal, Self

from pydantic import JsonValue

from vlearn.analysis.policies.policy import Stored
from vlearn.reporting.effects import Marginal

Severity = Literal["note", "warning", "error"]
# Warnings under which no gain is claimed. Those that hold also make a fit wait for approval.
HOLDING = (
    *("delayed_effects", "unlogged_doses"),
    *("probability_mismatch", "missing_outcomes", "wild_values"),
)
DOUBTING = (*HOLDING, "unstable_policy")


class Value(Stored):
    """A discounted value, or the difference between two, with its 95% interval."""

    estimate: float
    low: float
    high: float
    standard_error: float
    reference: str
    """The states that it is over, in words."""
    held_out: bool
    """No policy in it was valued on a row that it was learned from."""
    interval: Literal["patients", "periods", "paper"]
    """Clustered by patient; by period of time, where patients are few; or the paper's."""

    def times(self, factor: float) -> Self:
        """On another scale. 1 - discount gives that of one decision's utility."""
        figures = ("estimate", "low", "high", "standard_error")
        return self.model_copy(update={name: factor * getattr(self, name) for name in figures})


class Diagnostic(Stored):
    """A reason to trust a result less. An error blocks promotion."""

    code: str
    severity: Severity
    message: str

    @property
    def is_doubt(self) -> bool:
        """No gain is claimed under it."""
        return self.severity == "error" or (self.severity == "warning" and self.code in DOUBTING)


class Rows(Stored):
    """What became of the data: `total` = `used` + the sum of `left_out`."""

    total: int
    used: int
    choices: int
    """Used rows at which more than one action was on offer."""
    patients: int
    """Those with a row that was used."""
    left_out: dict[str, int]
    """By reason."""
    actions: dict[str, int]
    """How often each action was taken, in all rows."""
    missing_outcomes: dict[str, int]
    """By action."""
    estimated_probabilities: int
    """Used rows whose probability was estimated."""
    notes: tuple[str, ...]
    """What was assumed or repaired in reading."""
    pilot: int = 0
    """Used rows that come from a pilot: they teach the policy, and are no part of the trial."""


class Comparison(Stored):
    """Another policy beside the learned one. Where the data cannot value it, both are None."""

    name: str
    """The action of a constant policy; otherwise logged, start or serving."""
    value: Value | None
    difference: Value | None
    """The learned policy minus this one."""


class Dependence(Stored):
    """The policy's mean probabilities with one variable set and the others as they were logged.

    They are taken before the rules, and after the floor and the bounds.
    """

    variable: str
    unit: str | None
    values: tuple[float, ...] | tuple[str, ...]
    """Even steps from the 5th to the 95th percentile, or the levels."""
    probabilities: dict[str, tuple[float, ...]]
    """By action, one for each of `values`."""
    slopes: dict[str, float] | None
    """For a number: how much one unit adds to each action's log odds, unless the policy bends."""
    swing: float
    """The most that any action's probability changes over `values`."""


class Findings(Stored):
    """All that is known of one fit."""

    format: Literal[1, 2] = 2
    study: str
    discount: float
    utility: str = "the utility"
    """In words: the name of the outcome, where the utility is just that."""
    rows: Rows
    effects: Marginal | None = None
    """Whether the actions work at all. A summary of format 1 has none."""
    value: Value
    """Of the learned policy as it would be served, with the rules and the floor."""
    logged: Comparison
    start: Comparison | None = None
    """The starting probabilities. A summary of format 1 has none."""
    constants: tuple[Comparison, ...]
    serving: Comparison | None = None
    """The policy that was in use, at a refit."""
    effective_sample_size: float
    """Of the learned policy's importance weights, among the rows that offered a choice."""
    probabilities: dict[str, float]
    """The learned policy's mean probability of each action, where there was a choice."""
    dependence: tuple[Dependence, ...]
    """The largest swing first."""
    added: tuple[str, ...] = ()
    """The history and the nonlinear terms on which the effect clearly depends, in words."""
    found: tuple[str, ...] = ()
    """What the model found, in sentences. The paper's searches have no such model."""
    dose_limit_cost: float | None = None
    """What the model expects one decision to gain without the dose limit, if that is in force."""
    weak_signal: bool
    diagnostics: tuple[Diagnostic, ...]
    """The most severe first."""
    estimator: dict[str, JsonValue]
    """The settings of the search, with what the data chose filled in."""

    @property
    def others(self) -> list[tuple[str, Comparison]]:
        """The policies that the learned one is compared with, each under its name."""
        named = [(one.name, one) for one in (self.start, self.logged, self.serving) if one]
        return named + [(f"always {one.name}", one) for one in self.constants]

    @property
    def errors(self) -> tuple[Diagnostic, ...]:
        """The diagnostics that block promotion."""
        return tuple(one for one in self.diagnostics if one.severity == "error")

    @property
    def unstable(self) -> bool:
        """The policy changes so much with the data that its held-out value says little of it."""
        return any(one.code == "unstable_policy" for one in self.diagnostics)

    @property
    def doubts(self) -> tuple[Diagnostic, ...]:
        """The diagnostics under which no gain is claimed."""
        return tuple(one for one in self.diagnostics if one.is_doubt)

    @property
    def improves(self) -> bool:
        """The interval for the gain over the logged policy is above 0, and can be trusted."""
        gain = self.logged.difference
        return gain is not None and gain.low > 0 and not self.doubts

    @property
    def beats_start(self) -> bool:
        """The interval for the gain over the starting probabilities is above 0, and trusted."""
        gain = self.gain
        return gain is not None and gain.low > 0 and not self.doubts

    @property
    def gain(self) -> Value | None:
        """What one decision gains over the starting probabilities, in the utility's units."""
        gain = self.start.difference if self.start else None
        return gain.times(1 - self.discount) if gain else None


class Appraisal(Value):
    """A value, and what it rests on."""

    policy: str
    against: str | None
    """If set, the value is that of `policy` minus that of this one."""
    discount: float
    rows: Rows
    effective_sample_size: float
    diagnostics: tuple[Diagnostic, ...]
