"""Some whole patients, as learning and valuing see them."""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.learning.policy import renormalize
from vlearn.learning.propensity import Choices
from vlearn.learning.scaling import side_by_side
from vlearn.learning.transitions import States, Transitions
from vlearn.study import Chain, Inputs, Study, encode
from vlearn.study.data.runs import changes, positions

PROBABILITY, UTILITY = "the probability", "the utility"  # keys of `repaired` that are no variable
LARGEST_WEIGHT = 10.0  # a larger one adds more noise than it removes bias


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
    def terms(self) -> Ints:
        """The rows that give a term of the estimating equation; there may be none."""
        return np.flatnonzero(self.chain.term)

    @cached_property
    def complete(self) -> Ints:
        """The rows whose state is known."""
        return np.flatnonzero(self.chain.complete)

    @cached_property
    def inputs(self) -> Inputs:
        """At each term."""
        return {name: column[self.terms] for name, column in self.chain.inputs.items()}

    @cached_property
    def allowed(self) -> Bools:
        """[terms, actions]."""
        return self.chain.allowed[self.terms]

    @cached_property
    def transitions(self) -> Transitions:
        return self.transitions_with(())

    def transitions_with(self, history: Sequence[str]) -> Transitions:
        """The terms, with these tracked inputs as further features."""
        study, chain, rows = self.study, self.chain, self.terms
        states = states_at(study, chain, rows, history)
        return Transitions(
            state=states,
            action=chain.log.action[rows],
            probability=chain.probability[rows],
            utility=chain.utility[rows],
            next_state=states_at(study, chain, self.following, history),
            terminal=~chain.continues[rows],
            reference=states,
        )

    @property
    def following(self) -> Ints:
        """The row of each term's next state; its own where it has none."""
        return self.terms + self.chain.continues[self.terms]

    @cached_property
    def turn(self) -> Ints:
        """[rows]: how many decisions the patient had had."""
        return positions(changes(self.chain.log.patient))

    @cached_property
    def centring(self) -> tuple[Floats, Floats]:
        """1{A = a} - p(a) as [rows, actions], and the weights under which A was drawn from p.

        p is the logged probabilities, and the weight is 1. Where a file with three or more actions
        gives only μ(A), p is `start` over the actions on offer, and the weight is p(A) / μ(A).
        """
        chain = self.chain
        taken, chance = np.eye(len(chain.start))[chain.log.action], chain.probability
        if len(chain.start) == 2:
            return (2 * taken - 1) * np.nan_to_num(1 - chance)[:, None], np.ones(len(chance))
        assumed = renormalize(chain.start, chain.offered)
        logged = np.nan * assumed if chain.log.probabilities is None else chain.log.probabilities
        known = (np.abs(logged.sum(axis=1) - 1) < 0.1) & (chain.offered.sum(axis=1) > 1)
        ratio = assumed[np.arange(len(chance)), chain.log.action] / chance
        weight = np.where(known, 1.0, np.minimum(np.nan_to_num(ratio), LARGEST_WEIGHT))
        return taken - np.where(known[:, None], logged, assumed), weight

    @cached_property
    def centred(self) -> Floats:
        """[rows, actions]: the centred action, weighted, which nothing before the draw predicts."""
        centred, weight = self.centring
        return centred * weight[:, None]

    @property
    def folds(self) -> Ints:
        """The fold of each term."""
        return self.fold[self.chain.term]

    @property
    def choices(self) -> Bools:
        """[rows]: the terms at which more than one action was on offer."""
        return np.asarray(self.chain.term & self.chain.offered[:, 1:].any(axis=1))

    @property
    def bounded(self) -> Bools:
        """[rows]: the probability was raised, to bound the importance weight."""
        return self.repaired[PROBABILITY]

    @property
    def unlogged(self) -> Choices:
        """The terms whose probability is estimated."""
        return choices_at(self.study, self.chain, self.estimated)

    def weights(self, probabilities: Floats) -> Floats:
        """Importance weights π(A; S) / μ(A; S), given π [terms, actions]."""
        taken = probabilities[np.arange(len(self.terms)), self.chain.log.action[self.terms]]
        return taken / self.chain.probability[self.terms]

    def of_patients(self, names: Container[str]) -> Self:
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


def states_at(
    study: Study, chain: Chain, rows: Bools | Ints, history: Sequence[str] = ()
) -> States:
    """The states of some rows of the log, which must be complete."""
    names = [*study.variables] or ["clock.decision"]  # some column must give the number of rows
    features = encode(study.variables, {name: chain.inputs[name][rows] for name in names})
    if history:
        features = side_by_side(features, *(chain.inputs[name][rows, None] for name in history))
    return States(chain.log.patient[rows], features, chain.context[rows], chain.allowed[rows])


def choices_at(study: Study, chain: Chain, rows: Bools) -> Choices:
    columns = states_at(study, chain, rows).columns
    return Choices(columns, chain.log.action[rows], chain.offered[rows])


def joined(blocks: Sequence[Block]) -> Block:
    """One block with the rows of all. Its counts of rows left out are those of the first."""
    if len(blocks) == 1:
        return blocks[0]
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
