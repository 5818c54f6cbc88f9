"""A file or a frame as headers and columns, before any cell is given a meaning."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from vlearn import limits
from vlearn.arrays import Bools, Ints
from vlearn.errors import InvalidInput, TooLarge
from vlearn.study.spec.section import suggest

SAMPLE_ROWS = 1000
NUMBER = re.compile(r"\s*[-+]?[\d.,]+([eE][-+]?\d+)?\s*")


@dataclass
class Table:
    """Columns are loaded one at a time, which keeps a large file's memory small."""

    headers: Sequence[str]
    rows: Ints  # each row's number as the user sees it
    load: Callable[[int], pl.Series]  # the column at a position: numbers or text
    separator: str | None = None
    sample: Sequence[Sequence[str]] = ()  # the first rows, if they were text
    labels: dict[int, dict[str, str]] = field(default_factory=dict)  # by position, then by code
    zone: str | None = None  # of its times, where the file itself says
    notes: list[str] = field(default_factory=list)
    left_out: dict[str, int] = field(default_factory=dict)

    def find(self, header: str) -> int | None:
        """The position of a header, spelt exactly so or else nearly so."""
        for spell in (str.strip, _folded, plain):
            found = [n for n, one in enumerate(self.headers) if spell(one) == spell(header)]
            if len(found) > 1:
                columns = " and ".join(f"{n + 1} ({quoted(self.headers[n])})" for n in found[:2])
                raise InvalidInput(f"columns {columns} both answer to {header!r}; rename one")
            if found:
                return found[0]
        return None

    def has(self, header: str) -> bool:
        return self.find(header) is not None

    def column(self, header: str, setting: str) -> pl.Series:
        """The cells under a header, which `setting` under [columns] can change."""
        position = self.find(header)
        if position is None:
            raise self.lacks(header, setting)
        return self.load(position).alias(header)

    def labels_of(self, cells: pl.Series) -> dict[str, str]:
        """The value labels of the column that these cells came from."""
        position = self.find(cells.name) if self.labels else None
        return {} if position is None else self.labels.get(position, {})

    def lacks(self, header: str, setting: str) -> InvalidInput:
        if NUMBER.fullmatch(header):
            cure = f"for the number, remove the quotes around {header.strip()}"
            return InvalidInput(
                f"columns.{setting}: there is no column {header!r}; {cure}", f"columns.{setting}"
            )
        names = {plain(one): one for one in self.headers if one.strip()}
        nearest = difflib.get_close_matches(plain(header), names, n=1, cutoff=0.7)
        example = f'{setting} = "{quoted(names[nearest[0]])[1:-1] if nearest else "HEADER"}"'
        cure = f"add it, or give its header under [columns], as in {example}"
        message = f"there is no column {header!r}; {cure}. {self.listing()}"
        return InvalidInput(message, f"columns.{setting}")

    def listing(self) -> str:
        names = [quoted(one) for one in self.headers if one.strip()]
        return f"The headers are: {', '.join(names[:30]) or 'none'}" + ", ..." * (len(names) > 30)

    def refuse(self, position: int, header: str, message: str) -> InvalidInput:
        return InvalidInput(f"row {self.rows[position]}, column {header!r}: {message}", header)

    def require(self, faulty: Bools, cells: pl.Series, message: str) -> None:
        """Refuse the first faulty cell, if there is one. `message` follows its value."""
        if count := int(faulty.sum()):
            first = int(faulty.argmax())
            others = f" ({count:,} rows are like this)" if count > 1 else ""
            raise self.refuse(first, cells.name, f"{quoted(cells[first])} {message}{others}")

    def leave_out(self, reason: str, count: int) -> None:
        if count:
            self.left_out[reason] = self.left_out.get(reason, 0) + count


def quoted(value: object) -> str:
    """A cell for a message: short, and with no control characters."""
    text = "" if value is None else str(value)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def _folded(text: str) -> str:
    return text.strip().casefold()


def plain(header: str) -> str:
    """A header without what R, Excel and databases change: case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", header).casefold()).strip("_")


def find_header(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> tuple[int, int, int]:
    """The likeliest header, as (the `wanted` plain names in it, all its names, its position)."""
    best = (0, 0, 0)
    for position, row in enumerate(rows[: limits.TITLE_ROWS]):
        names = [cell for cell in row if cell.strip() and not NUMBER.fullmatch(cell)]
        # An index column has no name, though its cells may be text.
        unnamed = len(names) > 1 and not row[0].strip()
        score = (len({plain(name) for name in names}.intersection(wanted)), len(names) + unnamed)
        if score > best[:2]:
            best = (*score, position)
    return best


def positions(headers: Sequence[str], wanted: Collection[str]) -> list[int]:
    """The columns to keep: those `wanted`, or all if none is."""
    check_size(0, len(headers))
    return [n for n, header in enumerate(headers) if not wanted or plain(header) in wanted]


def check_size(rows: int, columns: int) -> None:
    if rows > limits.FILE_ROWS:
        raise TooLarge(f"there are more than {limits.FILE_ROWS:,} rows; split the file by patient")
    if columns > limits.FILE_COLUMNS:
        cure = "give one row to each decision"
        raise TooLarge(f"there are more than {limits.FILE_COLUMNS:,} columns; {cure}")


def choose_table(
    heads: Mapping[str, Sequence[Sequence[str]]],
    name: str | None,
    wanted: Collection[str],
    kind: str,
) -> str:
    """Of a file's several tables, the one that is named, or else that has the study's columns.

    `heads` are their first rows. Without a study, it is the one with the most columns.
    """
    if name is not None and name not in heads:
        raise InvalidInput(f"there is no {kind} {name!r}; {suggest(name, heads)}", "columns.sheet")
    scores = {one: find_header(head, wanted)[0 if wanted else 1] for one, head in heads.items()}
    best = [name] if name else [one for one in scores if scores[one] == max(scores.values())]
    if len(best) > 1 and scores[best[0]]:
        names = " and ".join(map(quoted, best[:2]))
        cure = "join them, or choose one with sheet under [columns]"
        raise InvalidInput(f"the {kind}s {names} both hold such data; {cure}", "columns.sheet")
    return best[0]


def as_text(cells: pl.Series) -> pl.Series:
    text = cells.cast(pl.String)
    return text.str.strip_suffix(".0") if cells.dtype.is_float() else text


def clock_time(seconds: pl.Series) -> pl.Series:
    """Seconds since midnight as a time of day. One past the day's end stays a number."""
    nanos = (seconds.cast(pl.Float64) * 1e3).round().cast(pl.Int64, strict=False) * 1_000_000
    spelt = nanos.cast(pl.Time, strict=False).dt.to_string("%H:%M:%S%.f")
    return spelt.fill_null(as_text(seconds))


def spell_labels(labels: Mapping[Any, Any]) -> dict[str, str]:
    """Value labels under their codes as `as_text` spells them."""
    return {
        (code.strip() if isinstance(code, str) else repr(float(code)).removesuffix(".0")): text
        for code, label in labels.items()
        if (text := " ".join(str(label).split()))
    }
