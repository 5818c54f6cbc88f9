"""A table of written cells, which text and HTML show alike."""

import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from vlearn.reporting.words import percent

WIDTH = 100


@dataclass(frozen=True)
class Table:
    """The first `labels` columns are words, and the others figures. `hint` stands below."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    hint: str = ""
    labels: int = 1

    def lines(self) -> Iterator[str]:
        rows = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        yield self.title
        for row in rows:
            cells = (
                cell.ljust(width) if position < self.labels else cell.rjust(width)
                for position, (cell, width) in enumerate(zip(row, widths, strict=True))
            )
            yield f"  {'  '.join(cells)}".rstrip()
        yield from wrapped(self.hint, "  ")


def part_of(part: int, whole: int) -> str:
    """A count with its share, as in "12 (30%)"."""
    return f"{part:,} ({percent(part / whole)})" if whole else "–"


def wrapped(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(
        text, WIDTH, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False
    )


def paragraphs(*parts: Iterable[str]) -> str:
    """Groups of lines, with a blank line between those that have any."""
    return "\n\n".join(filter(None, map("\n".join, parts)))
