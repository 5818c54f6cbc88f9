"""The service's handle on its database, and a study as it stands at one moment."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Annotated, Generic, TypeVar

from pydantic import BeforeValidator
from sqlalchemy import Connection

from vlearn.analysis.policies.policy import Policy
from vlearn.errors import Conflict, InvalidInput, NotFound
from vlearn.messages import Reply
from vlearn.settings import settings
from vlearn.storage.db.database import Database, lock
from vlearn.storage.db.migrate import migrate
from vlearn.storage.paging import Record
from vlearn.storage.queries import logs
from vlearn.storage.records import patients, policies, studies
from vlearn.storage.values import SECOND, load, now, to_datetime
from vlearn.study import Study
from vlearn.study.components import address, component_of, study_of, unknown_component
from vlearn.study.memory import Memory
from vlearn.study.spec.section import seconds

T = TypeVar("T")

# Reply fields that are filled straight from a stored row.
Time = Annotated[datetime, BeforeValidator(lambda at: to_datetime(at) if type(at) is int else at)]
FromJson = BeforeValidator(lambda text: load(text) if isinstance(text, str) else text)


class Page(Reply, Generic[T]):
    items: list[T]
    next_cursor: str | None
    """Pass it as `cursor` for the next page; null on the last."""


def to_page(found: tuple[Sequence[Record], int | None], item: Callable[[Record], T]) -> Page[T]:
    rows, cursor = found
    return Page(items=list(map(item, rows)), next_cursor=None if cursor is None else str(cursor))


@dataclass(frozen=True)
class Trial:
    """A study in the service: its current revision, and the policy that serves."""

    id: int
    study: Study
    memory: Memory
    revision: int
    policy: Policy | None
    version: int | None
    secret: bytes
    stamp: str
    paused: bool
    held: bool
    complete: bool
    added_at: Mapping[str, int]  # when an amendment added each variable that has an `earlier`
    whole: Study  # with all its components
    family: Mapping[str, Record]  # each component's row of `studies`; empty if it has none

    @cached_property
    def is_linked(self) -> bool:
        """Whether any component's decisions depend on another's."""
        return len(self.family) > 1 and any(
            one.burden or one.others for one in self.whole.each.values()
        )

    def patient(self, connection: Connection, name: str) -> patients.Patient:
        found = patients.find(connection, self.id, [name], self.version)
        if name not in found:
            raise no_such_patient(name)
        return found[name]

    def require_open(self) -> None:
        if self.complete:
            message = "the study is complete, and its data is locked; send nothing more"
            raise Conflict(message, "study", "study_complete")

    def end_of(self, first_at: int | None) -> int | None:
        """When the part ends of a patient who began then."""
        duration = self.study.duration
        return first_at + round(seconds(duration) * SECOND) if duration and first_at else None

    def has_completed(self, first_at: int | None) -> bool:
        end = self.end_of(first_at)
        return self.complete or (end is not None and end <= now())


def no_such_patient(name: str) -> NotFound:
    message = f"patient {name!r} is not enrolled; check the id, or enrol them"
    return NotFound(message, "patient", "patient_not_found")


class Service:
    """What one process knows. All state is in the database, which it migrates if need be."""

    def __init__(
        self, database: Database | str | None = None, admin_token: str | None = None
    ) -> None:
        self.database = database if isinstance(database, Database) else Database(database)
        self.admin_token = admin_token or settings().admin_token
        self.ready_until = 0.0
        self._trials: dict[str, Trial] = {}
        try:
            migrate(self.database)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self.database.close()

    def trial(self, connection: Connection, name: str) -> Trial:
        """The study as this transaction sees it. It is parsed again only when it has changed."""
        row = studies.find(connection, name)
        if row is None and component_of(name):
            whole = self.trial(connection, study_of(name)).whole
            raise unknown_component(component_of(name), whole.components)
        if row is None:
            message = f"there is no study {name!r}; check the name, or create it"
            raise NotFound(message, "study", "study_not_found")
        trial = self._trials.get(name)
        if trial is None or trial.stamp != row.stamp:
            study = studies.definition(connection, row.id, row.revision)
            whole = (
                studies.whole(connection, row.id, row.revision)
                if component_of(study.name)
                else study
            )
            rows = {one: studies.find(connection, address(name, one)) for one in whole.components}
            trial = self._trials[name] = Trial(
                id=row.id,
                study=study,
                memory=Memory(study),
                revision=row.revision,
                policy=policies.universal(connection, row.id, row.version) if row.version else None,
                version=row.version,
                secret=row.secret,
                stamp=row.stamp,
                paused=row.paused,
                held=row.held,
                complete=row.completed_at is not None,
                added_at=logs.added_at(connection, row.id, study),
                whole=whole,
                family={one: found for one, found in rows.items() if found},
            )
        return trial

    def components(self, connection: Connection, name: str) -> list[Trial]:
        """All the components of a study. One that has none is its own."""
        trial = self.trial(connection, name)
        return [self.trial(connection, address(name, one)) for one in trial.family] or [trial]

    def component(
        self, connection: Connection, trial: Trial, study: str, named: str | None
    ) -> Trial:
        """The one that an app's request means. It may be `named` in the body, or in `study`."""
        addressed = component_of(study)
        if named and addressed and named != addressed:
            cause = f"is not {addressed!r}, which the address names; give only one of the two"
            raise InvalidInput(f"component: {cause}", "component")
        if not (named or addressed) and len(trial.family) > 1:
            raise unknown_component(None, trial.family)
        if named is None or named == component_of(trial.study.name):
            return trial
        return self.trial(connection, address(study, named))

    @contextmanager
    def reading(self, study: str) -> Iterator[tuple[Connection, Trial]]:
        with self.database.read() as connection:
            yield connection, self.trial(connection, study)

    @contextmanager
    def writing(
        self,
        study: str,
        only: Sequence[str] | None = None,
        *,
        slow: bool = False,
        even_if_complete: bool = False,
        in_turn: bool = False,
    ) -> Iterator[tuple[Connection, Trial]]:
        """A transaction that has the whole study to itself, or `only` some patients.

        `in_turn` is for one of many in a row, which leaves room for other writers.
        """
        write = self.database.write_in_turn if in_turn else self.database.write
        with write(slow=slow) as connection:
            lock(connection, study, only)
            trial = self.trial(connection, study)
            if not even_if_complete:
                trial.require_open()
            yield connection, trial
