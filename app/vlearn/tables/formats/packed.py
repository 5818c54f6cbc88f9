"""Columns that are gathered a batch of rows at a time, and wait on disk until they are wanted."""

from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl

from vlearn.arrays import Ints
from vlearn.blocks.stores import Local
from vlearn.errors import InvalidInput
from vlearn.tables.table import as_text, check_size

PIECES_IN_MEMORY = 32  # so that a small file never touches the disk


class Packed:
    def __init__(self) -> None:
        self._pieces = Local(in_memory=PIECES_IN_MEMORY)
        self._batches: list[dict[int, int]] = []  # each column's place among the pieces
        self._numbers: list[Ints] = []
        self._count = 0

    def add(self, numbers: Sequence[int] | Ints, columns: Iterable[tuple[int, pl.Series]]) -> None:
        """`numbers` are the rows' as the user sees them, and `columns` come with their position."""
        if not len(numbers):
            return
        places = {}
        for position, cells in columns:
            places[position] = len(self._pieces)
            self._pieces.append(cells)
        self._batches.append(places)
        self._numbers.append(np.asarray(numbers))
        self._count += len(numbers)
        check_size(self._count, len(places))

    def add_text(self, numbers: Sequence[int], columns: Iterable[tuple[int, list[str]]]) -> None:
        self.add(numbers, ((position, _to_series(numbers, cells)) for position, cells in columns))

    @property
    def rows(self) -> Ints:
        return np.concatenate([np.zeros(0, dtype=np.int64), *self._numbers])

    def load(self, position: int) -> pl.Series:
        """A whole column: numbers if every batch had numbers, and else text."""
        pieces: list[pl.Series] = [
            self._pieces[places[position]]
            if position in places
            else pl.repeat(None, len(numbers), dtype=pl.Float64, eager=True)
            for places, numbers in zip(self._batches, self._numbers, strict=True)
        ]
        if len({piece.dtype for piece in pieces}) > 1:
            numeric = all(piece.dtype.is_numeric() for piece in pieces)
            pieces = [piece.cast(pl.Float64) if numeric else as_text(piece) for piece in pieces]
        return pl.concat(pieces or [pl.Series(dtype=pl.String)])


def _to_series(numbers: Sequence[int], cells: list[str]) -> pl.Series:
    joined = "\0".join(cells)
    if joined.count("\0") >= len(cells):
        row = next(number for number, cell in zip(numbers, cells, strict=True) if "\0" in cell)
        raise InvalidInput(f"row {row} has a NUL character; export the file again")
    # JSON can spell half of a surrogate pair, which is no text.
    return pl.Series(joined.encode(errors="replace").decode().split("\0"))
