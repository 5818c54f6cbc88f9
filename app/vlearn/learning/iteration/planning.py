"""Policy iteration under the fitted effects, and the evidence that its policy gains anything.

The advantage of action a over the first is A(s, a) = xᵀψₐ + γ(Φ(S′ₐ) - Φ(S′₀))ᵀθ, where S′ₐ is
the logged next state, moved by the estimated effect of a. So actions are compared under the same
noise, which importance weights cannot do. Whole-log `Moments` carry all the noise that needs
averaging; a sample of rows carries the moves.
"""

from dataclasses import dataclass

import numpy as np

from vlearn.arrays import Floats
from vlearn.learning.iteration.effects import Effects
from vlearn.learning.iteration.exits import staying
from vlearn.learning.iteration.improvement import SHARPNESS, best_response, lead
from vlearn.learning.iteration.model import Model, Moments
from vlearn.learning.iteration.rows import Rows, interactions
from vlearn.learning.policy import softmax, with_floor
from vlearn.learning.scaling import product, with_intercept
from vlearn.learning.shrinkage import TINY, Posterior, likeliest_ridge

ROUNDS = 3
# In standard errors. A delayed effect is known far less well than a prompt one, and a cost does
# harm if it is underrated.
GAIN_MARKDOWN, COST_MARKUP = 1.0, 2.0
CLEAR_EVIDENCE = 1.65  # standard errors, at which the lead of the best logit is 1
MOST_LEAD = 40.0


@dataclass(frozen=True)
class Improvement:
    coefficients: Floats  # [design, actions - 1]
    evidence: float  # the estimated gain over `start`, in standard errors

    @property
    def weak(self) -> bool:
        return self.evidence < CLEAR_EVIDENCE


@dataclass(frozen=True)
class Counterfactuals:
    """A sample of rows with a next state for every action, weighted up to the whole log."""

    rows: Rows
    basis: Floats  # Φ(S)
    design: Floats  # x
    weighted: Floats  # (wΦ(S))ᵀ
    moves: list[Floats]  # Φ(S′ₐ) - Φ(S′₀), for each action but the first
    untreated: Floats  # ΣwΦ(S)Φ(S′₀)ᵀ, over the whole log
    unexplained: Floats  # ΣwCΦ(S′₀)ᵀ net of the baseline: 0 if the moves miss nothing

    def through_state(self, change: Floats) -> Floats:
        """Σ over rows and actions of a change of probabilities times Φ(S′ₐ) - Φ(S′₀)."""
        return np.asarray(sum(map(np.matmul, change.T[1:], self.moves)))


@dataclass(frozen=True)
class Evaluation:
    """V = Φᵀθ for one policy, and what follows from it."""

    theta: Floats
    covariance: Floats  # of θ
    missed: Posterior  # the effects on γV(S′₀), which the moved states do not show
    direct: Floats  # ψ: the effects on the utility, plus `missed`


def search(
    model: Model,
    moments: Moments,
    rows: Rows,
    start: Floats,
    floor: float,
    discount: float,
    value_penalty: float | None = None,
    wear: bool = False,
) -> Improvement:
    """Value a policy, find the advantages, and move half way to their greedy policy, in rounds.

    The mean advantages of the later rounds give the direction of β. Its length grows with the
    evidence, so that the policy stays at `start` where the data shows nothing. `wear` says that
    past doses were found to matter: a gain from treating less is then not marked down.
    """
    effects = Effects.of(model, moments)
    sample, allowed = counterfactuals(model, moments, effects, rows), rows.allowed
    smoother = np.linalg.inv(sample.weighted @ sample.basis + np.eye(model.size)) @ sample.weighted
    first = policy = softmax(np.log(start) + 0 * rows.taken, allowed)
    found, average = None, np.zeros(())
    for step in range(ROUNDS if discount else 1):
        found = evaluate(model, moments, effects, sample, policy, discount, value_penalty, found)
        change = policy - first
        markdown = 0.0 if wear and change[:, 0].sum() > 0 else GAIN_MARKDOWN
        theta = cautious(found, discount * sample.through_state(change), markdown)
        values = advantages(sample, found.direct, discount * theta)
        average = (average + values) / 2 if step > 1 else values
        smooth = product(sample.basis, smoother @ values)
        greedy = softmax(smooth * (SHARPNESS / lead(smooth, allowed)) + np.log(start), allowed)
        greedy = with_floor(greedy, allowed, floor)
        policy = (policy + greedy) / 2 if step else greedy
    assert found

    direction = best_response(sample.design, average, allowed)
    sharp = softmax(SHARPNESS * product(sample.design, direction) + np.log(start), allowed)
    z = evidence(model, moments, effects, sample, found, sharp - first, discount)
    length = min((max(z, 0) / CLEAR_EVIDENCE) ** 6, MOST_LEAD)
    return Improvement(length * direction[:, 1:], z)


def counterfactuals(
    model: Model, moments: Moments, effects: Effects, rows: Rows
) -> Counterfactuals:
    """S′ₐ = S′ + Dᵀx(a - A), less what in this log's regression of S′ looks like chance.

    Φ(S′ₐ) is multiplied by whether the patient would have stayed.
    """
    size, known, dynamics = model.size, model.known, effects.dynamics
    basis, contrasts, _, following = np.hsplit(model.columns(rows), [size, known, known + 1])
    design, regressors = basis[:, model.design], with_intercept(rows.state, contrasts)
    logged = rows.next_state - product(regressors, dynamics.chance)
    logged[rows.terminal] = regressors[rows.terminal] @ dynamics.coefficients
    shifts = dynamics.coefficients[1 + model.width :]
    untreated = logged - product(interactions(rows.taken, design), shifts)
    stays = staying(rows, design, effects.changes_staying)

    def ahead(action: int, moved: Floats) -> Floats:
        phi = model.basis(moved)
        phi *= stays[:, [action]]
        return phi

    first, each = ahead(0, untreated), enumerate(np.split(shifts, model.actions - 1), 1)
    moves = [ahead(action, untreated + product(design, one)) - first for action, one in each]
    weight = rows.weight * (moments.gram[0, 0] / (rows.weight.sum() + TINY))
    weighted, gap = basis.T * weight, first - following
    basis_gap, net = weighted @ gap, effects.partialled
    return Counterfactuals(
        rows,
        basis,
        design,
        weighted,
        moves,
        moments.gram[:size, known + 1 :] + basis_gap,
        net.cross[:, 1:] + (contrasts.T * weight) @ gap - net.baseline.T @ basis_gap,
    )


def evaluate(
    model: Model,
    moments: Moments,
    effects: Effects,
    sample: Counterfactuals,
    policy: Floats,
    discount: float,
    penalty: float | None,
    earlier: Evaluation | None,
) -> Evaluation:
    """Solve Σw(U + xᵀψ(π - A) + γΣₐπ(a)V(S′ₐ) - V(S))Φ(S) = 0 for θ, with a ridge.

    That is the equation of V-learning, with the fitted effects in place of importance weights.
    ψ and the noise come from the `earlier` round.
    """
    size, squares = model.size, moments.gram[: model.size, : model.size]
    moved = sum(policy[:, [action]] * move for action, move in enumerate(sample.moves, 1))
    matrix = squares - discount * (sample.untreated + sample.weighted @ moved)
    direct = advantages(sample, earlier.direct if earlier else effects.on_utility)
    change = np.sum((policy - sample.rows.taken) * direct, axis=1)
    target = moments.gram[:size, model.known] + sample.weighted @ change
    projection = np.linalg.solve(squares + 1e-3 * np.eye(size), matrix).T
    gram, cross = projection @ matrix, projection @ target

    mild = np.diag(np.r_[TINY, np.ones(size - 1)])
    rough = earlier.theta if earlier else np.linalg.solve(gram + mild, cross)
    noise = effects.partialled.noise(np.r_[1, discount * rough])
    if penalty is None:
        ridge = likeliest_ridge(gram, cross, noise, model.width)
    else:
        ridge = np.r_[0, np.full(size - 1, moments.rows * penalty)] + 1e-6
    inverse = np.linalg.inv(gram + np.diag(ridge))
    theta = inverse @ cross
    missed = effects.on(sample.unexplained, discount * theta)
    return Evaluation(theta, noise * inverse, missed, effects.on_utility + missed.mean[:, 0])


def advantages(sample: Counterfactuals, direct: Floats, theta: Floats | None = None) -> Floats:
    """xᵀψₐ + (Φ(S′ₐ) - Φ(S′₀))ᵀθ, as [rows, actions]."""
    values = np.zeros((1 + len(sample.moves), len(sample.design)))
    values[1:] = direct.reshape(len(sample.moves), -1) @ sample.design.T
    if theta is not None:
        values[1:] += [move @ theta for move in sample.moves]
    return values.T


def cautious(found: Evaluation, gradient: Floats, markdown: float) -> Floats:
    """The nearest θ under which the delayed gain gᵀθ is lower by the markdown or the markup."""
    direction = found.covariance @ gradient
    errors = COST_MARKUP if gradient @ found.theta < 0 else markdown
    return np.asarray(found.theta - errors * direction / np.sqrt(abs(gradient @ direction) + TINY))


def evidence(
    model: Model,
    moments: Moments,
    effects: Effects,
    sample: Counterfactuals,
    found: Evaluation,
    change: Floats,
    discount: float,
) -> float:
    """Σ change·A over its standard error, by the delta method through every fitted part."""
    on_theta = discount * sample.through_state(change)
    on_effects = (change.T[1:] @ sample.design).ravel()
    linear = moments.gram[: 1 + model.width, : model.size]
    ridged = linear[:, : 1 + model.width] + 1e-3 * np.eye(1 + model.width)
    slopes = discount * np.linalg.solve(ridged, linear @ found.theta)  # of γV, on [1, z]
    variance = (
        effects.immediate.variance(on_effects) @ [1, slopes[0] ** 2]
        + found.missed.variance(on_effects)[0]
        + effects.dynamics.sparse.variance(np.r_[np.zeros(model.width), on_effects])
        @ slopes[1:] ** 2
        + on_theta @ found.covariance @ on_theta
    )
    gain = np.sum(change * advantages(sample, found.direct, discount * found.theta))
    variance *= design_effect(moments, effects, sample, change)
    return float(gain / (np.sqrt(max(variance, 0)) + TINY))


def design_effect(
    moments: Moments, effects: Effects, sample: Counterfactuals, change: Floats
) -> float:
    """How much patients who respond differently inflate the variance of the immediate gain."""
    rows, size = sample.rows, sample.basis.shape[1]
    residuals = rows.utility - np.sum(rows.centred * advantages(sample, effects.on_utility), axis=1)
    baseline = np.linalg.solve(
        moments.gram[:size, :size] + np.eye(size), sample.weighted @ residuals
    )
    scores = (
        rows.weight * np.sum(rows.centred * change, axis=1) * (residuals - sample.basis @ baseline)
    )
    totals = rows.by_patient(scores - scores.mean())
    return max(float(totals @ totals) / (float(scores @ scores) + TINY), 1.0)
