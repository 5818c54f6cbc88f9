"""The quick way through a CSV file in which every line is one whole row.

Polars parses many times faster than Python, but fills a short row with blanks and says nothing.
So each line is checked first, and any surprise leaves the file to the careful reader.
"""

import csv
from collections.abc import Collection
from itertools import islice
from pathlib import Path

import numpy as np
import polars as pl

from vlearn.errors import TooLarge
from vlearn.tables.formats.packed import Packed
from vlearn.tables.table import SAMPLE_ROWS, Table, positions

CHUNK_LETTERS = 4 << 20


def read_regular(
    path: Path, encoding: str, separator: str, top: int, wanted: Collection[str]
) -> Table | None:
    """The table whose header has `top` lines above it, or None if the file is not regular."""
    packed = Packed()
    try:
        with path.open(encoding=encoding, newline="") as file:
            lines = islice(file, top, top + 1 + SAMPLE_ROWS)
            headers, *sample = csv.reader(
                head := list(lines), delimiter=separator, skipinitialspace=True, strict=True
            )
            kept = positions(headers, wanted)
            if not kept or separator == " " or "\ufeff" in head[0] or len(sample) + 1 < len(head):
                return None
            text, first = "".join(head[1:]), top + 2
            while text := text + file.read(CHUNK_LETTERS) + file.readline():
                if not _add(packed, text, first, separator, headers, kept):
                    return None
                text, first = "", first + text.count("\n")
    except TooLarge:
        raise
    except (ValueError, csv.Error, pl.exceptions.PolarsError):
        return None
    return Table(headers, packed.rows, packed.load, separator, [row for row in sample if any(row)])


def _add(
    packed: Packed, text: str, first: int, separator: str, headers: list[str], kept: list[int]
) -> bool:
    """Pack the rows of some lines, of which the first has the number `first`, if all is regular."""
    text = text.replace("\r\n", "\n")
    if any(mark in text for mark in "\r\0\x1a\ufeff"):
        return False
    lines, mark = pl.Series([text]).str.split("\n").item(), pl.escape_regex(separator)
    filled = ~lines.str.contains(rf'^(\s|{mark}|"\s*")*$')
    bare = lines = lines.filter(filled)
    if lines.is_empty():
        return True
    if '"' in text:
        cell = f'("([^"]|"")*"|[^"{mark}]*)'
        if not lines.str.contains(f"^{cell}({mark}{cell})*$").all():
            return False
        bare = lines.str.replace_all('"[^"]*"', "")
    if (bare.str.count_matches(separator, literal=True) != len(headers) - 1).any():
        return False
    numbers = sorted({0, *kept})
    rows = pl.read_csv(
        lines.str.join("\n").item().encode(),
        has_header=False,
        separator=separator,
        columns=numbers,
        infer_schema=False,
    )
    if (
        len(rows) != len(lines)
        or (rows[:, 0].fill_null("").str.strip_chars_start() == headers[0]).any()
    ):
        return False  # The header may come again.
    cells = dict(zip(numbers, rows, strict=True))
    packed.add(first + np.flatnonzero(filled.to_numpy()), ((n, cells[n]) for n in kept))
    return True
