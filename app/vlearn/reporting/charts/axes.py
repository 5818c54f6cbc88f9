"""From the data's range to a scale with a few round ticks."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from typing import Literal

from markupsafe import Markup

from vlearn.reporting import words
from vlearn.reporting.charts.svg import GRID, LEFT, NARROWEST, RIGHT, percent, tag, text

HOUR, DAY = 3600, 86400
CLOCK_STEPS = (1, 5, 15, 30, 60, 300, 900, 1800, HOUR, 3 * HOUR, 6 * HOUR, 12 * HOUR)
CALENDAR_STEPS = (DAY, 2 * DAY, 4 * DAY, 7 * DAY, 14 * DAY, 28 * DAY, 56 * DAY, 91 * DAY)
LARGEST = 1e150  # so that a span never overflows


@dataclass(frozen=True)
class Axis:
    """`percent` shows shares, `whole` has no fractions, and `time` takes Unix seconds."""

    label: str
    kind: Literal["number", "whole", "percent", "time"] = "number"
    include: Sequence[float] = ()
    """Values to keep in view whatever the data, such as 0."""
    levels: Sequence[str] = ()
    """Names for the values 0, 1, 2 and so on."""
    zone: tzinfo = UTC
    quiet: bool = False
    """The label is not drawn, as for a strip above another with the same axis."""

    def spell(self, value: float) -> str:
        """One value, more exactly than a tick gives it."""
        if self.levels:
            return self.levels[min(max(round(value), 0), len(self.levels) - 1)]
        if self.kind == "time":
            local = datetime.fromtimestamp(value, self.zone)
            return f"{local:%a} {local.day} {local:%b %Y, %H:%M}"
        if self.kind == "whole" and 100 <= value < 1e12 and value % 1:  # Day 100.6 is not day 101.
            return f"{math.floor(10 * value) / 10:,.1f}"
        return words.percent(value) if self.kind == "percent" else words.number(value)

    def spell_with(self, value: float, low: float | None, high: float | None) -> str:
        """With its interval, if it has one."""
        if low is None or high is None or not math.isfinite(high - low):
            return self.spell(value)
        return f"{self.spell(value)} ({self.spell(low)} to {self.spell(high)})"


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    ticks: Sequence[tuple[float, str]]

    @classmethod
    def of(cls, axis: Axis, values: Iterable[float], *, widen: bool, most: int = 5) -> "Scale":
        """With `widen`, the ends move out to round numbers."""
        if axis.levels:
            every = math.ceil(len(axis.levels) / most)
            return cls(-0.5, len(axis.levels) - 0.5, list(enumerate(axis.levels))[::every])
        seen = [_bounded(one) for one in (*values, *axis.include) if math.isfinite(one)] or [0, 1]
        low, high = min(seen), max(seen)
        if high - low <= max(1e-12 * abs(high), 1 / LARGEST):
            spare = HOUR if axis.kind == "time" else max(1, abs(high) / 10)
            low, high = low - spare, high + spare
        if axis.kind == "time":
            return cls(low, high, _time_ticks(low, high, axis.zone))
        step = _round_step((high - low) / most, whole=axis.kind == "whole")
        first, last = low / step, high / step
        if widen:
            first, last = math.floor(first + 1e-9), math.ceil(last - 1e-9)
            low, high = first * step, last * step
        places = [n * step for n in range(math.ceil(first - 1e-9), math.floor(last + 1e-9) + 1)]
        return cls(low, high, [(one, _tick(one, step, axis)) for one in places])

    def share(self, value: float) -> float:
        """How far along the axis a value lies, from 0 to 1."""
        return min(1.0, max(0.0, (_bounded(value) - self.low) / (self.high - self.low)))


def below(axis: Axis) -> int:
    """The height of the ticks and the label under a plot."""
    return 40 if axis.label and not axis.quiet else 24


def draw_below(axis: Axis, scale: Scale, top: float, bottom: float, grid: bool) -> list[Markup]:
    """The horizontal axis of a plot that ends at `bottom`."""
    parts = [tag("line", x1=0, x2="100%", y1=bottom, y2=bottom, stroke="#9aa5b1")]
    room = (NARROWEST - LEFT - RIGHT) / len(scale.ticks) if axis.levels else None
    for value, label in scale.ticks:
        x = percent(scale.share(value))
        parts += [
            tag("line", x1=x, x2=x, y1=top if grid else bottom, y2=bottom + 4, stroke=GRID),
            text(label, room, x=x, y=bottom + 17, text_anchor="middle"),
        ]
    place = {"x": "50%", "dx": (RIGHT - LEFT) / 2, "y": bottom + 35, "text_anchor": "middle"}
    return [*parts, text(axis.label * (not axis.quiet), NARROWEST, font_weight=600, **place)]


def _bounded(value: float) -> float:
    return min(LARGEST, max(-LARGEST, float(value)))


def _round_step(least: float, whole: bool) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    step = next(size * power for size in (1, 2, 5, 10) if size * power >= least * (1 - 1e-9))
    return max(1.0, step) if whole else step


def _tick(value: float, step: float, axis: Axis) -> str:
    unit = ""
    if axis.kind == "percent":
        value, step, unit = 100 * value, 100 * step, "%"
    elif value and 5e3 <= step < 1e11:
        size, unit = (1e9, "G") if step >= 5e8 else (1e6, "M") if step >= 5e5 else (1e3, "k")
        return f"{value / size:g}{unit}".replace("-", "−")
    decimals = max(0, -math.floor(math.log10(step) + 1e-9))
    plain = decimals <= 4 and abs(value) < 1e11
    return (f"{value:,.{decimals}f}" if plain else f"{value:.6g}").replace("-", "−") + unit


def _time_ticks(low: float, high: float, zone: tzinfo) -> list[tuple[float, str]]:
    """At most four, on round times of the local clock."""
    least = (high - low) / 4
    steps = (one for one in (*CLOCK_STEPS, *CALENDAR_STEPS) if one > least)
    step = next(steps, 182 * DAY * math.ceil(least / (182 * DAY)))
    start, end = (datetime.fromtimestamp(one, zone).replace(tzinfo=UTC) for one in (low, high))
    ticks = []
    for n in range(math.ceil(start.timestamp() / step), math.floor(end.timestamp() / step) + 1):
        local = datetime.fromtimestamp(n * step, UTC).replace(tzinfo=zone)
        if step >= 91 * DAY:
            label = f"{local:%b %Y}"
        elif n * step % DAY == 0:
            label = f"{local.day} {local:%b}"
        else:
            label = f"{local:%H:%M}" if step >= 60 else f"{local:%X}"
        ticks.append((local.timestamp(), label))
    return ticks
