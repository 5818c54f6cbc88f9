"""From moments to the time on a patient's wall."""

from collections.abc import Sequence
from datetime import datetime, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from vlearn.arrays import Floats, Ints

SECONDS_PER_DAY = 86400
QUARTER = 900  # seconds; clocks change on a quarter of an hour


@lru_cache(maxsize=1024)
def to_zone(name: str) -> tzinfo | None:
    """A zone by its name, or a fixed offset such as "+01:00"."""
    return datetime.strptime(name, "%z").tzinfo if name[0] in "+-" else ZoneInfo(name)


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
