"""The charts of a study and of a fit, which the pages and the report share."""

from collections.abc import Mapping, Sequence
from datetime import UTC
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from vlearn.arrays import Floats
from vlearn.reporting import words
from vlearn.reporting.charts import (
    GREY,
    Axis,
    Chart,
    Estimate,
    Mark,
    Series,
    colour,
    interval_chart,
    line_chart,
)
from vlearn.reporting.trends import Trend
from vlearn.study import Study
from vlearn.study.protocol.zones import SECONDS_PER_DAY, to_zone

MOST_LINES, MOST_AREAS = 4, 8  # of actions in one chart; more could not be told apart


class Dependence(Protocol):
    """A policy's probabilities, by action, at some values of one variable."""

    @property
    def variable(self) -> str: ...
    @property
    def values(self) -> Sequence[float] | Sequence[str]: ...
    @property
    def probabilities(self) -> Mapping[str, Sequence[float]]: ...


def action_colour(action: str, study: Study, shown: Sequence[tuple[int, str]] = ()) -> str:
    """There are too few colours for many actions, so a chart then colours those that it shows."""
    position = study.actions.index(action)
    if position and shown and len(study.actions) > MOST_AREAS:
        return colour([name for place, name in shown if place].index(action))
    return colour(position - 1) if position else GREY


def shown_actions(study: Study, shares: ArrayLike, most: int = MOST_LINES) -> list[tuple[int, str]]:
    """Those that reach highest in `shares` [points, actions]. Of two, the second says it all."""
    if len(study.actions) == 2:
        return [(1, study.actions[1])]
    highest = np.nan_to_num(np.asarray(shares, dtype=float)).max(axis=0)
    kept = np.argsort(-highest, kind="stable")[:most].tolist()
    return [(position, study.actions[position]) for position in sorted(kept)]


def chance_axis(study: Study, shown: Sequence[tuple[int, str]], noun: str = "Probability") -> Axis:
    if len(shown) == 1:
        return Axis(f"{noun} of “{shown[0][1]}”", "percent", include=[0, 1])
    some = f" (the top {len(shown)} of {len(study.actions)} actions)"
    return Axis(noun + some * (len(shown) < len(study.actions)), "percent", include=[0])


def time_axis(zone: str, by: str = "date") -> Axis:
    if by == "date":
        return Axis(f"Time ({zone})", "time", zone=to_zone(zone) or UTC)
    return Axis("Day in study" if by == "day" else "Decision number", "whole")


def utility(study: Study, trend: Trend, switches: Sequence[tuple[float, int]] = ()) -> Chart:
    first = trend.time[0] - np.ptp(trend.time[:2])
    marks = [
        Mark(at, f"v{version}" if version else "start")
        for at, version in switches
        if trend.by != "decision" and at >= first
    ]
    notes = [words.count(one, "patient") for one in trend.patients.tolist()]
    line = Series(
        "", trend.time, trend.utility, trend.low, trend.high, joined=trend.joined, notes=notes
    )
    across, up = time_axis(study.timezone, trend.by), Axis("Mean utility (higher is better)")
    return line_chart("Mean utility over time", [line], across, up, marks=marks, height=200)


def action_rates(study: Study, trend: Trend) -> Chart:
    """Stacked, where there are several to show."""
    shown = shown_actions(study, trend.rates, MOST_AREAS)
    series, low = [], np.zeros(len(trend.time))
    for position, action in shown:
        high, pen = low + trend.rates[:, position], action_colour(action, study, shown)
        if len(shown) == 1:
            series.append(Series("", trend.time, high, colour=pen, joined=trend.joined))
        else:
            series.append(Series(action, trend.time, high, low, high, "area", pen, trend.joined))
        low = high
    across, up = time_axis(study.timezone, trend.by), chance_axis(study, shown, "Share")
    return line_chart("Actions over time", series, across, up)


def enrolment(study: Study, joined: Floats, until: float) -> Chart:
    """`joined` is in order."""
    times = np.linspace(min(joined[0], until - SECONDS_PER_DAY), max(until, joined[-1]), 60)
    counts = np.searchsorted(joined, times, side="right")
    steps = Series("", times, counts)
    up = Axis("Patients enrolled", "whole", include=[0])
    return line_chart("Enrolment over time", [steps], time_axis(study.timezone), up)


def intervals(
    rows: Sequence[tuple[str, words.Interval | None]], scale: float, *, gains: bool
) -> Chart:
    """Policies' values or gains, times `scale`. The first row is the one that matters."""
    estimates = []
    for name, one in rows:
        if one is None:
            estimates.append(Estimate(name, None, note="too little data"))
            continue
        figures = words.Figures(*(scale * getattr(one, key) for key in words.Figures._fields))
        note, pen = words.estimate(figures, signed=gains), GREY if estimates else None
        estimates.append(Estimate(name, figures.estimate, figures.low, figures.high, note, pen))
    if gains:
        axis = Axis("Gain in utility per decision")
        return interval_chart("The gain over each other policy", estimates, axis, reference=0)
    axis = Axis("Utility per decision (higher is better)")
    return interval_chart("The value of each policy", estimates, axis, reference=estimates[0].value)


def dependence(study: Study, curves: Mapping[str, Dependence]) -> Chart:
    """One variable under one policy, or under two by their names; the second is dashed."""
    first = next(iter(curves.values()))
    # An amendment may have added levels between the two fits, always at the end.
    longest = max((one.values for one in curves.values()), key=len)
    levels = [one for one in longest if isinstance(one, str)]
    shown = shown_actions(study, np.transpose(list(first.probabilities.values())))
    lines = [
        Series(
            (policy if len(shown) == 1 else action * (not dashed)),
            range(len(curve.values)) if levels else curve.values,
            curve.probabilities[action],
            style="dashed" if dashed else "line",
            colour=GREY if dashed and len(shown) == 1 else action_colour(action, study, shown),
        )
        for dashed, (policy, curve) in enumerate(curves.items())
        for _, action in shown
    ]
    name = words.label(first.variable, study, unit=True)
    across, up = Axis(name, levels=levels), chance_axis(study, shown)
    return line_chart(f"Probability against {name}", lines, across, up, height=150)
