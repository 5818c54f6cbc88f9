"""SVG elements. Across, 0% to 100% is the plot and labels overhang it; down, units are pixels."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from markupsafe import Markup, escape

# Okabe and Ito's colours, with a darker yellow that shows on white.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c7a00")
GREY, INK, GRID = "#7b8794", "#3e4c59", "#e4e7eb"
LEFT, RIGHT = 44, 16  # the overhang, which a page leaves free as the padding of .chart
NARROWEST = 310  # a phone, less the margins of a page
LETTER = 6.6  # a generous mean width
REVEAL = ".point:hover, .point:focus { opacity: 1; outline: none }"  # as style.css has it
NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class Chart:
    """Put it in a Jinja template as it is, or `save` it."""

    title: str
    height: float
    body: Markup

    def __html__(self) -> str:
        label = {"class": "chart", "role": "group", "aria_label": self.title}
        return _frame(self, width="100%", **label)


def save(path: str | PathLike[str], *charts: Chart, columns: int = 1, width: int = 560) -> None:
    """Write an SVG file with the charts in a grid, each `width` wide and under its title."""
    margin, heading = 16, 28
    parts, top = [], float(margin)
    for first in range(0, len(charts), columns):
        row = charts[first : first + columns]
        for column, chart in enumerate(row):
            left = margin + column * (width + margin)
            title = text(chart.title, x=left, y=top + 14, font_size=15, font_weight=600)
            plot = _frame(chart, x=left + LEFT, y=top + heading, width=width - LEFT - RIGHT)
            parts += [title, plot]
        top += heading + max(chart.height for chart in row) + margin
    across = margin + min(columns, len(charts)) * (width + margin)
    page = tag(
        "svg",
        [tag("style", [REVEAL]), tag("rect", width="100%", height="100%", fill="#fff"), *parts],
        xmlns="http://www.w3.org/2000/svg",
        viewBox=f"0 0 {across} {top:g}",
        width=across,
        height=top,
        font_family="system-ui, sans-serif",
        fill=INK,
    )
    Path(path).write_text(page, encoding="utf-8")


def colour(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


def tag(name: str, children: Iterable[str] = (), /, **attributes: object) -> Markup:
    """An element. Attributes of None are left out, and all that is not Markup is escaped."""
    written = "".join(
        f' {key.replace("_", "-")}="{_clean(f"{value:.6g}" if type(value) is float else value)}"'
        for key, value in attributes.items()
        if value is not None
    )
    return Markup(f"<{name}{written}>{''.join(map(_clean, children))}</{name}>")


def text(words: str, room: float | None = None, /, **attributes: object) -> Markup:
    """A label. One that is wider than `room` is cut short, and shows whole under the pointer."""
    if room is None or len(words) * LETTER <= room:
        return tag("text", [words], **attributes)
    short = words[: int(room / LETTER) - 1] + "…"
    return tag("text", [short, tag("title", [words])], **attributes)


def percent(share: float) -> str:
    return f"{100 * share:.2f}%"


def _frame(chart: Chart, **place: object) -> Markup:
    look = {"overflow": "visible", "font_size": 12, "fill": INK}
    return tag("svg", [chart.body], height=chart.height, **look, **place)


def _clean(value: object) -> str:
    return value if isinstance(value, Markup) else escape(NOT_XML.sub(" ", str(value)))
