"""From a log to blocks that are ready: probabilities, bounds, clusters and folds."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from vlearn.analysis.results.findings import Rows
from vlearn.analysis.sample.block import PROBABILITY, UTILITY, Block, choices_at, joined
from vlearn.analysis.sample.census import Census, measured
from vlearn.arrays import Floats, Ints
from vlearn.blocks import Blocks
from vlearn.errors import NotEnoughData
from vlearn.learning.intervals import FEWEST_PATIENTS, periods
from vlearn.learning.outliers import Fence, least_probability
from vlearn.learning.propensity import Choices, Propensity, fit_propensity
from vlearn.study import Chain, Log, Study, unroll

SUBSAMPLE_TERMS, SUBSAMPLE_PATIENTS = 20_000, 10
# How far beyond the other patients' range a value is wild. Scaling bounds a state's few far rows,
# so only gross faults are left to catch there.
UTILITY_SPANS, STATE_SPANS = 2, 10


@dataclass(frozen=True)
class Sample:
    """All that `fit` and `evaluate` take from the data."""

    study: Study
    logs: Blocks[Log]  # as they were given
    blocks: Blocks[Block]
    rows: Rows
    start: Floats  # the starting probabilities, which a fit shrinks toward
    from_file: bool  # no row is of a trial that vlearn randomized, or of its pilot
    follow_up: Mapping[str, int]  # the terms of each patient who has any
    fold_count: int
    least_probability: float
    propensity: Propensity | None  # of the rows with no logged probability

    @classmethod
    def of(cls, study: Study, data: Any) -> Self:
        """`data` is a path, a frame, a dict of columns, a Log or blocks. Raises NotEnoughData."""
        logs = data if isinstance(data, Blocks) else Blocks.of(read(study, data).blocks())
        chains = logs.derive(_unrolled, study)
        census = chains.sum(Census.of, study)
        rows, start = census.rows(study), census.start(study)
        if not rows.used:
            causes = "; ".join(f"{count:,}: {reason}" for reason, count in rows.left_out.items())
            raise NotEnoughData(
                f"No row can be learned from ({causes or 'the log is empty'}). A row needs its "
                "state, its probability, its utility and the patient's next state."
            )
        by_patient = rows.patients >= FEWEST_PATIENTS
        clusters = [np.count_nonzero(one) if by_patient else one.sum() for one in census.terms]
        before = (np.cumsum(clusters) - clusters).tolist()
        least = least_probability(rows.used, study.action_floor, start)
        propensity = None
        if rows.estimated_probabilities:
            propensity = fit_propensity(chains.derive(_unknown_choices, study))
        recipe = _Recipe(
            study,
            start,
            by_patient,
            {names[:1]: count for names, count in zip(census.patients, before, strict=True)},
            least,
            propensity,
            {
                name: Fence.around(
                    np.hstack(parts), UTILITY_SPANS if name == UTILITY else STATE_SPANS
                )
                for name, parts in census.extremes.items()
            },
        )
        names = (name for names in census.patients for name in names)
        terms = np.concatenate(census.terms).tolist()
        follow_up = {name: count for name, count in zip(names, terms, strict=True) if count}
        most = rows.patients if by_patient else len(set(periods(np.ones(rows.used, dtype=bool))))
        folds = min(study.evaluation.folds, most)
        blocks = chains.derive(_ready, recipe)
        from_file = not (census.live or rows.pilot)
        return cls(study, logs, blocks, rows, start, from_file, follow_up, folds, least, propensity)

    @property
    def terms(self) -> int:
        return self.rows.used

    @property
    def patients(self) -> tuple[str, ...]:
        """Those with a term, in the order of the blocks."""
        return tuple(self.follow_up)

    @property
    def by_patient(self) -> bool:
        """A cluster is a patient, and not a period of time."""
        return self.rows.patients >= FEWEST_PATIENTS

    @cached_property
    def subsample(self) -> Block:
        """Whole patients drawn at random, enough to choose a basis by; all of a small study."""
        chosen = self.drawn(SUBSAMPLE_TERMS, SUBSAMPLE_PATIENTS)
        if len(chosen) == len(self.follow_up):
            return self.whole()
        return joined(list(self.blocks.map(Block.of_patients, chosen)))

    def whole(self) -> Block:
        """Every row, in this process's memory."""
        return joined(list(self.blocks.map(_itself)))

    def drawn(self, terms: int, fewest: int) -> frozenset[str]:
        """As many patients as have `terms` terms in all, and at least `fewest`."""
        names, counts = self.patients, np.array(list(self.follow_up.values()))
        order = np.random.default_rng(0).permutation(len(names))
        count = max(int(np.count_nonzero(counts[order].cumsum() <= terms)), fewest)
        return frozenset(names[one] for one in order[:count])


@dataclass(frozen=True)
class _Recipe:
    """What every block is made ready with."""

    study: Study
    start: Floats
    by_patient: bool
    clusters_before: Mapping[tuple[str, ...], int]  # by the block's first patient
    least_probability: float
    propensity: Propensity | None
    fences: Mapping[str, Fence]


def read(study: Study, data: Any) -> Log:
    """From a path, a frame or a dict of columns."""
    if isinstance(data, Log):
        return data
    # The service and the simulator bring a Log, and so need not load a table library.
    from vlearn.tables import read_log

    return read_log(study, data)


def _itself(block: Block) -> Block:
    return block


def _unrolled(log: Log, study: Study) -> Chain:
    return unroll(study, log)


def _unknown_choices(chain: Chain, study: Study) -> Choices:
    return choices_at(study, chain, chain.term & np.isnan(chain.probability))


def _ready(chain: Chain, recipe: _Recipe) -> Block:
    study, fences = recipe.study, recipe.fences
    values = measured(study, chain)
    repaired = {name: fences[name].outside(one) for name, one in values.items()}
    tamed = {name: fences[name](values[name]) for name, rows in repaired.items() if rows.any()}
    utility = chain.utility
    if UTILITY in tamed:
        leaving = study.discount * (study.exit_utility or 0) * chain.terminal
        utility = np.where(repaired[UTILITY], tamed.pop(UTILITY) + leaving, utility)
    chain = replace(chain, inputs={**chain.inputs, **tamed}, utility=utility, start=recipe.start)

    probability, estimated = chain.probability.copy(), chain.term & np.isnan(chain.probability)
    if recipe.propensity:
        probability[estimated] = recipe.propensity.of_taken(choices_at(study, chain, estimated))
    repaired[PROBABILITY] = chain.term & ~estimated & (probability < recipe.least_probability)
    probability[repaired[PROBABILITY]] = recipe.least_probability

    cluster = _clusters(chain, recipe.by_patient)
    before = recipe.clusters_before[chain.log.patients[:1]]
    fold = (before + cluster) % study.evaluation.folds
    return Block(study, replace(chain, probability=probability), cluster, fold, estimated, repaired)


def _clusters(chain: Chain, by_patient: bool) -> Ints:
    """Numbered from 0. A patient with no term joins the cluster before."""
    log = chain.log
    if not by_patient and chain.term.any():
        return periods(chain.term)
    has_terms = np.bincount(log.patient[chain.term], minlength=len(log.patients)) > 0
    return np.asarray(np.maximum(np.cumsum(has_terms) - 1, 0)[log.patient])
