"""The two passes over the blocks: one to solve the equations, one for the rows' influence.

For a policy with importance weights w, θ solves mean(w·δ·Φ(S)) = 0, where δ = U + γV(S′) - V(S).
That is Aθ = b, and the value is νᵀθ, where ν is the mean of Φ over the reference states. All is in
standardized utility. A list has one entry for each block.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from vlearn.analysis.sample import Block
from vlearn.analysis.sample.reference import logged_reference
from vlearn.analysis.valuing.history import LONGEST_DECAY
from vlearn.analysis.valuing.model import ValueDesign, ValueModel
from vlearn.analysis.valuing.policies import CrossFitted, Logged, Target, served
from vlearn.arrays import Floats
from vlearn.learning.intervals import corrected_residuals
from vlearn.learning.propensity import LEAST, Propensity
from vlearn.study.data.runs import changes, decayed_sums, positions

SHORTEST_DECAY = 0.8  # of the check on delayed effects, which a low discount must not blind
AT_FLOOR = 1.2  # times its least probability: the policy would not give the action at all


@dataclass(frozen=True)
class Weights:
    """Sums of importance weights over some terms."""

    count: int
    total: float
    squares: float
    largest: list[float]

    @classmethod
    def of(cls, weights: Floats) -> Self:
        return cls(len(weights), weights.sum(), float(weights @ weights), [weights.max(initial=0)])

    @property
    def effective_size(self) -> float:
        """How many equally weighted rows would say as much (Kish)."""
        return float(self.total**2 / self.squares) if self.squares else 0.0


@dataclass(frozen=True)
class EquationSums:
    """What the first pass finds of one policy."""

    matrix: Floats  # nA
    target: Floats  # nb
    weights: Weights
    at_choices: Weights
    at_events: Weights  # where the utility is not its usual value
    unlogged: float  # the policy's total probability on actions that the log all but never takes
    bounds: list[float]  # each block's worst and best utility, had at every step


@dataclass(frozen=True)
class Solution:
    """One policy's equation, solved."""

    theta: Floats
    inverse: Floats  # of nA, as the penalty regularizes it
    direction: Floats  # Φᵀ·direction estimates the ratio of the policy's states to the log's, / n
    untraced: Floats  # `direction`, had the model no dose traces
    corrected: bool  # for leverage
    intercepts: bool  # patients have random intercepts, so their leverage as a whole counts too


@dataclass(frozen=True)
class Influence:
    """What the second pass finds of a value, or of the difference between two.

    The estimate, less `correction`, is Σ share·U over the terms. A term's influence is share·δ.
    """

    totals: list[Floats]  # [clusters]: through the equation and through the reference states
    share_squares: list[Floats]  # [clusters]
    missed: list[Floats]  # [clusters]: the delayed effects that the model leaves in its residuals
    exposure: Floats  # [actions]: the sum of the weights, or of their positive differences
    share_fourths: float
    term_squares: float
    relearning: float  # the sum of squares of what changes with the data a policy is learned from
    correction: float  # for bias
    covariance: Floats | None  # with the scores of the estimated probabilities


@dataclass(frozen=True)
class Shares:
    """Sums of the shares that the model gives without dose traces, which always reach far."""

    total: float
    negative: float
    squares: float


@dataclass(frozen=True)
class Learning:
    """What the second pass finds of a cross-fitted policy."""

    held_out_change: float  # Σ over choices of the share of probability that relearning moves
    forced: Floats  # [actions]: the terms at which only its least probability keeps an action
    forced_gain: Floats  # [2, actions]: the sum, and the sum of squares, of its advantage there


@dataclass(frozen=True)
class Residuals:
    """All of the second pass. `differences` are those of the first policy minus each."""

    values: tuple[Influence, ...]
    differences: tuple[Influence, ...]
    shares: tuple[Shares, ...]
    learning: tuple[Learning | None, ...]
    scores: list[Floats]  # [clusters, coefficients], of the estimated probabilities


def first_pass(
    block: Block, model: ValueModel, targets: Sequence[Target], usual: float, least: float
) -> tuple[tuple[EquationSums | None, ...], Floats, int]:
    """Each policy's moments; and the sum of Φ over the reference states, and their number."""
    design, reference = model.design(block), logged_reference(block)
    moments = tuple(
        _moments(block, design, target, usual, least) if len(block.terms) else None
        for target in targets
    )
    return moments, reference @ design.states, int(reference.sum())


def _moments(
    block: Block, design: ValueDesign, target: Target, usual: float, least: float
) -> EquationSums:
    chain, terms, unlogged = block.chain, block.terms, 0.0
    if isinstance(target, Logged):
        weights = target.weights(block)
    else:
        probabilities, chance = target.probabilities(block), chain.probability[terms]
        weights = block.weights(probabilities)
        taken = weights * chance
        # The actions not taken had, all together, the rest of the probability.
        rare = block.bounded[terms] | (chance < 0.99 * least)
        unlogged = float((1 - taken) @ (1 - chance < 0.99 * least) + taken @ rare)
    for_ever = chain.utility[terms] / np.where(chain.continues[terms], 1 - block.study.discount, 1)
    rows = slice(None) if weights.all() else np.flatnonzero(weights)
    weighted = design.now[rows].T * weights[rows]
    return EquationSums(
        weighted @ design.difference[rows],
        weighted @ design.utility[rows],
        Weights.of(weights),
        Weights.of(weights[block.choices[terms]]),
        Weights.of(weights[chain.utility[terms] != usual]),
        unlogged,
        [for_ever.min(), for_ever.max()],
    )


def second_pass(
    block: Block,
    model: ValueModel,
    solved: Sequence[tuple[Target, Solution]],
    reference: tuple[Floats, int],
    anchor: int,
    propensity: Propensity | None,
) -> Residuals | None:
    """`reference` is ν and its number of states. The check uses the residuals of `anchor`."""
    if not len(block.terms):
        return None
    design, cluster = model.design(block), block.cluster[block.terms]
    count, inside = int(cluster.max()) + 1, logged_reference(block)
    parts = [_Terms.of(block, design, *one) for one in solved]
    later = _later(parts[anchor].weights * parts[anchor].residuals, block, model.discount)
    action = block.chain.log.action[block.terms]
    scores = responsive = None
    if propensity:
        estimated = block.estimated[block.terms]
        scores = np.zeros((len(cluster), propensity.coefficients.size))
        scores[estimated] = propensity.scores(block.unlogged)
        responsive = estimated & (block.chain.probability[block.terms] > LEAST)

    def rows_of(part: _Terms, target: Target, solution: Solution) -> tuple[Floats, Floats]:
        shares = part.weights * part.ratio
        terms = shares * part.residuals
        moved = terms * (0 if responsive is None or isinstance(target, Logged) else responsive)
        missed = (part.weights - 1) * later
        rows = part.weights, shares, terms, missed, part.relearning, part.correction, moved
        values = (design.states @ solution.theta - reference[0] @ solution.theta)[inside]
        pulls = np.bincount(block.cluster[block.complete][inside], values, count) / reference[1]
        return np.array(rows), pulls

    def influence(rows: Floats, pulls: Floats) -> Influence:
        weights, shares, terms, missed, relearning, correction, moved = rows
        squares = shares * shares
        return Influence(
            [np.bincount(cluster, terms, count) + pulls],
            [np.bincount(cluster, squares, count).astype(float)],
            [np.bincount(cluster, missed, count).astype(float)],
            np.bincount(action, weights.clip(min=0), len(block.study.actions)).astype(float),
            squares @ squares,
            terms @ terms,
            relearning @ relearning,
            correction.sum(),
            None if scores is None else moved @ scores,
        )

    each = [rows_of(part, *one) for part, one in zip(parts, solved, strict=True)]
    return Residuals(
        tuple(influence(*one) for one in each),
        tuple(influence(each[0][0] - rows, each[0][1] - pulls) for rows, pulls in each),
        tuple(part.shares for part in parts),
        tuple(part.learning for part in parts),
        [] if scores is None else [np.add.reduceat(scores, np.flatnonzero(changes(cluster)))],
    )


@dataclass(frozen=True)
class _Terms:
    """One policy at each term of a block."""

    weights: Floats
    ratio: Floats
    residuals: Floats
    correction: Floats
    relearning: Floats
    shares: Shares
    learning: Learning | None

    @classmethod
    def of(cls, block: Block, design: ValueDesign, target: Target, solution: Solution) -> Self:
        residuals = design.utility - design.difference @ solution.theta
        if isinstance(target, CrossFitted):
            weights, spread, learning = _cross_fitted(block, target, residuals)
        else:
            weights, spread, learning = target.weights(block), 0.0 * residuals, None
        ratio, bias = design.now @ solution.direction, np.zeros(len(weights))
        if solution.corrected:
            leverage, rows = np.zeros(len(weights)), np.flatnonzero(weights)
            moves = design.difference[rows] @ solution.inverse
            leverage[rows] = weights[rows] * np.einsum("ij,ij->i", moves, design.now[rows])
            pull = _pull_of_cluster(block, design, solution, weights * residuals)
            others = (pull - leverage * residuals) * solution.intercepts
            residuals, bias = corrected_residuals(residuals, leverage)
            residuals = residuals + others / 2
        plain = weights * (design.now @ solution.untraced)
        return cls(
            weights,
            ratio,
            residuals,
            weights * ratio * bias * bool(block.study.discount),
            spread * ratio * residuals,
            Shares(plain.sum(), -plain.clip(max=0).sum(), float(plain @ plain)),
            learning,
        )


def _pull_of_cluster(
    block: Block, design: ValueDesign, solution: Solution, weighted: Floats
) -> Floats:
    """Hδ: how far each term's residual was shrunk by its own cluster's part in θ.

    Adding half of it is the correction of Kauermann and Carroll (2001), to first order. A slow
    state gives a patient leverage that none of their rows shows alone.
    """
    starts = changes(block.cluster[block.terms])
    scores = np.add.reduceat(design.now * weighted[:, None], np.flatnonzero(starts))
    shifts = (scores @ solution.inverse.T)[np.cumsum(starts) - 1]
    return np.asarray(np.einsum("ij,ij->i", design.difference, shifts))


def _cross_fitted(
    block: Block, target: CrossFitted, residuals: Floats
) -> tuple[Floats, Floats, Learning]:
    """The weights, the jackknife standard error of each over the folds, and what else shows."""
    each = np.array([served(target.study, one, block) for one in target.folds])
    terms, chosen = np.arange(len(residuals)), block.choices[block.terms]
    final, held_out = served(target.study, target.policy, block), each[block.folds, terms]
    weights = block.weights(held_out)
    spread = np.std([block.weights(one) for one in each], axis=0) * np.sqrt(len(each) - 1)

    least = target.study.bounds[0]
    forced = block.allowed & chosen[:, None] & (held_out > 0) & (held_out < AT_FLOOR * least)
    taken = block.chain.log.action[block.terms, None] == np.arange(len(least))
    contrast = taken / block.chain.probability[block.terms, None] - weights[:, None]
    advantages = forced * contrast * residuals[:, None]
    learning = Learning(
        float(np.abs(held_out - final).sum() / 2),
        forced.sum(axis=0),
        np.array([advantages.sum(axis=0), (advantages**2).sum(axis=0)]),
    )
    return weights, spread, learning


def _later(residuals: Floats, block: Block, discount: float) -> Floats:
    """Σₖ γᵏ δ over the k ≥ 1 later terms of the cluster: what followed, less the model's forecast.

    If the state holds all that an action leaves behind, the draw of the action says nothing of it.
    """
    decay = float(np.clip(discount, SHORTEST_DECAY, LONGEST_DECAY))
    runs = block.cluster[block.terms] + block.chain.log.patient[block.terms]
    backward = decayed_sums(residuals[::-1, None], positions(changes(runs[::-1])), decay)
    return np.asarray(backward[::-1, 0] - residuals)
