"""One simulated trial: a cohort, a method, and the service's own way to each decision."""

from collections import Counter, deque
from dataclasses import dataclass
from typing import Self

import numpy as np

from vlearn.analysis.fitting.refit import is_due
from vlearn.analysis.policies.serving import draw, key_at, uniform
from vlearn.arrays import Bools, Floats, Ints
from vlearn.decision.doses import SECOND, Dose, reach
from vlearn.decision.step import Moments, decide, remember
from vlearn.errors import NotEnoughData
from vlearn.learning.policy import renormalize
from vlearn.simulation.cohort import Cohort
from vlearn.simulation.custom.checked import CheckedWorld
from vlearn.simulation.methods import Method, Rows
from vlearn.simulation.plan import Plan
from vlearn.simulation.played import Played
from vlearn.simulation.record import Record
from vlearn.simulation.sensors import Sensors
from vlearn.simulation.worlds import World
from vlearn.study import Inputs
from vlearn.study.data.log import NO_ARM
from vlearn.study.data.runs import changes
from vlearn.study.memory import Memory
from vlearn.study.protocol.constraints import overspent
from vlearn.study.protocol.zones import SECONDS_PER_DAY, local_time
from vlearn.study.spec.arms import allocate, stratum_of
from vlearn.study.spec.cron import next_due


@dataclass(frozen=True)
class SimulatedTrial:
    """What happened. The arrays are [patients, decisions], with NaN after a patient's last."""

    log: Played  # as the service would hold it
    utility: Floats  # reported or not; `exit_utility` goes on for those whom the world withdrew
    treated: Floats  # 1 for any action but the first
    driven_out: Bools  # [patients]: withdrawn by the world
    setbacks: list[str | None]  # for each fit that was due: why it did not serve, if it did not
    arm: Ints  # [patients]


@dataclass(frozen=True)
class Streams:
    """Random numbers for the world, for the plan and for the draws."""

    nature: np.random.Generator
    rota: np.random.Generator
    draws: np.random.Generator
    secret: bytes | None = None  # if given, the arms and the draws are those of a service with it

    @classmethod
    def of(cls, seed: int | tuple[int, ...]) -> Self:
        nature, rota, draws = np.random.default_rng(seed).spawn(3)
        return cls(nature, rota, draws)


def run_trial(
    world: World | CheckedWorld, method: Method, plan: Plan, seed: int | tuple[int, ...] | Streams
) -> SimulatedTrial:
    """Under one seed, every method meets the same patients, dropout and noise."""
    streams = seed if isinstance(seed, Streams) else Streams.of(seed)
    checked = world if isinstance(world, CheckedWorld) else CheckedWorld(method.study, world)
    cohort = Cohort(checked, plan, streams.nature, streams.rota)
    burn_in(cohort, streams.draws)
    secret = streams.secret or streams.rota.bytes(16)
    service = _Service(cohort, method, _arms(cohort, secret))
    while not cohort.is_over:
        service.refit_if_due()
        service.step(_chances(cohort, streams))
    return service.result()


def burn_in(cohort: Cohort, rng: np.random.Generator) -> None:
    """The world's decisions before the trial, under the starting probabilities."""
    start = cohort.study.start
    while cohort.step < 0:
        allowed = cohort.moment.available[:, None] | (np.arange(len(start)) == 0)
        offered = renormalize(start, allowed)
        cohort.live(draw(offered, rng.random(len(offered))))


class _Service:
    """The service's side of a trial, for all the patients of one step at once."""

    def __init__(self, cohort: Cohort, method: Method, arm: Ints) -> None:
        self.cohort, self.method, self.study = cohort, method, method.study
        self.record, self.memory = Record(cohort, arm), Memory(self.study)
        self.sensors = Sensors(cohort)
        self.held, self.names = self.memory.blank(len(arm)), np.array(cohort.names)
        self.reach = reach(self.study)
        self.doses: list[deque[Dose]] = [deque() for _ in arm] if self.reach else []
        self.setbacks: list[str | None] = []
        self.fitted, self.last_fit = False, self._now()
        self.new = np.zeros(len(arm), dtype=np.int64)  # each patient's decisions since then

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

    def step(self, chances: Floats) -> None:
        """One decision for each patient in the trial. The others get the first action."""
        cohort, record = self.cohort, self.record
        who, actions = np.flatnonzero(cohort.deciding), np.zeros(len(chances), dtype=np.int64)
        if not len(who):
            cohort.live(actions)
            return
        cells, moments = (who, cohort.turn[who]), self._moments(who)
        record.note_states(who)
        record.note_windows(cells, moments.supposed or {}, moments.available)

        def server(inputs: Inputs, allowed: Bools) -> Floats:
            return self.method.probabilities(
                Rows(self.names[who], inputs, allowed, record.arm[who])
            )

        made = decide(self.memory, moments, server, chances[who])
        # A phone whose request is refused does nothing, and the service has no row for it.
        stored = np.ones(len(who), dtype=bool)
        stored[list(made.refusals)] = False
        actions[who] = made.action * stored
        record.note_draws(cells, actions[who], made.allowed, made.probabilities, stored)
        for row in np.flatnonzero(actions[who]).tolist() if self.reach else ():
            zone = moments.zones[moments.zone[row]]
            self.doses[who[row]].append(Dose(moments.at[row], zone, made.action[row]))

        outcome, reported = cohort.live(actions)
        record.note_outcomes(cells, outcome, reported)
        self.sensors.note(cells, moments.at, outcome, reported)
        record.note_states(who)
        known = {name: np.where(reported, one, np.nan)[who] for name, one in outcome.items()}
        inputs = made.situation.inputs
        after = remember(self.memory, moments, inputs, made.action, made.allowed, known)
        self.held[who[stored]] = after[stored]
        self.new[who] += stored

    def result(self) -> SimulatedTrial:
        self.sensors.settle(self.record.outcome, np.inf)
        cohort, study, utility = self.cohort, self.study, self.record.utilities()
        log, turns = (
            self.record.played(utility, _notes(cohort) + self._notes()),
            np.arange(utility.shape[1]),
        )
        gone = turns >= cohort.lengths[:, None]
        if study.exit_utility is not None:
            missed = gone & (turns < cohort.planned[:, None]) & cohort.driven_out[:, None]
            utility[missed] = (1 - study.discount) * study.exit_utility
        treated = np.where(gone, np.nan, self.record.action[:, :-1] > 0)
        return SimulatedTrial(
            log, utility, treated, cohort.driven_out, self.setbacks, self.record.arm
        )

    def _moments(self, who: Ints) -> Moments:
        cohort = self.cohort
        at = (cohort.time(cohort.step, who) * SECOND).round().astype(np.int64)
        doses = [self.doses[patient] for patient in who.tolist()] if self.reach else []
        for own, time in zip(doses, at.tolist(), strict=False):
            while own and own[0].at < time - self.reach:
                own.popleft()
        windows = self.sensors.states(who, at)
        seen = [~np.isnan(windows[name]) for name in self.study.needs_readings]
        return Moments(
            at=at,
            zones=cohort.zones,
            zone=cohort.zone[who],
            state={name: column[who] for name, column in cohort.moment.state.items()},
            available=np.all([cohort.moment.available[who], *seen], axis=0),
            paused=np.zeros(len(who), dtype=bool),
            held=self.held[who],
            doses=doses,
            supposed=windows or None,
        )

    def _notes(self) -> list[str]:
        notes, record = [], self.record
        if record.stored.sum() < self.cohort.lengths.sum():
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

    def _now(self) -> float:
        return float(self.cohort.time(self.cohort.step).max())

    def _is_due(self) -> bool:
        study, learning = self.study, self.study.learning
        if self.record.stored.any(axis=1).sum() < learning.min_patients:
            return False
        if learning.schedule:
            due = next_due(learning.schedule, study.timezone, self.last_fit)
            return due is not None and due <= self._now()
        return is_due(study, int(self.new.sum()), int(np.count_nonzero(self.new)), not self.fitted)


def _arms(cohort: Cohort, secret: bytes) -> Ints:
    """Each patient's arm, allocated in the order of entry."""
    study, arm = cohort.study, np.full(cohort.plan.patients, NO_ARM)
    strata = {name: study.baseline[name] for name in study.randomization.stratify}
    enrolled: Counter[str] = Counter()
    for patient in range(len(arm)) if study.arms else ():
        if study.cluster:
            cluster = cohort.moment.state[study.cluster]
            if len(earlier := np.flatnonzero(cluster[:patient] == cluster[patient])):
                arm[patient] = arm[earlier[0]]
                continue
        baseline = {name: cohort.moment.state[name][patient].item() for name in strata}
        stratum = stratum_of(strata, baseline)
        name = allocate(study.arms, secret, stratum, enrolled[stratum])
        arm[patient] = list(study.arms).index(name)
        enrolled[stratum] += 1
    return arm


def _chances(cohort: Cohort, streams: Streams) -> Floats:
    """One uniform number for each patient. A generator makes them faster than a keyed hash."""
    if not (secret := streams.secret):
        return streams.draws.random(len(cohort.names))
    times = (cohort.time(cohort.step) * SECOND).round().astype(np.int64).tolist()
    return np.array(
        [uniform(secret, *one) for one in zip(cohort.names, map(key_at, times), strict=True)]
    )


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
