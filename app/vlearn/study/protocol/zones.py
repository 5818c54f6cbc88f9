"""From moments to the time on a patient's wall, and back.

All rules come from the tzdata package. Those of the machine and of polars can differ from them,
and would make a decision or an audit depend on where it runs.
"""

from collections.abc import Sequence
from datetime import UTC, datetime, tzinfo
from functools import cache, lru_cache
from importlib.resources import files
from zoneinfo import ZoneInfo

import numpy as np

from vlearn.arrays import Bools, Floats, Ints

SECONDS_PER_DAY = 86400
QUARTER = 900  # seconds; clocks change on a quarter of an hour


@cache
def _names() -> frozenset[str]:
    return frozenset(files("tzdata").joinpath("zones").read_text("ascii").split()) - {"Factory"}


def is_timezone(name: str) -> bool:
    return name in _names()


def check_timezone(name: str) -> str:
    if not is_timezone(name):
        raise ValueError(f'unknown zone {name!r:.60}; use one like "Europe/Paris"')
    return name


def study_timezone(name: str, stored: bool) -> str:
    """Earlier releases took any file of the machine's for a zone, and their studies must open."""
    return check_timezone(_current_name(name) if stored or "/" in name else name)


@lru_cache(maxsize=1024)
def to_zone(name: str) -> tzinfo:
    """A zone by its name, or a fixed offset such as "+01:00"."""
    if name[0] in "+-":
        return datetime.strptime(name, "%z").tzinfo or UTC
    path = files("tzdata").joinpath("zoneinfo", *check_timezone(_current_name(name)).split("/"))
    with path.open("rb") as file:
        return ZoneInfo.from_file(file, key=name)


def _current_name(name: str) -> str:
    aliases = {"localtime": "UTC", "Factory": "UTC", "posixrules": "America/New_York"}
    return aliases.get(name, name.removeprefix("posix/").removeprefix("right/"))


def from_wall(wall: Floats, zone: str) -> tuple[Floats, Floats, Bools]:
    """The seconds to take from wall-clock times, by the offsets before and after a clock change.

    They differ only where the change skips or repeats a time, which the third result marks.
    """

    def offsets(time: Floats) -> Floats:
        return (local_time(time, zone) - time).round()

    before, after = offsets(wall - SECONDS_PER_DAY), offsets(wall + SECONDS_PER_DAY)
    early, late = offsets(wall - before) == before, offsets(wall - after) == after
    unclear = (before != after) & (early == late)
    only = np.where(early, before, after)
    return np.where(unclear, before, only), np.where(unclear, after, only), unclear


def local_time(time: Floats, zones: str | Sequence[str], zone: Ints | int = 0) -> Floats:
    """Epoch seconds shifted to the wall clock. `zone` is each row's position in `zones`."""
    names = [zones] if isinstance(zones, str) else zones
    if len(names) == 1 and names[0] == "UTC":
        return time
    # One look-up serves all the rows of a zone within a quarter.
    keys, key = np.unique((time // QUARTER).astype(int) * len(names) + zone, return_inverse=True)
    offsets = [_offset(names[one % len(names)], one // len(names)) for one in keys.tolist()]
    shifted: Floats = time + np.array(offsets)[key]
    return shifted


@lru_cache(maxsize=1 << 17)
def _offset(zone: str, quarter: int) -> float:
    offset = datetime.fromtimestamp(quarter * QUARTER, to_zone(zone)).utcoffset()
    return offset.total_seconds() if offset else 0.0
