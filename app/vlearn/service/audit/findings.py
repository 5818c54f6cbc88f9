"""What an audit finds, and what its parts share."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cache, partial
from typing import TypeVar

import numpy as np
from sqlalchemy import Connection, exc

from vlearn.messages import Reply
from vlearn.service.context import Trial
from vlearn.storage.records import policies, studies
from vlearn.study.memory import Memory

Item = TypeVar("Item")
AT_ONCE = 2000
_UNREADABLE = (ValueError, TypeError, LookupError, AttributeError, exc.NoResultFound)


class Difference(Reply):
    patient: str
    """Empty if it concerns the whole study."""
    key: str | None
    """Null if it concerns all the patient's rows."""
    field: str
    detail: str


class Frequency(Reply):
    """Whether actions came up as often as their probabilities say, among rows of one origin."""

    way: str
    rows: int
    """Those that had a choice of action."""
    action: str
    """The one that is furthest from its probabilities."""
    taken: int
    expected: float
    agrees: bool


class Audit(Reply):
    study: str
    derived: int
    """Decisions that the service drew."""
    not_drawn: int
    """Observations and imported rows, which were chosen elsewhere."""
    differences: list[Difference]
    frequencies: list[Frequency] = []
    warnings: list[str] = []
    """Of probabilities that cannot be trusted, though their rows were stored correctly."""
    digest: str | None = None
    """Of a completed study's record, as it is now."""


class Archive:
    """A study's revisions and policies, each read once."""

    def __init__(self, connection: Connection, trial: Trial) -> None:
        self.connection, self.trial = connection, trial
        self.memory = cache(lambda number: Memory(studies.definition(connection, trial.id, number)))
        self.policy = cache(partial(policies.universal, connection, trial.id))


def in_batches(
    check: Callable[[Sequence[Item]], Iterable[Difference]],
    items: Iterable[Item],
    kind: Callable[[Item], Hashable],
    name: Callable[[Item], tuple[str, str]],
) -> Iterator[Difference]:
    """Check items of one kind together. A batch that cannot be read is halved, to find the cause.

    `name` gives an item's patient and key.
    """
    kinds = defaultdict(list)
    for item in items:
        kinds[kind(item)].append(item)
    waiting = [one[n : n + AT_ONCE] for one in kinds.values() for n in range(0, len(one), AT_ONCE)]
    while waiting:
        batch = waiting.pop()
        try:
            with np.errstate(all="ignore"):
                found = list(check(batch))
        except _UNREADABLE:
            if half := len(batch) // 2:
                waiting += batch[half:], batch[:half]
                continue
            detail = "it, or a revision, policy or row that it rests on, is missing or unreadable"
            patient, key = name(batch[0])
            found = [Difference(patient=patient, key=key, field="row", detail=detail)]
        yield from found
