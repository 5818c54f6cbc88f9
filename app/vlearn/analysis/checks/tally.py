"""The counts that the checks of the data need, in one pass over the blocks."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from vlearn.analysis.checks.draws import DrawSums
from vlearn.analysis.checks.wild import Extremes
from vlearn.analysis.sample import Block, Sample
from vlearn.analysis.sample.block import PROBABILITY, UTILITY
from vlearn.analysis.sample.census import measured
from vlearn.arrays import Bools, Ints
from vlearn.learning.propensity import LEAST, Propensity
from vlearn.learning.scaling import Scaling
from vlearn.study.data.runs import changes
from vlearn.study.data.transitions import evaluate_after

FAULTS = {
    PROBABILITY: "a probability too small to be believed",
    UTILITY: "an outcome far outside the other patients' range",
}


@dataclass(frozen=True)
class Tally:
    patients: int
    withdrawn: int
    unfinished: int  # last rows that have a utility, and are left out for want of a next state
    unreported: int  # rows whose utility is unknown, or rests on a stand-in
    draws: DrawSums
    extremes: dict[str, Extremes]  # of the values that remain after the repairs
    chosen: Ints  # [actions], among the terms with a choice
    unlikely: Ints  # [actions]: terms at which its estimated probability is next to nothing
    varied: Ints  # [features]: terms away from the subsample's centre
    far: Ints  # [features]: terms outside the subsample's bounds
    utilities: list[float]  # each block's least and greatest
    repaired: dict[str, int]  # rows, by variable, PROBABILITY or UTILITY
    outlying: list[tuple[str, str]]  # a patient's name, and what was repaired

    @classmethod
    def of(cls, sample: Sample) -> Self:
        scaling = Scaling.of(sample.subsample.transitions.state.features)
        return sample.blocks.sum(cls._of_block, scaling, sample.propensity)

    @classmethod
    def _of_block(cls, block: Block, scaling: Scaling, propensity: Propensity | None) -> Self:
        chain, log, terms = block.chain, block.chain.log, block.transitions
        features, actions = terms.state.features, terms.actions
        _, stand_in = evaluate_after(block.study, log, chain.inputs, block.study.utility_expression)
        missing = stand_in | np.isnan(chain.utility)
        unlikely = np.zeros((0, actions), dtype=bool)
        if propensity:
            unlikely = chain.allowed[block.estimated] & (
                propensity.probabilities(block.unlogged) < LEAST
            )
        last = np.roll(changes(log.patient), -1)
        with np.errstate(over="ignore"):
            varied = np.abs(features - scaling.centre) > 1e-9 * np.abs(scaling.centre)
        return cls(
            len(log.patients),
            len(np.unique(log.patient[log.withdrawn])),
            int(np.count_nonzero(last & ~chain.term & chain.complete & ~np.isnan(chain.utility))),
            int(missing.sum()),
            _draw_sums(block, missing),
            {
                name: Extremes.of(log.patient, one)
                for name, one in measured(block.study, chain).items()
            },
            np.bincount(log.action[block.choices], minlength=actions),
            unlikely.sum(axis=0),
            varied.sum(axis=0),
            ((features < scaling.low) | (features > scaling.high)).sum(axis=0),
            [terms.utility.min(), terms.utility.max()] if len(terms) else [],
            {name: int(rows.sum()) for name, rows in block.repaired.items()},
            [
                (log.patients[patient], FAULTS.get(name, f"a value of {name} far from all others"))
                for name, rows in block.repaired.items()
                for patient in np.unique(log.patient[rows]).tolist()
            ],
        )


def _draw_sums(block: Block, missing: Bools) -> DrawSums:
    """Whether a row gives a term can depend on its action, so the others are counted too."""
    study, chain, log = block.study, block.chain, block.chain.log
    probability = np.where(block.estimated, np.nan, chain.probability)
    drawn = chain.offered[np.arange(len(log)), log.action] & chain.offered[:, 1:].any(axis=1)
    drawn &= chain.complete & (probability != 0)
    drawn &= ~np.isnan(probability) | study.learning.estimate_probabilities
    offered = chain.offered & drawn[:, None]
    return DrawSums.of(study, log, chain.inputs, offered, probability, missing)
