"""All that happens in a simulated trial, and the log that the service would hold of it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.simulation.cohort import Cohort
from vlearn.simulation.played import Played
from vlearn.study import Log, Source, unroll
from vlearn.study.data.roster import Roster, roster_of

Cells = tuple[Ints, Ints]  # patients, and a turn of each


class Record:
    """Arrays of [patients, decisions + 1]: a patient's last state only completes a utility."""

    def __init__(self, cohort: Cohort, arm: Ints) -> None:
        self.cohort, self.study, self.arm = cohort, cohort.study, arm
        shape = (cohort.plan.patients, cohort.plan.decisions + 1)
        self.state = {name: np.full(shape, np.nan) for name in self.study.reported}
        self.outcome = {name: np.full(shape, np.nan) for name in self.study.outcome}
        self.windows = {name: np.full(shape, np.nan) for name in self.study.state_windows}
        self.action, self.probability = np.zeros(shape, dtype=np.int64), np.ones(shape)
        self.available, self.reported = np.ones((2, *shape), dtype=bool)
        self.stored = np.zeros(shape, dtype=bool)  # the service did not refuse it
        self.allowed = np.ones((*shape, len(self.study.actions)), dtype=bool)
        self.probabilities = np.full(self.allowed.shape, np.nan)

    def note_states(self, who: Ints) -> None:
        moment, cells = self.cohort.moment, (who, self.cohort.turn[who])
        _write(self.state, cells, moment.state)
        self.available[cells] = moment.available[who]

    def note_windows(self, cells: Cells, windows: Mapping[str, Floats], available: Bools) -> None:
        """As these decisions saw them. One that is missing can make its patient unavailable."""
        self.available[cells] = available
        for name, values in self.windows.items():
            values[cells] = windows[name]

    def note_draws(
        self, cells: Cells, action: Ints, allowed: Bools, probabilities: Floats, stored: Bools
    ) -> None:
        self.action[cells], self.allowed[cells], self.stored[cells] = action, allowed, stored
        self.probability[cells] = probabilities[np.arange(len(action)), action]
        self.probabilities[cells] = probabilities

    def note_outcomes(self, cells: Cells, outcome: Mapping[str, Floats], reported: Bools) -> None:
        _write(self.outcome, cells, outcome)
        self.reported[cells] = reported[cells[0]]

    def so_far(self) -> Log:
        """What the service would hold at this step."""
        who, turn = np.nonzero(self.stored)
        return self.log((who, turn))

    def utilities(self) -> Floats:
        """[patients, decisions] at the end, reported or not. NaN follows a patient's last."""
        lengths, utility = self.cohort.lengths, np.full(self.action.shape, np.nan)
        cells = self.first(lengths + 1)
        utility[cells] = unroll(self.study, self.log(cells, as_reported=False)).utility
        utility[np.arange(len(lengths)), lengths] = np.nan
        return utility[:, :-1]

    def played(self, utility: Floats, notes: list[str]) -> Played:
        columns: dict[str, Any] = vars(self.so_far()) | {"notes": tuple(notes)}
        played = Played(**columns, study=self.study, utility=utility[self.stored[:, :-1]])
        return replace(played, roster=self._roster(played)) if self.study.followup else played

    def _roster(self, log: Log) -> Roster:
        """Those who withdrew have no follow-up."""
        cohort, roster = self.cohort, roster_of(self.study, log)
        present, followup = np.isin(cohort.names, roster.names), cohort.world.finish(cohort.nature)
        lost = np.where(roster.withdrawn, np.nan, 0)
        return roster._replace(
            followup={name: one[present] + lost for name, one in followup.items()}
        )

    def first(self, counts: Ints) -> Cells:
        """The first `counts` turns of each patient."""
        who, turn = np.nonzero(np.arange(self.action.shape[1]) < counts[:, None])
        return who, turn

    def log(self, cells: Cells, as_reported: bool = True) -> Log:
        cohort, (who, turn) = self.cohort, cells
        lost = np.where(self.reported[cells] | (not as_reported), 0.0, np.nan)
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
            outcome={name: column[cells] + lost for name, column in self.outcome.items()},
            recorded={name: column[cells] for name, column in self.windows.items()},
            source=Source.DECISION,
            withdrawn=cohort.withdrawn[who] & as_reported,
        )


def _write(table: Mapping[str, Floats], cells: Cells, columns: Mapping[str, Floats]) -> None:
    for name, array in table.items():
        array[cells] = columns[name][cells[0]]
