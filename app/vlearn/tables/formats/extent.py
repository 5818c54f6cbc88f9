"""How far a sheet's values reach.

The reader of workbooks takes memory for every cell up to the farthest, and ends the process if it
gets none. A file of one kilobyte can ask for terabytes, so this is measured first.
"""

import re
import zipfile
from functools import reduce
from xml.parsers import expat

from vlearn.errors import TooLarge

MOST_CELLS = 50_000_000

_FILLED = re.compile(rb"""r\s*=\s*["']([A-Za-z]+)(\d+)["'][^<>/]*>\s*<(?!/)""")
# Up to column Z and row 999,999 there is no danger, and most sheets end there.
_FAR = re.compile(rb"""r\s*=\s*["'](?:[A-Za-z]{2,}\d|[A-Za-z]\d{7})""")


def check_xlsx(sheet: bytes) -> None:
    """What a sheet states of its own size may be absent or wrong, so its cells are searched."""
    if _FAR.search(sheet) and (found := _FILLED.findall(sheet)):
        widest = max({column for column, _ in found}, key=lambda one: (len(one), one)).upper()
        columns = reduce(lambda count, letter: 26 * count + letter - ord("A") + 1, widest[:9], 0)
        _check(max(int(row[:18]) for _, row in found), columns, widest[:9].decode())


def check_ods(book: zipfile.ZipFile) -> None:
    """A row or a cell may stand for any number like it, and all sheets are read at once."""
    reach = _Reach()
    parser = expat.ParserCreate()
    parser.StartElementHandler = reach.note
    with book.open("content.xml") as content:
        parser.ParseFile(content)


class _Reach:
    def __init__(self) -> None:
        self.rows = self.column = self.widest = 0

    def note(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "table:table":
            self.rows = self.widest = 0
        elif tag == "table:table-row":
            self.rows += _count(attributes.get("table:number-rows-repeated", "1"))
            self.column = 0
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            self.column += _count(attributes.get("table:number-columns-repeated", "1"))
            if any(name.startswith(("office:", "table:formula")) for name in attributes):
                self.widest = max(self.widest, self.column)
                _check(self.rows, self.widest, str(self.widest))


def _count(text: str) -> int:
    return int(text[:18]) if text.isdecimal() else 1


def _check(rows: int, columns: int, column_name: str) -> None:
    if rows * columns > MOST_CELLS:
        cause = f"a sheet has values as far as column {column_name} and row {rows}"
        raise TooLarge(f"{cause}; delete any stray cells, or save the table as CSV")
