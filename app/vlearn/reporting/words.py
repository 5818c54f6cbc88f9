"""Numbers, times and findings as a clinician would say them."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import compress
from typing import Literal, NamedTuple, Protocol

from vlearn.study import Study
from vlearn.study.memory.recent import recent
from vlearn.study.protocol.zones import to_zone

CLOCK = {
    "clock.hour": "hour of the day",
    "clock.weekday": "weekday (Monday is 0)",
    "clock.day": "day in study",
    "clock.decision": "decisions so far",
    "clock.elapsed": "days since the first decision",
}


class Interval(Protocol):
    """An estimate with its 95% interval."""

    @property
    def estimate(self) -> float: ...
    @property
    def low(self) -> float: ...
    @property
    def high(self) -> float: ...
    @property
    def standard_error(self) -> float: ...


class Figures(NamedTuple):
    estimate: float
    low: float
    high: float
    standard_error: float


@dataclass(frozen=True)
class Answer:
    """A finding in a sentence, and the figures behind it."""

    tone: Literal["good", "plain", "bad"]
    headline: str
    detail: str


def number(value: float | str | None) -> str:
    """Three figures, or all of the whole part. A level stays as it is."""
    if value is None or isinstance(value, str):
        return value or "–"
    written = f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:z.3g}"
    return written.replace("-", "−")


def reading(value: float | str | None) -> str:
    """A value that was reported, such as 110.4 or the year 1982, with up to six figures."""
    if value is None or isinstance(value, str) or not 1 <= abs(value) < 10_000:
        return number(value)
    return f"{value:.{6 if round(value, 2) == value else 4}g}".replace("-", "−")


def percent(share: float | None) -> str:
    """Only what is impossible reads 0%, and only what is certain 100%."""
    if share is None:
        return "–"
    return "<1%" if 0 < share <= 0.005 else ">99%" if 0.995 <= share < 1 else f"{share:.0%}"


def exact(value: float | str) -> str:
    """A setting, with all the digits that it was given."""
    return (
        value
        if isinstance(value, str)
        else f"{value:{',' * (abs(value) >= 10_000)}.10g}".replace("-", "−")
    )


def exact_percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def duration(written: str) -> str:
    """ "6h" is "6 hours"."""
    amount, unit = float(written[:-1]), {"s": "second", "m": "minute", "h": "hour", "d": "day"}
    return f"{exact(amount)} {unit[written[-1]]}{'s' * (amount != 1)}"


def listed(items: Iterable[str], conjunction: str = "and") -> str:
    *first, last = [*items] or [""]
    return f"{', '.join(first)} {conjunction} {last}" if first else last


def quoted(names: Iterable[str]) -> list[str]:
    return [f"“{name}”" for name in names]


def count(how_many: int, noun: str) -> str:
    return f"{how_many:,} {noun}{'s' * (how_many != 1)}"


def upper_first(text: str) -> str:
    """Unlike `str.capitalize`, it leaves "HbA1c" as it is."""
    return text[:1].upper() + text[1:]


def sentence(message: str) -> str:
    return upper_first(message) + "." * (not message.endswith("."))


def moment(at: datetime | None, zone: str) -> str:
    if at is None:
        return "–"
    local = at.astimezone(to_zone(zone))
    return f"{local.day} {local:%b %Y, %H:%M}".replace(" ", "\N{NO-BREAK SPACE}", 2)


def day(at: datetime | None, zone: str) -> str:
    return moment(at, zone).partition(",")[0]


def label(name: str, study: Study, unit: bool = False) -> str:
    """glucose_lag2 is "glucose, 2 decisions ago"."""
    words = name.replace("_", " ")
    if "." in name:
        return _tracked(name, study)
    if not any(name in table for table in (study.reported, study.derived, study.outcome)):
        base, _, lag = words.rpartition(" lag")
        words = f"{base}, {count(int(lag), 'decision')} ago"
    variable = study.variables.get(name) or study.outcome[name]
    return f"{words} ({variable.unit})" if unit and variable.unit else words


def _tracked(name: str, study: Study) -> str:
    if name in study.latest:
        return f"latest action of “{name.partition('.')[2]}”"
    if series := recent(study).get(name):
        parts = [part for part, has in study.parts.items() if (has == series.actions).all()]
        given = parts or list(compress(study.actions, series.actions))
        what = f"“{given[0]}”" if len(given) == 1 else "treatment"
        return f"rate of {what}, last ~{round(1 / (1 - series.decay))} decisions"
    return CLOCK.get(name) or f"pace of the budget for “{name.partition('.')[2]}”"


def verdict(reason: str) -> str:
    """Why a version was promoted or not, without the discounted sum that early releases quoted."""
    return re.sub(r": its value differs by .*?\)", "", reason)


def version_name(version: int | None) -> str:
    return f"version {version}" if version else "the starting probabilities"


def estimate(value: Interval, signed: bool = False) -> str:
    """With its interval, to the digits that its error supports."""
    error = max(value.standard_error, abs(value.estimate) * 1e-4) or 1.0
    decimals = max(1 - math.floor(math.log10(2 * error)), 0)
    form = "+" * signed + (f"z,.{decimals}f" if 1e-5 < error < 1e9 else ".3g")
    written = f"{value.estimate:{form}} ({value.low:{form}} to {value.high:{form}})"
    return written.replace("-", "−")


def by_level(figures: Mapping[str, float] | Sequence[float], study: Study) -> Mapping[str, float]:
    """A figure for each action. With factors, whose actions are many, the sum for each level."""
    if not isinstance(figures, Mapping):
        figures = dict(zip(study.actions, figures, strict=True))
    return {
        f"{factor}: {level}": sum(figures[one] for one in compress(study.actions, having))
        for (factor, level), having in study.having.items()
    } or figures
