"""Which rows of a table are decisions. The others are counted, or refused."""

from collections.abc import MutableMapping
from typing import Any

import numpy as np

from vlearn.arrays import Ints
from vlearn.errors import InvalidInput
from vlearn.study import Study
from vlearn.tables.parsing.cells import Cells

Arrays = MutableMapping[str, Any]
"""A table's columns as numbers, under the names that `Log.build` takes."""


def complete_rows(study: Study, cells: Cells, arrays: Arrays) -> Ints:
    """The positions of the rows that say who, when and what."""
    table = cells.table
    content = [name for name in arrays if name.startswith("outcome.")]
    content += [f"state.{name}" for name, one in study.state.items() if one.earlier is None]
    # REDCap gives each patient's other forms rows of their own.
    kept = ~np.all([np.isnan(arrays[name]) for name in ("time", "action", *content)], axis=0)
    table.leave_out("the row holds no decision", int((~kept).sum()))
    for name in ("patient", "time", "action", "available"):
        lacking = kept & np.isnan(arrays[name])
        what, count = "availability" if name == "available" else name, int(lacking.sum())
        if count and cells.columns.incomplete_rows != "skip":
            header = getattr(cells.columns, name) or name
            cause = f"the {what} is missing" + f" ({count:,} rows are like this)" * (count > 1)
            cure = 'fill it in, or set incomplete_rows = "skip" under [columns]'
            if name == "action":
                # Skipping these rows could remove every untreated one.
                cure += '. If a blank means an action, set codes.action = {"" = "ACTION"}'
            where = header if isinstance(header, str) else name
            raise table.refuse(int(lacking.argmax()), where, f"{cause}; {cure}")
        table.leave_out(f"the {what} is missing", count)
        kept &= ~lacking
    if not kept.any():
        counts = "; ".join(f"{count:,}: {why}" for why, count in table.left_out.items())
        raise InvalidInput(f"no row holds a decision ({counts}); check [columns]")
    return np.flatnonzero(kept)


def without_repeats(cells: Cells, arrays: Arrays, kept: Ints) -> Ints:
    """Of the `kept` rows, one for each patient and time."""
    table, policy = cells.table, cells.columns.duplicates
    ordered = kept[::-1] if policy == "last" else kept
    moment = [arrays[name][ordered] for name in ("time", "indexed", "patient")]
    order = np.lexsort(moment)
    again = np.all([part[order][1:] == part[order][:-1] for part in moment], axis=0)
    first, second = ordered[order[:-1][again]], ordered[order[1:][again]]
    differs = np.zeros(len(first), dtype=bool)
    for name, column in arrays.items() if len(first) else ():
        one, other = column[first], column[second]
        both_missing = np.isnan(one) & np.isnan(other)
        differs |= ((one != other) & ~both_missing).reshape(len(one), -1).any(axis=1)
        if differs.any() and policy in (None, "refuse"):
            at = int(differs.argmax())
            raise InvalidInput(
                f"row {table.rows[first[at]]} and row {table.rows[second[at]]} have the same "
                f"patient and time but differ in {name}; "
                "remove one, name a finer time column, or set "
                'duplicates = "first" or "last" under [columns]',
                "columns.duplicates",
            )
    table.leave_out("the row repeats another", int((~differs).sum()))
    table.leave_out(f"another row for the same decision came {policy}", int(differs.sum()))
    return kept[~np.isin(kept, second)]
