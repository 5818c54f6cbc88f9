"""V-learning on each patient's own data alone (Luckett et al. 2020, section 3), many at once."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.learning.batches import Batch, products
from vlearn.learning.personal import SHARPNESS
from vlearn.learning.policy import softmax, with_floor
from vlearn.learning.transitions import Transitions

STEPS = 6
RIDGE = 0.05
PRIOR_ROWS = 1.0  # keeps a solve steady where a patient has fewer rows than the basis has terms


@dataclass(frozen=True)
class Histories:
    """A batch of patients' terms, as [patients, rows, ...]."""

    design: Floats
    basis: Floats  # the design and the context: a linear basis, since one patient's data is small
    next_basis: Floats
    action: Ints
    allowed: Bools
    probability: Floats
    utility: Floats
    terminal: Bools
    real: Bools

    @classmethod
    def of(cls, batch: Batch, terms: Transitions, design: Floats, next_design: Floats) -> Self:
        context, next_context = batch(terms.state.context), batch(terms.next_state.context)
        centre = context[:, :1]
        span = np.ptp(context, axis=1, keepdims=True)
        unit = np.divide(1, span, out=np.zeros_like(span), where=span > 0)
        x = batch(design)
        return cls(
            design=x,
            basis=np.concatenate([x, (context - centre) * unit], axis=-1),
            next_basis=np.concatenate([batch(next_design), (next_context - centre) * unit], -1),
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
    x, phi, allowed = histories.design, histories.basis, histories.allowed
    count = histories.real.sum(axis=1, keepdims=True)
    share = histories.real / count
    prior = PRIOR_ROWS / count[..., None]
    utility = _standardized(histories, share, discount)[..., None]
    difference = phi - discount * ~histories.terminal[..., None] * histories.next_basis
    both = np.concatenate([difference, utility], axis=-1)
    taken = histories.action[..., None] == np.arange(len(start))
    inverse = taken / histories.probability[..., None]
    contrast = (inverse[..., 1:] - inverse[..., :1]) * allowed[..., 1:]
    gram = products(x, x, share) + (RIDGE + prior) * np.eye(x.shape[-1])
    respond = SHARPNESS * np.linalg.inv(gram)
    penalty = prior * np.diag(np.r_[1e-6, np.ones(phi.shape[-1] - 1)])

    beta = np.zeros((len(x), x.shape[-1], len(start)))
    for _ in range(STEPS):
        served = with_floor(softmax(np.log(start) + x @ beta, allowed), allowed, floor)
        sums = products(phi, both, share * np.einsum("nta,nta->nt", served, inverse))
        theta = np.linalg.solve(sums[..., :-1] + penalty, sums[..., -1:])
        errors = (utility - difference @ theta)[..., 0]
        beta[..., 1:] = (beta[..., 1:] + respond @ products(x, contrast, share * errors)) / 2
    return beta[..., 1:]


def _standardized(histories: Histories, share: Floats, discount: float) -> Floats:
    """Each patient's utility in their own units, so that nobody else's data enters."""
    size = np.abs(histories.utility).max(axis=1, keepdims=True)
    utility = histories.utility / np.where(size > 0, size, 1.0)
    centre = np.sum(share * utility, axis=1, keepdims=True)
    spread = np.sqrt(np.sum(share * (utility - centre) ** 2, axis=1, keepdims=True))
    # Centring lowers every value by centre / (1 - γ), the 0 after a terminal row included.
    removed = np.where(histories.terminal, centre / (1 - discount), centre)
    return np.asarray((utility - removed) / np.where(spread > 1e-12, spread, 1.0))
