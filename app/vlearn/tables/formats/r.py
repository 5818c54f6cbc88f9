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

from vlearn.arrays import Floats
from vlearn.errors import InvalidInput
from vlearn.study.protocol.zones import SECONDS_PER_DAY, from_wall, is_timezone, local_time
from vlearn.study.spec.columns import Columns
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
    # A fitted model, such as a glm, can hold objects that the parser does not know.
    cure = "if it holds a model or a function too, save the table alone with saveRDS(trial, FILE)"
    with library("rdata", "an R data file", cure) as rdata:
        parsed = rdata.parser.parse_file(path, expand_altrep=False)
        # Where R runs with no locale it calls its text ASCII, whatever the bytes are.
        stated = (parsed.extra.encoding or "utf-8").replace("ANSI_X3.4-1968", "utf-8")
        frames = _find_frames(Node(parsed.object, columns.encoding or stated))
        if not frames:
            cure = "save one, as with saveRDS(as.data.frame(trial), FILE)"
            raise InvalidInput(f"the R data file holds no data frame; {cure}")
        heads = {name: [[one or "" for one in frames[name].listed("names")]] for name in frames}
        name = choose_table(heads, columns.sheet, wanted, "data frame")
        table = _to_table(heads[name][0], frames[name], wanted, columns)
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


def _to_table(headers: list[str], frame: Node, wanted: Collection[str], columns: Columns) -> Table:
    # R stores plain row names as NA and minus their number.
    names = frame.attributes["row.names"].values()
    count = abs(names[1]) if len(names) == 2 and names[0] is None else len(names)
    kept = {n: frame.part(frame.tree.value[n]) for n in positions(headers, wanted)}
    # haven and fread mark times as UTC whatever clock they were read from.
    packed, on_wall = Packed(), bool(columns.timezone or "zone" in (columns.model_extra or {}))
    packed.add(np.arange(count) + 1, ((n, _cells(one, count, on_wall)) for n, one in kept.items()))
    table = Table(headers, packed.rows, packed.load)
    for position, column in kept.items():
        if "POSIXt" in column.listed("class") and _is_marked_utc(column):
            how = (
                "on the local clock, as [columns] says"
                if on_wall
                else "as UTC. If they are local clock times, set timezone under [columns]"
            )
            table.notes.append(
                f"R marks the times in {headers[position]!r} as UTC; they were read {how}."
            )
        if labels := column.attributes.get("labels") or column.attributes.get("value.labels"):
            pairs = zip(labels.values(), labels.listed("names"), strict=False)
            table.labels[position] = spell_labels({c: text for c, text in pairs if c is not None})
    return table


def _cells(column: Node, count: int, on_wall: bool) -> pl.Series:
    cells, classes = column.values(), column.listed("class")
    if "POSIXlt" in classes:
        return _from_parts(column, on_wall)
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
    if "hms" in classes or "ITime" in classes:
        return clock_time(cells)
    if "POSIXct" in classes:
        return _spell_moments(column, cells.cast(pl.Float64).to_numpy(), on_wall)
    # These are what SPSS declared missing, as the haven package keeps them.
    missing = cells.is_in(pl.Series(column.listed("na_values")).cast(cells.dtype).implode())
    if span := column.listed("na_range"):
        missing |= cells.is_between(*span)
    return cells.set(missing.fill_null(False), None)


def _from_parts(column: Node, on_wall: bool) -> pl.Series:
    """A POSIXlt is a list of the parts of a clock time. With no zone, it is a plain clock time."""
    fields = zip(column.listed("names"), column.tree.value, strict=True)
    parts = {name: column.part(tree).values() for name, tree in fields}
    year, month, day, hour, minute, second = (
        parts[name].cast(pl.Float64) for name in ("year", "mon", "mday", "hour", "min", "sec")
    )
    date = pl.select(
        pl.date(*map(pl.lit, (year + 1900, month + 1, day))).cast(pl.Int64)
    ).to_series()
    wall = (date * SECONDS_PER_DAY + hour * 3600 + minute * 60 + second).to_numpy()
    zone = next(iter(column.listed("tzone")), "")
    if not is_timezone(zone):
        return _spell_wall(wall)
    before, after, _ = from_wall(np.nan_to_num(wall), zone)
    summer = parts["isdst"].to_numpy() > 0
    offset = np.where(summer, np.maximum(before, after), np.minimum(before, after))
    return _spell_moments(column, wall - offset, on_wall)


def _spell_moments(column: Node, seconds: Floats, on_wall: bool) -> pl.Series:
    """With the offset of the column's zone."""
    if on_wall and _is_marked_utc(column):
        return _spell_wall(seconds)
    zone = next(filter(is_timezone, column.listed("tzone")), "UTC")
    known = np.where(np.abs(seconds) < 1e10, seconds, 0.0)
    minutes = pl.Series((local_time(known, zone) - known) / 60).round().cast(pl.Int64)
    offsets = {
        one: f"{'-' if one < 0 else '+'}{abs(one) // 60:02}:{abs(one) % 60:02}"
        for one in minutes.unique()
    }
    return _spell_wall(seconds + 60 * minutes.to_numpy()) + minutes.replace_strict(offsets)


def _spell_wall(seconds: Floats) -> pl.Series:
    micros = pl.Series(seconds * 1e6).fill_nan(None).round().cast(pl.Int64, strict=False)
    return micros.cast(pl.Datetime("us")).cast(pl.String)


def _is_marked_utc(column: Node) -> bool:
    return column.listed("tzone")[:1] in (["UTC"], ["GMT"], ["Etc/UTC"])
