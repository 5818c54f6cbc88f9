"""The [rules], [randomization] and [learning] tables of the study file."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from vlearn.study.spec.cron import check_schedule
from vlearn.study.spec.section import Duration, Section, seconds

Share = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=1, le=1_000_000)]


class Rule(Section):
    """When an action may be given. An action that its rule bars has probability 0."""

    when: str | None = None
    """An expression of the state that must be true."""
    max_per_day: Count | None = None
    """The most times in a calendar day, in the patient's time zone."""
    min_gap: Duration | None = None
    """The least time between two of them."""
    budget_per_day: float | None = Field(default=None, gt=0, le=1_000_000)
    """About this many a day on average, given where the policy says that they do most good."""


class Randomization(Section):
    start: dict[str, Annotated[float, Field(gt=0, le=1)]] | None = None
    """Each action's probability until the first fit; uniform if left out."""
    floor: float = Field(default=0.05, ge=0, le=0.5)
    """The least probability of an allowed action; 0 only for offline fits."""
    warm_up: Annotated[int, Field(ge=0, le=1_000_000)] | Duration | None = None
    """Each patient is served `start` for this long, or for this many decisions."""
    bounds: dict[str, tuple[Share, Share]] = {}
    """The least and the most probability of an action, where it is one of several allowed."""
    dose_limit: Literal["logged", "none"] = "logged"
    """Logged: a policy treats no patient more often than the log has shown to be done."""
    stratify: tuple[str, ...] = ()
    """Baseline variables within whose levels the arms are balanced."""

    @field_validator("warm_up", mode="before")
    @classmethod
    def _check_warm_up(cls, given: Any) -> Any:
        # A union's own errors would complain once for each of its kinds.
        if isinstance(given, str):
            seconds(given)
        elif given is not None and (type(given) is not int or not 0 <= given <= 1_000_000):
            raise ValueError('give a count of decisions, or a duration like "7d"')
        return given

    @field_validator("bounds", mode="before")
    @classmethod
    def _check_pairs(cls, given: Any) -> Any:
        for action, pair in given.items() if isinstance(given, Mapping) else ():
            if not isinstance(pair, list | tuple) or len(pair) != 2:
                raise ValueError(f"give the least and the most, as in {action!s:.60} = [0.1, 0.8]")
        return given


class Epsilon(Section):
    """The weight of the universal policy for a patient who has a personal one."""

    start: Share = 0.5
    decay: Share = 0.5
    min: Share = 0.05

    def after(self, fits: int) -> float:
        """ε after a patient's k-th fit, and 1 before their first."""
        return max(self.min, self.start * self.decay ** (fits - 1)) if fits else 1.0


class Learning(Section):
    automatic: bool = True
    """False: refit only on request."""
    first_fit_after: Count = 12
    """New decisions before the first fit, divided by the patients who made them."""
    min_patients: Count = 1
    """No automatic fit before this many patients have decisions."""
    refit_every: Count = 6
    """New decisions between later fits, divided by the patients who made them."""
    schedule: str | None = None
    """A cron line, in the study's time zone, that says when to refit instead."""
    history: Literal["auto", "none"] = "auto"
    """Auto: an effect may depend on recent doses and time in study, and may last."""
    personalize: bool = True
    personal: Literal["shrunk", "own"] = "shrunk"
    """Shrink each patient toward the universal policy, or use their own data alone."""
    epsilon: Epsilon = Epsilon()
    pilot_weight: Share = 1.0
    """What a pilot's row counts for in learning, against 1 for a row of the trial."""
    promote: Literal["auto", "manual"] = "auto"
    estimate_probabilities: bool = False
    """True: learn from rows with no known probability too."""

    @field_validator("schedule")
    @classmethod
    def _check_schedule(cls, schedule: str | None) -> str | None:
        if schedule is not None:
            check_schedule(schedule)
        return schedule
