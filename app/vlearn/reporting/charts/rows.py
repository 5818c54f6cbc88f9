"""Charts with a row for each named thing: estimates with intervals, and bars."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from markupsafe import Markup

from vlearn.reporting.charts import svg
from vlearn.reporting.charts.axes import Axis, Scale, below, draw_below
from vlearn.reporting.charts.readout import readout, target
from vlearn.reporting.charts.svg import GREY, LEFT, NARROWEST, RIGHT, Chart, percent, tag, text

ROW = 42
DIGIT = 5.4  # the mean width in a note, which has many narrow signs


@dataclass(frozen=True)
class Estimate:
    """A `value` of None leaves the row empty. `note` stands at the right of the name."""

    name: str
    value: float | None
    low: float | None = None
    high: float | None = None
    note: str = ""
    colour: str | None = None


def interval_chart(
    title: str, rows: Sequence[Estimate], axis: Axis, *, reference: float | None = None
) -> Chart:
    """A dot on its interval for each row, and a dotted line at `reference`."""

    def draw(row: Estimate, value: float, scale: Scale, y: int) -> list[Markup]:
        colour = row.colour or svg.colour(0)
        dot = tag("circle", cx=percent(scale.share(value)), cy=y, r=5, fill=colour, stroke="#fff")
        if row.low is None or row.high is None:
            return [dot]
        ends = {"x1": percent(scale.share(row.low)), "x2": percent(scale.share(row.high))}
        pen = {"stroke": colour, "stroke_width": 3, "stroke_linecap": "round"}
        return [tag("line", y1=y, y2=y, **ends, **pen), dot]

    return _chart(title, rows, axis, reference, draw)


def bar_chart(title: str, rows: Sequence[Estimate], axis: Axis) -> Chart:
    """A bar from 0 for each row."""

    def draw(row: Estimate, value: float, scale: Scale, y: int) -> list[Markup]:
        start, end = sorted([scale.share(0), scale.share(value)])
        place = {"x": percent(start), "width": percent(end - start), "y": y - 6, "height": 12}
        return [tag("rect", rx=2, fill=row.colour or svg.colour(0), **place)]

    return _chart(title, rows, axis, 0, draw)


def _chart(
    title: str,
    rows: Sequence[Estimate],
    axis: Axis,
    reference: float | None,
    draw: Callable[[Estimate, float, Scale, int], list[Markup]],
) -> Chart:
    values = [reference, *(end for row in rows for end in (row.value, row.low, row.high))]
    scale = Scale.of(axis, [one for one in values if one is not None], widen=True)
    bottom = ROW * len(rows) + 2
    parts = draw_below(axis, scale, 0, bottom, grid=True)
    if reference is not None:
        x = percent(scale.share(reference))
        parts.append(tag("line", x1=x, x2=x, y1=0, y2=bottom, stroke=GREY, stroke_dasharray="2 3"))
    halo = {"stroke": "#fff", "stroke_width": 4, "paint_order": "stroke"}
    for index, row in enumerate(rows):
        y = ROW * index + 13
        room = max(NARROWEST - DIGIT * len(row.note), NARROWEST / 3)
        parts += [
            text(row.name, room, x=-LEFT, y=y, font_weight=600, **halo),
            text(row.note, x="100%", dx=RIGHT, y=y, text_anchor="end", **halo),
        ]
        if row.value is not None:
            parts += draw(row, row.value, scale, y + 12)
    for index, row in enumerate(rows):
        if row.value is not None and math.isfinite(row.value):
            lines = [row.name, axis.spell_with(row.value, row.low, row.high)]
            y = ROW * index
            parts.append(readout(lines, scale.share(row.value), y + 16, target(0, 1, y, ROW)))
    return Chart(title, bottom + below(axis), Markup().join(parts))
