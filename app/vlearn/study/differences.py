"""What differs between two revisions of a study."""

import json
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from vlearn.study.model import Study

Key = tuple[str, ...]


class Difference(NamedTuple):
    """One setting, before and after. None is "not set"."""

    key: Key
    old: Any
    new: Any

    def __str__(self) -> str:
        return f"{'.'.join(self.key)}: {_written(self.old)} → {_written(self.new)}"


def differences(old: Study, new: Study) -> list[Difference]:
    return list(
        _compare((), *(one.model_dump(mode="json", exclude_none=True) for one in (old, new)))
    )


def carry_over(old: Study, new: Study, onto: Study) -> Study:
    """`onto`, with each change that leads from `old` to `new`."""
    changes: dict[str, Any] = {}
    for (*tables, name), _, value in differences(old, new):
        table = changes
        for part in tables:
            table = table.setdefault(part, {})
        table[name] = value
    return onto.amended(changes)


def _compare(key: Key, old: Any, new: Any) -> Iterator[Difference]:
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        for name in {**old, **new}:
            yield from _compare((*key, name), old.get(name), new.get(name))
    elif old != new:
        yield Difference(key, old, new)


def _written(value: Any) -> str:
    return "not set" if value is None else json.dumps(value, ensure_ascii=False)
