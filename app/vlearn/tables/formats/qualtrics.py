"""Qualtrics puts the questions' text under the header, and in a CSV file their ids under that."""

import re
from collections.abc import Collection
from dataclasses import replace

from vlearn.study.protocol.zones import is_timezone
from vlearn.tables.table import Table, as_text, plain, positions

_HEADERS = {"startdate", "enddate", "recordeddate", "responseid", "externalreference"}
_ID = '{"ImportId"'


def without_label_rows(table: Table, wanted: Collection[str]) -> Table:
    top = [cell for row in table.sample[:2] for cell in row]
    if _HEADERS.isdisjoint(map(plain, table.headers)) and not any(_ID in cell for cell in top):
        return table
    kept = positions(table.headers, wanted)
    if len(table.rows) < 3 or not kept:
        return table
    rows = list(zip(*(as_text(table.load(n).head(3)).fill_null("") for n in kept), strict=True))
    ids = [n for n, row in enumerate(rows[:2]) if any(cell.startswith(_ID) for cell in row)]
    # A row of data has a time or a number, and a label is never blank.
    worded = all(
        re.search(r"[^\W\d]{3}", cell) and not re.search(r"\d:\d\d", cell) for cell in rows[0]
    )
    count = ids[0] + 1 if ids else int(worded and any(cell[:1].isdigit() for cell in rows[1]))
    if not count:
        return table
    zones = re.findall(r'"timeZone": ?"([^"]+)"', " ".join([*top, *rows[count - 1]]))
    labels = " and ".join(map(str, table.rows[:count]))
    return replace(
        table,
        rows=table.rows[count:],
        load=lambda position: table.load(position)[count:],
        sample=table.sample[count:],
        zone=next(filter(is_timezone, zones), None),
        notes=[*table.notes, f"Qualtrics' labels in row {labels} were passed over."],
    )
