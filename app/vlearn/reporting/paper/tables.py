"""The tables that a paper has and a board's report has not."""

from collections.abc import Iterator, Sequence

import numpy as np

from vlearn.arrays import Floats
from vlearn.reporting import words
from vlearn.reporting.board import Board
from vlearn.reporting.effects import Effects
from vlearn.reporting.estimates import Estimate
from vlearn.reporting.tables import Table, part_of


def flow(board: Board) -> Table:
    groups = {"All": board.courses, **board.arms}
    flows = [board.flow(courses) for courses in groups.values()]
    rows = [
        [stage, what, *(f"{one[stage].get(what, 0):,}" for one in flows)]
        for stage, counts in flows[0].items()
        for what in counts
    ]
    hint = "vlearn knows patients from their enrolment on. Add those who were screened before it."
    return Table("Flow of patients", ["Stage", "", *groups], rows, hint, labels=2)


def baselines(board: Board) -> Table:
    study, roster = board.study, board.roster
    assert roster is not None
    groups = {"All": np.ones(len(roster.names), dtype=bool)}
    groups |= {name: roster.arm == place for place, name in enumerate(study.arms)}
    rows = [["Patients", *(f"{among.sum():,}" for among in groups.values())]]
    for name, variable in study.baseline.items():
        label = words.upper_first(words.label(name, study, unit=True))
        values = [roster.baseline[name][among] for among in groups.values()]
        known = [one[~np.isnan(one)] for one in values]
        if name == study.cluster:
            rows.append([f"Clusters ({name})", *(f"{len(np.unique(one)):,}" for one in known)])
        elif variable.levels:
            for place, level in enumerate(variable.levels):
                shares = (part_of(int((one == place).sum()), len(one)) for one in known)
                rows.append([f"{label}: {level}", *shares])
        else:
            rows.append([label, *map(_mean, known)])
        if len(known[0]) < len(values[0]):
            rows.append([f"{label}: not known", *(f"{np.isnan(one).sum():,}" for one in values)])
    hint = "Numbers are mean (standard deviation), and levels count (share of those known)."
    return Table("Patients at baseline", ["", *groups], rows, hint * bool(study.baseline))


def changes(board: Board) -> Table:
    rows = [
        [
            words.day(one.at, board.study.timezone),
            one.what,
            "; ".join(one.details),
            one.reason or "",
        ]
        for one in board.changes
    ]
    return Table(
        "Amendments and other changes", ["Day", "What", "Details", "Reason"], rows, labels=4
    )


def estimates(result: Effects) -> Iterator[Sequence[object]]:
    """A header, and then every estimate of an analysis, unrounded."""
    figures = list(Estimate.model_fields)
    yield ["table", "compared", "against", "term", "lag", "scale", *figures, "in_doubt", "plan"]
    scale = "log ratio" if result.scale == "ratio" else "difference"

    def row(labels: Sequence[object], one: Estimate, doubts: Sequence[str]) -> list[object]:
        return [
            *labels,
            scale,
            *(getattr(one, name) for name in figures),
            bool(doubts),
            result.plan_digest,
        ]

    terms = [one for one in result.effects if one not in result.marginal]
    tables = {"mean effect": result.marginal, "term": terms, "interaction": result.interactions}
    for table, effects in tables.items():
        for one in effects:
            labels = [table, one.action, result.against, one.term, one.lag]
            yield row(labels, one, result.without_arms().warnings)
    for pair in result.arms:
        yield row(["arms", pair.arm, pair.against, "", ""], pair, result.arm_warnings)


def _mean(values: Floats) -> str:
    if len(values) < 2:
        return words.number(float(values[0]) if len(values) else None)
    return f"{words.number(values.mean())} ({words.number(values.std(ddof=1))})"
