"""The charts of one patient's history."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from vlearn.arrays import Floats
from vlearn.reporting import words
from vlearn.reporting.charts import (
    GREY,
    Axis,
    Chart,
    Series,
    colour,
    line_chart,
    unbroken,
)
from vlearn.reporting.charts.lines import LEVEL
from vlearn.reporting.charts.svg import INK
from vlearn.reporting.pictures import chance_axis, time_axis
from vlearn.reporting.trends import By
from vlearn.service.patients.participation import LoggedDecision
from vlearn.service.patients.progress import Fared
from vlearn.study import Study
from vlearn.study.data.windows import Readings
from vlearn.study.spec.variables import Value

MOST_VARIABLES = 6
MOST_POINTS = 400
GAP = 2.5  # times a patient's usual step; a line stops at a longer one, such as a night
STRIP = 96  # the height of one plot of a timeline


def time_of(decision: LoggedDecision) -> float:
    return decision.at.timestamp() if decision.at else decision.index or 0.0


def not_given(decisions: Sequence[LoggedDecision]) -> list[LoggedDecision]:
    return [one for one in decisions if one.received != one.action]


def strips(
    study: Study,
    zone: str,
    newest_first: Sequence[LoggedDecision],
    fared: Mapping[float, Fared],
    by: By,
    readings: Mapping[str, Readings],
) -> list[Chart]:
    """Strips on one time axis: the states, the actions, their probabilities and the utility."""
    indexed = newest_first[0].at is None
    rows = [one for one in reversed(newest_first) if (one.at is None) == indexed]
    results, taken = [fared[time_of(one)] for one in rows], [one.received for one in rows]
    notes = [
        one.action if one.received == one.action else f"{one.received}; {one.action} was drawn"
        for one in rows
    ]
    by_day = by == "day" and not indexed
    times = np.array([one.day for one in results] if by_day else [time_of(one) for one in rows])
    axis = time_axis(zone, "decision" if indexed else by)
    # Readings keep their distance from the first decision, on either axis.
    per_second, first = 1 / 86400 if by_day else 1, time_of(rows[0])
    streams = {
        name: _thinned(times[0] + per_second * (one.at / 1e6 - first), one.value)
        for name, one in list(readings.items())[: 0 if indexed else MOST_VARIABLES]
    }
    every = np.concatenate([times, *(at for at, _ in streams.values())])
    labelled = replace(axis, include=[every.min(), every.max()])
    bare, joined = replace(labelled, quiet=True), unbroken(times, GAP)

    def numbers(up: Axis, values: Sequence[Value | None], across: Axis = bare) -> Chart:
        heights = np.array(values, dtype=float)
        if np.isnan(heights).all():
            up = replace(up, label=f"{up.label}: none recorded", include=[0, 1])
        series = [Series("", times, heights, colour=GREY, joined=joined, notes=notes)]
        if len(study.actions) == 2:
            treated = np.array(taken) == study.actions[1]
            dots = np.where(treated, heights, np.nan)
            series.append(Series("", times, dots, style="dots", colour=colour(0), notes=notes))
        return line_chart(f"{up.label} over time", series, across, up, height=STRIP)

    def levels(label: str, order: Sequence[str], values: Sequence[Value | None]) -> Chart:
        seen = [level for level in reversed(order) if level in values]
        heights = [seen.index(one) if one in seen else np.nan for one in values]
        dots = Series("", times, heights, style="dots", colour=INK)
        up, height = Axis(label, levels=seen), LEVEL * max(len(seen), 1)
        return line_chart(f"{label} over time", [dots], bare, up, height=height)

    charts = []
    for name, variable in list(study.state.items())[:MOST_VARIABLES]:
        label, values = words.label(name, study, unit=True), [one.state.get(name) for one in rows]
        named = variable.levels
        charts.append(levels(label, named, values) if named else numbers(Axis(label), values))
    for name, (at, heights) in streams.items():
        unit, averaged = study.measurements[name].unit, len(at) < len(readings[name].at)
        label = f"Readings of {name}" + f" ({unit})" * bool(unit) + ", averaged" * averaged
        up = Axis(label) if len(at) else Axis(f"{label}: none has come", include=[0, 1])
        line = Series("", at, heights, colour=INK, joined=unbroken(at, GAP) if len(at) else True)
        charts.append(line_chart(f"{label} over time", [line], bare, up, height=STRIP))
    if len(study.actions) == 2:
        up = chance_axis(study, [(1, study.actions[1])])
        charts.append(numbers(up, [_chance_of_treatment(study, one) for one in rows]))
    else:
        up = Axis("Probability of the action drawn", "percent", include=[0])
        charts.append(levels("Action given", study.actions, taken))
        if taken != (drawn := [one.action for one in rows]):
            charts.append(levels("Action drawn", study.actions, drawn))
        charts.append(numbers(up, [one.probability for one in rows]))
    return [*charts, numbers(Axis("Utility"), [one.utility for one in results], labelled)]


def _thinned(at: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Too many readings to draw become their means in even stretches of time."""
    if len(at) <= MOST_POINTS:
        return at, values
    _, stretch, counts = np.unique(
        (at - at[0]) * MOST_POINTS // np.ptp(at), return_inverse=True, return_counts=True
    )
    return np.bincount(stretch, at) / counts, np.bincount(stretch, values) / counts


def _chance_of_treatment(study: Study, decision: LoggedDecision) -> float | None:
    """Of the second of two actions."""
    if decision.probability is None or decision.action == study.actions[1]:
        return decision.probability
    return 1 - decision.probability
