"""One table as other programs write it. Each form takes rows of text and gives a file's content."""

import csv
import gzip
import io
import json
import re
import zipfile

import pandas as pd
import polars as pl
import xlsxwriter

from tests.tables.samples import to_csv

DECIMAL = re.compile(r"-?\d+\.\d+(e-?\d+)?")


def cells(rows, change):
    return [{name: change(cell) for name, cell in row.items()} for row in rows]


def headers(rows, change):
    return [{change(name): cell for name, cell in row.items()} for row in rows]


def commas(rows):
    return cells(rows, lambda cell: cell.replace(".", ",") if DECIMAL.fullmatch(cell) else cell)


def flags(yes, no):
    return lambda rows: to_csv(cells(rows, lambda cell: {"TRUE": yes, "FALSE": no}.get(cell, cell)))


def typed(rows):
    def convert(cell):
        known = {"TRUE": True, "FALSE": False, "NA": None}
        return float(cell) if DECIMAL.fullmatch(cell) else known.get(cell, cell)

    return cells(rows, convert)


def workbook(rows, top=0, left=0, before=()):
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"default_date_format": "dd/mm/yy hh:mm"}) as book:
        for name, other in dict(before).items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(other):
                sheet.write_row(number, 0, row)
        sheet = book.add_worksheet("data")
        if top > 1:
            sheet.write(0, left, "Walking trial, locked data")
        for number, row in enumerate([list(rows[0]), *(row.values() for row in rows)], top):
            sheet.write_row(number, left, row)
    return file.getvalue()


def zipped(parts):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as book:
        for name, content in parts.items():
            book.writestr(name, content)
    return file.getvalue()


def ods(rows, filler):
    """After the rows comes a `filler` cell, repeated over a million rows and a thousand columns."""
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    lines = [rows[0], *(row.values() for row in rows)]
    body = "".join(
        f"<table:table-row>{''.join(map(cell.format, one))}</table:table-row>" for one in lines
    )
    body += '<table:table-row table:number-rows-repeated="1000000">'
    body += filler.format('table:number-columns-repeated="1000"') + "</table:table-row>"
    sheet = f'<table:table table:name="data">{body}</table:table>'
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest:manifest/>",
            "content.xml": f"<office:document-content>{sheet}</office:document-content>",
        }
    )


def parquet(rows):
    file = io.BytesIO()
    pl.DataFrame(rows, infer_schema_length=None).write_parquet(file)
    return file.getvalue()


def r_table(rows):
    """write.table: spaces between quoted cells, and row names that have no header."""
    lines = [rows[0], *([str(number), *row.values()] for number, row in enumerate(rows, 1))]
    return "".join(
        " ".join(json.dumps(one, ensure_ascii=False) for one in line) + "\n" for line in lines
    )


FORMS = {
    "byte-order mark": lambda rows: to_csv(rows).encode("utf-8-sig"),
    "UTF-16": lambda rows: to_csv(rows, delimiter="\t", lineterminator="\r\n").encode("utf-16"),
    "UTF-16 with no mark": lambda rows: to_csv(rows).encode("utf-16-be"),
    "Windows-1252": lambda rows: to_csv(rows).encode("cp1252"),
    "TSV": lambda rows: to_csv(rows, delimiter="\t"),
    "semicolons": lambda rows: to_csv(rows, delimiter=";"),
    "decimal commas": lambda rows: to_csv(commas(rows), delimiter=";"),
    "quoted decimal commas": lambda rows: to_csv(commas(rows)),
    "sep line": lambda rows: "sep=;\n" + to_csv(rows, delimiter=";"),
    "CRLF": lambda rows: to_csv(rows, lineterminator="\r\n"),
    "CR": lambda rows: to_csv(rows, lineterminator="\r"),
    "all quoted": lambda rows: to_csv(rows, quoting=csv.QUOTE_ALL),
    "title": lambda rows: 'Walking trial, "locked\nExported on 2 March\n\n' + to_csv(rows),
    "empty rows": lambda rows: to_csv(
        rows, lineterminator="\n\n" + "," * (len(rows[0]) - 1) + "\n"
    ),
    "two files joined": lambda rows: to_csv(rows[:9]) + "\ufeff" + to_csv(rows[9:]),
    "pandas index": lambda rows: pd.DataFrame(rows).to_csv(),
    "R table": r_table,
    "headers in capitals": lambda rows: to_csv(headers(rows, lambda name: f" {name.upper()} ")),
    "wrapped headers": lambda rows: to_csv(headers(rows, lambda name: f"{name}\n")),
    "headers without dots": lambda rows: to_csv(headers(rows, lambda name: name.replace(".", "_"))),
    "stray spaces": lambda rows: to_csv(cells(rows, lambda cell: f" {cell}\xa0")),
    "True": flags("True", "False"),
    "yes": flags("yes", "NO"),
    "1": flags("1", "0"),
    "1.0": flags("1.0", "0.0"),
    "REDCap boxes": flags("Checked", "Unchecked"),
    "German Excel": flags("WAHR", "FALSCH"),
    "blanks": lambda rows: to_csv(cells(rows, lambda cell: "" if cell == "NA" else cell)),
    "unsorted": lambda rows: to_csv(rows[1::2] + rows[::2][::-1]),
    "a row twice": lambda rows: to_csv(rows + rows[3:4]),
    "gzip": lambda rows: gzip.compress(to_csv(rows).encode()),
    "xlsx of text": workbook,
    "xlsx of text with commas": lambda rows: workbook(commas(rows), top=1, left=1),
    "xlsx": lambda rows: workbook(typed(rows), 3, 2, {"notes": [["Read me"]], "empty": []}),
    "Parquet": lambda rows: parquet(rows),
    "JSON Lines": lambda rows: "\n".join(map(json.dumps, typed(rows))),
    "JSON": lambda rows: json.dumps(typed(rows), indent=2),
}
