"""The counts that the checks of the data need, in one pass over the blocks."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from vlearn.analysis.sample import Block, Sample, states_at
from vlearn.analysis.sample.block import PROBABILITY, UTILITY
from vlearn.arrays import Ints
from vlearn.learning.calibration import Calibration
from vlearn.learning.propensity import LEAST, Propensity
from vlearn.learning.scaling import Scaling, with_intercept
from vlearn.study.data.runs import changes

FAULTS = {
    PROBABILITY: "a probability too small to be believed",
    UTILITY: "an outcome far outside the other patients' range",
}


@dataclass(frozen=True)
class Tally:
    patients: int
    withdrawn: int
    unfinished: int  # last rows that have a utility, and are left out for want of a next state
    calibration: Calibration  # on 1, the standardized features, their squares, the last action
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
        # Whether a row gives a term can depend on its action, so the others are counted too.
        offered = chain.offered[np.arange(len(log)), log.action] & chain.offered[:, 1:].any(axis=1)
        rows = np.flatnonzero(chain.complete & offered & ~block.estimated & (chain.probability > 0))
        z = scaling(states_at(block.study, chain, rows).features)
        previous = (np.roll(block.centred[:, 0], 1) * (block.turn > 0))[rows, None]
        known = with_intercept(z, z**2 - 1, previous)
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
            Calibration.of(log.action[rows], chain.probability[rows], chain.offered[rows], known),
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
