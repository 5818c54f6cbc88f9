"""Figures as a journal takes them: each a PDF with its fonts, and a PNG at 600 dots an inch.

They are in black and white, at a page's width, and leave the caption to the paper.
"""

import io
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from vlearn.reporting.board import Board
from vlearn.reporting.effects import Effects
from vlearn.reporting.estimates import Estimate

Source = TypeVar("Source")

WIDTH, LINE = 6.7, 0.17  # inches
NARROWEST = 2.2  # of an arm's column
MOST_PANELS = 16
KINDS = ("pdf", "png")
STYLE: Any = {
    "font.size": 8,
    "pdf.fonttype": 42,
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
NO_EFFECT: Any = {"color": "grey", "linestyle": "--", "linewidth": 0.8}
BARS: Any = {"fmt": "o", "color": "black", "markersize": 4, "capsize": 2, "linewidth": 1}


def saved(name: str, draw: Callable[[Source], Figure], source: Source) -> list[tuple[str, bytes]]:
    found = []
    with rc_context(STYLE):
        figure = draw(source)
        for kind in KINDS:
            figure.savefig(content := io.BytesIO(), format=kind, dpi=600)
            found.append((f"{name}.{kind}", content.getvalue()))
    return found


def flow(board: Board) -> Figure:
    """The CONSORT diagram. Heights are in lines of text."""
    groups = board.arms or {"": list(board.courses)}
    stages = board.flow(board.courses)
    top = 4 * bool(board.arms)
    height = top + sum(len(counts) + 3 for counts in stages.values()) - 1
    figure = Figure((min(max(len(groups), 1.5), 6) * NARROWEST * 1.2, LINE * (height + 1)))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, len(groups)), ylim=(height + 0.5, -0.5))
    axes.axis("off")
    if top:
        _box(axes, len(groups) / 2, 0, "Enrolment", {"Allocated to an arm": len(board.courses)})
        axes.plot([len(groups) / 2] * 2, [2.4, 3], color="black", linewidth=0.8)
        axes.plot([0.5, len(groups) - 0.5], [3, 3], color="black", linewidth=0.8)
    for column, (arm, courses) in enumerate(groups.items()):
        y, own = float(top), board.flow(courses)
        for stage, counts in stages.items():
            if y:
                arrow = {"arrowstyle": "->", "linewidth": 0.8, "shrinkA": 0, "shrinkB": 0}
                start = y - (1 if y == top else 1.6)
                axes.annotate("", (column + 0.5, y), (column + 0.5, start), arrowprops=arrow)
            title = f"Arm “{arm}”" if arm and y == top else stage
            _box(axes, column + 0.5, y, title, {what: own[stage].get(what, 0) for what in counts})
            y += len(counts) + 3
    return figure


def estimates(result: Effects) -> Figure:
    """Each action's mean effect, and each comparison of arms, with its 95% interval."""
    panels: dict[str, dict[str, Estimate]] = {
        "Effect of one decision": {one.action: one for one in result.marginal},
        "Arms compared": {f"{one.arm} against {one.against}": one for one in result.arms},
    }
    panels = {title: rows for title, rows in panels.items() if rows}
    heights = [len(rows) + 1 for rows in panels.values()]
    figure = Figure((WIDTH, 0.25 * sum(heights) + 0.8 * len(panels)), layout="constrained")
    grid = figure.subplots(len(panels), height_ratios=heights, squeeze=False)[:, 0]
    for axes, (title, rows) in zip(grid, panels.items(), strict=True):
        middle, bars = _bars(result, list(rows.values()))
        axes.errorbar(middle, range(len(rows)), xerr=bars, **BARS)
        axes.axvline(result.scale == "ratio", **NO_EFFECT)
        axes.set_yticks(range(len(rows)), [textwrap.fill(name, 40) for name in rows])
        axes.set(ylim=(len(rows) - 0.3, -0.7), xlabel=_measure(result))
        axes.set_title(title, loc="left")
    return figure


def over_time(result: Effects) -> Figure:
    actions = list(dict.fromkeys(one.action for one in result.over_time))[:MOST_PANELS]
    figure = Figure((WIDTH, 0.6 + 1.6 * len(actions)), layout="constrained")
    grid = figure.subplots(len(actions), sharex=True, squeeze=False)[:, 0]
    for axes, action in zip(grid, actions, strict=True):
        own = [one for one in result.over_time if one.action == action]
        middle, bars = _bars(result, list(own))
        axes.errorbar([(one.first + one.last) / 2 for one in own], middle, yerr=bars, **BARS)
        axes.axhline(result.scale == "ratio", **NO_EFFECT)
        axes.set_title(action, loc="left")
    grid[-1].set_xlabel(f"{result.clock.title()} in study")
    figure.supylabel(textwrap.fill(_measure(result), 30 * len(actions)), fontsize=8)
    return figure


def _box(axes: Axes, middle: float, top: float, title: str, counts: dict[str, int]) -> None:
    left, right = middle - 0.42, middle + 0.42
    axes.add_patch(Rectangle((left - 0.03, top), 0.9, len(counts) + 1.4, fill=False, linewidth=0.8))
    axes.text(middle, top + 1, textwrap.shorten(title, 36), ha="center", weight="bold")
    for line, (what, count) in enumerate(counts.items(), 2):
        axes.text(left, top + line, what)
        axes.text(right, top + line, f"{count:,}", ha="right")


def _bars(result: Effects, rows: list[Estimate]) -> tuple[Any, Any]:
    """The estimates, and how far each interval reaches below and above."""
    values = np.array([(one.estimate, one.low, one.high) for one in rows]).T
    middle, low, high = np.exp(values.clip(-50, 50)) if result.scale == "ratio" else values
    return middle, [middle - low, high - middle]


def _measure(result: Effects) -> str:
    if result.scale == "ratio":
        return f"Ratio of {result.outcome} (95% interval)"
    return (
        f"Difference in {result.outcome}{f', in {result.unit}' * bool(result.unit)} (95% interval)"
    )
