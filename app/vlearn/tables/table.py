"""A file or a frame as headers and columns, before any cell is given a meaning."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from vlearn import limits
from vlearn.arrays import Bools, Ints
from vlearn.errors import InvalidInput, TooLarge

NUMBER = re.compile(r"\s*[-+]?[\d.,]+([eE][-+]?\d+)?\s*")


@dataclass
class Table:
    """Columns are loaded one at a time, which keeps a large file's memory small."""

    headers: Sequence[str]
    rows: Ints  # each row's number as the user sees it
    load: Callable[[int], pl.Series]  # the column at a position: numbers or text
    separator: str | None = None
    sample: Sequence[Sequence[str]] = ()  # the first rows, if they were text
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

    def lacks(self, header: str, setting: str) -> InvalidInput:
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


class Packed:
    """Columns of text, gathered a batch of rows at a time and kept at a byte for each letter."""

    def __init__(self) -> None:
        self._batches: list[tuple[int, dict[int, bytes]]] = []
        self._numbers: list[Ints] = [np.zeros(0, dtype=np.int64)]
        self._count = 0

    def add(self, numbers: Sequence[int], columns: Iterable[tuple[int, Sequence[str]]]) -> None:
        if not numbers:
            return
        batch = {}
        for position, cells in columns:
            batch[position] = joined = "\0".join(cells).encode(errors="replace")
            if joined.count(0) >= len(cells):
                row = next(n for n, cell in zip(numbers, cells, strict=True) if "\0" in cell)
                raise InvalidInput(f"row {row} has a NUL character; export the file again")
        self._batches.append((len(numbers), batch))
        self._numbers.append(np.array(numbers))
        self._count += len(numbers)
        check_size(self._count, len(batch))

    @property
    def rows(self) -> Ints:
        return np.concatenate(self._numbers)

    def load(self, position: int) -> pl.Series:
        parts = [
            pl.Series(batch.get(position, bytes(size - 1)).decode().split("\0"))
            for size, batch in self._batches
        ]
        return pl.concat([pl.Series(dtype=pl.String), *parts])
