"""Some whole patients, as learning and valuing see them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from vlearn.analysis.transitions import states_at
from vlearn.arrays import Bools, Ints
from vlearn.learning.transitions import Transitions
from vlearn.study import Chain, Study

PROBABILITY, UTILITY = "the probability", "the utility"  # keys of `repaired` that are no variable


@dataclass(frozen=True)
class Block:
    """A chain with its probabilities filled in and bounded, and its wild values winsorized."""

    study: Study
    chain: Chain
    cluster: Ints  # [rows], ascending: rows of different clusters are taken to be independent
    fold: Ints  # [rows]: the fold in which the row is held out
    estimated: Bools  # [rows]: the probability was not logged
    repaired: Mapping[str, Bools]  # [rows], by variable, PROBABILITY or UTILITY

    @cached_property
    def transitions(self) -> Transitions:
        """The terms, in the order of `np.flatnonzero(chain.term)`; there may be none."""
        study, chain = self.study, self.chain
        rows = np.flatnonzero(chain.term)
        states = states_at(study, chain, rows)
        return Transitions(
            state=states,
            action=chain.log.action[rows],
            probability=chain.probability[rows],
            utility=chain.utility[rows],
            next_state=states_at(study, chain, rows + chain.continues[rows]),
            terminal=~chain.continues[rows],
            reference=states,
        )

    @property
    def folds(self) -> Ints:
        """The fold of each term."""
        return self.fold[self.chain.term]

    @property
    def choices(self) -> Bools:
        """[rows]: the terms at which more than one action was on offer."""
        return np.asarray(self.chain.term & self.chain.offered[:, 1:].any(axis=1))

    def of_patients(self, names: frozenset[str]) -> Self:
        """The rows of those of these patients who are here."""
        log = self.chain.log
        wanted = np.array([name in names for name in log.patients], dtype=bool)
        rows = wanted[log.patient]
        part: Self = _combined([self], lambda arrays: arrays[0][rows])
        return part.numbered(
            [name for name in log.patients if name in names],
            (np.cumsum(wanted) - 1)[log.patient[rows]],
        )

    def numbered(self, patients: Sequence[str], patient: Ints, **columns: Any) -> Self:
        log = replace(self.chain.log, patients=tuple(patients), patient=patient, **columns)
        return replace(self, chain=replace(self.chain, log=log))


def joined(blocks: Sequence[Block]) -> Block:
    """One block with the rows of all. Its counts of rows left out are those of the first."""
    logs = [block.chain.log for block in blocks]

    def stacked(codes: list[Ints], sizes: list[int]) -> Ints:
        firsts = np.cumsum(sizes) - sizes
        return np.concatenate([one + first for one, first in zip(codes, firsts, strict=True)])

    clusters = [block.cluster for block in blocks]
    whole: Block = _combined(blocks, np.concatenate)
    whole = replace(whole, cluster=stacked(clusters, [one.max(initial=0) + 1 for one in clusters]))
    return whole.numbered(
        [name for log in logs for name in log.patients],
        stacked([log.patient for log in logs], [len(log.patients) for log in logs]),
        zones=tuple(zone for log in logs for zone in log.zones),
        zone=stacked([log.zone for log in logs], [len(log.zones) for log in logs]),
    )


def _combined(parts: Sequence[Any], combine: Callable[[list[Any]], Any]) -> Any:
    """The first part, with each array that has an entry a row made by `combine` from all parts."""
    first = parts[0]
    if isinstance(first, np.ndarray):
        return combine(list(parts))
    if isinstance(first, Mapping):
        shared = [key for key in first if all(key in part for part in parts)]
        return {key: _combined([part[key] for part in parts], combine) for key in shared}
    if is_dataclass(first) and not isinstance(first, type):
        names = [field.name for field in fields(first) if field.name != "start"]
        changes = {one: _combined([getattr(p, one) for p in parts], combine) for one in names}
        return replace(first, **changes)
    return first
