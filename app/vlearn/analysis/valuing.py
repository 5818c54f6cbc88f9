"""The one way from importance weights to a value and its interval."""

from dataclasses import dataclass, replace

import numpy as np

from vlearn.analysis.learn import learn, make_equation, served_at
from vlearn.analysis.sample import Sample
from vlearn.analysis.summary import Value
from vlearn.arrays import Floats, Ints
from vlearn.errors import InvalidInput, NotEnoughData
from vlearn.learning.bases import make_basis
from vlearn.learning.equation import Equation
from vlearn.learning.intervals import Influence, Linearizer, clustered_error, margin, paper_error
from vlearn.learning.radial import valuing_basis
from vlearn.study import Study

FEWEST_ROWS = 4
PENALTY = 1e-6  # only keeps the solve defined; a larger one would bias the value
RESOLUTION = 1e-6  # sds of the utility; a smaller difference is rounding or the penalty, not a gain


@dataclass(frozen=True)
class HeldOut:
    """A learned policy, at each term as it was learned without that term's fold."""

    probabilities: Floats  # [terms, actions]
    unsteadiness: Floats  # the jackknife standard error, over folds, of each importance weight


@dataclass(frozen=True)
class Valued:
    """One policy, as the data sees it."""

    weights: Floats
    influence: Influence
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
        self._paper = sample.study.evaluation.variance == "paper"
        self.equation = _equation(sample)
        self._linearize = Linearizer(self.equation, sample.clusters, corrected=not self._paper)

    def logged(self) -> Valued:
        """The policy that made the log: weights of 1, which no estimated probability enters."""
        weights = np.ones(len(self.sample.transitions))
        return Valued(weights, self._linearize(weights), held_out=True)

    def policy(self, policy: Floats | HeldOut, *, held_out: bool = True) -> Valued | None:
        """The policy with these probabilities [terms, actions]; None if the log never agrees."""
        sample = self.sample
        if not isinstance(policy, HeldOut):
            policy = HeldOut(policy, np.zeros(len(policy)))
        weights = sample.transitions.weights(policy.probabilities)
        chosen = weights[sample.choices]
        if not (chosen if len(chosen) else weights).any():
            return None
        found = self._linearize(weights, policy.unsteadiness)
        if sample.behaviour and not self._paper:
            found.terms[sample.estimated] = sample.behaviour.adjusted(found.terms[sample.estimated])
        return Valued(weights, found, held_out)

    def value(self, policy: Valued, minus: Valued | None = None) -> Value:
        """A policy's value, or the difference between two, with its interval."""
        sample, paper = self.sample, self._paper
        found = policy.influence - minus.influence if minus else policy.influence
        if minus and abs(found.estimate) * (1 - sample.study.discount) < RESOLUTION * found.scale:
            found = replace(found, estimate=0.0)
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


def _equation(sample: Sample) -> Equation:
    study, terms, settings = sample.study, sample.transitions, sample.study.evaluation
    if settings.variance == "paper":
        return make_equation(study, terms)
    # The randomization alone makes a mean of immediate utilities over the log unbiased. The
    # basis then only removes noise, as the control variables of a trial's primary analysis do.
    plain = not (study.discount or sample.behaviour or settings.subgroup)
    linear = plain and settings.reference == "all"
    basis = make_basis("linear", terms) if linear else valuing_basis(terms)
    # A state that changes slowly enters the equation at 1 - γ, and must not drown in the penalty.
    penalty = PENALTY * min(10 * (1 - study.discount), 1) ** 2
    return Equation(terms, basis, study.discount, penalty)


def constant(sample: Sample, action: int | Ints) -> Floats:
    """Take an action, or one for each term, if the rules allow it; otherwise the first action."""
    allowed = sample.transitions.state.allowed
    possible = allowed[np.arange(len(allowed)), action]
    return np.eye(allowed.shape[1])[np.where(possible, action, 0)]


def cross_fitted(sample: Sample, study: Study | None = None) -> HeldOut:
    """Learn the policy anew, tuning included, without each fold in turn.

    `study` gives other settings for learning than the sample's.
    """
    study, terms, folds = study or sample.study, sample.transitions, sample.folds
    count = int(folds.max()) + 1
    probabilities = np.empty(terms.state.allowed.shape)
    total, squares = np.zeros((2, len(terms)))
    for fold in range(count):
        held = folds == fold
        kept = ~np.isin(sample.clusters.reference, sample.clusters.terms[held])
        reference = terms.reference[kept] if kept.any() else terms.reference
        policy = learn(study, replace(terms[~held], reference=reference), sample.chain.start).policy
        served = served_at(policy, terms.state, study.randomization.floor)
        probabilities[held] = served[held]
        weights = terms.weights(served)
        total += weights
        squares += weights**2
    return HeldOut(probabilities, np.sqrt(np.maximum(squares - total**2 / count, 0)))
