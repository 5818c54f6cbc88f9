"""All that happens in a simulated trial, and the log that the service would hold of it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.simulation.cohort import Cohort
from vlearn.simulation.played import Played
from vlearn.study import Inputs, Log, Source, Study, unroll
from vlearn.study.components import component_of
from vlearn.study.data.roster import Roster, roster_of

Cells = tuple[Ints, Ints]  # patients, and a turn of each


class Record:
    """Arrays of [patients, decisions + 1]: a patient's last state only completes a utility."""

    def __init__(self, cohort: Cohort, study: Study, arm: Ints) -> None:
        self.cohort, self.study, self.arm = cohort, study, arm
        shape = (cohort.plan.patients, cohort.plan.decisions + 1)
        self.state = {name: np.full(shape, np.nan) for name in self.study.reported}
        self.outcome = {name: np.full(shape, np.nan) for name in self.study.outcome}
        self.windows = {name: np.full(shape, np.nan) for name in self.study.state_windows}
        self.action, self.probability = np.zeros(shape, dtype=np.int64), np.ones(shape)
        self.available, self.reported = np.ones((2, *shape), dtype=bool)
        # The world came to this step; it had a decision for this component; that was not refused.
        self.reached, self.asked, self.stored = np.zeros((3, *shape), dtype=bool)
        self.allowed = np.ones((*shape, len(self.study.actions)), dtype=bool)
        self.probabilities = np.full(self.allowed.shape, np.nan)
        self.last_turn = np.full(len(arm), -1)  # of each patient's latest decision

    @property
    def in_trial(self) -> Bools:
        return np.arange(self.action.shape[1]) < self.cohort.lengths[:, None]

    def note_states(self, state: Inputs) -> None:
        moment, turn, name = self.cohort.moment, self.cohort.turn, component_of(self.study.name)
        who = np.flatnonzero((turn >= 0) & (turn < self.action.shape[1]))
        cells = who, turn[who]
        for variable, array in self.state.items():
            array[cells] = state[variable][who]
        self.available[cells] = moment.available_to(name)[who]
        self.reached[cells], self.asked[cells] = True, moment.asks(name)[who]

    def note_windows(self, cells: Cells, windows: Mapping[str, Floats], available: Bools) -> None:
        """As these decisions saw them. One that is missing can make its patient unavailable."""
        self.available[cells] = available
        for name, values in self.windows.items():
            values[cells] = windows[name]

    def note_draws(
        self, who: Ints, action: Ints, allowed: Bools, probabilities: Floats, stored: Bools
    ) -> None:
        self.last_turn[who] = self.cohort.turn[who]
        cells = who, self.last_turn[who]
        self.action[cells], self.allowed[cells], self.stored[cells] = action, allowed, stored
        self.probability[cells] = probabilities[np.arange(len(action)), action]
        self.probabilities[cells] = probabilities

    def note_outcomes(self, who: Ints, outcome: Inputs) -> Inputs:
        """Fill in what these patients' latest decisions lack. Returns what has been reported."""
        cells = who, self.last_turn[who]
        for name, array in self.outcome.items():
            array[cells] = np.where(np.isnan(array[cells]), outcome[name][who], array[cells])
        return self.outcomes_at(cells)

    def outcomes_at(self, cells: Cells, as_reported: bool = True) -> Inputs:
        lost = np.where(self.reported[cells] | (not as_reported), 0.0, np.nan)
        return {name: array[cells] + lost for name, array in self.outcome.items()}

    def so_far(self) -> Log:
        """What the service would hold at this step."""
        who, turn = np.nonzero(self.stored)
        return self.log((who, turn))

    def utilities(self) -> Floats:
        """[patients, decisions] at the end, reported or not. NaN follows a patient's last."""
        lengths, utility = self.cohort.lengths, np.full(self.action.shape, np.nan)
        last = np.arange(utility.shape[1]) == lengths[:, None]
        who, turn = np.nonzero((self.asked & self.in_trial) | last)
        cells = who, turn
        utility[cells] = unroll(self.study, self.log(cells, as_reported=False)).utility
        utility[np.arange(len(lengths)), lengths] = np.nan
        return utility[:, :-1]

    def played(self, utility: Floats, notes: list[str], followup: Inputs) -> Played:
        columns: dict[str, Any] = vars(self.so_far()) | {"notes": tuple(notes)}
        played = Played(**columns, study=self.study, utility=utility[self.stored[:, :-1]])
        return (
            replace(played, roster=self._roster(played, followup))
            if self.study.followup
            else played
        )

    def _roster(self, log: Log, followup: Inputs) -> Roster:
        """Those who withdrew have no follow-up."""
        cohort, roster = self.cohort, roster_of(self.study, log)
        present = np.isin(cohort.names, roster.names)
        lost = np.where(roster.withdrawn, np.nan, 0)
        return roster._replace(
            followup={name: one[present] + lost for name, one in followup.items()}
        )

    def log(self, cells: Cells, as_reported: bool = True) -> Log:
        cohort, (who, turn) = self.cohort, cells
        return Log.build(
            self.study,
            patients=cohort.names,
            patient=who,
            time=cohort.time(cohort.entries[who] + turn, who),
            zones=cohort.zones,
            zone=cohort.zone[who],
            arm=self.arm[who],
            state={name: column[cells] for name, column in self.state.items()},
            action=self.action[cells],
            probability=self.probability[cells],
            probabilities=self.probabilities[cells],
            available=self.available[cells],
            allowed=self.allowed[cells],
            outcome=self.outcomes_at(cells, as_reported),
            recorded={name: column[cells] for name, column in self.windows.items()},
            source=Source.DECISION,
            withdrawn=cohort.withdrawn[who] & as_reported,
        )
