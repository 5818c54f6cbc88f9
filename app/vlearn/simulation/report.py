"""A rehearsal as a table and as a plot."""

import math
from os import PathLike

import numpy as np

from vlearn.arrays import Floats
from vlearn.reporting.charts import (
    GREY,
    Axis,
    Estimate,
    Mark,
    Series,
    colour,
    interval_chart,
    line_chart,
    save,
)
from vlearn.simulation.rehearsal import BASELINE, Mean, Rehearsal, Score

LOOKS = {
    "fixed": ("Fixed randomization", GREY),
    "never": ("Never treat", colour(6)),
    "universal": ("Universal V-learning", colour(0)),
    "personal": ("Personal V-learning", colour(2)),
    "own": ("V-learning, own data", colour(5)),
    "ggq": ("Online GGQ", colour(4)),
    "bandit": ("Thompson bandit", colour(1)),
    "own-bandit": ("Bandit, own data", colour(3)),
}
MOST_POINTS = 12  # on a curve; more would show noise and not learning


def table(rehearsal: Rehearsal) -> str:
    decimals = _decimals(rehearsal)
    rows = [("Method", "Mean utility", "Gain over fixed", "Worse in", "Treated", "Fits served")]
    for score in rehearsal.scores:
        compared = score.method != BASELINE
        rows.append(
            (
                LOOKS[score.method][0],
                _with_margin(score.utility, decimals),
                _with_margin(score.gain, decimals, "+") if compared else "",
                f"{score.worse:.0%}" if compared else "",
                f"{score.treated:.0%}",
                f"{score.promoted:,} of {score.fits:,}" if score.fits else "",
            )
        )
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = [
        "   ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in rows
    ]
    return "\n".join([_heading(rehearsal), "", *lines, "", *_notes(rehearsal)])


def plot(rehearsal: Rehearsal, path: str | PathLike[str]) -> None:
    """Write an SVG file: each method's learning curve, and its mean with the interval."""
    decisions, decimals = rehearsal.plan.decisions, _decimals(rehearsal)
    curves = line_chart(
        f"{rehearsal.study}: utility in the course of the trial",
        [_curve(score) for score in rehearsal.scores],
        Axis("A patient's decision", "whole", include=[0, decisions]),
        Axis("Mean utility"),
        marks=[Mark(rehearsal.skipped + 0.5, "scored from here")] if rehearsal.skipped else [],
        height=240,
    )
    means = interval_chart(
        f"Mean over {_window(rehearsal)}, with its 95% interval",
        [
            Estimate(
                LOOKS[score.method][0],
                score.utility.estimate,
                score.utility.low,
                score.utility.high,
                note=f"{score.utility.estimate:,.{decimals}f}".replace("-", "−"),
                colour=LOOKS[score.method][1],
            )
            for score in rehearsal.scores
        ],
        Axis("Mean utility"),
    )
    save(path, curves, means, columns=2)


def _curve(score: Score) -> Series:
    utility = np.array(score.by_decision, dtype=float)
    known = np.flatnonzero(np.isfinite(utility))
    stretch = known // math.ceil(len(utility) / MOST_POINTS)
    _, point, sizes = np.unique(stretch, return_inverse=True, return_counts=True)

    def averaged(values: Floats) -> Floats:
        return np.bincount(point, values) / sizes

    name, pen = LOOKS[score.method]
    # Where patients are alike this curve lies on the universal one, which must show through.
    dashed = score.method == "personal"
    x, y = averaged(known.astype(float) + 1), averaged(utility[known])
    return Series(name, x, y, style="dashed" if dashed else "line", colour=pen)


def _heading(rehearsal: Rehearsal) -> str:
    plan, replicates = rehearsal.plan, len(rehearsal.scores[0].replicates)
    parts = [
        f"{_count(plan.patients, 'patient')} × {_count(plan.decisions, 'decision')}",
        *[f"entry over {_count(plan.stagger, 'interval')}"] * bool(plan.stagger),
        *[f"{plan.dropout:.0%} dropout"] * bool(plan.dropout),
        *[f"{plan.missing:.0%} of outcomes missing"] * bool(plan.missing),
    ]
    return f"{rehearsal.study}: {', '.join(parts)}; {_count(replicates, 'replicate')}"


def _notes(rehearsal: Rehearsal) -> list[str]:
    notes = [f"Figures are over each patient's {_window(rehearsal)}."]
    if len(rehearsal.scores[0].replicates) > 1:
        notes[0] += " ± gives the 95% interval of the mean."
    notes.append('"Worse in" is the share of the replicates that fell below fixed randomization.')
    if any(not one.fits for one in rehearsal.scores if one.method not in (BASELINE, "never")):
        notes.append("No fit came due. Lengthen the trial, or refit sooner under [learning].")
    if stuck := next((one for one in rehearsal.scores if one.promoted < one.fits / 2), None):
        notes.append(f"Most fits of {stuck.method!r} did not serve. The last: {stuck.setback}")
    return notes


def _window(rehearsal: Rehearsal) -> str:
    return f"decisions {rehearsal.skipped + 1:,} to {rehearsal.plan.decisions:,}"


def _decimals(rehearsal: Rehearsal) -> int:
    """Enough to tell the methods apart, whatever the utility's unit."""
    values = [value for score in rehearsal.scores for value in score.replicates]
    size = max(values) - min(values) or abs(values[0]) or 1.0
    return min(max(2 - math.floor(math.log10(size)), 0), 12)


def _with_margin(mean: Mean, decimals: int, sign: str = "") -> str:
    text = f"{mean.estimate:{sign}z,.{decimals}f}"
    return text if mean.high is None else f"{text} ± {mean.high - mean.estimate:,.{decimals}f}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
