"""The [rules], [randomization] and [learning] tables of the study file."""

from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator

from vlearn.study.base import Duration, Section
from vlearn.study.schedule import cron_trigger

Share = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=1, le=1_000_000)]


class Rule(Section):
    """When an action may be given. An action that its rule bars has probability 0."""

    when: str | None = None
    """An expression of the state that must be true."""
    max_per_day: Count | None = None
    """The most times in a calendar day, in the study's time zone."""
    min_gap: Duration | None = None
    """The least time between two of them."""


class Randomization(Section):
    start: dict[str, Annotated[float, Field(gt=0, le=1)]] | None = None
    """Each action's probability until the first fit; uniform if left out."""
    floor: float = Field(default=0.05, ge=0, le=0.5)
    """The least probability of an allowed action; 0 only for offline fits."""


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
    refit_every: Count = 6
    """Likewise for later fits."""
    schedule: str | None = None
    """A cron line, in the study's time zone, that says when to refit instead."""
    personalize: bool = True
    personal: Literal["shrunk", "own"] = "shrunk"
    """Shrink each patient toward the universal policy, or use their own data alone."""
    epsilon: Epsilon = Epsilon()
    promote: Literal["auto", "manual"] = "auto"
    estimate_probabilities: bool = False
    """True: learn from rows with no known probability too."""

    @field_validator("schedule")
    @classmethod
    def _check_schedule(cls, schedule: str | None) -> str | None:
        if schedule is not None:
            cron_trigger(schedule, ZoneInfo("UTC"))
        return schedule
