"""How times, documents and sets of actions are written in the database."""

import time
import unicodedata
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from typing import Any

from pydantic_core import from_json, to_json

SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def now() -> int:
    return time.time_ns() // 1000


def to_micros(moment: datetime) -> int:
    return (moment - _EPOCH) // timedelta(microseconds=1)


def to_datetime(micros: int) -> datetime:
    return _EPOCH + timedelta(microseconds=micros)


def dump(document: object) -> str:
    """JSON in which every number keeps its full precision."""
    return to_json(document).decode()


def load(text: str | None) -> Any:
    return None if text is None else from_json(text)


def to_flags(allowed: Iterable[bool]) -> str:
    return "".join("1" if one else "0" for one in allowed)


def fold(text: str) -> str:
    """Text as a search compares it. SQLite's own `lower` knows only the letters A to Z."""
    return unicodedata.normalize("NFKC", text).casefold()
