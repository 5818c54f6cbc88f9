"""CSV and its kin: the encoding, the separator and the header are found from the content."""

import codecs
import csv
import json
import re
from collections.abc import Collection, Generator, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path
from typing import Any

from vlearn import limits
from vlearn.errors import InvalidInput
from vlearn.tables.formats.packed import Packed
from vlearn.tables.formats.regular import read_regular
from vlearn.tables.table import SAMPLE_ROWS, Table, find_header, plain, positions

BATCH_CELLS = 200_000
FEWEST_SHORT = 5  # rows; fewer are more likely damaged than a program's habit
SEPARATORS = ",;\t| "
# The standard quoting; that of R's write.table; and stray quotes, if no cell spans lines.
QUOTING: tuple[dict[str, Any], ...] = (
    {"strict": True},
    {"strict": True, "escapechar": "\\"},
    {"strict": False},
)


def find_encoding(path: Path, declared: str | None) -> tuple[str, list[str]]:
    """The file's encoding, and a note if it had to be assumed."""
    with path.open("rb") as file:
        marked = json.detect_encoding(file.read(4))
        if marked != "utf-8" or declared:
            return (declared if marked == "utf-8" and declared else marked), []
        file.seek(0)
        decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        line, broken_at, has_utf8 = 1, None, False
        while block := file.read(1 << 20):
            if not (text := decoder.decode(block, final=not file.peek(1))).isascii():
                has_utf8 = has_utf8 or bool(re.search("[^\0-\x7f\udc80-\udcff]", text))
                if not broken_at and (broken := re.search("[\udc80-\udcff]", text)):
                    broken_at = line + text.count("\n", 0, broken.start())
            line += block.count(b"\n")
    if broken_at is None:
        return "utf-8", []
    if has_utf8:
        raise _undecodable(f"line {broken_at} is not UTF-8, though other text in the file is")
    note = f"Line {broken_at} is not UTF-8, so the file was read as Windows-1252"
    return "cp1252", [f"{note} (see columns.encoding)."]


def read_lines(path: Path, encoding: str) -> Generator[str]:
    """The lines, whatever ends them, without byte-order marks and end-of-file marks."""
    try:
        with path.open(encoding=encoding, newline="") as file:
            for line in file:
                yield line.lstrip("\ufeff\x1a")
    except UnicodeError:
        raise _undecodable(f"the file is not text in {encoding}") from None


def _undecodable(cause: str) -> InvalidInput:
    cure = "save it as CSV in UTF-8, or set encoding under [columns]"
    return InvalidInput(f"{cause}; {cure}", "columns.encoding")


def read_delimited(path: Path, encoding: str, wanted: Collection[str], pad: bool | None) -> Table:
    """`pad` says whether a short row is filled with blanks; None leaves it to the file's habit."""
    head = list(islice(read_lines(path, encoding), limits.TITLE_ROWS + 100))
    if any("\0" in line for line in head[:2]):
        raise _undecodable("the file is not a table that can be read")
    separator, top = _find_layout(head, wanted)
    table = read_regular(path, encoding, separator, top, wanted)
    table = table or _read_with_care(path, encoding, separator, top, wanted, pad)
    if top:
        table.notes.append(f"The header is in row {top + 1}; what stands above it was passed over.")
    return table


def _read_with_care(
    path: Path,
    encoding: str,
    separator: str,
    top: int,
    wanted: Collection[str],
    pad: bool | None = None,
) -> Table:
    failures = []
    for quoting in QUOTING:
        try:
            with closing(read_lines(path, encoding)) as lines:
                rows = _split(islice(lines, top, None), separator, top + 1, quoting)
                return _gather(rows, separator, wanted, pad)
        except csv.Error as error:
            failures.append(error)
        except InvalidInput:
            if not failures:
                raise
    raise InvalidInput(str(failures[0]))


def _find_layout(head: Sequence[str], wanted: Collection[str]) -> tuple[str, int]:
    """The separator, and how many lines stand above the header."""
    layouts = []
    for separator in SEPARATORS:
        starts = range(min(len(head), limits.TITLE_ROWS))
        rows = [_split_loosely(head[start : start + 50], separator) for start in starts]
        known, names, top = find_header(rows, wanted)
        # Any sentence splits at its spaces, so they come last.
        layouts.append(((names > 1 and separator != " ", known, names), separator, top))
    best = max(layouts, key=lambda layout: layout[0])
    return (layouts[-1] if not best[0][1] and layouts[-1][0][1] > 2 else best)[1:]


def _split_loosely(lines: Sequence[str], separator: str) -> list[str]:
    """The row that starts these lines. A header may wrap, but a title's quote swallows nothing."""
    if lines[0].startswith("sep="):
        return []
    for some, strict in ((lines, True), (lines[:1], False)):
        with suppress(csv.Error):
            return next(csv.reader(some, delimiter=separator, skipinitialspace=True, strict=strict))
    return []


def _split(
    lines: Iterable[str], separator: str, first: int, quoting: dict[str, Any]
) -> Iterator[tuple[int, list[str]]]:
    """Each row with its number, as a spreadsheet would count it."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, **quoting)
    number = first
    try:
        for row in reader:
            if not quoting["strict"] and (
                reader.line_num != number - first + 1 or (row and row[-1].endswith(("\n", "\r")))
            ):
                raise csv.Error
            yield number, row
            number += 1
    except csv.Error:
        cause = "a quote is not closed, or a cell is too long"
        raise csv.Error(f'row {number}: {cause}; write a quote within a cell as ""') from None


def _gather(
    rows: Iterator[tuple[int, list[str]]], separator: str, wanted: Collection[str], pad: bool | None
) -> Table:
    _, headers = next(rows, (1, []))
    batch = list(islice(rows, SAMPLE_ROWS))
    sample = [row for _, row in batch if any(row)]
    if _has_row_names(headers, sample):
        headers = ["", *headers]
    kept, packed = positions(headers, wanted), Packed()
    if not kept:
        return Table(headers, packed.rows, packed.load)
    table = Table(headers, packed.rows, packed.load, separator, sample)
    width, start = len(headers), headers[0]
    if pad := _ends_rows_early(headers, sample) if pad is None else pad:
        table.notes.append("Rows that stop early were filled with blanks (see columns.short_rows).")
    while batch:
        batch = [
            (number, row)
            for number, row in batch
            if (len(row) == width and row[0].strip() and row[0] != start)
            or _is_data(table, number, row, bool(pad))
        ]
        columns = ((n, [row[n] for _, row in batch]) for n in kept)
        packed.add_text([number for number, _ in batch], columns)
        batch = list(islice(rows, 1 + BATCH_CELLS // width))
    table.rows = packed.rows
    return table


def _has_row_names(headers: Sequence[str], sample: Sequence[Sequence[str]]) -> bool:
    """R's write.table numbers the rows in a first column that it leaves out of the header."""
    return (
        all(len(row) == len(headers) + 1 and row[0].isdigit() for row in sample)
        and len({row[0] for row in sample}) == len(sample) > 1
        and any(row[-1].strip() for row in sample)
    )


def _ends_rows_early(headers: Sequence[str], sample: Sequence[Sequence[str]]) -> bool:
    """m-Path and others leave off a row's last cells where they are empty, and always do.

    If all rows are short, it is more likely the header that has a name too many.
    """
    short = sum(len(row) < len(headers) for row in sample)
    habit = FEWEST_SHORT <= short < len(sample) and all(row[-1].strip() for row in sample)
    return habit or (short > 0 and "connectionId" in headers)


def _is_data(table: Table, number: int, row: list[str], pad: bool) -> bool:
    """Whether an irregular row is one of data, which is then brought to the header's width."""
    headers = table.headers
    if not "".join(row).strip():
        return False
    if row[0] == headers[0] and list(map(plain, row)) == list(map(plain, headers)):
        table.leave_out("the row repeats the header", 1)
        return False
    if len(row) < len(headers) and row[0].startswith("#") and not row[0][1:2].isdigit():
        table.leave_out("the row is a comment", 1)
        return False
    # Blanks past the header are harmless only where every row has them: else cells have shifted.
    padded = len(row) == len(table.sample[0]) and not "".join(row[len(headers) :]).strip()
    padded = padded and not "".join(headers[len(row) :]).strip()
    if len(row) != len(headers) and not padded and not (pad and len(row) < len(headers)):
        cure = (
            f"put quotes around a cell that holds {table.separator!r}"
            if len(row) > len(headers)
            else "check that the file was not cut short; if only empty cells are left off the end, "
            'set short_rows = "pad" under [columns]'
        )
        cause = f"has {len(row)} cell{'s' * (len(row) > 1)} but the header has {len(headers)}"
        raise InvalidInput(f"row {number} {cause}; {cure}")
    row += [""] * (len(headers) - len(row))
    return True
