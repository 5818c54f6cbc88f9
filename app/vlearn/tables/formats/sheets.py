"""Workbooks: xlsx, xls and ods."""

from collections.abc import Collection, Iterable, Sequence
from contextlib import closing
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from fastexcel import ExcelReader, FastExcelError, InvalidParametersError, read_excel

from vlearn import limits
from vlearn.arrays import Ints
from vlearn.errors import InvalidInput
from vlearn.tables.formats.packed import Packed
from vlearn.tables.formats.slices import DAMAGED, slice_workbook
from vlearn.tables.table import Table, as_text, choose_table, find_header, positions, quoted

Grid = dict[int, pl.Series]
"""Cells by the number of their column in the sheet."""


def read_workbook(path: Path, sheet: str | None, wanted: Collection[str]) -> Table:
    try:
        with closing(slice_workbook(path)) as slices:
            # Given bytes, the reader goes by the content and not by the file's name.
            books = map(read_excel, slices)
            first = next(books)
            names = first.sheet_names
            if not names:
                raise InvalidInput("the workbook has no sheets; save it again")
            heads = {name: _head(first, name) if sheet in (None, name) else [] for name in names}
            name = choose_table(heads, sheet, wanted, "sheet")
            table = _read_sheet(chain([first], books), name, heads[name], wanted)
    except (FastExcelError, *DAMAGED):
        cure = "unpack it or remove its password, or save it as xlsx or CSV"
        raise InvalidInput(f"the file is not a workbook that can be read; {cure}") from None
    if len(heads) > 1 and sheet is None:
        table.notes.append(f"The sheet {quoted(name)} was read (see columns.sheet).")
    return table


def _load(book: ExcelReader, name: str, **options: Any) -> Grid:
    sheet = book.load_sheet(name, header_row=None, **options)
    numbers = [column.absolute_index for column in sheet.selected_columns]
    return dict(zip(numbers, pl.DataFrame(sheet), strict=True)) if numbers else {}


def _head(book: ExcelReader, name: str) -> list[list[str]]:
    """The first rows, from column A."""
    grid = _load(book, name, dtypes="string", skip_rows=0, n_rows=limits.TITLE_ROWS)
    margin = [""] * min(grid, default=0)
    return [margin + [cell or "" for cell in row] for row in zip(*grid.values(), strict=True)]


def _read_sheet(
    books: Iterable[ExcelReader], name: str, head: list[list[str]], wanted: Collection[str]
) -> Table:
    top = find_header(head, wanted)[2]
    headers, packed = head[top] if head else [], Packed()
    kept = positions(headers, wanted)
    for number, book in enumerate(books if kept else ()):
        if found := _read_slice(book, name, None if number else top + 1, kept):
            packed.add(found[0], found[1].items())
    # A number's cell shows a point whatever the locale, so a comma in text can only raise a doubt.
    table = Table(headers, packed.rows, packed.load, sample=[*head[top + 1 :], ["0.5"]])
    if top:
        table.notes.append(f"The header is in row {top + 1}; what stands above it was passed over.")
    return table


def _read_slice(
    book: ExcelReader, name: str, skip: int | None, kept: Sequence[int]
) -> tuple[Ints, Grid] | None:
    """The numbers of the rows that are not empty, and their cells. Only the first has a `skip`."""
    options = {"skip_rows": skip, "use_columns": lambda one: one.absolute_index in (0, *kept)}
    try:
        texts = _load(book, name, dtypes="string", **options)
    except InvalidParametersError:  # The sheet ends with its header.
        return None
    ours = [text for number, text in texts.items() if number in kept]
    if not ours:
        return None
    filled = pl.any_horizontal(pl.all().str.strip_chars() != "").arg_true()
    rows = pl.DataFrame(ours).select(filled).to_series().to_numpy().astype(np.int64)
    first, rows = (skip + 1, rows) if skip else (int(texts[0][0]), rows[rows > 0])
    typed = _load(book, name, schema_sample_rows=None, **options)
    floats = cache(lambda: _load(book, name, dtypes="float", **options))
    grid = {}
    for number, text in texts.items():
        rounded = text.cast(pl.Float64, strict=False)
        if typed[number].dtype.is_numeric() and typed[number].null_count() == text.null_count():
            text = typed[number]
        elif rounded.null_count() < len(text):
            # Among text the reader rounds a number, so its digits are fetched apart.
            exact = floats()[number]
            text = as_text(exact).zip_with((rounded != exact).fill_null(False), text)
        grid[number] = text.gather(rows) if text.dtype.is_numeric() else as_text(text.gather(rows))
    return first + rows, grid
