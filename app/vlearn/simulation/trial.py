"""One simulated trial: a cohort, a method, and the service's own way to each decision."""

from collections import Counter
from dataclasses import dataclass
from typing import Self

import numpy as np

from vlearn.analysis.fitting.refit import is_due
from vlearn.arrays import Bools, Floats, Ints
from vlearn.errors import NotEnoughData
from vlearn.learning.policy import renormalize
from vlearn.simulation.cohort import Cohort
from vlearn.simulation.custom.checked import CheckedWorld
from vlearn.simulation.methods import Method, Rows
from vlearn.simulation.plan import Plan
from vlearn.simulation.played import Played
from vlearn.simulation.record import Record
from vlearn.simulation.worlds import World
from vlearn.study import Inputs, Study
from vlearn.study.data.log import NO_ARM
from vlearn.study.memory import Memory
from vlearn.study.protocol.rules import allowed_by, condition_bars, dose_bars
from vlearn.study.protocol.zones import SECONDS_PER_DAY
from vlearn.study.spec.arms import allocate
from vlearn.study.spec.cron import next_due
from vlearn.study.spec.section import seconds


@dataclass(frozen=True)
class SimulatedTrial:
    """What happened. The arrays are [patients, decisions], with NaN after a patient's last."""

    log: Played  # as the service would hold it
    utility: Floats  # reported or not; `exit_utility` goes on for those whom the world withdrew
    treated: Floats  # 1 for any action but the first
    driven_out: Bools  # [patients]: withdrawn by the world
    setbacks: list[str | None]  # for each fit that was due: why it did not serve, if it did not


@dataclass(frozen=True)
class Streams:
    """Random numbers for the world, for the plan and for the draws."""

    nature: np.random.Generator
    rota: np.random.Generator
    draws: np.random.Generator

    @classmethod
    def of(cls, seed: int | tuple[int, ...]) -> Self:
        return cls(*np.random.default_rng(seed).spawn(3))


def run_trial(
    world: World | CheckedWorld, method: Method, plan: Plan, seed: int | tuple[int, ...] | Streams
) -> SimulatedTrial:
    """Under one seed, every method meets the same patients, dropout and noise."""
    streams = seed if isinstance(seed, Streams) else Streams.of(seed)
    checked = world if isinstance(world, CheckedWorld) else CheckedWorld(method.study, world)
    cohort = Cohort(checked, plan, streams.nature, streams.rota)
    burn_in(cohort, streams.draws)
    service = _Service(cohort, method, _arms(cohort, streams.rota.bytes(16)))
    while not cohort.is_over:
        service.refit_if_due()
        service.step(streams.draws.random(plan.patients))
    return service.result()


def burn_in(cohort: Cohort, rng: np.random.Generator) -> None:
    """The world's decisions before the trial, under the starting probabilities."""
    start = cohort.study.start
    while cohort.step < 0:
        offered = renormalize(start, _on_offer(cohort.study, cohort.moment.available))
        cohort.live(_draw(offered, rng.random(len(offered))))


class _Service:
    """The service's side of a trial, for all the patients of one step at once."""

    def __init__(self, cohort: Cohort, method: Method, arm: Ints) -> None:
        self.cohort, self.method, self.study = cohort, method, method.study
        self.record, self.memory = Record(cohort, arm), Memory(self.study)
        self.held, self.names = self.memory.blank(len(arm)), np.array(cohort.names)
        self.reach = cohort.plan.steps_within(_reach_of_doses(self.study))
        self.setbacks: list[str | None] = []
        self.fitted, self.last_fit = False, self._now()
        self.new = np.zeros(len(arm), dtype=np.int64)  # each patient's decisions since then

    def refit_if_due(self) -> None:
        if not (self.method.learns and self.new.any() and self._is_due()):
            return
        try:
            self.setbacks.append(self.method.update(self.record.so_far()))
            self.fitted = True
        except NotEnoughData as error:
            self.setbacks.append(str(error))
        self.last_fit, self.new[:] = self._now(), 0

    def step(self, chances: Floats) -> None:
        """One decision for each patient in the trial. The others get the first action."""
        cohort, record = self.cohort, self.record
        who, actions = np.flatnonzero(cohort.deciding), np.zeros(len(chances), dtype=np.int64)
        if not len(who):
            cohort.live(actions)
            return
        cells, held = (who, cohort.turn[who]), self.held[who]
        record.note_states(who)
        state = {name: column[who] for name, column in cohort.moment.state.items()}
        time = cohort.time(cohort.step, who)
        inputs = self.memory.read(held, state, time, cohort.zones, cohort.zone[who])
        allowed = self._allowed(who, inputs)
        offered = self._offered(Rows(self.names[who], inputs, allowed, record.arm[who]))
        actions[who] = drawn = _draw(offered, chances[who])
        record.action[cells], record.allowed[cells] = drawn, allowed
        record.probability[cells] = offered[np.arange(len(who)), drawn]
        record.probabilities[cells] = offered

        outcome, reported = cohort.live(actions)
        record.note_outcomes(cells, outcome, reported)
        record.note_states(who)
        known = {name: np.where(reported, one, np.nan)[who] for name, one in outcome.items()}
        self.held[who] = self.memory.push(held, inputs, drawn, allowed, known)
        self.new[who] += 1

    def result(self) -> SimulatedTrial:
        cohort, study, utility = self.cohort, self.study, self.record.utilities()
        log, turns = self.record.played(utility, _notes(cohort)), np.arange(utility.shape[1])
        gone = turns >= cohort.lengths[:, None]
        if study.exit_utility is not None:
            missed = gone & (turns < cohort.planned[:, None]) & cohort.driven_out[:, None]
            utility[missed] = (1 - study.discount) * study.exit_utility
        treated = np.where(gone, np.nan, self.record.action[:, :-1] > 0)
        return SimulatedTrial(log, utility, treated, cohort.driven_out, self.setbacks)

    def _allowed(self, who: Ints, inputs: Inputs) -> Bools:
        allowed = _on_offer(self.study, self.cohort.moment.available[who])
        allowed &= allowed_by(condition_bars(self.study, inputs), *allowed.shape)
        if any(rule.max_per_day or rule.min_gap for rule in self.study.rules.values()):
            log = self.record.log(self.record.latest_doses(who, self.reach))
            present = np.cumsum(np.bincount(log.patient)) - 1
            allowed &= allowed_by(dose_bars(self.study, log), *log.allowed.shape)[present]
        return allowed

    def _offered(self, rows: Rows) -> Floats:
        """A state that the service would refuse, for a missing value, gets the first action."""
        known = ~np.any([np.isnan(rows.inputs[name]) for name in self.study.variables], axis=0)
        if known.all():
            return self.method.probabilities(rows)
        offered = _on_offer(self.study, np.zeros(len(known), dtype=bool)).astype(float)
        if known.any():
            offered[known] = self.method.probabilities(rows.take(known))
        return offered

    def _now(self) -> float:
        return float(self.cohort.time(self.cohort.step).max())

    def _is_due(self) -> bool:
        study, learning = self.study, self.study.learning
        if np.count_nonzero(self.cohort.turn > 0) < learning.min_patients:
            return False
        if learning.schedule:
            due = next_due(learning.schedule, study.timezone, self.last_fit)
            return due is not None and due <= self._now()
        return is_due(study, int(self.new.sum()), int(np.count_nonzero(self.new)), not self.fitted)


def _arms(cohort: Cohort, secret: bytes) -> Ints:
    """Each patient's arm, allocated in the order of entry."""
    study, arm = cohort.study, np.full(cohort.plan.patients, NO_ARM)
    enrolled: Counter[str] = Counter()
    for patient in range(len(arm)) if study.arms else ():
        stratum = str([cohort.moment.state[name][patient] for name in study.randomization.stratify])
        name = allocate(study.arms, secret, stratum, enrolled[stratum])
        arm[patient] = list(study.arms).index(name)
        enrolled[stratum] += 1
    return arm


def _on_offer(study: Study, available: Bools) -> Bools:
    return np.asarray(available[:, None] | (np.arange(len(study.actions)) == 0))


def _draw(probabilities: Floats, chances: Floats) -> Ints:
    """For each row, the action whose slice of [0, 1) holds its chance."""
    reach = probabilities.cumsum(axis=1)
    return np.asarray((reach[:, :-1] / reach[:, -1:] <= chances[:, None]).sum(axis=1))


def _reach_of_doses(study: Study) -> float:
    """For how many seconds a dose can bar another. A day may have 25 hours."""
    gaps = [seconds(rule.min_gap) for rule in study.rules.values() if rule.min_gap]
    return max([SECONDS_PER_DAY + 3600, *gaps])


def _notes(cohort: Cohort) -> list[str]:
    notes = []
    if unseen := sorted(cohort.world.unseen):
        notes.append(f"The study does not declare {', '.join(unseen)}, which the world returns.")
    if cohort.driven_out.any() and cohort.study.exit_utility is None:
        notes.append(
            "The world withdrew patients, and neither fits nor means count that as a loss. "
            "Set exit_utility to what leaving is worth."
        )
    return notes
