"""`budget.RULE`: the mean probability at which a daily budget will be spent."""

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.study.data.runs import changes, decayed_sums, positions
from vlearn.study.memory.tracker import Tracker
from vlearn.study.spec.variables import Inputs

FORGETTING = 0.8  # a day; lower follows a change of routine sooner, and is noisier
MOST_CARRIED = 2  # days' budgets; more holds the mean closer, and allows a longer burst
FIRST_GUESS = 4  # chances for each dose of the budget, until a day has been seen


class Pace(Tracker):
    """pace = budget left ÷ chances expected to be left, over today and tomorrow.

    A chance is a decision at which the rule's actions are allowed, and a day's chances are
    expected to be as many as the patient's earlier days had. What a day over- or underspends is
    carried on. Looking to tomorrow keeps a day's last chances away from 0 and 1.

    It holds the day (from 1), its doses and chances so far, the carry, and the earlier days'
    weighted chances and weights. A day with no decision has no budget.
    """

    size = 6

    def __init__(self, rule: str, actions: Bools, budget: float) -> None:
        self.rule, self.actions, self.budget = rule, actions, budget

    def read(self, held: Floats, inputs: Inputs) -> Inputs:
        _, spent, chances, carry, seen, days = self._on(held, inputs["clock.day"]).T
        guess = np.maximum(FIRST_GUESS * self.budget, 2 * (chances + 1))
        daily = np.where(days > 0, seen / np.maximum(days, 1), guess)
        left = np.maximum(daily - chances, 1) + np.maximum(daily, chances)
        pace = np.clip((2 * self.budget + carry - spent) / left, 0, 1)
        return {f"budget.{self.rule}": np.where(np.isnan(inputs["clock.day"]), np.nan, pace)}

    def push(self, held: Floats, row: Inputs) -> Floats:
        after, timed = self._on(held, row["clock.day"]), ~np.isnan(row["clock.day"])
        after[:, 1] += timed & self.actions[row["action"].astype(int)]
        after[:, 2] += timed * row[f"chance.{self.rule}"]
        return after

    def trace(self, turn: Ints, rows: Inputs) -> Floats:
        """Within a day only the two counts change, so it takes one step for each day."""
        day, timed = rows["clock.day"], ~np.isnan(rows["clock.day"])
        steps = np.zeros((len(turn), self.size))
        steps[:, 1] = timed & self.actions[rows["action"].astype(int)]
        steps[:, 2] = timed * rows[f"chance.{self.rule}"]
        # A traveller's date can go back, and that opens no day.
        patient, counted = np.cumsum(turn == 0), np.where(timed, day + 1, 0)
        starts = changes(np.maximum.accumulate(patient * (counted.max(initial=0) + 1) + counted))
        after = decayed_sums(steps, positions(starts), 1.0)
        first = np.flatnonzero(starts)
        opening, number = np.zeros((len(first), self.size)), positions(turn[first] == 0)
        for each in range(number.max(initial=-1) + 1):
            days = np.flatnonzero(number == each)
            held = opening[days - 1] + after[first[days] - 1] if each else opening[days]
            opening[days] = self._on(held, day[first[days]])
        return np.asarray(after + opening[np.cumsum(starts) - 1])

    def _on(self, held: Floats, day: Floats) -> Floats:
        """A copy of what is held, with the latest day closed if `day` is a later one."""
        held = held.copy()
        if (later := day + 1 > held[:, 0]).any():
            last, spent, chances, carry, seen, days = held[later].T
            most, began = MOST_CARRIED * max(self.budget, 1), last > 0
            held[later, 3] = np.clip(carry + began * self.budget - spent, -most, most)
            held[later, 4] = FORGETTING * seen + chances
            held[later, 5] = FORGETTING * days + began
            held[later, 0], held[later, 1:3] = day[later] + 1, 0
        return held
