"""Who takes part in a simulated trial, when they ask for decisions, and for how long."""

import math
from datetime import date, datetime, time, timedelta
from typing import Any, Self

import numpy as np
from pydantic import Field, ValidationError, field_validator, model_validator

from vlearn.arrays import Floats, Ints
from vlearn.errors import InvalidInput, TooLarge
from vlearn.study import Study
from vlearn.study.protocol.zones import SECONDS_PER_DAY, is_timezone, to_zone
from vlearn.study.spec.section import Duration, Section, explain, seconds

MOST_DECISIONS = 5_000_000  # in one trial


class Plan(Section):
    patients: int = Field(default=25, ge=1, le=100_000)
    decisions: int = Field(default=48, ge=1, le=100_000)
    """For each patient who stays to the end."""
    interval: Duration = "1h"
    """The time from one decision to the next, unless there are `times`."""
    times: tuple[time, ...] = ()
    """The times of each day's decisions, on each patient's own clock."""
    timezones: tuple[str, ...] = ()
    """Patients take these in turn. By default all have the study's."""
    first_day: date = date(2024, 1, 1)
    stagger: int = Field(default=0, ge=0, le=100_000)
    """Patients enter evenly over this many decisions."""
    availability: float = Field(default=1, gt=0, le=1)
    """The chance that a patient can be treated, where the world says that they can."""
    dropout: float = Field(default=0, ge=0, le=1)
    """The chance that a patient withdraws, at a time unrelated to their state."""
    missing: float = Field(default=0, ge=0, lt=1)
    """The chance that a decision's outcome is never reported."""
    delay: Duration | None = None
    """How long a wearable's readings take to come."""

    @classmethod
    def of(cls, study: Study, world: object, **options: Any) -> Self:
        """What the options leave open (or None) comes from the world and the study's duration."""
        given = {name: value for name, value in options.items() if value is not None}
        if "interval" in given and given.get("times"):
            raise InvalidInput("times: cannot go with an interval; give one of the two", "times")
        habits = ["timezones"] if "interval" in given else ["timezones", "times"]
        given = {name: getattr(world, name) for name in habits if hasattr(world, name)} | given
        usual = dict(getattr(world, "usual_plan", {}))
        for name in ["times"] * ("interval" in given) + ["decisions"] * bool(study.duration):
            usual.pop(name, None)
        given = usual | given
        try:
            plan = cls(**given)
            if study.duration:
                pace = SECONDS_PER_DAY / len(plan.times) if plan.times else seconds(plan.interval)
                whole = math.ceil(seconds(study.duration) / pace)
                plan = cls(**given | {"decisions": min(whole, given.get("decisions", whole))})
        except ValidationError as error:
            raise explain(error.errors()[:1]) from None
        if (size := plan.patients * plan.decisions) > MOST_DECISIONS:
            raise TooLarge(
                f"A trial of {size:,} decisions is past the limit of {MOST_DECISIONS:,}. "
                "Simulate fewer patients or decisions."
            )
        return plan

    @property
    def entries(self) -> Ints:
        """The step of each patient's first decision."""
        return np.linspace(0, self.stagger, self.patients).round().astype(np.int64)

    def lengths(self, rng: np.random.Generator) -> Ints:
        """How many decisions each patient means to stay for."""
        early = rng.integers(1, max(self.decisions, 2), self.patients)
        return np.where(rng.random(self.patients) < self.dropout, early, self.decisions)

    def steps_within(self, span: float) -> int:
        """At least as many steps as can fall within `span` seconds."""
        if self.times:
            return (math.ceil(span / SECONDS_PER_DAY) + 1) * len(self.times)
        return math.ceil(span / seconds(self.interval))

    def moments(self, steps: Ints, zone: str, home: str) -> Floats:
        """When a patient in `zone` meets these steps. Intervals count from midnight at `home`."""
        if not self.times:
            midnight = datetime.combine(self.first_day, time(), to_zone(home))
            return midnight.timestamp() + steps * seconds(self.interval)
        days, slots = np.divmod(steps, len(self.times))
        return np.array(
            [
                datetime.combine(
                    self.first_day + timedelta(day), self.times[slot], to_zone(zone)
                ).timestamp()
                for day, slot in zip(days.tolist(), slots.tolist(), strict=True)
            ]
        )

    @field_validator("timezones", mode="before")
    @classmethod
    def _split(cls, given: Any) -> Any:
        return given.replace(",", " ").split() if isinstance(given, str) else given

    @field_validator("times", mode="before")
    @classmethod
    def _read_times(cls, given: Any) -> Any:
        parts = given.replace(",", " ").split() if isinstance(given, str) else given
        try:
            return sorted({time.fromisoformat(str(one).zfill(5)) for one in parts})
        except (TypeError, ValueError):
            raise ValueError('are not times of day; write them like "08:00,20:30"') from None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for zone in self.timezones:
            if not is_timezone(zone):
                cause = f'unknown zone {zone!r:.60}; use one like "Europe/Paris"'
                raise InvalidInput(f"timezones: {cause}", "timezones")
        return self


def check_count(name: str, value: object, least: int) -> None:
    if not isinstance(value, int | np.integer) or value < least:
        raise InvalidInput(f"{name}: must be a whole number, {least} or more", name)
