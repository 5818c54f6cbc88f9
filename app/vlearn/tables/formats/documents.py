"""JSON Lines, and a JSON list of objects."""

import json
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, islice
from typing import Any

from vlearn.errors import InvalidInput
from vlearn.tables.formats.packed import Packed
from vlearn.tables.table import Table, check_size, plain

BATCH_ROWS = 5000


def read_documents(lines: Iterator[str], wanted: Collection[str]) -> Table:
    """One row for each object. The fields of a nested `state` or `outcome` are columns too."""
    headers: dict[str, int] = {}
    kept: dict[str, int] = {}
    packed, rows = Packed(), _rows(lines)
    while batch := list(islice(rows, BATCH_ROWS)):
        for name in dict.fromkeys(chain.from_iterable(row for _, row in batch)):
            if name not in headers:
                headers[name] = len(headers)
                if not wanted or plain(name) in wanted:
                    kept[name] = headers[name]
        check_size(0, len(headers))
        columns = ((n, [row.get(name, "") for _, row in batch]) for name, n in kept.items())
        packed.add_text([number for number, _ in batch], columns)
    return Table(list(headers), packed.rows, packed.load)


def _rows(lines: Iterator[str]) -> Iterator[tuple[int, dict[str, str]]]:
    # Numbers stay as they were spelt, so that a long id keeps its digits.
    decoder = json.JSONDecoder(
        object_pairs_hook=_flatten, parse_float=str, parse_int=str, parse_constant=str
    )
    number = 0
    try:
        for number, line in enumerate(lines, 1):
            if line.lstrip().startswith("["):
                yield from _objects(enumerate(decoder.decode(line + "".join(lines)), 1))
            elif line.strip():
                yield from _objects([(number, decoder.decode(line))])
    except json.JSONDecodeError as error:
        row = number + error.doc.rstrip().count("\n", 0, error.pos)
        cure = "give each decision one object on one line"
        raise InvalidInput(f"row {row} is not valid JSON ({error.msg}); {cure}") from None
    except RecursionError:
        raise InvalidInput(f"row {number} is nested too deeply; flatten it") from None
    except KeyError as error:
        raise InvalidInput(f"row {number} has the field {error!s:.60} twice; keep one") from None


def _objects(documents: Iterable[tuple[int, Any]]) -> Iterator[tuple[int, dict[str, str]]]:
    for number, document in documents:
        if not isinstance(document, dict):
            raise InvalidInput(f"row {number} is not a JSON object; give one for each decision")
        yield number, document


def _flatten(pairs: list[tuple[str, Any]]) -> dict[str, str]:
    row: dict[str, str] = {}
    for name, value in pairs:
        if name in row:
            raise KeyError(name)
        if isinstance(value, dict):
            prefix = "" if name in ("state", "outcome") else f"{name}."
            for inner, cell in value.items():
                if row.setdefault(prefix + inner, cell) != cell:
                    raise KeyError(prefix + inner)
        else:
            row[name] = "" if value is None else str(value)
    return row
