"""The service's side of a simulated trial: one component's decisions and fits, with no database."""

from collections import deque
from collections.abc import Mapping, Sequence

import numpy as np

from vlearn.analysis.fitting.refit import is_due
from vlearn.arrays import Bools, Floats, Ints
from vlearn.decision.doses import SECOND, Dose, reach
from vlearn.decision.step import Decisions, Moments, decide, remember
from vlearn.errors import NotEnoughData
from vlearn.simulation.cohort import Cohort
from vlearn.simulation.methods import Method, Rows
from vlearn.simulation.record import Record
from vlearn.simulation.sensors import Sensors
from vlearn.study import Inputs
from vlearn.study.components import component_of
from vlearn.study.data.runs import changes
from vlearn.study.memory import Memory
from vlearn.study.protocol.constraints import overspent
from vlearn.study.protocol.rules import OF_ANOTHER_COMPONENT
from vlearn.study.protocol.zones import SECONDS_PER_DAY, local_time
from vlearn.study.spec.cron import next_due


class SimulatedService:
    """Each step is `refit_if_due`, `decide`, and `hear` once the patients have lived through it."""

    def __init__(self, cohort: Cohort, method: Method, arm: Ints) -> None:
        self.cohort, self.method, self.study = cohort, method, method.study
        self.name, self.names = component_of(self.study.name), np.array(cohort.names)
        self.record, self.memory = Record(cohort, self.study, arm), Memory(self.study)
        self.sensors = Sensors(cohort, self.study)
        self.held, self.latest = self.memory.blank(len(arm)), np.zeros(len(arm))
        self.doses: list[deque[Dose]] = [deque() for _ in arm] if reach(self.study) else []
        self.setbacks: list[str | None] = []  # for each fit that was due: why it did not serve
        self.fitted, self.last_fit = False, self._now()
        self.new = np.zeros(len(arm), dtype=np.int64)  # each patient's decisions since then
        self._open: tuple[Ints, Moments, Decisions, Bools] | None = None
        self._inputs = {name: np.zeros(len(arm)) for name in self.memory.recorded}  # the latest

    def refit_if_due(self) -> None:
        if not (self.method.learns and self.new.any() and self._is_due()):
            return
        self.sensors.settle(self.record.outcome, self._now())
        try:
            self.setbacks.append(self.method.update(self.record.so_far()))
            self.fitted = True
        except NotEnoughData as error:
            self.setbacks.append(str(error))
        self.last_fit, self.new[:] = self._now(), 0

    def decide(self, chances: Floats, others: Sequence["SimulatedService"]) -> Ints:
        """A decision for each patient who asks. The rest get the first action."""
        cohort, record, actions = self.cohort, self.record, np.zeros(len(chances), dtype=np.int64)
        state = cohort.moment.state | {f"latest.{one.name}": one.latest for one in others}
        record.note_states(state)
        who, self._open = np.flatnonzero(cohort.deciding & cohort.moment.asks(self.name)), None
        if not len(who):
            return actions

        def server(inputs: Inputs, allowed: Bools) -> Floats:
            return self.method.probabilities(
                Rows(self.names[who], inputs, allowed, record.arm[who])
            )

        moments = self._moments(who, state, others)
        record.note_windows((who, cohort.turn[who]), moments.supposed or {}, moments.available)
        made = decide(self.memory, moments, server, chances[who])
        # A phone whose request is refused does nothing, and the service has no row for it.
        stored = np.ones(len(who), dtype=bool)
        stored[list(made.refusals)] = False
        actions[who], self.latest[who[stored]] = made.action * stored, made.action[stored]
        record.note_draws(who, actions[who], made.allowed, made.probabilities, stored)
        for row in np.flatnonzero(actions[who]).tolist() if self.doses else ():
            zone = moments.zones[moments.zone[row]]
            self.doses[who[row]].append(Dose(moments.at[row], zone, made.action[row]))
        self._open = who, moments, made, stored
        return actions

    def hear(self, present: Bools, outcome: Mapping[str, Floats], reported: Bools) -> None:
        """Give these outcomes to the latest decision of each patient who was `present`."""
        record, waiting = self.record, present & (self.record.last_turn >= 0)
        if self._open:
            who, moments, made, stored = self._open
            record.reported[who, record.last_turn[who]], waiting[who] = reported[who], False
            self.sensors.note((who, record.last_turn[who]), moments.at, outcome, reported)
            known, inputs = record.note_outcomes(who, outcome), made.situation.inputs
            after = remember(self.memory, moments, inputs, made.action, made.allowed, known)
            self.held[who[stored]] = after[stored]
            self.new[who] += stored
            for name, column in self._inputs.items() if self.memory.needs_outcomes else ():
                column[who] = inputs[name]
        if len(late := np.flatnonzero(waiting)):
            self._hear_late(late, outcome)

    def notes(self) -> list[str]:
        notes, record = [], self.record
        if (record.asked & ~record.stored & record.in_trial).any():
            notes.append(
                "The service would refuse some states, for a value that is missing or cannot be "
                "worked out. Those decisions got the first action, and are not in the log."
            )
        if self.study.budgets:
            log = record.so_far()
            day = local_time(log.time, log.zones, log.zone) // SECONDS_PER_DAY
            days = int((changes(log.patient) | changes(day)).sum())
            notes += overspent(self.study, np.bincount(log.action), days).values()
        return notes

    def _hear_late(self, who: Ints, outcome: Mapping[str, Floats]) -> None:
        record = self.record
        cells = who, record.last_turn[who]
        old, new = record.outcomes_at(cells), record.note_outcomes(who, outcome)
        if self.memory.needs_outcomes:
            inputs = {name: column[who] for name, column in self._inputs.items()}
            held = self.memory.revise(
                self.held[who], 0 * who, inputs, record.action[cells], old, new
            )
            self.held[who[record.stored[cells]]] = held[record.stored[cells]]

    def _moments(self, who: Ints, state: Inputs, others: Sequence["SimulatedService"]) -> Moments:
        cohort = self.cohort
        at = (cohort.time(cohort.step, who) * SECOND).round().astype(np.int64)
        doses, far = [], reach(self.study)
        for patient, time in zip(who.tolist(), at.tolist(), strict=True) if far else ():
            own = self.doses[patient]
            while own and own[0].at < time - far:
                own.popleft()
            theirs = (dose for one in others if self.study.burden for dose in one.doses[patient])
            doses.append([*own, *(dose._replace(action=OF_ANOTHER_COMPONENT) for dose in theirs)])
        windows = self.sensors.states(who, at)
        seen = [~np.isnan(windows[name]) for name in self.study.needs_readings]
        return Moments(
            at=at,
            zones=cohort.zones,
            zone=cohort.zone[who],
            state={name: state[name][who] for name in self.study.reported},
            available=np.all([cohort.moment.available_to(self.name)[who], *seen], axis=0),
            paused=np.zeros(len(who), dtype=bool),
            held=self.held[who],
            doses=doses,
            supposed=windows or None,
        )

    def _now(self) -> float:
        return float(self.cohort.time(self.cohort.step).max())

    def _is_due(self) -> bool:
        study, learning = self.study, self.study.learning
        if (self.record.stored.any(axis=1)).sum() < learning.min_patients:
            return False
        if learning.schedule:
            due = next_due(learning.schedule, study.timezone, self.last_fit)
            return due is not None and due <= self._now()
        return is_due(study, int(self.new.sum()), int(np.count_nonzero(self.new)), not self.fitted)
