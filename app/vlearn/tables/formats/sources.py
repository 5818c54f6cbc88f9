"""Whatever a user hands over, as a table. A file's kind is told by its content, not its name."""

import gzip
import zlib
from collections.abc import Collection, Iterable, Mapping
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, BinaryIO

import numpy as np
import polars as pl

from vlearn import limits
from vlearn.errors import InvalidInput, TooLarge
from vlearn.study.columns import Columns
from vlearn.tables.formats.delimited import find_encoding, read_delimited, read_lines
from vlearn.tables.formats.documents import read_documents
from vlearn.tables.formats.sheets import read_workbook
from vlearn.tables.table import Table, check_size, plain

_OTHER_FORMATS = {
    b"X\n\0\0": "an R data file",
    b"RDX": "an R data file",
    b"$FL": "an SPSS file",
    b"<stata_dta>": "a Stata file",
    b"HEADER RECORD*": "a SAS file",
    bytes(12): "a SAS file or a damaged one",
    b"ARROW1": "an Arrow file",
    b"SQLite format": "a database",
    b"%PDF": "a PDF",
    **dict.fromkeys((b"<html", b"<!DOCTYPE", b"<table", b"<?xml"), "HTML or XML"),
    b"\x1f\x8b": "compressed twice",
}


def open_table(data: Any, columns: Columns, wanted: Iterable[str] = ()) -> Table:
    """A path, a pandas or polars frame, or a dict of columns. Only `wanted` columns need load."""
    if isinstance(data, str | PathLike):
        try:
            return _open_file(Path(data), columns, {plain(header) for header in wanted})
        except OSError as error:
            raise InvalidInput(f"{error.strerror}; check the path") from None
    if isinstance(data, pl.LazyFrame):
        data = data.collect()
    if hasattr(data, "reset_index") and hasattr(data, "columns"):
        named = [name for name in data.index.names if name and name not in data.columns]
        pairs = list((data.reset_index(named) if named else data).items())
    elif isinstance(data, pl.DataFrame):
        pairs = [(column.name, column) for column in data]
    elif isinstance(data, Mapping):
        pairs = list(data.items())
    else:
        cure = "give a path, a pandas or polars frame, or a dict of columns"
        raise InvalidInput(f"a {type(data).__name__} is not a table; {cure}")
    return _from_columns(pairs)


def _open_file(path: Path, columns: Columns, wanted: Collection[str]) -> Table:
    with path.open("rb") as file:
        zipped = file.peek(2).startswith(b"\x1f\x8b")
        if path.is_file() and not zipped:
            return _read_file(path, columns, wanted)
        # The readers pass over a file more than once, which a pipe does not allow.
        with TemporaryDirectory() as folder:
            copy = Path(folder) / "data"
            try:
                _copy(gzip.GzipFile(fileobj=file) if zipped else file, copy)
            except (gzip.BadGzipFile, EOFError, zlib.error):
                raise InvalidInput("the compressed file is damaged; make it again") from None
            return _read_file(copy, columns, wanted)


def _copy(source: gzip.GzipFile | BinaryIO, target: Path) -> None:
    with target.open("wb") as file:
        while file.tell() <= limits.FILE_BYTES and (block := source.read(1 << 20)):
            file.write(block)


def _read_file(path: Path, columns: Columns, wanted: Collection[str]) -> Table:
    if path.stat().st_size > limits.FILE_BYTES:
        raise TooLarge(f"the file is over {limits.FILE_BYTES >> 20:,} MiB; split it by patient")
    with path.open("rb") as file:
        start = file.read(16)
    if start.startswith(b"PAR1"):
        return _read_parquet(path, wanted)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(path, columns.sheet, wanted)
    for mark, kind in _OTHER_FORMATS.items():
        if start.startswith(mark):
            raise InvalidInput(f"the file is {kind}; save it as CSV, xlsx or Parquet")
    encoding, notes = find_encoding(path, columns.encoding)
    first = next((line.strip() for line in read_lines(path, encoding) if line.strip()), None)
    if first is None:
        raise InvalidInput("the file is empty; give a header and a row for each decision")
    if first.startswith("{") or first[:20].replace(" ", "")[:2] in ("[", "[{", "[]"):
        table = read_documents(read_lines(path, encoding), wanted)
    else:
        table = read_delimited(path, encoding, wanted)
    table.notes += notes
    return table


def _read_parquet(path: Path, wanted: Collection[str]) -> Table:
    try:
        with path.open("rb") as file:
            headers = list(pl.read_parquet_schema(file))
            check_size(pl.scan_parquet(file).select(pl.len()).collect().item(), len(headers))
            kept = [header for header in headers if not wanted or plain(header) in wanted]
            frame = pl.read_parquet(file, columns=kept or headers[:1])
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        raise InvalidInput("the Parquet file is damaged or cut short; write it again") from None
    return Table(headers, np.arange(len(frame)) + 1, lambda n: _to_series(frame[headers[n]]))


def _from_columns(pairs: list[tuple[Any, Any]]) -> Table:
    for name, values in pairs:
        listed = hasattr(values, "__len__") and not isinstance(values, str | bytes | Mapping | set)
        if not listed or getattr(values, "ndim", 1) != 1:
            raise InvalidInput(f"column {name!r} is not a list; give one value for each row")
        if len(values) != len(pairs[0][1]):
            lengths = f"{len(values)} values but {pairs[0][0]!r} has {len(pairs[0][1])}"
            raise InvalidInput(f"column {name!r} has {lengths}; give one value for each row")
    rows = np.arange(len(pairs[0][1]) if pairs else 0) + 1
    return Table([str(name) for name, _ in pairs], rows, lambda n: _to_series(pairs[n][1]))


def _to_series(values: Any) -> pl.Series:
    """Numbers stay numbers, and all else is spelt as a file would."""
    if not isinstance(values, pl.Series):
        if isinstance(getattr(values, "dtype", None), np.dtype) and values.dtype.kind in "fiub":
            return _to_series(pl.Series(np.asarray(values)))
        missing = values.isna() if hasattr(values, "isna") else [one is None for one in values]
        cells = zip(values, missing, strict=True)
        return pl.Series([None if gone else _spell(one) for one, gone in cells], dtype=pl.String)
    if values.dtype.is_float():
        return values.cast(pl.Float64).fill_nan(None)
    if values.dtype.is_integer():
        return values
    if values.dtype.is_nested() or values.dtype in (pl.Object, pl.Binary, pl.Duration):
        return _to_series(values.to_list())
    return values.cast(pl.String)


def _spell(value: object) -> str | None:
    if isinstance(value, float | np.floating):
        return None if np.isnan(value) else repr(float(value)).removesuffix(".0")
    # pandas gives the text of a SAS file as bytes.
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)
