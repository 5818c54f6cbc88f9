"""Lines, dots and bands against two axes."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
from markupsafe import Markup
from numpy.typing import ArrayLike

from vlearn.arrays import Bools, Floats
from vlearn.reporting.charts import svg
from vlearn.reporting.charts.axes import Axis, Scale, below, draw_below
from vlearn.reporting.charts.readout import labelled, readout, target
from vlearn.reporting.charts.svg import (
    GREY,
    GRID,
    LEFT,
    LETTER,
    NARROWEST,
    Chart,
    percent,
    tag,
    text,
)

SHADE = "#e7eaee"
LEVEL = 26  # the height that each named level needs
LABEL_GAP = 0.09  # the least share of the width between the labels of two marks
MOST_READOUTS = 62  # more would be narrower than a fingertip, and slow the page


@dataclass(frozen=True)
class Series:
    """NaN or None in `y` leaves a gap. `low` and `high` draw a band, which as an area is solid."""

    name: str
    x: ArrayLike
    y: ArrayLike
    low: ArrayLike | None = None
    high: ArrayLike | None = None
    style: Literal["line", "dashed", "dots", "area"] = "line"
    colour: str | None = None
    joined: ArrayLike = True
    """For each point, whether a line may join it to the one before; see `unbroken`."""
    notes: Sequence[str] = ()
    """For each point, a line to show with its value."""


@dataclass(frozen=True)
class Mark:
    """An upright line with a short label, for an event."""

    x: float
    label: str


@dataclass(frozen=True)
class Shade:
    """A stretch of the horizontal axis, named in the legend."""

    low: float
    high: float
    name: str
    colour: str = SHADE


def unbroken(x: ArrayLike, tolerance: float) -> Bools:
    """False after each gap: a step of more than `tolerance` times the median one."""
    steps = np.diff(_floats(x))
    usual = np.median(steps) if len(steps) else 0.0
    return np.append(True, steps <= tolerance * usual)


def line_chart(
    title: str,
    series: Sequence[Series],
    x: Axis,
    y: Axis,
    *,
    marks: Sequence[Mark] = (),
    shades: Sequence[Shade] = (),
    height: int = 180,
) -> Chart:
    """`height` is that of the plot alone. Series with no name stay out of the legend."""
    across = Scale.of(x, _all([one.x for one in series]), widen=False)
    heights = _all([part for one in series for part in (one.y, one.low, one.high)])
    up = Scale.of(y, heights, widen=True, most=max(2, height // (LEVEL if y.levels else 32)))
    top = 42 if marks else 28
    plot = _Plot(across, up, top, height)
    colours = [one.colour or svg.colour(index) for index, one in enumerate(series)]
    legend, bottom = _legend(series, colours, shades, top + height + below(x))
    parts = [
        text(y.label, NARROWEST, x=-LEFT, y=12, font_weight=600),
        *map(plot.shade, shades),
        *plot.grid(named=bool(y.levels)),
        *draw_below(x, across, top, top + height, grid=False),
        *plot.marks(marks),
        *map(plot.series, series, colours),
        *legend,
        *plot.readouts(series, colours, x, y),
    ]
    return Chart(title, bottom, Markup().join(parts))


@dataclass(frozen=True)
class _Plot:
    across: Scale
    up: Scale
    top: int
    height: int

    def down(self, value: float) -> float:
        return round(self.height * (1 - self.up.share(value)), 1)

    def grid(self, named: bool) -> Iterator[Markup]:
        """Names are too long for the margin, so they stand above their lines."""
        for value, label in self.up.ticks:
            y = self.top + self.down(value)
            yield tag("line", x1=0, x2="100%", y1=y, y2=y, stroke=GRID)
            if named:
                yield text(label, NARROWEST, x=-LEFT, y=y - 7)
            else:
                yield text(label, x=-6, y=y + 4, text_anchor="end")

    def shade(self, shade: Shade) -> Markup:
        start, end = self.across.share(shade.low), self.across.share(shade.high)
        place = {"x": percent(start), "width": percent(end - start)}
        return tag("rect", y=self.top, height=self.height, fill=shade.colour, **place)

    def marks(self, marks: Sequence[Mark]) -> Iterator[Markup]:
        """Where labels would collide, the later one stays."""
        labelled = np.inf
        for mark in sorted(marks, key=lambda one: one.x)[::-1]:
            share = self.across.share(mark.x)
            if labelled - share >= LABEL_GAP:
                labelled, x = share, percent(share)
                ends = {"y1": self.top - 4, "y2": self.top + self.height}
                yield tag("line", x1=x, x2=x, stroke=GREY, stroke_dasharray="2 3", **ends)
                yield text(mark.label, x=x, y=self.top - 8, text_anchor="middle", font_size=11)
            else:
                x = percent(share)
                yield tag("line", x1=x, x2=x, y1=self.top - 4, y2=self.top + 2, stroke=GREY)

    def series(self, series: Series, colour: str) -> Markup:
        """Drawn in a box that stretches; a dot is a line of no length, so it stays round."""
        x, y = _floats(series.x), _floats(series.y)
        parts = []
        if series.low is not None and series.high is not None:
            low, high = _floats(series.low), _floats(series.high)
            outlines = (
                self._path(np.r_[x[run], x[run][::-1]], np.r_[low[run], high[run][::-1]])
                for run in _runs(series.joined, x, low, high)
            )
            opacity = 0.85 if series.style == "area" else 0.15
            parts.append(tag("path", d="".join(outlines), fill=colour, fill_opacity=opacity))
        runs = _runs(series.joined, x, y)
        dots = [run for run in runs if len(run) == 1]
        if series.style == "dots":
            runs, dots = [], [run[[index]] for run in runs for index in range(len(run))]
        pen = {"stroke": colour, "fill": "none", "vector_effect": "non-scaling-stroke"}
        if lines := "".join(self._path(x[run], y[run]) for run in runs if len(run) > 1):
            dashes = "6 4" if series.style == "dashed" else None
            parts.append(tag("path", d=lines, stroke_width=2, stroke_dasharray=dashes, **pen))
        if points := "".join(self._path(x[run], y[run]) + "h.001" for run in dots):
            parts.append(tag("path", d=points, stroke_width=6, stroke_linecap="round", **pen))
        box = {"viewBox": f"0 0 1000 {self.height}", "preserveAspectRatio": "none"}
        look = {"overflow": "visible", "stroke_linejoin": "round"}
        return tag("svg", parts, y=self.top, width="100%", height=self.height, **box, **look)

    def readouts(
        self, series: Sequence[Series], colours: Sequence[str], x: Axis, y: Axis
    ) -> Iterator[Markup]:
        """One for each place across, with what every series has there."""
        found: dict[float, dict[str, tuple[float, str]]] = defaultdict(dict)
        for one, colour in zip(series, colours, strict=True):
            if one.style == "dashed" and not one.name:  # a line of reference, such as 0
                continue
            for place, height, line in _points(one, y):
                found[place].setdefault(line, (height, colour))
        places = sorted(found)[:: math.ceil(len(found) / MOST_READOUTS) or 1]
        shares = [self.across.share(place) for place in places]
        edges = [0.0, *((a + b) / 2 for a, b in pairwise(shares)), 1.0]
        for place, share, (start, end) in zip(places, shares, pairwise(edges), strict=False):
            dots = (
                tag("circle", cx=percent(share), cy=self.top + self.down(height), r=4, fill=colour)
                for height, colour in found[place].values()
            )
            heading = x.spell(place) if x.kind == "time" else labelled(x.label, x.spell(place))
            lines = [part for line in (heading, *found[place]) for part in line.splitlines()]
            yield readout(lines, share, self.top, target(start, end, self.top, self.height), *dots)

    def _path(self, x: Floats, y: Floats) -> str:
        points = zip(x.tolist(), y.tolist(), strict=True)
        return "M" + " ".join(
            f"{1000 * self.across.share(a):.1f},{self.down(b)}" for a, b in points
        )


def _points(series: Series, axis: Axis) -> Iterator[tuple[float, float, str]]:
    """Where each known point is, and its value in words. An area's value is its thickness."""
    x, y = _floats(series.x), _floats(series.y)
    low, high = (np.broadcast_to(_floats(end), y.shape) for end in (series.low, series.high))
    for row in np.flatnonzero(np.isfinite(x) & np.isfinite(y)):
        if series.style == "area":
            value = axis.spell(y[row] - low[row])
        else:
            value = axis.spell_with(y[row], float(low[row]), float(high[row]))
        note = f"\n{series.notes[int(row)]}" if series.notes else ""
        yield x[row], y[row], labelled(series.name, value) + note


def _legend(
    series: Sequence[Series], colours: Sequence[str], shades: Sequence[Shade], top: float
) -> tuple[list[Markup], float]:
    """Rows that fit a phone, and where they end."""
    pens = {"line": (3, None), "dashed": (2, "5 3"), "dots": (7, "0 99"), "area": (11, None)}
    keys: dict[str, tuple[str, int, str | None]] = {}
    for one, colour in zip(series, colours, strict=True):
        keys.setdefault(one.name, (colour, *pens[one.style]))
    keys.pop("", None)
    keys |= {one.name: (one.colour, 11, None) for one in shades}
    if not keys:
        return [], top
    parts, x, y = [], 0.0, top + 12
    for name, (colour, width, dashes) in keys.items():
        room = 34 + LETTER * len(name)
        if x and x + room > NARROWEST:
            x, y = 0.0, y + 18
        dot = dashes == "0 99"
        ends = {"x1": x - LEFT + 8 * dot, "x2": x - LEFT + 16, "y1": y, "y2": y}
        pen = {"stroke_width": width, "stroke_linecap": "round" if dot else None}
        parts += [
            tag("line", stroke=colour, stroke_dasharray=dashes, **ends, **pen),
            text(name, NARROWEST - 22, x=x - LEFT + 21, y=y + 4),
        ]
        x += room
    return parts, y + 10


def _floats(values: ArrayLike | None) -> Floats:
    return np.asarray(values, dtype=float)


def _all(parts: Sequence[ArrayLike | None]) -> list[float]:
    return [value for part in parts if part is not None for value in _floats(part).tolist()]


def _runs(joined: ArrayLike, *columns: Floats) -> list[np.ndarray]:
    """The stretches of joined rows in which every column is finite."""
    rows = np.flatnonzero(np.isfinite(columns).all(axis=0))
    cut = (np.diff(rows) > 1) | ~np.broadcast_to(joined, columns[0].shape)[rows[1:]]
    return np.split(rows, np.flatnonzero(cut) + 1) if len(rows) else []
