"""The charts of one patient's history, and of one state."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from vlearn.reporting import words
from vlearn.reporting.charts import (
    GREY,
    Axis,
    Chart,
    Estimate,
    Mark,
    Series,
    Shade,
    bar_chart,
    colour,
    line_chart,
)
from vlearn.reporting.charts.lines import LEVEL
from vlearn.reporting.charts.svg import INK
from vlearn.reporting.pictures import action_colour, chance_axis, shown_actions, time_axis
from vlearn.service.explain import Curve, Explanation
from vlearn.service.patients import LoggedDecision
from vlearn.study import Study
from vlearn.study.variables import Value

MOST_VARIABLES = 6
LEAST_PUSH = 0.005
STRIP = 96  # the height of one plot of a timeline


def time_of(decision: LoggedDecision) -> float:
    return decision.at.timestamp() if decision.at else decision.index or 0.0


def timeline(
    study: Study, newest_first: Sequence[LoggedDecision], utilities: Mapping[float, float]
) -> list[Chart]:
    """Strips on one time axis: the states, the actions, their probabilities and the utility."""
    indexed = newest_first[0].at is None
    rows = [one for one in reversed(newest_first) if (one.at is None) == indexed]
    times, taken = np.array([time_of(one) for one in rows]), [one.action for one in rows]
    labelled = replace(time_axis(study, indexed), include=times[[0, -1]].tolist())
    bare = replace(labelled, label="")

    def numbers(up: Axis, values: Sequence[Value | None], across: Axis = bare) -> Chart:
        heights = np.array(values, dtype=float)
        if np.isnan(heights).all():
            up = replace(up, label=f"{up.label}: none recorded", include=[0, 1])
        series = [Series("", times, heights, colour=GREY)]
        if len(study.actions) == 2:
            treated = np.array(taken) == study.actions[1]
            series.append(
                Series("", times[treated], heights[treated], None, None, "dots", colour(0))
            )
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
    if len(study.actions) == 2:
        up = chance_axis(study, [(1, study.actions[1])])
        charts.append(numbers(up, [_chance_of_treatment(study, one) for one in rows]))
    else:
        up = Axis("Probability of the action given", "percent", include=[0])
        charts.append(levels("Action given", study.actions, taken))
        charts.append(numbers(up, [one.probability for one in rows]))
    utility = [utilities.get(one) for one in times.tolist()]
    return [*charts, numbers(Axis("Utility"), utility, labelled)]


def curve(study: Study, explained: Explanation, curve: Curve, one_action: bool = False) -> Chart:
    """With one action to show, a patient's own policy stands beside the universal one."""
    served, levels = curve.served, study.variables[curve.variable].levels or ()
    shown = shown_actions(study, served.probabilities)
    if one_action:
        shown = [(focus := _focus(study, explained), study.actions[focus])]
    lines = []
    if len(shown) == 1 and explained.offer.personal:
        parts = (("Universal", served.universal, GREY), ("Personal", served.personal, "#000"))
        lines = [
            Series(name, curve.values, part[:, shown[0][0]], style="dashed", colour=pen)
            for name, part, pen in parts
        ]
    alone = "Offered" if lines else ""
    dotted = slice(None) if levels else curve.values == curve.value
    for position, action in shown:
        chances, pen = served.probabilities[:, position], action_colour(action, study)
        lines += [
            Series(alone if len(shown) == 1 else action, curve.values, chances, colour=pen),
            Series("", curve.values[dotted], chances[dotted], style="dots", colour=pen),
        ]
    name = words.label(curve.variable, study, unit=True)
    return line_chart(
        f"Probability against {name}",
        lines,
        Axis(name, levels=levels),
        chance_axis(study, shown),
        marks=[Mark(curve.value, "here")],
        shades=[Shade(low, high, "Little data") for low, high in curve.thin],
        height=150,
    )


def pushes(study: Study, explained: Explanation) -> Chart | None:
    """None if nothing pushes."""
    offer, position = explained.offer, _focus(study, explained)
    ranked = sorted(explained.curves, key=lambda one: -abs(one.push[position]))
    rows = [
        Estimate(
            f"{words.label(one.variable, study)}: {words.number(offer.state[one.variable])}",
            100 * one.push[position],
            note=f"typically {words.number(one.typical)}",
            colour=colour(int(one.push[position] < 0)),
        )
        for one in ranked[:MOST_VARIABLES]
        if abs(one.push[position]) >= LEAST_PUSH
    ]
    axis = Axis(f"Percentage points toward “{study.actions[position]}”")
    return bar_chart("What pushed most", rows, axis) if rows else None


def _focus(study: Study, explained: Explanation) -> int:
    """The action to speak of: the second of two, or else the likeliest."""
    chances = list(explained.offer.probabilities.values())
    return 1 if len(study.actions) == 2 else int(np.argmax(chances))


def _chance_of_treatment(study: Study, decision: LoggedDecision) -> float | None:
    """Of the second of two actions."""
    if decision.probability is None or decision.action == study.actions[1]:
        return decision.probability
    return 1 - decision.probability
