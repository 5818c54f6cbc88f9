"""A pilot's log, and what a new trial can take from it."""

from dataclasses import dataclass, replace
from datetime import time
from functools import cached_property
from typing import Any, Self

import numpy as np

from vlearn.analysis.effects import full_effects
from vlearn.analysis.sample import read
from vlearn.arrays import Bools, Floats, Ints
from vlearn.errors import NotEnoughData
from vlearn.reporting.estimates import Effect
from vlearn.study import Inputs, Log, Study, resolve
from vlearn.study.data.analysed import OUTSIDE, Analysed, Regression, analysed
from vlearn.study.data.runs import changes, positions
from vlearn.study.protocol.zones import SECONDS_PER_DAY
from vlearn.study.spec.analysis.effects import AnalysisPlan

EARLY = 0.75  # a patient with less than this share of the usual number of rows left early
MOST_TIMES = 12  # a day; a pilot with more has an interval


@dataclass(frozen=True)
class Pilot:
    study: Study
    log: Log

    @classmethod
    def read(cls, study: Study, data: Any) -> Self:
        log = read(study, data)
        if not len(log):
            raise NotEnoughData("The pilot has no rows; check its file against [columns].")
        return cls(study, replace(log, pilot=np.zeros(len(log), dtype=bool)))

    @cached_property
    def inputs(self) -> Inputs:
        return resolve(self.study, self.log, doses=False)

    @cached_property
    def regression(self) -> Regression:
        return Regression(self.study, self.study.effects)

    @cached_property
    def rows(self) -> Analysed:
        """As the [effects] analysis sees them."""
        return analysed(self.regression, self.log, self.inputs)

    @cached_property
    def drawn(self) -> Bools:
        """The rows whose action was randomized, also outside that analysis's `where`."""
        faults = [rows for reason, rows in self.rows.not_drawn.items() if reason != OUTSIDE]
        return np.asarray(~np.any(faults, axis=0))

    @cached_property
    def firsts(self) -> Ints:
        """Each patient's first row."""
        return np.flatnonzero(changes(self.log.patient))

    @cached_property
    def lengths(self) -> Ints:
        return np.diff(self.firsts, append=len(self.log))

    @cached_property
    def left(self) -> Bools:
        """Whether each patient withdrew, or fell silent early."""
        return self.log.withdrawn[self.firsts] | (self.lengths < EARLY * np.median(self.lengths))

    @cached_property
    def decisions(self) -> int:
        """Of a patient who stayed."""
        stayed = self.lengths[~self.left]
        return round(float(stayed.mean() if len(stayed) else self.lengths.max()))

    @cached_property
    def rates(self) -> Floats:
        """Each action's share of the draws."""
        counts = np.bincount(self.log.action[self.drawn], minlength=len(self.study.actions))
        return np.asarray(counts / max(counts.sum(), 1))

    def effects(self, outcome: str) -> tuple[Effect, ...]:
        """Each action's mean effect, or each level's, as a difference from the first."""
        plan = AnalysisPlan(outcome=outcome, controls=self.study.effects.controls)
        return full_effects(self.study, plan, self.log).marginal

    def sides(self, name: str) -> tuple[Bools, Bools]:
        """The actions that an effect is of, and those that it is against."""
        study = self.study
        for factor, (first, *later) in (study.factors or {}).items():
            if name in later:
                return study.having[factor, name], study.having[factor, first]
        return np.equal(study.actions, name), np.arange(len(study.actions)) == 0

    def require_effect(self) -> None:
        if not self.effects(self.regression.outcome.text):
            raise NotEnoughData("The pilot randomized no action, so it shows no effect to copy.")

    @cached_property
    def per_day(self) -> float | None:
        """Decisions a day. None if the rows have numbers and no clock."""
        if self.log.indexed.any():
            return self.study.columns.slots_per_day
        if not len(gaps := np.diff(self.log.time)[~changes(self.log.patient)[1:]]):
            return None
        gap = float(np.median(gaps))
        if gap > 1.5 * SECONDS_PER_DAY or (gap and np.isclose(gaps, gap, 0.05).mean() > 0.95):
            return round(SECONDS_PER_DAY / gap, 2)
        return round(float(np.median(np.diff(np.flatnonzero(np.append(self._new_day, True))))))

    def schedule(self) -> dict[str, Any]:
        """The `times` or the `interval` of a rehearsal that is like the pilot."""
        if not (daily := self.per_day):
            return {}
        if daily % 1 or daily > MOST_TIMES:
            return {"interval": f"{max(round(24 * 60 / daily), 1)}m"}
        hours = np.linspace(8, 20, int(daily))
        if not self.log.indexed.any():
            turn, hour = positions(self._new_day), self.inputs["clock.hour"]
            usual = np.array(
                [np.median(hour[turn == one]) for one in np.unique(turn)[: int(daily)]]
            )
            hours = usual if len(set((usual * 60).astype(int))) == daily else hours
        return {"times": [time(*divmod(int(60 * one), 60)) for one in hours]}

    @cached_property
    def _new_day(self) -> Bools:
        return changes(self.log.patient) | changes(self.inputs["clock.day"])
