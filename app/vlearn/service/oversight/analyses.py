"""A running study's prespecified analyses, from one snapshot of its record."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from sqlalchemy import Connection

from vlearn.analysis.effects import chosen_plan, full_effects
from vlearn.blocks import Blocks
from vlearn.errors import NotEnoughData
from vlearn.reporting.effects import Effects
from vlearn.service.access import Access, Caller
from vlearn.service.context import Service, Trial
from vlearn.service.oversight.amendments import Revision, amended_analysis, revisions_with_data
from vlearn.storage.queries import logs, people
from vlearn.storage.records import patients, studies
from vlearn.storage.values import now
from vlearn.study import Log, Study
from vlearn.study.data.roster import Roster
from vlearn.study.plan import digest
from vlearn.study.spec.analysis.effects import PRIMARY
from vlearn.study.spec.variables import Value

EXPLORATORY = "Options changed this analysis, so it is exploratory and not the prespecified one."


@dataclass(frozen=True)
class Snapshot:
    study: Study
    blocks: Blocks[Log]
    roster: Roster
    revisions: Sequence[Revision]
    named: bool = True  # a warning may name a patient

    @classmethod
    def of(cls, connection: Connection, trial: Trial) -> Self:
        study, row = trial.study, studies.find(connection, trial.study.name)
        stored = logs.stored_blocks(connection, trial.id, study)
        everyone, until = patients.everyone(connection, trial.id), row and row.completed_at
        return cls(
            study,
            Blocks.of(logs.to_log(one, study) for one in stored),
            people.roster(connection, trial.id, study, everyone, until or now()),
            revisions_with_data(connection, trial),
        )

    def effects(
        self, analysis: str | None = None, at: Sequence[Mapping[str, Value]] = (), **options: Any
    ) -> Effects:
        """An analysis that was amended says so, and shows the prespecified one beside it."""
        name, plan = analysis or PRIMARY, chosen_plan(self.study, analysis, **options)
        shared: dict[str, Any] = {"roster": self.roster, "named": self.named}
        result = full_effects(self.study, plan, self.blocks, name, at, **shared)
        if plan != self.study.plans[name]:
            result = result.model_copy(update={"notes": (*result.notes, EXPLORATORY)})
        if (amended := amended_analysis(self.revisions, name)) is None:
            return result
        first, notice = None, amended.notice
        try:
            if amended.first:
                first = full_effects(*amended.first, self.blocks, name, **shared)
                first = first.model_copy(update={"plan_digest": digest(self.revisions[0].study)})
        except NotEnoughData as error:
            notice += f" The prespecified one has no result. {error}"
        return result.model_copy(update={"amendment": notice, "prespecified": first})

    def each(self) -> dict[str, Effects | str]:
        """Every analysis by its name, or why it has no result."""
        found: dict[str, Effects | str] = {}
        for name in self.study.plans:
            try:
                found[name] = self.effects(name)
            except NotEnoughData as error:
                found[name] = str(error)
        return found


def effects(service: Service, caller: Caller, study: str, **options: Any) -> Effects:
    """A prespecified analysis, but for `options`, which are those of `vlearn.effects`.

    Until the study is complete, only an admin is given the comparison of arms.
    """
    with service.reading(study) as (connection, trial):
        snapshot = Snapshot.of(connection, trial)
    return _shown(snapshot.effects(**options), caller, trial)


def all_effects(service: Service, caller: Caller, study: str) -> dict[str, Effects | str]:
    with service.reading(study) as (connection, trial):
        snapshot = Snapshot.of(connection, trial)
    found = snapshot.each().items()
    return {
        name: one if isinstance(one, str) else _shown(one, caller, trial) for name, one in found
    }


def _shown(result: Effects, caller: Caller, trial: Trial) -> Effects:
    may = trial.complete or caller.may(Access.ADMIN, trial.study.name)
    return result if may else result.without_arms()
