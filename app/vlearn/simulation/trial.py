"""One simulated trial: a cohort, a method for each component, and what came of them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from vlearn.analysis.policies.serving import draw, key_at, uniform
from vlearn.arrays import Bools, Floats, Ints
from vlearn.decision.doses import SECOND
from vlearn.learning.policy import renormalize
from vlearn.simulation.cohort import Cohort
from vlearn.simulation.custom.checked import CheckedWorld
from vlearn.simulation.methods import Method
from vlearn.simulation.plan import Plan
from vlearn.simulation.played import Played
from vlearn.simulation.service import SimulatedService
from vlearn.simulation.worlds import World
from vlearn.study import Inputs, Study
from vlearn.study.data.log import NO_ARM
from vlearn.study.spec.arms import allocate, stratum_of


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
    checked = world if isinstance(world, CheckedWorld) else CheckedWorld(method.study, world)
    return run_components(checked, [method], plan, seed)[0]


def run_components(
    world: CheckedWorld,
    methods: Sequence[Method],
    plan: Plan,
    seed: int | tuple[int, ...] | Streams,
) -> list[SimulatedTrial]:
    """One trial, with a method for each component. At each step they decide in that order."""
    streams = seed if isinstance(seed, Streams) else Streams.of(seed)
    cohort = Cohort(world, plan, streams.nature, streams.rota)
    burn_in(cohort, streams.draws)
    arm = _arms(cohort, streams.secret or streams.rota.bytes(16))
    services = [SimulatedService(cohort, method, arm) for method in methods]
    others = [[other for other in services if other is not one] for one in services]
    while not cohort.is_over:
        present, actions = cohort.deciding, []
        for service, rest in zip(services, others, strict=True):
            service.refit_if_due()
            actions.append(service.decide(_chances(cohort, streams), rest))
        outcome, reported = cohort.live(*actions)
        for service in services:
            service.hear(present, outcome, reported)
    followup = world.finish(cohort.nature) if cohort.study.followup else {}
    return [_result(cohort, *pair, followup) for pair in zip(services, others, strict=True)]


def burn_in(cohort: Cohort, rng: np.random.Generator) -> None:
    """The world's decisions before the trial, under the starting probabilities."""
    while cohort.step < 0:
        actions = []
        for name, study in cohort.study.each.items():
            treatable = cohort.moment.available_to(name) & cohort.moment.asks(name)
            allowed = treatable[:, None] | (np.arange(len(study.actions)) == 0)
            actions.append(draw(renormalize(study.start, allowed), rng.random(len(allowed))))
        cohort.live(*actions)


def _result(
    cohort: Cohort, service: SimulatedService, others: Sequence[SimulatedService], followup: Inputs
) -> SimulatedTrial:
    record, study = service.record, service.study
    record.note_states(cohort.moment.state | {f"latest.{one.name}": one.latest for one in others})
    service.sensors.settle(record.outcome, np.inf)
    utility = record.utilities()
    log = record.played(utility, _notes(cohort, study) + service.notes(), followup)
    asked, gone = record.asked[:, :-1], ~record.in_trial[:, :-1]
    if study.exit_utility is not None:
        planned = np.arange(utility.shape[1]) < cohort.planned[:, None]
        # Once everyone has left, the world says no more of who would have asked.
        missed = gone & planned & cohort.driven_out[:, None] & (asked | ~record.reached[:, :-1])
        utility[missed], asked = (1 - study.discount) * study.exit_utility, asked | missed
    treated = np.where(gone | ~asked, np.nan, record.action[:, :-1] > 0)
    # A component that skips steps has its own decisions counted from 0.
    own = np.argsort(~asked, axis=1, kind="stable")
    utility, treated = (np.take_along_axis(one, own, axis=1) for one in (utility, treated))
    return SimulatedTrial(log, utility, treated, cohort.driven_out, service.setbacks, record.arm)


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


def _notes(cohort: Cohort, study: Study) -> list[str]:
    notes = []
    if unseen := sorted(cohort.world.unseen):
        notes.append(f"The study does not declare {', '.join(unseen)}, which the world returns.")
    if cohort.driven_out.any() and study.exit_utility is None:
        notes.append(
            "The world withdrew patients, and neither fits nor means count that as a loss. "
            "Set exit_utility to what leaving is worth."
        )
    return notes
