"""The charts of one patient's history, and of one state."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from vlearn.charts import (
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
from vlearn.service.explain import Curve, Explanation
from vlearn.service.patients import LoggedDecision
from vlearn.study import Study
from vlearn.web import words
from vlearn.web.pictures import action_colour, chance_axis, shown_actions, time_axis

MOST_VARIABLES = 6
LEAST_PUSH = 0.005
STRIP = 96  # the height of one plot of a timeline


def time_of(decision: LoggedDecision) -> float:
    return decision.at.timestamp() if decision.at else decision.index or 0.0


def timeline(
    study: Study, newest_first: Sequence[LoggedDecision], utilities: Mapping[float, float]
) -> list[Chart]:
    """Strips on one time axis: states with the actions taken, probabilities, and utility."""
    indexed = newest_first[0].at is None
    rows = [one for one in reversed(newest_first) if (one.at is None) == indexed]
    times = np.array([time_of(one) for one in rows])
    across = replace(time_axis(study, indexed), include=times[[0, -1]].tolist())
    taken = np.array([study.actions.index(one.action) for one in rows])
    shown = shown_actions(study, np.eye(len(study.actions))[taken])

    def strip(up: Axis, heights: Sequence[float | None], legend: bool = False) -> Chart:
        line = np.array(heights, dtype=float)
        dots = [
            Series(
                f"{action} given" * legend,
                times[taken == position],
                line[taken == position],
                style="dots",
                colour=action_colour(action, study),
            )
            for position, action in shown
            if position
        ]
        series = [Series("", times, line, colour="#b8c0ca"), *dots]
        return line_chart(f"{up.label} over time", series, across, up, height=STRIP)

    charts: list[Chart] = []
    for name, variable in list(study.state.items())[:MOST_VARIABLES]:
        levels = variable.levels or ()
        reported = [one.state.get(name) for one in rows]
        heights = [levels.index(one) if isinstance(one, str) else one for one in reported]
        up = Axis(words.label(name, study, unit=True), levels=levels)
        charts.append(strip(up, heights, legend=not charts))
    if len(study.actions) == 2:
        charts.append(strip(chance_axis(study), [_chance_of_treatment(study, one) for one in rows]))
    else:
        up = Axis("Probability of the action given", "percent", include=[0])
        charts.append(strip(up, [one.probability for one in rows]))
    return [*charts, strip(Axis("Utility"), [utilities.get(one) for one in times.tolist()])]


def curve(study: Study, explained: Explanation, curve: Curve) -> Chart:
    served, levels = curve.served, study.variables[curve.variable].levels or ()
    shown = shown_actions(study, served.probabilities)
    lines = []
    if len(shown) == 1 and explained.offer.personal:
        lines = [
            Series("Universal", curve.values, served.universal[:, 1], style="dashed", colour=GREY),
            Series(
                "Personal", curve.values, served.personal[:, 1], style="dashed", colour=colour(1)
            ),
        ]
    alone = "Offered" if lines else ""
    here = curve.values == curve.value
    for position, action in shown:
        chances, pen = served.probabilities[:, position], action_colour(action, study)
        dotted = slice(None) if levels else here
        lines += [
            Series(alone if len(shown) == 1 else action, curve.values, chances, colour=pen),
            Series("", curve.values[dotted], chances[dotted], style="dots", colour=pen),
        ]
    name = words.label(curve.variable, study, unit=True)
    return line_chart(
        f"Probability against {name}",
        lines,
        Axis(name, levels=levels),
        chance_axis(study),
        marks=[Mark(curve.value, "here")],
        shades=[Shade(low, high, "Little data") for low, high in curve.thin],
        height=150,
    )


def pushes(study: Study, explained: Explanation) -> Chart | None:
    """On the second of two actions, or else on the likeliest. None if nothing pushes."""
    offer = explained.offer
    position = 1 if len(study.actions) == 2 else int(np.argmax(list(offer.probabilities.values())))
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
    axis = Axis(f"Percentage points toward {study.actions[position]}")
    return bar_chart("What pushed most", rows, axis) if rows else None


def _chance_of_treatment(study: Study, decision: LoggedDecision) -> float | None:
    """Of the second of two actions."""
    if decision.probability is None or decision.action == study.actions[1]:
        return decision.probability
    return 1 - decision.probability
