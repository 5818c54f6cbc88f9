"""A rehearsal as a table and as charts."""

import math

import numpy as np

from vlearn.arrays import Floats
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
from vlearn.reporting.tables import Table, paragraphs
from vlearn.reporting.words import count
from vlearn.simulation.results.scores import BASELINE, Mean, Score, Scores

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


def table(rehearsal: Scores) -> str:
    return paragraphs([figures(rehearsal)], notes(rehearsal))


def figures(rehearsal: Scores, effect_scale: float | None = None) -> str:
    rows = _rows(rehearsal)
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = [
        "   ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in rows
    ]
    scale = "" if effect_scale is None else f"; {effect_scale:g} times the pilot's effect"
    return paragraphs(
        [_heading(rehearsal) + scale], lines, *(one.lines() for one in _details(rehearsal))
    )


def parts(rehearsal: Scores) -> dict[str, object]:
    """What the HTML template shows."""
    return {
        "study": rehearsal.study,
        "heading": _heading(rehearsal),
        "rows": _rows(rehearsal),
        "details": _details(rehearsal),
        "notes": notes(rehearsal),
        "charts": charts(rehearsal),
    }


def flattened(score: Score) -> dict[str, str | float | None]:
    """One row of a frame."""
    row: dict[str, str | float | None] = {"method": score.method, "floor": score.floor}
    for name, mean in (("utility", score.utility), ("gain", score.gain), ("power", score.power)):
        ends = (mean.estimate, mean.low, mean.high) if mean else (None, None, None)
        row |= dict(zip((name, f"{name}_low", f"{name}_high"), ends, strict=True))
    return row | score.model_dump(include={"worse", "treated", "withdrawn", "fits", "promoted"})


def charts(rehearsal: Scores) -> tuple[Chart, Chart]:
    """Each method's learning curve, and its mean with the interval."""
    decisions, decimals = rehearsal.plan.decisions, _decimals(rehearsal)
    pens = [
        LOOKS[score.method][1] if score.floor is None else colour(position - 1)
        for position, score in enumerate(rehearsal.scores)
    ]
    curves = line_chart(
        f"{rehearsal.study}: utility in the course of the trial",
        [_curve(score, pen) for score, pen in zip(rehearsal.scores, pens, strict=True)],
        Axis("A patient's decision", "whole", include=[0, decisions]),
        Axis("Mean utility"),
        marks=[Mark(rehearsal.skipped + 0.5, "scored from here")] if rehearsal.skipped else [],
        height=240,
    )
    means = interval_chart(
        f"Mean over {_window(rehearsal)}, with its 95% interval",
        [
            Estimate(
                name_of(score),
                score.utility.estimate,
                score.utility.low,
                score.utility.high,
                note=f"{score.utility.estimate:,.{decimals}f}".replace("-", "−"),
                colour=pen,
            )
            for score, pen in zip(rehearsal.scores, pens, strict=True)
        ],
        Axis("Mean utility"),
    )
    return curves, means


def name_of(score: Score) -> str:
    return LOOKS[score.method][0] + ("" if score.floor is None else f", floor {score.floor:g}")


def _rows(rehearsal: Scores) -> list[tuple[str, ...]]:
    """The header, then each method. A column with nothing to say is left out."""
    decimals, leaves = _decimals(rehearsal), any(one.withdrawn for one in rehearsal.scores)
    header = "Method, Mean utility, Gain over fixed, Worse in, Power, Treated, Left, Fits served"
    rows = [
        (
            name_of(score),
            _with_margin(score.utility, decimals),
            _with_margin(score.gain, decimals, "+") if score.method != BASELINE else "",
            f"{score.worse:.0%}" if score.method != BASELINE else "",
            share(score.power),
            f"{score.treated:.0%}",
            f"{score.withdrawn:.0%}" if leaves else "",
            f"{score.promoted:,} of {score.fits:,}" if score.fits else "",
        )
        for score in rehearsal.scores
    ]
    columns = zip(header.split(", "), *rows, strict=True)
    return list(zip(*(column for column in columns if any(column[1:])), strict=True))


def _details(rehearsal: Scores) -> list[Table]:
    """By arm and by analysis, where the study has them."""
    scores, decimals = rehearsal.scores, _decimals(rehearsal)
    arms = [{arm: _with_margin(mean, decimals) for arm, mean in one.arms.items()} for one in scores]
    powers = [{test: share(mean) for test, mean in one.powers.items()} for one in scores]
    tables = []
    for title, cells in {"Mean utility by arm": arms, "Power of the other tests": powers}.items():
        used = {name_of(score): own for score, own in zip(scores, cells, strict=True) if own}
        names = dict.fromkeys(name for own in cells for name in own)
        rows = [[name, *(own.get(name, "") for own in used.values())] for name in names]
        tables += [Table(title, ["", *used], rows)] * bool(rows)
    return tables


def _curve(score: Score, pen: str) -> Series:
    utility = np.array(score.by_decision, dtype=float)
    known = np.flatnonzero(np.isfinite(utility))
    stretch = known // math.ceil(len(utility) / MOST_POINTS)
    _, point, sizes = np.unique(stretch, return_inverse=True, return_counts=True)

    def averaged(values: Floats) -> Floats:
        return np.bincount(point, values) / sizes

    # Where patients are alike this curve lies on the universal one, which must show through.
    dashed = score.method == "personal"
    x, y = averaged(known.astype(float) + 1), averaged(utility[known])
    return Series(name_of(score), x, y, style="dashed" if dashed else "line", colour=pen)


def _heading(rehearsal: Scores) -> str:
    plan, replicates = rehearsal.plan, len(rehearsal.scores[0].replicates)
    facts = [
        f"{count(plan.patients, 'patient')} × {count(plan.decisions, 'decision')}",
        *[f"{len(plan.times)} a day"] * bool(plan.times),
        *[count(len(plan.timezones), "time zone")] * (len(plan.timezones) > 1),
        *[f"entry over {count(plan.stagger, 'interval')}"] * bool(plan.stagger),
        *[f"{plan.availability:.0%} available"] * (plan.availability < 1),
        *[f"{plan.dropout:.0%} dropout"] * bool(plan.dropout),
        *[f"{plan.missing:.0%} of outcomes missing"] * bool(plan.missing),
        *[f"readings {plan.delay} late"] * bool(plan.delay),
    ]
    return f"{rehearsal.study}: {', '.join(facts)}; {count(replicates, 'replicate')}"


def notes(rehearsal: Scores) -> list[str]:
    scores = rehearsal.scores
    found = [f"Utility is over each patient's {_window(rehearsal)}."]
    if len(scores[0].replicates) > 1:
        found[0] += " ± and brackets give 95% intervals."
    if len(scores) > 1:
        found.append('"Worse in" is the share of the trials that fell below fixed randomization.')
    if any(one.power for one in scores):
        found.append('"Power" is the share in which the [effects] analysis found an effect at 5%.')
    else:
        found.append("There is no power to report: the trials are too small for their analysis.")
    if any(one.withdrawn for one in scores):
        found.append('"Left" is the share of the patients whom the world withdrew.')
    if any(not one.fits for one in scores if one.method not in (BASELINE, "never")):
        found.append("No fit came due. Lengthen the trial, or refit sooner under [learning].")
    if stuck := next((one for one in scores if one.promoted < one.fits / 2), None):
        found.append(f"Most fits of {stuck.method!r} did not serve. The last: {stuck.setback}")
    return [*found, *rehearsal.notes]


def share(of: Mean | None) -> str:
    return f"{of.estimate:.0%} ({100 * (of.low or 0):.0f}–{100 * (of.high or 1):.0f})" if of else ""


def _window(rehearsal: Scores) -> str:
    return f"decisions {rehearsal.skipped + 1:,} to {rehearsal.plan.decisions:,}"


def _decimals(rehearsal: Scores) -> int:
    """Enough to tell the methods apart, whatever the utility's unit."""
    values = [value for score in rehearsal.scores for value in score.replicates]
    size = max(values) - min(values) or abs(values[0]) or 1.0
    return min(max(2 - math.floor(math.log10(size)), 0), 12)


def _with_margin(mean: Mean, decimals: int, sign: str = "") -> str:
    text = f"{mean.estimate:{sign}z,.{decimals}f}"
    return text if mean.high is None else f"{text} ± {mean.high - mean.estimate:,.{decimals}f}"
