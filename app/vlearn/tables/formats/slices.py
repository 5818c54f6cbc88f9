"""A large xlsx file as several small ones, because the reader holds a whole sheet at once."""

import io
import re
import zipfile
import zlib
from collections.abc import Generator, Iterator
from itertools import zip_longest
from pathlib import Path
from xml.parsers.expat import ExpatError

from vlearn import limits
from vlearn.errors import TooLarge
from vlearn.tables.formats.extent import check_ods, check_xlsx

SLICE_BYTES = 16 << 20  # of a sheet's XML
DAMAGED = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, UnicodeError, ExpatError)

_START, _END = b"<sheetData>", b"</sheetData></worksheet>"
_NO_ROWS = b"<worksheet>" + _START + _END
_MARK = b'<row r="%d"><c r="A%d"><v>%d</v></c></row>'
_ROW = re.compile(rb'<row r="(\d{1,9})"')


def slice_workbook(path: Path) -> Generator[bytes, None, None]:
    """Workbooks that share out each sheet's rows, in order.

    After the first, each sheet starts with an added row that has its own number in column A.
    """
    if not zipfile.is_zipfile(path):
        yield path.read_bytes()
        return
    with zipfile.ZipFile(path) as book:
        if max((part.file_size for part in book.infolist()), default=0) > 4 * limits.FILE_BYTES:
            raise TooLarge("the workbook is too large once unpacked; save the table as CSV")
        if "content.xml" in book.namelist():
            check_ods(book)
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
        while True:
            more = sheet.read(SLICE_BYTES)
            if not more:
                check_xlsx(text)
                yield text
                return
            # A sheet whose rows do not state their numbers stays whole.
            cut = text.rfind(b'<row r="', 0, -20)
            if opening and cut > len(opening) and (row := _ROW.match(text, cut)):
                check_xlsx(text[:cut])
                yield text[:cut] + _END
                text = opening + _MARK % ((int(row[1]) - 1,) * 3) + text[cut:]
            text += more
