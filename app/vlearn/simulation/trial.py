"""One rehearsed trial: a cohort, a method, and the service's own way to each decision."""

from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from vlearn.analysis.refit import is_due
from vlearn.analysis.serving import draw, uniform
from vlearn.arrays import Bools, Floats, Ints
from vlearn.errors import NotEnoughData
from vlearn.simulation.methods import Method
from vlearn.simulation.plan import Plan
from vlearn.simulation.worlds import Columns, World
from vlearn.study import Log, Source, Study, unroll
from vlearn.study.base import seconds
from vlearn.study.history import resolve
from vlearn.study.rules import allowed_by, find_bars
from vlearn.study.schedule import next_due

FIRST_DAY = (2024, 1, 1)  # a Monday; the first decision is at midnight in the study's zone


@dataclass(frozen=True)
class Trial:
    """What happened. The arrays are [patients, decisions], with NaN after a withdrawal."""

    log: Log  # as the service would hold it
    utility: Floats  # whether it was reported or not
    treated: Floats  # 1 for any action but the first
    setbacks: list[str | None]  # for each fit that was due: why it did not serve, if it did not


def run_trial(world: World, method: Method, plan: Plan, seed: int | tuple[int, ...]) -> Trial:
    """Under one seed, every method meets the same patients, withdrawals and luck."""
    study = method.study
    nature, chance = np.random.default_rng(seed).spawn(2)
    cohort, secret = _Cohort(study, plan, chance), chance.bytes(16)
    state = world.start(plan.patients, nature)
    for _ in range(getattr(world, "burn_in", 0)):
        state, _ = world.step(chance.choice(len(study.start), plan.patients, p=study.start), nature)

    setbacks: list[str | None] = []
    fitted, last_fit = False, cohort.time(0)
    new = np.zeros(plan.patients, dtype=np.int64)  # each patient's decisions since then
    for step in range(cohort.last_step):
        now = cohort.time(step)
        if method.learns and new.any() and _is_due(study, new, not fitted, last_fit, now):
            try:
                setbacks.append(method.update(cohort.log(step)))
                fitted = True
            except NotEnoughData as error:
                setbacks.append(str(error))
            last_fit, new[:] = now, 0
        cohort.record(step, state)
        actions = cohort.decide(step, method, secret)
        new += cohort.is_deciding(step)
        state, outcome = world.step(actions, nature)
        cohort.report(step, outcome)
    cohort.record(cohort.last_step, state)
    return Trial(cohort.log(cohort.last_step), *cohort.truth(), setbacks)


def _is_due(study: Study, new: Ints, first: bool, last_fit: float, now: float) -> bool:
    if study.learning.schedule:
        return (next_due(study.learning.schedule, study.timezone, last_fit) or np.inf) <= now
    return is_due(study, int(new.sum()), int(np.count_nonzero(new)), first)


class _Cohort:
    """All that happens, as [patients, decisions + 1]: the last state only completes a utility."""

    def __init__(self, study: Study, plan: Plan, rng: np.random.Generator) -> None:
        self.study, self.plan = study, plan
        self.names = [f"p{one:0{len(str(plan.patients))}}" for one in range(plan.patients)]
        self.entries, self.lengths = plan.entries, plan.lengths(rng)
        self.last_step = int(np.max(self.entries + self.lengths))
        self.began = datetime(*FIRST_DAY, tzinfo=ZoneInfo(study.timezone)).timestamp()
        shape = (plan.patients, plan.decisions + 1)
        self.reported = rng.random(shape) >= plan.missing
        self.state = {name: np.full(shape, np.nan) for name in study.state}
        self.outcome = {name: np.full(shape, np.nan) for name in study.outcome}
        self.action, self.probability = np.zeros(shape, dtype=np.int64), np.ones(shape)
        self.available = np.ones(shape, dtype=bool)
        self.allowed = np.ones((*shape, len(study.actions)), dtype=bool)

    def time(self, step: int) -> float:
        return self.began + step * seconds(self.plan.interval)

    def is_deciding(self, step: int) -> Bools:
        return (self.entries <= step) & (step < self.entries + self.lengths)

    def record(self, step: int, state: Columns) -> None:
        who, turn = self._cells(step, self.is_deciding(step) | self.is_deciding(step - 1))
        for name, column in self.state.items():
            column[who, turn] = state[name][who]
        if "available" in state:
            self.available[who, turn] = state["available"][who]

    def report(self, step: int, outcome: Columns) -> None:
        who, turn = self._cells(step, self.is_deciding(step))
        for name, column in self.outcome.items():
            column[who, turn] = outcome[name][who]

    def decide(self, step: int, method: Method, secret: bytes) -> Ints:
        """Everyone's action. It is the first outside the trial, and for a state that is refused."""
        deciding = self.is_deciding(step)
        actions = np.zeros(len(deciding), dtype=np.int64)
        counts = np.where(deciding, step - self.entries + 1, 0)
        log = self._log(counts)
        inputs = resolve(self.study, log)
        allowed = allowed_by(find_bars(self.study, log, inputs), *log.allowed.shape)
        rows = np.cumsum(counts[deciding]) - 1
        known = ~np.any([np.isnan(inputs[name][rows]) for name in self.study.state], axis=0)
        who, turn = (cells[known] for cells in self._cells(step, deciding))
        if not len(who):
            return actions
        rows, names = rows[known], [self.names[one] for one in who]
        now = {name: column[rows] for name, column in inputs.items()}
        offered = method.probabilities(names, now, allowed[rows])
        actions[who] = [
            draw(probabilities, uniform(secret, name, str(step)))
            for name, probabilities in zip(names, offered.tolist(), strict=True)
        ]
        self.action[who, turn], self.allowed[who, turn] = actions[who], allowed[rows]
        self.probability[who, turn] = offered[np.arange(len(who)), actions[who]]
        return actions

    def log(self, step: int) -> Log:
        """What the service would hold just before a step."""
        counts = np.clip(step - self.entries, 0, self.lengths)
        gone = (counts == self.lengths) & (self.lengths < self.plan.decisions)
        return self._log(counts, self.reported, gone)

    def truth(self) -> tuple[Floats, Floats]:
        """Each decision's utility, and whether it was a treatment."""
        turns = np.arange(self.plan.decisions + 1)
        utility = np.full(self.action.shape, np.nan)
        chain = unroll(self.study, self._log(self.lengths + 1))
        utility[turns <= self.lengths[:, None]] = chain.utility
        made = np.where(turns < self.lengths[:, None], 1.0, np.nan)
        return (made * utility)[:, :-1], (made * (self.action > 0))[:, :-1]

    def _cells(self, step: int, among: Bools) -> tuple[Ints, Ints]:
        return np.flatnonzero(among), step - self.entries[among]

    def _log(
        self, counts: Ints, reported: Bools | None = None, withdrawn: Bools | None = None
    ) -> Log:
        """The first `counts` rows of each patient."""
        cells = who, turn = np.nonzero(np.arange(self.plan.decisions + 1) < counts[:, None])
        lost = 0.0 if reported is None else np.where(reported[cells], 0.0, np.nan)
        return Log.build(
            self.study,
            patients=self.names,
            patient=who,
            time=self.began + (self.entries[who] + turn) * seconds(self.plan.interval),
            state={name: column[cells] for name, column in self.state.items()},
            action=self.action[cells],
            probability=self.probability[cells],
            available=self.available[cells],
            allowed=self.allowed[cells],
            outcome={name: column[cells] + lost for name, column in self.outcome.items()},
            source=Source.DECISION,
            withdrawn=False if withdrawn is None else withdrawn[who],
        )
