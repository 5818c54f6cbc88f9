"""R's .rds and .RData files. No R code is run.

rdata parses the file. Its own conversion is not used: that drops value labels, cuts a falling
sequence such as 6:1 short, and fails on the functions and models that a workspace may hold.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from vlearn.errors import InvalidInput
from vlearn.study.spec.columns import Columns, is_timezone
from vlearn.tables.formats.extras import library
from vlearn.tables.formats.packed import Packed
from vlearn.tables.table import Table, as_text, choose_table, clock_time, positions, spell_labels

_LATIN1, _UTF8 = 4, 8  # among the flags of a string


@dataclass(frozen=True)
class Node:
    """One object in the tree that rdata parses."""

    tree: Any
    encoding: str  # of strings that state none

    @property
    def kind(self) -> str:
        return str(self.tree.info.type.name)

    def part(self, tree: Any) -> "Node":
        return Node(tree.referenced_object or tree, self.encoding)

    def pairs(self) -> Iterator[tuple[str, "Node"]]:
        """The named parts of a pairlist, which is how R keeps attributes and workspaces."""
        node = self
        while node.kind == "LIST":
            yield self.part(node.tree.tag).symbol, self.part(node.tree.value[0])
            node = self.part(node.tree.value[1])

    @property
    def symbol(self) -> str:
        return self._string(self.tree.value) or ""

    @cached_property
    def attributes(self) -> dict[str, "Node"]:
        tree = self.tree.value[2] if self.kind == "ALTREP" else self.tree.attributes
        return dict(self.part(tree).pairs()) if tree else {}

    def listed(self, attribute: str) -> list[Any]:
        return self.attributes[attribute].values().to_list() if attribute in self.attributes else []

    def values(self) -> pl.Series:
        """A vector's elements, with null for NA."""
        value = self.tree.value
        if self.kind == "ALTREP":
            return self._expand(self.part(value[0].value[0]).symbol, value[1].value)
        if self.kind == "STR":
            return pl.Series([self._string(one) for one in value], dtype=pl.String)
        if self.kind not in ("LGL", "INT", "REAL"):
            return pl.Series(dtype=pl.String)
        return pl.Series(np.ma.getdata(value)).set(pl.Series(np.ma.getmaskarray(value)), None)

    def _expand(self, form: str, state: Any) -> pl.Series:
        if form.startswith("compact_"):
            count, first, step = state
            return pl.Series(first + step * np.arange(count))
        inner = self.part(state[0]).values()
        if form != "deferred_string":
            return inner
        return as_text(inner.cast(pl.Float64).fill_nan(None))

    def _string(self, tree: Any) -> str | None:
        if tree.value is None:
            return None
        flags = tree.info.gp
        encoding = "utf-8" if flags & _UTF8 else "cp1252" if flags & _LATIN1 else self.encoding
        return str(tree.value.decode(encoding))


def read_r(path: Path, columns: Columns, wanted: Collection[str]) -> Table:
    with library("rdata", "an R data file") as rdata:
        parsed = rdata.parser.parse_file(path, expand_altrep=False)
        # Where R runs with no locale it calls its text ASCII, whatever the bytes are.
        stated = (parsed.extra.encoding or "utf-8").replace("ANSI_X3.4-1968", "utf-8")
        frames = _find_frames(Node(parsed.object, columns.encoding or stated))
        if not frames:
            cure = "save one, as with saveRDS(as.data.frame(trial), FILE)"
            raise InvalidInput(f"the R data file holds no data frame; {cure}")
        heads = {name: [[one or "" for one in frames[name].listed("names")]] for name in frames}
        name = choose_table(heads, columns.sheet, wanted, "data frame")
        table = _to_table(heads[name][0], frames[name], wanted)
    if len(frames) > 1 and columns.sheet is None:
        table.notes.append(f"The data frame {name!r:.60} was read (see columns.sheet).")
    return table


def _find_frames(root: Node) -> dict[str, Node]:
    """The file's one object, or those of a workspace or of a named list."""
    found = dict(root.pairs()) or {"data": root}
    if root.kind == "VEC" and "data.frame" not in root.listed("class"):
        found = dict(zip(root.listed("names"), map(root.part, root.tree.value), strict=False))
    lists = {name: one for name, one in found.items() if one.kind == "VEC"}
    return {name: one for name, one in lists.items() if "data.frame" in one.listed("class")}


def _to_table(headers: list[str], frame: Node, wanted: Collection[str]) -> Table:
    # R stores plain row names as NA and minus their number.
    names = frame.attributes["row.names"].values()
    count = abs(names[1]) if len(names) == 2 and names[0] is None else len(names)
    kept = {n: frame.part(frame.tree.value[n]) for n in positions(headers, wanted)}
    packed = Packed()
    packed.add(np.arange(count) + 1, ((n, _cells(one, count)) for n, one in kept.items()))
    table = Table(headers, packed.rows, packed.load)
    for position, column in kept.items():
        if labels := column.attributes.get("labels") or column.attributes.get("value.labels"):
            pairs = zip(labels.values(), labels.listed("names"), strict=False)
            table.labels[position] = spell_labels({c: text for c, text in pairs if c is not None})
    return table


def _cells(column: Node, count: int) -> pl.Series:
    cells, classes = column.values(), column.listed("class")
    if len(cells) != count:
        return pl.repeat("(an R list or matrix)", count, eager=True)
    if "integer64" in classes:
        whole = pl.Series(cells.to_numpy().view(np.int64))
        return whole.set(whole == np.iinfo(np.int64).min, None)
    cells = cells.cast(pl.String) if cells.dtype == pl.Boolean else cells
    cells = cells.fill_nan(None) if cells.dtype.is_float() else cells
    if "factor" in classes:
        return column.attributes["levels"].values().gather(cells.cast(pl.Int64) - 1)
    if "Date" in classes:
        return cells.cast(pl.Int32, strict=False).cast(pl.Date).cast(pl.String)
    if "hms" in classes:
        return clock_time(cells)
    if "POSIXct" in classes:
        micros = (cells.cast(pl.Float64) * 1e6).round().cast(pl.Int64, strict=False)
        moments = micros.cast(pl.Datetime("us", "UTC")).dt.convert_time_zone(_zone(column))
        return moments.cast(pl.String)
    # These are what SPSS declared missing, as the haven package keeps them.
    missing = cells.is_in(pl.Series(column.listed("na_values")).cast(cells.dtype).implode())
    if span := column.listed("na_range"):
        missing |= cells.is_between(*span)
    return cells.set(missing.fill_null(False), None)


def _zone(column: Node) -> str:
    return next(filter(is_timezone, column.listed("tzone")), "UTC")
