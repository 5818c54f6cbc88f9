"""Pages of a query by key, so that the last page is as quick as the first."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from sqlalchemy import BigInteger, Column, Connection, Row, Select

from vlearn.errors import InvalidInput

Record = Row[*tuple[Any, ...]]


@dataclass(frozen=True)
class Window:
    """Which page is wanted."""

    cursor: int | None = None
    limit: int = 100
    newest_first: bool = False


def page(
    connection: Connection,
    query: Select[*tuple[Any, ...]],
    key: Column[Any],
    window: Window,
    wanted: Callable[[Record], bool] | None = None,
) -> tuple[Sequence[Record], int | None]:
    """The rows of one page, and the cursor of the next if there is one.

    `wanted` is for a test that SQL cannot make alike on both databases.
    """
    if window.cursor is not None:
        if not isinstance(key.type, BigInteger) and not -(2**31) <= window.cursor < 2**31:
            raise InvalidInput("cursor: is out of range; send the last next_cursor", "cursor")
        query = query.where(key < window.cursor if window.newest_first else key > window.cursor)
    query = query.order_by(key.desc() if window.newest_first else key)
    with connection.execute(query if wanted else query.limit(window.limit + 1)) as found:
        rows = list(islice(filter(wanted, found), window.limit + 1))
    more = len(rows) > window.limit
    return rows[: window.limit], rows[window.limit - 1]._mapping[key] if more else None
