"""Whatever a user hands over, as a table. A file's kind is told by its content, not its name."""

import bz2
import gzip
import lzma
import re
import zlib
from collections.abc import Callable, Collection, Iterable
from contextlib import closing
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from vlearn import limits
from vlearn.errors import InvalidInput, TooLarge
from vlearn.study.spec.columns import Columns
from vlearn.tables.formats.delimited import find_encoding, read_delimited, read_lines
from vlearn.tables.formats.documents import read_documents
from vlearn.tables.formats.frames import read_frame, read_parquet
from vlearn.tables.formats.qualtrics import without_label_rows
from vlearn.tables.formats.r import read_r
from vlearn.tables.formats.readstat import PROGRAMS, read_labelled
from vlearn.tables.formats.sheets import read_workbook
from vlearn.tables.table import Table, plain

START_BYTES = 512
# How each kind of file starts. Any other is taken for text.
_STARTS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]1AY&SY",
    "xz": rb"\xfd7zXZ\0",
    "Parquet": rb"PAR1",
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "R": rb"RD[ABX][23]\r?\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n",
    "sav": rb"\$FL[23]",
    "por": rb".{0,200}SPSS PORT FILE",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*",
    "a SAS catalogue of formats, which holds no data": rb"\0{12}\xc2\xea\x81\x63",
    "a compressed SAS transport file": rb"\*\*COMPRESSED\*\*",
    "compressed with zstd": rb"\x28\xb5\x2f\xfd",
    "an archive": rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]",
    "an Arrow file": rb"ARROW1",
    "a MATLAB file": rb"MATLAB \d",
    "an HDF5 file": rb"\x89HDF",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "a database": rb"SQLite format",
    "a PDF": rb"%PDF",
    "HTML or XML": rb"<html|<!DOCTYPE|<table|<\?xml",
}
_UNPACK: dict[str, Callable[[Any], Any]] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}


def open_table(data: Any, columns: Columns, wanted: Iterable[str] = ()) -> Table:
    """A path, a pandas or polars frame, or a dict of columns. Only `wanted` columns need load."""
    names = {plain(header) for header in wanted}
    if not isinstance(data, str | PathLike):
        return without_label_rows(read_frame(data), names)
    try:
        return without_label_rows(_open_file(Path(data), columns, names), names)
    except OSError as error:
        raise InvalidInput(f"{error.strerror}; check the path") from None


def kind_of(start: bytes) -> str:
    return next((kind for kind, mark in _STARTS.items() if re.match(mark, start, re.S)), "text")


def _open_file(path: Path, columns: Columns, wanted: Collection[str]) -> Table:
    with path.open("rb") as file:
        unpack = _UNPACK.get(kind_of(file.peek(START_BYTES)))
        if path.is_file() and not unpack:
            return _read_file(path, columns, wanted)
        # The readers pass over a file more than once, which a pipe does not allow.
        with TemporaryDirectory() as folder:
            copy, source = Path(folder) / "data", unpack(file) if unpack else file
            with copy.open("wb") as target:
                while target.tell() <= limits.FILE_BYTES and (block := _next_block(source)):
                    target.write(block)
            return _read_file(copy, columns, wanted)


def _next_block(source: Any) -> bytes:
    try:
        return bytes(source.read(1 << 20))
    except (OSError, EOFError, zlib.error, lzma.LZMAError):
        raise InvalidInput("the compressed file is damaged; make it again") from None


def _read_file(path: Path, columns: Columns, wanted: Collection[str]) -> Table:
    if path.stat().st_size > limits.FILE_BYTES:
        raise TooLarge(f"the file is over {limits.FILE_BYTES >> 20:,} MiB; split it by patient")
    with path.open("rb") as file:
        kind = kind_of(file.read(START_BYTES))
    if kind == "text":
        return _read_text(path, columns, wanted)
    if kind == "Parquet":
        return read_parquet(path, wanted)
    if kind == "workbook":
        return read_workbook(path, columns.sheet, wanted)
    if kind == "R":
        return read_r(path, columns, wanted)
    if kind in PROGRAMS:
        return read_labelled(path, kind, columns.encoding, wanted)
    kind = "compressed twice" if kind in _UNPACK else kind
    raise InvalidInput(f"the file is {kind}; save the table as CSV, xlsx or Parquet")


def _read_text(path: Path, columns: Columns, wanted: Collection[str]) -> Table:
    encoding, notes = find_encoding(path, columns.encoding)
    first = next((line.strip() for line in read_lines(path, encoding) if line.strip()), None)
    if first is None:
        raise InvalidInput("the file is empty; give a header and a row for each decision")
    if first.startswith("{") or first[:20].replace(" ", "")[:2] in ("[", "[{", "[]"):
        with closing(read_lines(path, encoding)) as lines:
            table = read_documents(lines, wanted)
    else:
        table = read_delimited(
            path, encoding, wanted, {"pad": True, "refuse": False}.get(columns.short_rows or "")
        )
    table.notes += notes
    return table
