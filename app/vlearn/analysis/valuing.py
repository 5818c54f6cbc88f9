"""The one way from importance weights to a value and its interval."""

from dataclasses import dataclass, replace

import numpy as np

from vlearn.analysis.learn import learn, make_equation, served_at
from vlearn.analysis.sample import Sample
from vlearn.analysis.summary import Value
from vlearn.arrays import Floats, Ints
from vlearn.errors import InvalidInput, NotEnoughData
from vlearn.learning.intervals import (
    Influence,
    amplification,
    clustered_error,
    influence,
    margin,
    paper_error,
)
from vlearn.study import Study

FEWEST_ROWS = 4


@dataclass(frozen=True)
class Valued:
    """One policy, as the data sees it."""

    weights: Floats
    influence: Influence
    amplification: float
    held_out: bool


class Valuer:
    """Values policies by one equation, so that their differences have intervals too."""

    def __init__(self, sample: Sample) -> None:
        if len(sample.transitions) < FEWEST_ROWS:
            raise NotEnoughData(
                f"Only {len(sample.transitions)} row(s) can be used, and an interval needs at "
                f"least {FEWEST_ROWS}. Gather more decisions with their outcomes."
            )
        self.sample = sample
        self.equation = make_equation(sample.study, sample.transitions)

    def logged(self) -> Valued:
        """The policy that made the log: weights of 1, which no estimated probability enters."""
        return self._solve(np.ones(len(self.sample.transitions)), held_out=True)

    def policy(self, probabilities: Floats, *, held_out: bool = True) -> Valued | None:
        """The policy with these probabilities [terms, actions]; None if the log never agrees."""
        sample = self.sample
        weights = sample.transitions.weights(probabilities)
        chosen = weights[sample.choices]
        if not (chosen if len(chosen) else weights).any():
            return None
        valued = self._solve(weights, held_out)
        if sample.behaviour and sample.study.evaluation.variance != "paper":
            terms = valued.influence.terms
            terms[sample.estimated] = sample.behaviour.adjusted(terms[sample.estimated])
        return valued

    def value(self, policy: Valued, minus: Valued | None = None) -> Value:
        """A policy's value, or the difference between two, with its interval."""
        sample = self.sample
        found = policy.influence - minus.influence if minus else policy.influence
        paper = sample.study.evaluation.variance == "paper"
        error, freedom = paper_error(found) if paper else clustered_error(found, sample.clusters)
        reach = margin(error, freedom)
        if not np.isfinite(abs(found.estimate) + reach):
            raise InvalidInput("utility: is too large to add up; rescale it", "utility")
        return Value(
            estimate=found.estimate,
            low=found.estimate - reach,
            high=found.estimate + reach,
            standard_error=error,
            reference=sample.reference,
            held_out=policy.held_out and (minus is None or minus.held_out),
            interval="paper" if paper else "patients" if sample.by_patient else "periods",
        )

    def _solve(self, weights: Floats, held_out: bool) -> Valued:
        solved = self.equation, self.equation.solve(weights), weights
        return Valued(weights, influence(*solved), amplification(*solved), held_out)


def constant(sample: Sample, action: int | Ints) -> Floats:
    """Take an action, or one for each term, if the rules allow it; otherwise the first action."""
    allowed = sample.transitions.state.allowed
    possible = allowed[np.arange(len(allowed)), action]
    return np.eye(allowed.shape[1])[np.where(possible, action, 0)]


def cross_fitted(sample: Sample, study: Study | None = None) -> Floats:
    """Each term's probabilities [terms, actions] under a policy learned without its fold.

    `study` gives other settings for learning than the sample's.
    """
    study, transitions, folds = study or sample.study, sample.transitions, sample.folds
    probabilities = np.empty(transitions.state.allowed.shape)
    for fold in range(folds.max() + 1):
        held = folds == fold
        kept = ~np.isin(sample.clusters.reference, sample.clusters.terms[held])
        reference = transitions.reference[kept] if kept.any() else transitions.reference
        rest = replace(transitions[~held], reference=reference)
        policy = learn(study, rest, sample.chain.start).policy
        probabilities[held] = served_at(policy, transitions.state[held], study.randomization.floor)
    return probabilities
