"""Workbooks: xlsx, xls and ods."""

import re
import zipfile
import zlib
from collections.abc import Collection
from functools import cache, reduce
from pathlib import Path
from typing import IO

import fastexcel
import numpy as np
import polars as pl

from vlearn import limits
from vlearn.errors import InvalidInput, TooLarge
from vlearn.study.base import suggest
from vlearn.tables.table import Table, check_size, find_header, positions, quoted

MOST_CELLS = 50_000_000
_DAMAGED_ZIP = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, UnicodeError)
_CORNER = re.compile(rb'<dimension ref="[A-Z]+\d+:([A-Z]{1,3})(\d{1,9})"')
_FILLED = re.compile(rb'<c r="([A-Z]{1,3})(\d{1,9})"[^<>/]*><(?!/)')


def read_workbook(path: Path, sheet: str | None, wanted: Collection[str]) -> Table:
    try:
        _check_extent(path)
        # Given bytes, the reader goes by the content and not by the file's name.
        book = fastexcel.read_excel(path.read_bytes())
        if sheet is not None and sheet not in book.sheet_names:
            cure = suggest(sheet, book.sheet_names)
            raise InvalidInput(f"there is no sheet {sheet!r}; {cure}", "columns.sheet")
        heads = {name: _head(book, name) for name in ([sheet] if sheet else book.sheet_names)}
        found = {name: find_header(head, wanted) for name, head in heads.items()}
        name = _choose(found, bool(wanted))
        table = _read_sheet(book, name, heads[name], found[name][2], wanted)
    except (fastexcel.FastExcelError, *_DAMAGED_ZIP):
        cure = "unpack it or remove its password, or save it as xlsx or CSV"
        raise InvalidInput(f"the file is not a workbook that can be read; {cure}") from None
    if len(heads) > 1:
        table.notes.append(f"The sheet {quoted(name)} was read (see columns.sheet).")
    return table


def _check_extent(path: Path) -> None:
    """The reader takes memory for every cell up to the farthest, and dies if it cannot."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as book:
        for name in book.namelist():
            with book.open(name) as part:
                corner = _CORNER.search(part.read(4096))
                # The stated corner counts cells that have only a format.
                if corner and _cells(corner[1], corner[2]) > MOST_CELLS:
                    part.seek(0)
                    _check_filled(part)


def _check_filled(sheet: IO[bytes]) -> None:
    widest = b"A"
    while block := sheet.read(1 << 20):
        if found := _FILLED.findall(block):
            widest = max(widest, *(column for column, _ in found), key=lambda one: (len(one), one))
            if _cells(widest, row := found[-1][1]) > MOST_CELLS:
                cause = f"a sheet has values as far as column {widest.decode()} and row {int(row)}"
                raise TooLarge(f"{cause}; delete any stray cells, or save the table as CSV")


def _cells(column: bytes, row: bytes) -> int:
    return int(row) * reduce(lambda count, letter: 26 * count + letter - ord("A") + 1, column, 0)


def _load(book: fastexcel.ExcelReader, name: str, **options: object) -> pl.DataFrame:
    sheet = book.load_sheet(name, header_row=None, **options)  # type: ignore[call-overload]
    return pl.DataFrame(sheet)


def _head(book: fastexcel.ExcelReader, name: str) -> list[list[str]]:
    cells = _load(book, name, dtypes="string", skip_rows=0, n_rows=limits.TITLE_ROWS)
    return [[cell or "" for cell in row] for row in cells.iter_rows()]


def _choose(found: dict[str, tuple[int, int, int]], by_names: bool) -> str:
    """The one sheet that has the study's columns, or without a study the most columns."""
    scores = {name: score[0 if by_names else 1] for name, score in found.items()}
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and scores[best[0]]:
        sheets = " and ".join(map(quoted, best[:2]))
        cure = "join them, or choose one with sheet under [columns]"
        raise InvalidInput(f"the sheets {sheets} both hold such data; {cure}", "columns.sheet")
    return best[0]


def _read_sheet(
    book: fastexcel.ExcelReader, name: str, head: list[list[str]], top: int, wanted: Collection[str]
) -> Table:
    headers = head[top] if head else []
    kept = positions(headers, wanted)
    if not kept:
        return Table(headers, np.zeros(0, dtype=np.int64), lambda _: pl.Series(dtype=pl.String))
    options = {"skip_rows": top + 1, "use_columns": lambda column: column.index in kept}
    texts = _load(book, name, dtypes="string", **options)
    check_size(len(texts), len(headers))
    typed = _load(book, name, schema_sample_rows=None, **options)
    floats = cache(lambda: _load(book, name, dtypes="float", **options))
    filled = texts.select(pl.any_horizontal(pl.all().str.strip_chars() != "")).to_series()
    filled = filled.fill_null(False)

    def load(position: int) -> pl.Series:
        place = kept.index(position)
        text, own = texts[:, place], typed[:, place]
        if own.dtype.is_numeric() and own.null_count() == text.null_count():
            return own.filter(filled)
        rounded = text.cast(pl.Float64, strict=False)
        if rounded.null_count() < len(text):
            # Among text the reader rounds a number, so its digits are fetched apart.
            exact = floats()[:, place]
            text = exact.cast(pl.String).zip_with((rounded != exact).fill_null(False), text)
        return text.filter(filled)

    # A number's cell shows a point whatever the locale, so a comma in text can only raise a doubt.
    sample = [*head[top + 1 :], ["0.5"]]
    table = Table(headers, np.flatnonzero(filled.to_numpy()) + top + 2, load, sample=sample)
    if top:
        table.notes.append(f"The header is in row {top + 1}; what stands above it was passed over.")
    return table
