"""Results as plain text."""

import math
import textwrap
from collections.abc import Iterable, Iterator, Sequence

from vlearn.analysis.results.answers import answers
from vlearn.analysis.results.findings import (
    Appraisal,
    Comparison,
    Dependence,
    Diagnostic,
    Findings,
    Rows,
    Value,
)
from vlearn.study.spec.analysis.estimator import Estimator

WIDTH = 100
SHOWN_ACTIONS = 4  # of a variable's actions, those that it moves most
CURVE_WIDTH = 50
INTERVALS = {
    "patients": "95% t intervals, clustered by patient",
    "periods": "95% t intervals, clustered by period of time",
    "paper": "95% normal intervals, by the variance estimator of Luckett et al. (2020)",
}


def summary_text(summary: Findings) -> str:
    """What `vlearn fit` prints."""
    defaults = Estimator().model_dump(mode="json") | {"search": "iterate", "basis": "forecast"}
    changed = ", ".join(
        f"{key} {value:.3g}" if isinstance(value, float) else f"{key} {value}"
        for key, value in summary.estimator.items()
        if value != defaults.get(key) and not isinstance(value, list)
    )
    settings = _wrap(f"Estimator: {changed}") if changed else []
    return _sections(
        [f"Study {summary.study}, discount {summary.discount:g}", *settings],
        *([f"{one.headline}.", *_wrap(one.detail)] for one in answers(summary)),
        ["The intervals assume one analysis at a planned time. More looks find more by chance."],
        _found(summary),
        _data(summary.rows),
        _values(summary),
        _policy(summary),
        _diagnostics(summary.diagnostics),
    )


def brief(summary: Findings) -> str:
    """The two answers and the number of warnings, for a prompt or a notebook."""
    rows, count = summary.rows, sum(one.severity != "note" for one in summary.diagnostics)
    return _sections(
        [
            f"Fit of {summary.study} to {rows.used:,} rows from {rows.patients:,} patients",
            *(line for one in answers(summary) for line in _wrap(f"{one.headline}.")),
            f"  Warnings: {count}. Print the summary for these and the figures.",
        ]
    )


def headline(valuation: Appraisal) -> str:
    name = valuation.policy + (f" minus {valuation.against}" if valuation.against else "")
    estimate, interval, error = _figures(valuation, valuation, signed=bool(valuation.against))
    doubt = "In doubt: " * any(one.is_doubt for one in valuation.diagnostics)
    return f"{doubt}Value of {name}: {estimate} {interval}, standard error {error}"


def valuation_text(valuation: Appraisal) -> str:
    """What `vlearn evaluate` prints."""
    return _sections(
        [
            headline(valuation),
            *_wrap(
                f"Over {valuation.reference}; "
                f"{INTERVALS[valuation.interval].replace('intervals', 'interval')}. "
                f"Effective sample size {valuation.effective_sample_size:,.0f}."
            ),
            *_wrap(_meaning(valuation.discount)),
        ],
        _data(valuation.rows),
        _diagnostics(valuation.diagnostics),
    )


def _found(summary: Findings) -> Iterator[str]:
    if summary.found:
        yield "What the model found (these are estimates, and no test of a gain)"
    for sentence in summary.found:
        yield from _wrap(sentence, hanging=True)


def _data(rows: Rows) -> Iterator[str]:
    patients = f"{rows.patients:,} patient{'s' * (rows.patients != 1)}"
    yield f"Data: {rows.used:,} of {rows.total:,} rows used, from {patients}"
    for reason, count in rows.left_out.items():
        yield from _wrap(f"{count:,} left out: {reason}")
    if rows.choices < rows.used:
        yield f"  {rows.choices:,} of those used offered a choice of action"
    if rows.pilot:
        yield f"  {rows.pilot:,} of those used come from a pilot"
    if rows.estimated_probabilities:
        yield f"  {rows.estimated_probabilities:,} used with an estimated probability"
    for note in rows.notes:
        yield from _wrap(note)
    counts = [
        [action, f"{count:,}", f"{rows.missing_outcomes[action]:,}"]
        for action, count in rows.actions.items()
    ]
    yield from _table([["action", "taken", "outcome missing"], *counts])


def _values(summary: Findings) -> Iterator[str]:
    """All on the scale of one decision."""
    share = 1 - summary.discount
    value = summary.value.times(share)

    def line(name: str, other: Comparison) -> list[str]:
        if other.value is None or other.difference is None:
            return [name, "-", "not in the data", "", ""]
        gain = _figures(other.difference.times(share), value, signed=True)
        return [name, *_figures(other.value.times(share), value)[:2], *gain[:2]]

    yield f"Value of one decision, over {value.reference}"
    yield from _table(
        [
            ["policy", "value", "95% interval", "learned minus it", "95% interval"],
            ["learned", *_figures(value, value)[:2], "", ""],
            *(line(*one) for one in summary.others),
        ]
    )
    yield from _wrap(_verdict(summary))
    later = f", with later decisions discounted by {summary.discount:g}" * bool(summary.discount)
    yield from _wrap(f"A value is the mean of {summary.utility} for one decision{later}.")
    yield from _wrap(
        f"{INTERVALS[value.interval]}. The learned policy is valued on data that it was not "
        f"learned from (effective sample size {summary.effective_sample_size:,.0f}). It keeps "
        'the floor and the dose limit, and the "always" policies do not.'
    )
    if summary.serving:
        yield "  The serving policy may have been learned from these rows, which raises its value."


def _meaning(discount: float) -> str:
    if not discount:
        return "A value is the mean utility of one decision."
    return (
        f"A value is the sum of all future utilities, discounted by {discount:g} a decision. "
        f"Times {1 - discount:.3g}, it is on the scale of one decision's utility."
    )


def _verdict(summary: Findings) -> str:
    gain = summary.logged.difference
    if summary.errors:
        return "These figures cannot be trusted; see the diagnostics."
    if summary.unstable:
        return "The learned policy is too unstable for this value to describe it."
    if summary.doubts:
        return "No gain is claimed; see the diagnostics."
    if summary.improves:
        caveat = ", if nothing unmeasured confounds" * bool(summary.rows.estimated_probabilities)
        return f"The learned policy is better than the logged one{caveat}."
    if gain and gain.high < 0:
        return "The learned policy is worse than the logged one."
    return "The data does not show that the learned policy is better than the logged one."


def _policy(summary: Findings) -> Iterator[str]:
    shares = ", ".join(f"{action} {share:.2f}" for action, share in summary.probabilities.items())
    yield "Policy"
    yield from _wrap(f"Mean probability where there was a choice: {shares}")
    if summary.added:
        yield from _wrap(f"The effect also depends on: {'; '.join(summary.added)}")
    yield "  Each row varies one variable and keeps the others as logged. Rules are not applied."
    header = ["variable", "action", "probability at low, middle, high value", "log odds per unit"]
    table = [header, *(row for one in summary.dependence for row in _effects(one))]
    # A greedy policy has no odds that change smoothly.
    greedy = "explore" in summary.estimator
    yield from _table([row[:3] for row in table] if greedy else table, 3)
    if units := {one.variable: one.unit for one in summary.dependence if one.unit}:
        yield from _wrap(f"Units: {'; '.join(f'{name}, {unit}' for name, unit in units.items())}")


def _effects(dependence: Dependence) -> Iterator[list[str]]:
    name, curves = dependence.variable, dependence.probabilities
    moved = sorted(list(curves)[1:], key=lambda action: min(curves[action]) - max(curves[action]))
    for action in moved[:SHOWN_ACTIONS]:
        slope = f"{dependence.slopes[action] + 0.0:+.3g}" if dependence.slopes else ""
        first, *rest = _curve(dependence, curves[action])
        yield [name, action, first, slope]
        yield from (["", "", line, ""] for line in rest)
        name = ""
    if hidden := moved[SHOWN_ACTIONS:]:
        yield ["", f"{len(hidden)} more", "moved less; the JSON summary has them", ""]


def _curve(dependence: Dependence, curve: Sequence[float]) -> list[str]:
    """Three points of a steady curve; of many levels or a bend, the two that differ most."""
    count = len(curve)
    if dependence.slopes or count <= 3:
        points = sorted({0, count // 2, count - 1})
    else:
        points = [curve.index(min(curve)), count - 1 - curve[::-1].index(max(curve))]
    parts = [f"{curve[at]:.2f} at {_label(dependence.values[at])}" for at in points]
    if not dependence.slopes and count > 3:
        parts = [f"least {parts[0]}", f"most {parts[1]}"]
    return parts if len(line := ", ".join(parts)) > CURVE_WIDTH else [line]


def _diagnostics(diagnostics: Sequence[Diagnostic]) -> Iterator[str]:
    yield "Diagnostics" if diagnostics else "Diagnostics: nothing to report"
    for one in diagnostics:
        yield from _wrap(f"{one.severity}: {one.message}", hanging=True)


def _label(value: float | str) -> str:
    if isinstance(value, str):
        return value
    return f"{value:.0f}" if 100 <= abs(value) < 1e12 else f"{value:.3g}"


def _figures(value: Value, ruler: Value, *, signed: bool = False) -> tuple[str, str, str]:
    """The estimate, interval and standard error, to the digits that `ruler`'s error supports."""
    error = max(ruler.standard_error, abs(ruler.estimate) * 1e-6) or 1.0
    decimals = max(2 - math.floor(math.log10(error)), 0)
    form = f"z.{decimals}f" if 1e-6 < error < 1e9 else ".4g"
    sign = "+" * signed
    interval = f"({value.low:{sign}{form}} to {value.high:{sign}{form}})"
    return f"{value.estimate:{sign}{form}}", interval, f"{value.standard_error:{form}}"


def _table(rows: Sequence[Sequence[str]], words: int = 1) -> Iterator[str]:
    """The first `words` columns are set to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (
            cell.ljust(width) if column < words else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        yield f"    {'  '.join(cells)}".rstrip()


def _wrap(text: str, *, hanging: bool = False) -> list[str]:
    later = "    " if hanging else "  "
    return textwrap.wrap(
        text, WIDTH, initial_indent="  ", subsequent_indent=later, break_on_hyphens=False
    )


def _sections(*sections: Iterable[str]) -> str:
    # A note may quote a file, whose control characters must not reach a terminal.
    lines = (line for section in filter(None, map(list, sections)) for line in (*section, ""))
    plain = ("".join(c if c.isprintable() else "?" for c in line) for line in lines)
    return "\n".join(plain).rstrip()
