"""Values, differences and their intervals, from the sums of the two passes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vlearn.analysis.results.findings import Value
from vlearn.analysis.sample import Block, Sample, reference
from vlearn.analysis.valuing.model import ValueModel
from vlearn.analysis.valuing.policies import Logged, ServedPolicy, Target
from vlearn.analysis.valuing.sums import (
    EquationSums,
    Influence,
    Learning,
    Shares,
    Solution,
    first_pass,
    second_pass,
)
from vlearn.arrays import Floats
from vlearn.errors import InvalidInput, NotEnoughData
from vlearn.learning.equation import VALUE_PENALTY, regularized_inverse, ridge, weighting
from vlearn.learning.intervals import clustered_variance, margin
from vlearn.learning.outliers import least_probability
from vlearn.study.data.roster import clusters_of
from vlearn.study.data.runs import changes

FEWEST_ROWS = 4
PENALTY = 1e-6  # only keeps the solve defined; a larger one would bias the value
RESOLUTION = 1e-6  # sds of the utility; a smaller difference is rounding or the penalty, not a gain
NO_LEVERAGE = (
    500  # effective rows for each term of the model, past which no row has any to speak of
)
RARE_ACTION = 10  # over √n: a logged probability below this, and below the floor, is poor overlap
MOSTLY = 0.8  # a utility that has one value this often counts rare events
PSEUDO_EVENTS = 2  # added to the variance of rare events, as Agresti and Coull add them to a rate


@dataclass(frozen=True)
class Estimate:
    """A value or a difference, and what the checks need of it."""

    value: Value
    missed: Value  # the delayed effects that the randomization shows and the model leaves out
    exposure: Floats  # [actions]: the share of decisions at which taking each adds to the figure


@dataclass(frozen=True)
class Valued:
    """One policy, as the data sees it."""

    target: Target
    own: Estimate
    difference: Estimate  # the first of the policies, minus this one
    moments: EquationSums
    shares: Shares
    learning: Learning | None


class Valuer:
    """Values policies by one model, so that their differences have intervals too."""

    def __init__(self, sample: Sample) -> None:
        if sample.terms < FEWEST_ROWS:
            raise NotEnoughData(
                f"Only {sample.terms} row(s) can be used, and an interval needs at "
                f"least {FEWEST_ROWS}. Gather more decisions with their outcomes."
            )
        study = sample.study
        self.sample, self.model = sample, ValueModel.of(sample)
        self.usual, self.event = _events(sample.subsample.transitions.utility, self.model)
        self._paper = study.evaluation.variance == "paper"
        phi, settings = self.model.design(sample.subsample).now, study.estimator
        choice = settings.weight_matrix if self._paper else "whitened"
        self._weighting = weighting(
            choice if isinstance(choice, str) else np.array(choice),
            self.model.basis.name,
            phi.T @ phi / len(phi),
        )
        # A state that changes slowly enters the equation at 1 - γ, and must not drown in it.
        penalty = PENALTY * min(10 * (1 - study.discount), 1) ** 2
        if self._paper:
            penalty = VALUE_PENALTY if settings.value_penalty is None else settings.value_penalty
        self._ridge = ridge(self.model.size, penalty)
        self._clusters = None  # of each patient who has a term
        if study.cluster and sample.by_patient:
            self._clusters = clusters_of(np.concatenate([*sample.blocks.map(_cluster_values)]))

    def __call__(self, targets: Sequence[Target]) -> list[Valued | None]:
        """None for a policy that the log never agrees with; for all, if that is the first."""
        sample, model = self.sample, self.model
        usual = least_probability(1, sample.study.randomization.floor, sample.start)
        rare = min(usual, RARE_ACTION / np.sqrt(sample.terms))
        moments, total, count = sample.blocks.sum(first_pass, model, targets, self.usual, rare)
        mean, count = self._reference(total, count)
        known = {
            position: one
            for position, one in enumerate(moments)
            if one and (one.at_choices if one.at_choices.count else one.weights).total
        }
        if 0 not in known:
            return [None] * len(targets)
        solved = [(targets[n], self._solve(targets[n], one, mean)) for n, one in known.items()]
        # A log that adapts has no one value function, so another policy's residuals are checked.
        sizes = [
            one.weights.effective_size * (not isinstance(targets[position], Logged))
            for position, one in known.items()
        ]
        propensity = None if self._paper else sample.propensity
        found = sample.blocks.sum(
            second_pass, model, solved, (mean, count), int(np.argmax(sizes)), propensity
        )
        assert found
        scores = np.vstack(found.scores) if propensity else None
        values = [float(mean @ solution.theta) for _, solution in solved]
        offset, valued = model.centre / (1 - model.discount), {}
        for n, (position, one) in enumerate(known.items()):
            held_out = targets[position].held_out
            own = self._estimate(values[n], found.values[n], scores, held_out, offset)
            both = held_out and targets[0].held_out
            difference = self._estimate(values[0] - values[n], found.differences[n], scores, both)
            valued[position] = Valued(
                targets[position], own, difference, one, found.shares[n], found.learning[n]
            )
        return [valued.get(position) for position in range(len(targets))]

    def _reference(self, total: Floats, count: int) -> tuple[Floats, int]:
        """The mean of Φ over the reference states, and their number."""
        study = self.sample.study
        if not isinstance(table := study.evaluation.reference, str):
            states = reference.given_reference(study, table)
            total, count = self.model.at(states).sum(axis=0), len(states)
        reference.check_reference(study, count)
        return total / count, count

    def _solve(self, target: Target, moments: EquationSums, mean: Floats) -> Solution:
        terms, model, size = self.sample.terms, self.model, self.model.size

        def inverse(kept: int) -> Floats:
            parts = (moments.matrix / terms, self._weighting, self._ridge)
            corner = regularized_inverse(*(part[:kept, :kept] for part in parts)) / terms
            return np.pad(corner, (0, size - kept))

        # A claim of benefit always allows for delayed effects, and other values if there is a sign.
        used = model.untraced + model.traces * (model.delayed or isinstance(target, ServedPolicy))
        used = size if isinstance(target, ServedPolicy) and target.limited else used
        whole = inverse(used)
        untraced = inverse(model.untraced) if used > model.untraced else whole
        corrected = not self._paper and moments.weights.effective_size < NO_LEVERAGE * size
        theta = whole @ moments.target
        return Solution(theta, whole, mean @ whole, mean @ untraced, corrected, bool(model.levels))

    def _estimate(
        self,
        estimate: float,
        found: Influence,
        scores: Floats | None,
        held_out: bool,
        offset: float = 0.0,
    ) -> Estimate:
        """In cross-fitting, each fold both values a policy and shapes those that the others value.

        That makes folds covary, by at most `relearning`. The correction for bias is taken to be as
        uncertain as it is large.
        """
        sample, discount = self.sample, self.model.discount
        totals, squares = np.concatenate(found.totals), np.concatenate(found.share_squares)
        if scores is not None and sample.propensity and found.covariance is not None:
            totals -= scores @ np.linalg.solve(sample.propensity.information, found.covariance)
        missed = np.concatenate(found.missed) / (sample.terms * (1 - discount))
        if self._clusters is not None:
            totals, squares, missed = (
                np.bincount(self._clusters, one).astype(float) for one in (totals, squares, missed)
            )
        variance, freedom = clustered_variance(totals, squares)
        variance += found.relearning + found.correction**2
        if squares.any():
            variance += PSEUDO_EVENTS * self.event**2 * found.share_fourths / squares.sum()
        if self._paper:
            variance, freedom = found.term_squares, np.inf
        estimate += found.correction
        if abs(estimate) * (1 - discount) < RESOLUTION:
            estimate = 0.0
        spread = clustered_variance(missed - missed.mean(), squares)
        return Estimate(
            self._value(estimate, variance, freedom, held_out, offset),
            self._value(missed.sum(), *spread, held_out, 0.0),
            found.exposure / sample.terms,
        )

    def _value(
        self, estimate: float, variance: float, freedom: float, held_out: bool, offset: float
    ) -> Value:
        """In the utility's own units."""
        sample, scale = self.sample, self.model.scale
        estimate, error = offset + scale * float(estimate), scale * float(np.sqrt(variance))
        half_width = margin(error, freedom)
        if not np.isfinite(abs(estimate) + half_width):
            raise InvalidInput("utility: is too large to add up; rescale it", "utility")
        return Value(
            estimate=estimate,
            low=estimate - half_width,
            high=estimate + half_width,
            standard_error=error,
            reference=reference.in_words(sample.study),
            held_out=held_out,
            interval="paper" if self._paper else "patients" if sample.by_patient else "periods",
        )


def _cluster_values(block: Block) -> Floats:
    log = block.chain.log
    return log.state[block.study.cluster or ""][block.terms][changes(log.patient[block.terms])]


def _events(utility: Floats, model: ValueModel) -> tuple[float, float]:
    """The usual utility, and the standardized size of a departure from it if those are rare."""
    usual = float(np.quantile(utility, 0.5, method="nearest"))
    events = model.standardized(utility[utility != usual]) - model.standardized(np.array(usual))
    rare = 0 < len(events) <= (1 - MOSTLY) * len(utility)
    return usual, float(np.sqrt(np.mean(events**2))) if rare else 0.0
