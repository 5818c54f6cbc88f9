"""The posterior of an action's advantage: what it does now, and what it does later.

A(s, a) = the effect on U + γ·the lasting effect + γ·E[V(S′ₐ) - V(S′₀)]. Each part is written in the
terms of `Model.effects`, so their coefficients add.
"""

from dataclasses import dataclass, replace

import numpy as np

from vlearn.arrays import Floats, Ints
from vlearn.learning.bayes import priors
from vlearn.learning.bayes.model import Model, Moments
from vlearn.learning.bayes.regression import (
    LEAST_NOISE,
    Posterior,
    inverse_root,
    partial_out,
    regress,
)
from vlearn.learning.bayes.transition import Pairs
from vlearn.learning.bayes.value import ValueEquation
from vlearn.learning.policy import softmax, with_floor
from vlearn.learning.scaling import product

SHARPNESS = 8.0  # log odds for an advantage of one posterior standard deviation
ITERATIONS = 3
SMOOTHING = 0.05  # a ridge on the nonlinear terms, where a difference of values is written in them


@dataclass(frozen=True)
class Advantage:
    """Coefficients of `Model.effects`, in standardized utility."""

    mean: Floats
    covariance: Floats
    gram: Floats  # βᵀ·gram·β is the mean square of the difference between two allowed actions
    residual: Floats | None = None  # times the model's columns: γV(S′) less its regression
    noise: float = 0.0  # the variance of that

    @property
    def error(self) -> float:
        """The root mean square of the posterior standard deviation of such a difference."""
        return float(np.sqrt(max(np.sum(self.gram * self.covariance), 1e-12)))

    @property
    def evidence(self) -> float:
        """The root mean square of such a difference, over `error`."""
        return float(np.sqrt(abs(self.mean @ self.gram @ self.mean))) / self.error

    @property
    def sharpness(self) -> float:
        """The policy's log odds for an advantage of 1."""
        return SHARPNESS / self.error

    def net_of(self, others: Ints) -> Floats:
        """`gram`, for what is left of each term when these others have been regressed out."""
        explained = inverse_root(self.gram[np.ix_(others, others)], 1e-6) @ self.gram[others]
        return np.asarray(self.gram - explained.T @ explained)


def advantage(
    model: Model,
    moments: Moments,
    utility: Posterior,
    pairs: Pairs,
    start: Floats,
    floor: float,
    discount: float,
    value_penalty: float | None = None,
) -> Advantage:
    """By policy iteration from `start`, given the regression of the utility."""
    effects, roots = model.effects, np.sqrt(pairs.shares)[:, None]
    counted = np.ones(len(effects))
    counted[effects.among("lasting")] = discount
    root, contrasts = utility.root[:, model.baseline :] * counted, pairs.contrasts * roots
    direct = Advantage(
        utility.mean[model.baseline :] * counted, root.T @ root, contrasts.T @ contrasts
    )
    if not discount or not roots.any():
        return direct

    equation = ValueEquation(model, moments, utility, pairs, discount)
    # From θ to the coefficients of γ(V(S′ₐ) - V(S′₀)), by least squares over the pairs.
    used = effects.among("main", "modifier", "product", "curve")
    ridge = np.where(np.isin(used, effects.among("main", "modifier")), 1e-4, SMOOTHING)
    root = inverse_root(direct.gram[np.ix_(used, used)], ridge)
    through_state = np.zeros((len(effects), len(model.basis)))
    through_state[used] = root.T @ root @ (contrasts[:, used].T @ (equation.moves.rival * roots))
    through_state *= discount

    allowed, found = pairs.rows.allowed, direct
    policy = softmax(np.log(start) + 0 * equation.logged, allowed)
    for step in range(ITERATIONS):
        if step:
            logits = product(pairs.design, effects.table(found.mean * found.sharpness, model.width))
            policy += (
                with_floor(softmax(logits + np.log(start), allowed), allowed, floor) - policy
            ) / step
        value = equation.solve(policy, value_penalty)
        spread = value.root @ through_state.T
        more = float(np.average(equation.logged[:, 0] - policy[:, 0], weights=pairs.rows.weight))
        found = replace(
            direct,
            mean=direct.mean
            + through_state @ value.mean
            + discount * more * _dulling(model, direct),
            covariance=direct.covariance + spread.T @ spread,
        )
    moved = through_state @ value.mean
    return _with_missed(model, moments, found, discount * value.mean, moved, counted)


def _dulling(model: Model, direct: Advantage) -> Floats:
    """What one treatment does to the effects of all later ones, if every decision is treated.

    The traces show this at the log's rate of treatment. A policy that treats more meets more of it.
    """
    effects, change = model.effects, np.zeros(len(model.effects))
    doses = [one.inputs[0] for one in effects.groups if one.kind == "dose"]
    slopes = direct.mean[effects.among("dose")] / model.inputs.scale[doses]
    change[effects.among("lasting")[:1]] = slopes.sum()
    return change


def _with_missed(
    model: Model, moments: Moments, found: Advantage, theta: Floats, moved: Floats, counted: Floats
) -> Advantage:
    """Regress Φ(S′)ᵀθ on the model's columns, with what the moves predict for the prior mean.

    That finds what they miss, such as an effect on the spread of a state or on who leaves.
    """
    known, baseline, rows = model.known, model.baseline, moments.gram[0, 0]
    gram = moments.gram[: known + 1, : known + 1].copy()
    gram[-1, :-1] = gram[:-1, -1] = moments.gram[:known, known + 1 :] @ theta
    gram[-1, -1] = theta @ moments.gram[known + 1 :, known + 1 :] @ theta
    ridge = np.append(1e-6, np.ones(baseline - 1))
    net = partial_out(gram, ridge)
    spread = np.sqrt(max(net[-1, -1] / max(rows, 1), LEAST_NOISE))
    prior = replace(model.effects.prior.narrowed(priors.DELAYED * spread), mean=moved)
    missed = regress(net, prior, spread**2, max(rows - baseline, rows / 2))
    root = inverse_root(gram[:baseline, :baseline], ridge)
    left = gram[:baseline, -1] - gram[:baseline, baseline:-1] @ missed.mean
    return replace(
        found,
        mean=found.mean + (missed.mean - moved) * counted,
        covariance=found.covariance + missed.covariance * np.outer(counted, counted),
        residual=np.concatenate([-root.T @ (root @ left), -missed.mean, [0], theta]),
        noise=missed.noise,
    )
