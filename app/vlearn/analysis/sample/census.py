"""What must be known of all the rows before any block can be made ready."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from vlearn.analysis.results.findings import Rows
from vlearn.analysis.sample.block import UTILITY
from vlearn.arrays import Floats, Ints
from vlearn.learning.intervals import FEWEST_PATIENTS, periods
from vlearn.study import Chain, Source, Study
from vlearn.study.data.runs import changes


@dataclass(frozen=True)
class Census:
    """Counts that add up over blocks. The lists have one entry for each block."""

    patients: list[tuple[str, ...]]
    terms: list[Ints]  # [patients]
    extremes: dict[str, list[Floats]]  # [2, groups]: each patient's least and greatest value
    choices: int
    estimated: int
    pilot: int
    live: int  # rows that are not from a file
    taken: Ints  # [actions]
    imported: Ints  # [2, actions]: times taken and times offered, in rows from a file with a choice
    left_out: dict[str, int]
    missing_outcomes: dict[str, int]
    notes: list[str]

    @classmethod
    def of(cls, chain: Chain, study: Study) -> Self:
        log, actions = chain.log, len(study.actions)
        terms = np.bincount(log.patient[chain.term], minlength=len(log.patients))
        choice = chain.offered[:, 1:].any(axis=1)
        imported = choice & (log.source == Source.IMPORT)
        few = 0 < np.count_nonzero(terms) < FEWEST_PATIENTS
        firsts = np.flatnonzero(changes(periods(chain.term) if few else log.patient))
        return cls(
            patients=[log.patients],
            terms=[terms],
            extremes={
                name: [np.array([np.fmin.reduceat(one, firsts), np.fmax.reduceat(one, firsts)])]
                for name, one in measured(study, chain).items()
            },
            choices=int(np.count_nonzero(choice & chain.term)),
            estimated=int(np.count_nonzero(chain.term & np.isnan(chain.probability))),
            pilot=int(np.count_nonzero(chain.term & log.pilot)),
            live=int(np.count_nonzero(log.source != Source.IMPORT)),
            taken=np.bincount(log.action, minlength=actions),
            imported=np.array(
                [
                    np.bincount(log.action[imported], minlength=actions),
                    chain.offered[imported].sum(axis=0),
                ]
            ),
            left_out=chain.left_out,
            missing_outcomes=chain.missing_outcomes,
            notes=list(log.notes),
        )

    def rows(self, study: Study) -> Rows:
        terms = np.concatenate(self.terms)
        return Rows(
            total=int(terms.sum()) + sum(self.left_out.values()),
            used=int(terms.sum()),
            choices=self.choices,
            patients=int(np.count_nonzero(terms)),
            left_out=self.left_out,
            actions=dict(zip(study.actions, self.taken.tolist(), strict=True)),
            missing_outcomes=self.missing_outcomes,
            estimated_probabilities=self.estimated,
            pilot=self.pilot,
            notes=tuple(dict.fromkeys(self.notes)),
        )

    def start(self, study: Study) -> Floats:
        """The study's `start`; without one, the action rates of the rows that came from a file."""
        taken, offered = self.imported
        if study.randomization.start or not offered.any():
            return study.start
        # Half a count keeps an action that was never seen possible.
        rates: Floats = (taken + 0.5) / (offered + 1)
        return rates / float(rates.sum())


def measured(study: Study, chain: Chain) -> dict[str, Floats]:
    """The numbers that patients supply, which may be wild. NaN stands where there is none."""
    numbers = {name: chain.inputs[name] for name, one in study.variables.items() if not one.levels}
    own = np.where(chain.term, chain.utility, np.nan)
    if study.exit_utility is not None:
        # What an exit is worth is the study's choice, however far out it lies.
        leaving = np.where(own == study.exit_utility, np.nan, study.discount * study.exit_utility)
        own = np.where(chain.terminal, own - leaving, own)
    return numbers | {UTILITY: own}
