"""The time of each row: a timestamp in one of its many spellings, or a decision index."""

import calendar
import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from itertools import product

import numpy as np
import polars as pl
from numpy.typing import NDArray

from vlearn.arrays import Bools, Floats
from vlearn.errors import InvalidInput
from vlearn.study.protocol.zones import from_wall, to_zone
from vlearn.tables.parsing.cells import Cells, mask
from vlearn.tables.table import plain, quoted

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name: number
    for number, month in enumerate(_MONTH_NAMES.split(), 1)
    for name in (month, month[:3], month[:4])
}
_STAMP = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
    r"(?<a>[0-9]{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?[-/., ]*"
    r"(?<b>[0-9]{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/., ]*(?<c>[0-9]{1,4})\.?"
    r"(?:(?:[t_:]|,? +(?:at )?)(?<hour>[0-9]{1,2})[:.h](?<minute>[0-9]{2})"
    r"(?:[:.](?<second>[0-9]{2})(?:[.,](?<fraction>[0-9]{1,9}))?)?(?: ?(?<half>[ap])\.?m\.?)?"
    r" ?(?<utc>z|utc|gmt)?(?:(?<sign>[-+])(?<hours>0?[0-9]|1[0-4]):?(?<minutes>[0-5][0-9])?)?)?$"
)
_ISO = (
    r"^(19|20)[0-9]{2}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9]{2}(:[0-5][0-9](\.[0-9]{1,9})?)?"
    r"(Z|[-+](0[0-9]|1[0-4]):[0-5][0-9])?$"
)
_ORDERS = {"day-first": "cba", "month-first": "cab", "year-first": "abc"}  # year, month, day
# Units in a second. These count in UTC, and their size tells them apart.
_UNIX = {"unix": 1, "unix-ms": 1e3, "unix-us": 1e6, "unix-ns": 1e9}
# The first day, and units in a second. These count on the wall clock.
_PROGRAMS = {
    "unix-local": ((1970, 1, 1), 1),
    "excel": ((1899, 12, 30), 1 / 86400),
    "sas": ((1960, 1, 1), 1),
    "spss": ((1582, 10, 14), 1),
    "stata": ((1960, 1, 1), 1e3),
}
_COUNTS = ("index", *_UNIX, *_PROGRAMS)
_SLICE = 50_000
_M_PATH = re.compile(r"time_?stamp_?(scheduled|sent|start|stop)")
# Hours ahead of UTC. Others, such as CST, IST and BST, mean different things in different lands.
_ABBREVIATIONS = {
    **{"WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3},
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "HST": -10},
    **{"AKST": -9, "AKDT": -8, "SAST": 2, "MSK": 3, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9},
    **{"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}


@dataclass(frozen=True)
class Zones:
    names: list[str]  # of zones, or offsets such as "+01:00"
    of_row: NDArray[np.int16]  # positions in `names`


@dataclass(frozen=True)
class Times:
    seconds: Floats  # since the epoch, or a decision index
    indexed: Bools
    offset: Floats  # in seconds, where one is written in digits
    naive: bool = False  # some are times on a wall clock, which only a zone makes a moment


def read_times(cells: Cells, zones: Zones, *, mixed: bool = False) -> Times:
    """A time with no offset is in its row's zone. Only if `mixed` may there be indices as well."""
    table, header = cells.table, cells.columns.time or "time"
    if isinstance(header, str):
        text = cells.known(table.column(header, "time"))
    else:
        day, clock = (cells.known(table.column(part, "time")) for part in header)
        if day.str.contains(r"^-?\d{1,5}(\.0*)?$").all():
            return _counted(_day_and_slot(cells, day, clock), indexed=True)
        # A workbook gives a midnight to a date, and a day in 1899 to a clock time.
        day = day.str.replace(r"[ T]00:00:00(\.0*)?$", "")
        text = day + " " + clock.str.replace(r"^1899-12-3[01] ", "")
    form = cells.columns.time_format
    numeric = mask(text.str.contains(r"^[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?$"))
    if mixed:
        index = _to_index(cells, text, text.cast(pl.Float64, strict=False).to_numpy())
        stamps = _read_stamps(cells, text.set(pl.Series(numeric), None), zones)
        return replace(stamps, seconds=np.where(numeric, index, stamps.seconds), indexed=numeric)
    compact = text.str.contains(r"^(19|20)\d\d[01]\d[0-3]\d(\d\d){0,3}$").all() and not form
    counted = form in _COUNTS or (2 * numeric.sum() > text.count())
    if compact or "%" in (form or "") or not counted:
        return _read_stamps(cells, text, zones)
    return _read_counts(cells, text, zones)


def _counted(seconds: Floats, *, indexed: bool = False, naive: bool = False) -> Times:
    return Times(
        seconds, np.full(len(seconds), indexed), np.broadcast_to(np.nan, len(seconds)), naive
    )


def _day_and_slot(cells: Cells, day: pl.Series, slot: pl.Series) -> Floats:
    slots, within = cells.columns.slots_per_day, cells.numbers(slot)
    if slots is None:
        cause = "a day and a slot need the number of decisions in a day"
        raise InvalidInput(f"{cause}; set slots_per_day under [columns]", "columns.slots_per_day")
    beyond = within - np.nanmin(within, initial=1) >= slots
    cells.table.require(beyond, slot, f"is past the last slot; raise slots_per_day from {slots}")
    return _to_index(cells, day, cells.numbers(day) * slots + within)


def _to_index(cells: Cells, text: pl.Series, numbers: Floats) -> Floats:
    cure = 'set time_format under [columns], as in "unix", "spss" or "%d%m%Y%H%M"'
    cells.table.require(abs(numbers) >= 9e8, text, f"is too large for a decision index; {cure}")
    return numbers.round(6)


def _read_counts(cells: Cells, text: pl.Series, zones: Zones) -> Times:
    """A column of numbers: an index, or time counted from some epoch."""
    numbers, form = cells.numbers(text), cells.columns.time_format
    low, high = np.nanmin(numbers, initial=np.inf), np.nanmax(numbers, initial=-np.inf)
    if form is None or form not in _COUNTS:
        if low > 30_000 and high < 80_000:
            cure = 'set time_format = "excel" or "index" under [columns]'
            cause = "may be an Excel date or a decision index"
            cells.table.require(~np.isnan(numbers), text, f"{cause}; {cure}")
        fitting = (name for name, unit in _UNIX.items() if 9e8 <= low / unit <= high / unit < 4e9)
        if (form := next(fitting, "index")) != "index" and not _M_PATH.fullmatch(plain(text.name)):
            others = "SAS and Stata count from 1960: see columns.time_format"
            cells.table.notes.append(f"{text.name!r} was read as {form} time ({others}).")
    if form == "index":
        return _counted(_to_index(cells, text, numbers), indexed=True)
    if form == "unix" and _M_PATH.fullmatch(plain(text.name)):
        form, cause = "unix-local", f"{text.name!r} was read as m-Path writes it"
        cells.table.notes.append(f"{cause}: in seconds on the patient's own clock.")
    if form in _UNIX and cells.columns.timezone not in (None, "UTC"):
        cause = f"has no effect on {text.name!r}, as Unix time counts in UTC"
        cure = 'remove it, or set time_format = "unix-local" if it counts on the local clock'
        raise InvalidInput(f"columns.timezone: {cause}; {cure}", "columns.timezone")
    if form in _UNIX:
        seconds = numbers / _UNIX[form]
    else:
        first_day, unit = _PROGRAMS[form]
        # A fraction of a day is too coarse for parts of a second.
        seconds = (numbers / unit).round(3 * (unit >= 1)) + calendar.timegm((*first_day, 0, 0, 0))
    cause = f"is not a time in the {form} format; check columns.time_format"
    cells.table.require((seconds < 0) | (seconds > 7e9), text, cause)
    micros = pl.Series(seconds * 1e6).fill_nan(None).round().cast(pl.Int64)
    if form in _PROGRAMS:
        micros = _localize(cells, text, micros, zones)
    return _counted(micros.to_numpy() / 1e6, naive=form in _PROGRAMS)


def _read_stamps(cells: Cells, text: pl.Series, zones: Zones) -> Times:
    form = cells.columns.time_format
    if form and "%" in form:
        text = _by_pattern(cells, text, form)
    text = _with_offsets_in_digits(text, zones)
    slices = [text[start : start + _SLICE] for start in range(0, len(text), _SLICE)]
    if (parts := _split_iso(slices)) is None:
        parts = pl.concat(map(_split, slices))
        parts = parts.select(
            "offset", "utc", wall=_choose_order(cells, text, parts) + parts["clock"]
        )
    naive = parts["wall"].set(parts["offset"].is_not_null(), None)
    micros = (parts["wall"] - parts["offset"]).fill_null(_localize(cells, text, naive, zones))
    offset = parts["offset"].set(parts["utc"], None).to_numpy() / 1e6
    return Times(micros.to_numpy() / 1e6, np.zeros(len(text), bool), offset, bool(naive.count()))


def _with_offsets_in_digits(text: pl.Series, zones: Zones) -> pl.Series:
    """CET as +01:00. What the file's own zones call their times comes first."""
    if not text.tail(_SLICE).str.contains(" [A-Z]{3,4}$").any():
        return text
    hours = dict(_ABBREVIATIONS)
    for zone, month in product(zones.names, (1, 7)):
        moment = datetime(2025, month, 1, tzinfo=to_zone(zone))
        hours[moment.tzname() or ""] = (moment.utcoffset() or timedelta()) / timedelta(hours=1)
    spelt = {
        f" {name}": f"{'-' if one < 0 else '+'}{int(abs(one)):02}:{abs(one) % 1 * 60:02.0f}"
        for name, one in hours.items()
        if name not in ("UTC", "GMT")
    }
    ending = text.str.extract(" [A-Z]{3,4}$", 0).fill_null("")
    return (text.str.strip_suffix(ending) + ending.replace(spelt)).alias(text.name)


def _split_iso(slices: list[pl.Series]) -> pl.DataFrame | None:
    """The quick way, if all are spelt as most programs do: 2026-03-02T09:00:00.5+01:00."""
    parts = []
    for text in slices:
        if not text.str.contains(_ISO).all():
            return None
        end = text.str.extract(r"Z$|[-+]..:..$", 0).fill_null("")
        wall = text.str.strip_suffix(end).str.replace(" ", "T", literal=True)
        wall = wall + wall.str.len_bytes().replace_strict({16: ":00"}, default="")
        micros = wall.str.to_datetime(
            "%Y-%m-%dT%H:%M:%S%.f", time_unit="us", strict=False, cache=False
        )
        if micros.null_count() > text.null_count():
            return None
        offsets = {one: _micros(one) for one in end.unique() if one}
        offset = end.replace_strict(offsets, default=None, return_dtype=pl.Int64)
        parts.append(
            pl.DataFrame({"wall": micros.cast(pl.Int64), "offset": offset, "utc": end == "Z"})
        )
    return pl.concat(parts)


def _micros(offset: str) -> int:
    shift = datetime.strptime(offset, "%z").utcoffset() or timedelta()
    return shift // timedelta(microseconds=1)


def _by_pattern(cells: Cells, text: pl.Series, pattern: str) -> pl.Series:
    spelt = {}
    for cell in text.drop_nulls().unique(maintain_order=True):
        try:
            spelt[cell] = datetime.strptime(cell, pattern).isoformat()  # noqa: DTZ007
        except Exception:  # A faulty pattern raises errors of several kinds.
            cause = f"does not fit columns.time_format, {pattern!r}; correct one of them"
            cells.table.require(mask(text == cell), text, cause)
    return text.replace(spelt)


def _split(text: pl.Series) -> pl.DataFrame:
    """In microseconds: the date under each order, the time of day, and the offset."""
    text = text.str.to_lowercase().str.replace_all(r"\s+", " ")
    # JavaScript and Java name the zone after its offset.
    text = text.str.replace(r"([-+]\d\d:?\d\d|z) ?(\([a-z ]+\)|\[[a-z_/]+\])$", "$1")
    text = text.str.replace(r"^(\d{4})(\d\d)(\d\d)t?(\d\d)(\d\d)(\d\d)", "$1-$2-$3 $4:$5:$6")
    text = text.str.replace(r"^(\d{4})(\d\d)(\d\d)t?(\d\d)(\d\d)", "$1-$2-$3 $4:$5")
    text = text.str.replace(r"^(\d{4})(\d\d)(\d\d)(\d\d)$", "$1-$2-$3 $4:00")
    # Two numbers need a mark between them, unless they make up a whole date.
    loose = text.str.contains(r"^(\d{8}|[a-z]|\d+[a-z]|\d+[-/., ]+(\d+[-/., ]+\d|[a-z]))")
    parts = text.set(~loose.fill_null(False), None).str.extract_groups(_STAMP).struct.unnest()

    def number(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Int64).fill_null(0)

    hour, half = number("hour"), pl.col("half")
    possible = (hour < 24) & (number("minute") < 60) & (number("second") < 60)
    possible &= half.is_null() | hour.is_between(1, 12)
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "p"))
    seconds = (hour * 60 + number("minute")) * 60 + number("second")
    fraction = pl.col("fraction").str.pad_end(6, "0").str.head(6).cast(pl.Int64).fill_null(0)
    shift = (number("hours") * 60 + number("minutes")) * 60_000_000
    zoned = pl.col("utc").is_not_null() | pl.col("sign").is_not_null()
    return parts.select(
        *(pl.when(possible).then(_date(*order)).alias(name) for name, order in _ORDERS.items()),
        clock=seconds * 1_000_000 + fraction,
        offset=pl.when(pl.col("sign") == "-").then(-shift).when(zoned).then(shift),
        utc=pl.col("sign").is_null(),
        plain=(pl.col("a").str.len_bytes() == 4) & pl.col("a").str.contains("^[0-9]"),
    )


def _date(year: str, month: str, day: str) -> pl.Expr:
    digits, count = pl.col(year).str.len_bytes(), pl.col(year).cast(pl.Int32, strict=False)
    # Data comes from the past, which settles most years of two digits.
    recent = (digits == 2) & (count <= datetime.now(UTC).year % 100 + 1)
    if year == "a":
        recent &= (pl.col(month).str.len_bytes() == 2) & (pl.col(day).str.len_bytes() == 2)
    full = pl.when(recent).then(count + 2000).when(count.is_between(1900, 2200)).then(count)
    spelt = pl.concat_str(full, pl.col(month).replace(_MONTHS), pl.col(day), separator="-")
    short = pl.when(pl.col(day).str.len_bytes() <= 2).then(spelt)
    return short.str.to_date("%Y-%m-%d", strict=False).cast(pl.Int64) * 86_400_000_000


def _choose_order(cells: Cells, text: pl.Series, parts: pl.DataFrame) -> pl.Series:
    """The dates, in the one order of day, month and year that fits every row."""
    table, given = cells.table, cells.columns.time_format
    named = text.str.contains(r"(?i)jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec")
    evident = (parts["plain"] | named).fill_null(False)
    some = parts.select(pl.coalesce(*_ORDERS)).to_series()
    example = "write it as 2026-03-02 09:00, with an offset such as +01:00 or none"
    cure = f"{example}, or give a pattern as time_format under [columns]"
    table.require(mask(some.is_null() & text.is_not_null()), text, f"is not a time; {cure}")

    orders = [given] if given in _ORDERS else list(_ORDERS)
    dates = {order: some.zip_with(evident, parts[order]) for order in orders}
    faults = {order: mask(one.is_null() & text.is_not_null()) for order, one in dates.items()}
    fitting = [order for order in orders if not faults[order].any()]
    if not fitting:
        order = min(orders, key=lambda order: faults[order].sum())
        basis = "columns.time_format says" if order == given else "other rows are"
        table.require(faults[order], text, f"is not {order}, as {basis}; write all dates one way")
    for other in fitting[1:]:
        cause = f"may be {fitting[0]} or {other}, and no row tells which"
        cure = f'set time_format = "{fitting[0]}" or "{other}" under [columns]'
        table.require(mask(dates[fitting[0]] != dates[other]), text, f"{cause}; {cure}")
    if given is None and mask(~evident & text.is_not_null()).any():
        example = quoted(text.filter(~evident).drop_nulls()[0])
        table.notes.append(f"Dates such as {example} were read {fitting[0]}, the order that fits.")
    return dates[fitting[0]]


def _localize(cells: Cells, text: pl.Series, wall: pl.Series, zones: Zones) -> pl.Series:
    """Wall-clock microseconds as microseconds since the epoch."""
    micros, columns, lost = wall.clone(), cells.columns, 0
    for position, zone in enumerate(zones.names):
        rows = np.flatnonzero((zones.of_row == position) & mask(wall.is_not_null()))
        if zone == "UTC" or not len(rows):
            continue
        before, after, unclear = from_wall(wall.gather(rows).to_numpy() // 1_000_000 * 1.0, zone)
        # The larger offset gives the earlier moment.
        offset = (np.minimum if columns.clock_changes == "later" else np.maximum)(before, after)
        micros.scatter(rows, wall.gather(rows) - pl.Series(offset * 1e6).cast(pl.Int64))
        lost += int(unclear.sum())
        if not columns.clock_changes and columns.incomplete_rows == "skip":
            micros.scatter(rows[unclear], None)
        elif not columns.clock_changes:
            cause = f"is skipped or repeated by a clock change in {zone}"
            cure = (
                'under [columns], set clock_changes = "earlier" or "later" to choose a reading, or '
                'incomplete_rows = "skip" to leave it out'
            )
            faulty = np.isin(np.arange(len(wall)), rows[unclear])
            cells.table.require(faulty, text, f"{cause}; {cure}")
    if lost:
        done = f"got the {columns.clock_changes} reading" if columns.clock_changes else "is missing"
        cause = f"In {lost:,} rows a clock change skips or repeats the time, so it {done}"
        cells.table.notes.append(f"{cause} (see columns.clock_changes).")
    return micros
