"""A large xlsx file as several small ones, because the reader holds a whole sheet at once."""

import io
import re
import zipfile
import zlib
from collections.abc import Generator, Iterator
from functools import reduce
from itertools import zip_longest
from pathlib import Path

from vlearn.errors import TooLarge

SLICE_BYTES = 16 << 20  # of a sheet's XML
MOST_CELLS = 50_000_000
DAMAGED = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, UnicodeError)

_START, _END = b"<sheetData>", b"</sheetData></worksheet>"
_NO_ROWS = b"<worksheet>" + _START + _END
_MARK = b'<row r="%d"><c r="A%d"><v>%d</v></c></row>'
_ROW = re.compile(rb'<row r="(\d{1,9})"')
_CORNER = re.compile(rb'<dimension ref="[A-Z]+\d+:([A-Z]{1,3})(\d{1,9})"')
_FILLED = re.compile(rb'<c r="([A-Z]{1,3})(\d{1,9})"[^<>/]*><(?!/)')


def slice_workbook(path: Path) -> Generator[bytes, None, None]:
    """Workbooks that share out each sheet's rows, in order.

    After the first, each sheet starts with an added row that has its own number in column A.
    """
    if not zipfile.is_zipfile(path):
        yield path.read_bytes()
        return
    with zipfile.ZipFile(path) as book:
        names = [name for name in book.namelist() if not name.startswith("xl/media/")]
        sheets = [name for name in names if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name)]
        for parts in zip_longest(
            *(_slice_sheet(book, name) for name in sheets), fillvalue=_NO_ROWS
        ):
            file, sliced = io.BytesIO(), dict(zip(sheets, parts, strict=True))
            with zipfile.ZipFile(file, "w") as copy:
                for name in dict.fromkeys(names):
                    copy.writestr(name, sliced[name] if name in sliced else book.read(name))
            yield file.getvalue()
    if not sheets:
        yield path.read_bytes()


def _slice_sheet(book: zipfile.ZipFile, name: str) -> Iterator[bytes]:
    with book.open(name) as sheet:
        text = sheet.read(SLICE_BYTES)
        opening = text[: text.find(_START) + len(_START)] if _START in text else b""
        corner = _CORNER.search(text, 0, 4096)
        # The stated corner counts cells that have only a format, so it only raises the doubt.
        vast = corner and _cells(corner[1], corner[2]) > MOST_CELLS
        while True:
            more = sheet.read(SLICE_BYTES)
            if vast:
                _check_extent(text)
            if not more:
                yield text
                return
            # A sheet whose rows do not state their numbers stays whole.
            cut = text.rfind(b'<row r="', 0, -20)
            if opening and cut > len(opening) and (row := _ROW.match(text, cut)):
                yield text[:cut] + _END
                text = opening + _MARK % ((int(row[1]) - 1,) * 3) + text[cut:]
            text += more


def _check_extent(text: bytes) -> None:
    """The reader takes memory for every cell up to the farthest, and dies if it cannot."""
    if found := _FILLED.findall(text):
        widest = max((column for column, _ in found), key=lambda one: (len(one), one))
        if _cells(widest, row := found[-1][1]) > MOST_CELLS:
            cause = f"a sheet has values as far as column {widest.decode()} and row {int(row)}"
            raise TooLarge(f"{cause}; delete any stray cells, or save the table as CSV")


def _cells(column: bytes, row: bytes) -> int:
    return int(row) * reduce(lambda count, letter: 26 * count + letter - ord("A") + 1, column, 0)
