"""The charts that explain one offer."""

from collections.abc import Iterator, Sequence
from itertools import groupby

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
from vlearn.reporting.pictures import action_colour, chance_axis, shown_actions
from vlearn.service.explain.reasons import Curve, Explanation
from vlearn.study import Study

MOST_PUSHES = 6
VISIBLE = 0.005  # the least change in a probability that is worth drawing
BARRED = ("#f6d5c3", "#e9d5ec", "#f5ebbb")


def offered(study: Study, curve: Curve) -> Chart:
    """What would be offered. Where the protocol is the cause, the policy alone is dashed."""
    served, alone = curve.served.probabilities, curve.unbarred.probabilities
    shown = shown_actions(study, np.maximum(served, alone))
    dotted = slice(None) if _levels(study, curve) else curve.values == curve.value
    # A rule switches at a point, so no slope is drawn across it.
    joined = np.append(True, (curve.allowed[1:] == curve.allowed[:-1]).all(axis=1))
    lines = []
    for position, action in shown:
        chances, pen = served[:, position], action_colour(action, study, shown)
        name = "Offered" if len(shown) == 1 else action
        if len(shown) == 1 and np.abs(chances - alone[:, position]).max() > VISIBLE:
            lines.append(
                Series(
                    "Policy alone", curve.values, alone[:, position], style="dashed", colour=GREY
                )
            )
        lines += [
            Series(name, curve.values, chances, colour=pen, joined=joined),
            Series(name, curve.values[dotted], chances[dotted], style="dots", colour=pen),
        ]
    return _chart(study, curve, lines, shown, list(_barred(curve, shown)))


def own(study: Study, explained: Explanation, curve: Curve) -> Chart:
    """A patient's own policy beside the universal one, for one action."""
    position, parts = _focus(explained), curve.unbarred
    pen = action_colour(study.actions[position], study)
    lines = [Series("", curve.values, parts.universal[:, position], colour=pen)]
    if parts.epsilon[0] < 1:
        lines = [
            Series("Personal", curve.values, parts.personal[:, position], colour=pen),
            Series(
                "Universal", curve.values, parts.universal[:, position], style="dashed", colour=GREY
            ),
        ]
    return _chart(study, curve, lines, [(position, study.actions[position])])


def pushes(study: Study, explained: Explanation) -> Chart | None:
    """None if nothing pushes."""
    position = _focus(explained)
    ranked = sorted(explained.curves, key=lambda one: -abs(one.push[position]))
    rows = [
        Estimate(
            f"{words.label(one.variable, study)}: {words.reading(explained.state[one.variable])}",
            100 * one.push[position],
            note=f"typically {words.number(one.typical)}",
            colour=colour(int(one.push[position] < 0)),
        )
        for one in ranked[:MOST_PUSHES]
        if abs(one.push[position]) >= VISIBLE
    ]
    axis = Axis(f"Percentage points toward “{study.actions[position]}”")
    return bar_chart("What pushed most", rows, axis) if rows else None


def _chart(
    study: Study,
    curve: Curve,
    lines: Sequence[Series],
    shown: Sequence[tuple[int, str]],
    shades: Sequence[Shade] = (),
) -> Chart:
    name = words.label(curve.variable, study, unit=True)
    whole = not (curve.values % 1).any()
    return line_chart(
        f"Probability against {name}",
        lines,
        Axis(name, "whole" if whole else "number", levels=_levels(study, curve)),
        chance_axis(study, shown),
        marks=[Mark(curve.value, "here")],
        shades=[*(Shade(low, high, "Little data") for low, high in curve.thin), *shades],
        height=150,
    )


def _barred(curve: Curve, shown: Sequence[tuple[int, str]]) -> Iterator[Shade]:
    """The stretches of the variable in which a rule bars actions that it allows elsewhere."""
    allowed, values = curve.allowed[:, [position for position, _ in shown]], curve.values
    edges = np.r_[values[0] - 0.5, (values[1:] + values[:-1]) / 2, values[-1] + 0.5].tolist()
    barred = [
        words.listed(words.quoted(name for (_, name), bar in zip(shown, row, strict=True) if bar))
        for row in ~allowed & allowed.any(axis=0)
    ]
    kinds, start = [one for one in dict.fromkeys(barred) if one], 0
    for names, run in groupby(barred):
        end = start + len(list(run))
        if names:
            shade = BARRED[kinds.index(names) % len(BARRED)]
            yield Shade(edges[start], edges[end], f"A rule bars {names}", shade)
        start = end


def _levels(study: Study, curve: Curve) -> Sequence[str]:
    variable = study.variables.get(curve.variable)
    return variable.levels or () if variable else ()


def _focus(explained: Explanation) -> int:
    """The action to speak of: the likeliest treatment."""
    chances = list(explained.offer.probabilities.values())
    return 1 + int(np.argmax(chances[1:]))
