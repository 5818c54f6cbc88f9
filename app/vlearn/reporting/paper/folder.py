"""What the folder holds."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence

from vlearn.reporting import words
from vlearn.reporting.board import Board
from vlearn.reporting.effects import Effects
from vlearn.reporting.html import document
from vlearn.reporting.paper import figures, tables
from vlearn.study.spec.analysis.effects import PRIMARY


def files(board: Board) -> Iterator[tuple[str, bytes]]:
    """Each file's name and content, from a closed report."""
    general = {
        "flow": tables.flow(board),
        "baselines": tables.baselines(board),
        "adherence": board.conduct()[0],
        "deviations": board.conduct()[1],
        "departures": board.departures_table(),
        "changes": tables.changes(board),
    }
    general = {name: table for name, table in general.items() if table.rows}
    results = _results(board)
    page = document(
        "paper.html",
        board=board,
        tables=general.values(),
        results=results,
        cautions=cautions(board),
    )
    yield "tables.html", page.encode()
    for name, table in general.items():
        yield f"{name}.csv", _csv([table.header, *table.rows])
    yield from figures.saved("flow", figures.flow, board)
    for name, result in results.items():
        if isinstance(result, Effects):
            yield f"analysis-{name}.csv", _csv(tables.estimates(result))
            yield from figures.saved(f"analysis-{name}", figures.estimates, result)
            if len({one.first for one in result.over_time}) > 1:
                yield from figures.saved(f"over-time-{name}", figures.over_time, result)


def cautions(board: Board) -> list[str]:
    """What the tables' author must know before using them."""
    found = ["The patients are simulated."] * board.study.simulated
    found += ["The study is not complete, so these results may change."] * (not board.digest)
    if board.differences:
        found.append(f"The audit found {words.count(board.differences.total(), 'difference')}.")
    for name, result in _results(board).items():
        if isinstance(result, str):
            found.append(f"The analysis “{name}” has no result.")
        elif result.warnings:
            found.append(f"The result of the analysis “{name}” is in doubt. {result.warnings[0]}")
        if isinstance(result, Effects) and result.amendment:
            found.append(f"The analysis “{name}” was amended, which the paper must report.")
    return found


def _results(board: Board) -> dict[str, Effects | str]:
    found: dict[str, Effects | str] = {}
    for name, result in ({PRIMARY: board.effects or ""} | board.analyses).items():
        found[name] = result
        if isinstance(result, Effects) and result.prespecified:
            found[f"{name}.prespecified"] = result.prespecified
    return found


def _csv(rows: Iterable[Sequence[object]]) -> bytes:
    """With the mark by which Excel knows UTF-8. Text that it would run as a formula is quoted."""
    text = io.StringIO()
    csv.writer(text).writerows(
        [
            f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@")) else cell
            for cell in row
        ]
        for row in rows
    )
    return text.getvalue().encode("utf-8-sig")
