"""Simulated patients in the course of a trial: who asks for a decision, when, and in what state."""

from dataclasses import replace

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.simulation.custom.checked import CheckedWorld, Moment
from vlearn.simulation.plan import Plan
from vlearn.study.protocol.zones import SECONDS_PER_DAY, local_time
from vlearn.study.spec.section import seconds


class Cohort:
    """The patients' side of a trial. It knows nothing of who chooses their actions.

    The world draws from `nature` and the plan from `rota`, whatever the actions, so that under
    the same seeds every policy meets the same patients and the same noise.
    """

    def __init__(
        self,
        world: CheckedWorld,
        plan: Plan,
        nature: np.random.Generator,
        rota: np.random.Generator,
    ) -> None:
        self.world, self.study, self.plan = world, world.study, plan
        self.nature, self.rota = nature, rota
        self.names = [f"p{one:0{len(str(plan.patients))}}" for one in range(1, plan.patients + 1)]
        self.zones = plan.timezones or (self.study.timezone,)
        self.zone = np.arange(plan.patients) % len(self.zones)
        self.entries, self.step = plan.entries, -world.burn_in
        steps = np.arange(-world.burn_in, plan.stagger + plan.decisions + 1)
        self._times = np.array(
            [plan.moments(steps, one, self.study.timezone) for one in self.zones]
        )
        self._local = np.array([*map(local_time, self._times, self.zones)])

        whole = self._whole_lengths()
        self.lengths = np.minimum(plan.lengths(rota), whole)
        self.withdraws = self.lengths < whole
        self.driven_out = np.zeros(plan.patients, dtype=bool)  # withdrawn by the world
        self.planned = self.lengths.copy()
        self.moment = self._thinned(world.start(plan.patients, nature))

    @property
    def is_over(self) -> bool:
        return bool(self.step >= np.max(self.entries + self.lengths))

    @property
    def turn(self) -> Ints:
        """How many decisions each patient has had; negative before they enter."""
        return self.step - self.entries

    @property
    def deciding(self) -> Bools:
        return (self.turn >= 0) & (self.turn < self.lengths)

    @property
    def withdrawn(self) -> Bools:
        return self.withdraws & (self.turn >= self.lengths)

    def time(self, steps: Ints | int, patients: Ints | slice = slice(None)) -> Floats:
        """When these patients meet these steps, in seconds since the epoch."""
        return np.asarray(self._times[self.zone[patients], steps + self.world.burn_in])

    def live(self, *actions: Ints) -> tuple[dict[str, Floats], Bools]:
        """One step, with each component's actions. Gives the outcomes, and whose are reported."""
        moment, outcome = self.world.step(actions, self.nature, self._clock())
        leaving = self.deciding & (self.turn + 1 < self.lengths)
        ending = self.deciding & (moment.withdrawn | (moment.completed & leaving))
        self.moment, self.step = self._thinned(moment), self.step + 1
        self.lengths[ending] = self.turn[ending]
        self.withdraws[ending] = self.driven_out[ending] = moment.withdrawn[ending]
        return outcome, self.rota.random(self.plan.patients) >= self.plan.missing

    def _thinned(self, moment: Moment) -> Moment:
        reachable = self.rota.random(self.plan.patients) < self.plan.availability
        return replace(moment, available=moment.available & reachable)

    def _clock(self) -> dict[str, Floats | Ints]:
        first = self._local[self.zone, self.entries + self.world.burn_in] // SECONDS_PER_DAY
        day, second = np.divmod(
            self._local[self.zone, self.step + self.world.burn_in], SECONDS_PER_DAY
        )
        weekday = (day + 3) % 7  # the epoch began on a Thursday
        return {
            "hour": second / 3600,
            "weekday": weekday,
            "day": day - first,
            "decision": self.turn,
        }

    def _whole_lengths(self) -> Ints:
        """The decisions of a patient who stays. A clock change can end the duration one early."""
        whole = np.full(self.plan.patients, self.plan.decisions)
        if self.study.duration:
            first, most = self.time(self.entries), seconds(self.study.duration)
            while (late := self.time(self.entries + whole - 1) - first >= most).any():
                whole -= late
        return whole
