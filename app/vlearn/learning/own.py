"""V-learning on each patient's own data alone (Luckett et al. 2020, section 3), many at once."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from vlearn.arrays import Bools, Floats, Ints
from vlearn.learning.batches import Batch, products
from vlearn.learning.policy import softmax, with_floor
from vlearn.learning.transitions import Transitions

SHARPNESS = 20.0  # logits for an advantage of one standard deviation of the utility
STEPS = 6
RIDGE = 0.05
PRIOR_ROWS = 1.0  # keeps a solve steady where a patient has fewer rows than the basis has terms


@dataclass(frozen=True)
class Histories:
    """A batch of patients' terms, as [patients, rows, ...]."""

    design: Floats
    next_design: Floats
    context: Floats
    next_context: Floats
    action: Ints
    allowed: Bools
    probability: Floats
    utility: Floats
    terminal: Bools
    real: Bools

    @classmethod
    def of(cls, batch: Batch, terms: Transitions, design: Floats, next_design: Floats) -> Self:
        return cls(
            design=batch(design),
            next_design=batch(next_design),
            context=batch(terms.state.context),
            next_context=batch(terms.next_state.context),
            action=batch(terms.action),
            allowed=batch(terms.state.allowed),
            probability=batch(terms.probability),
            utility=batch(terms.utility),
            terminal=batch(terms.terminal),
            real=batch.real,
        )


def own_policies(histories: Histories, start: Floats, floor: float, discount: float) -> Floats:
    """β [patients, p, actions - 1] by policy iteration on each patient's estimating equation.

    A step solves for θ, regresses the action contrast of the errors on the design, and moves β
    half way to that best response.
    """
    phi, following = _bases(histories)
    x = histories.design
    count = histories.real.sum(axis=1, keepdims=True)
    share = histories.real / count
    prior = PRIOR_ROWS / count[..., None]
    utility = _standardized(histories, share, discount)[..., None]
    difference = phi - discount * ~histories.terminal[..., None] * following
    both = np.concatenate([difference, utility], axis=-1)
    allowed = _by_action(histories.allowed)
    taken = histories.action[..., None] == np.arange(len(start))
    inverse = _by_action(taken * (share / histories.probability)[..., None])
    contrast = (inverse[..., 1:] - inverse[..., :1]) * allowed[..., 1:]
    gram = products(x, x, share) + (RIDGE + prior) * np.eye(x.shape[-1])
    respond = SHARPNESS * np.linalg.inv(gram) @ x.mT
    penalty = prior * np.diag(np.r_[1e-6, np.ones(phi.shape[-1] - 1)])

    beta = np.zeros((len(x), x.shape[-1], len(start)))
    for _ in range(STEPS):
        scores = _by_action(x @ beta) + np.log(start)
        served = with_floor(softmax(scores, allowed), allowed, floor)
        sums = products(phi, both, (served * inverse).sum(axis=-1))
        theta = np.linalg.solve(sums[..., :-1] + penalty, sums[..., -1:])
        beta[..., 1:] = (beta[..., 1:] + respond @ (contrast * (utility - difference @ theta))) / 2
    return beta[..., 1:]


def _bases(histories: Histories) -> tuple[Floats, Floats]:
    """Φ(S) and Φ(S′): the design and the context, for one patient's data bears no more."""
    centre = histories.context[:, :1]
    span = np.ptp(histories.context, axis=1, keepdims=True)
    unit = np.divide(1, span, out=np.zeros_like(span), where=span > 0)

    def basis(design: Floats, context: Floats) -> Floats:
        return np.concatenate([design, (context - centre) * unit], axis=-1)

    return (
        basis(histories.design, histories.context),
        basis(histories.next_design, histories.next_context),
    )


def _by_action(values: NDArray[Any]) -> NDArray[Any]:
    """The same array with each action in one block of memory: sums over actions are then fast."""
    return values.transpose(2, 0, 1).copy().transpose(1, 2, 0)


def _standardized(histories: Histories, share: Floats, discount: float) -> Floats:
    """Each patient's utility in their own units, so that nobody else's data enters."""
    size = np.abs(histories.utility).max(axis=1, keepdims=True)
    utility = histories.utility / np.where(size > 0, size, 1.0)
    centre = np.sum(share * utility, axis=1, keepdims=True)
    spread = np.sqrt(np.sum(share * (utility - centre) ** 2, axis=1, keepdims=True))
    # Centring lowers every value by centre / (1 - γ), the 0 after a terminal row included.
    removed = np.where(histories.terminal, centre / (1 - discount), centre)
    return np.asarray((utility - removed) / np.where(spread > 1e-12, spread, 1.0))
