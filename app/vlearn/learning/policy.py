"""The multinomial-logit policy class, and the steps from its logits to what is served."""

import numpy as np

from vlearn.arrays import Bools, Floats


def logits(design: Floats, coefficients: Floats, start: Floats) -> Floats:
    """log(start) + xᵀβ, with the first action's β fixed at 0.

    design [rows, p]; coefficients [p, actions - 1], or [rows, p, actions - 1] for one policy a
    row; start [actions]. Returns [rows, actions].
    """
    scores = np.tile(np.log(start), (len(design), 1))
    if coefficients.ndim == 2:
        scores[:, 1:] += design @ coefficients
    else:
        scores[:, 1:] += np.einsum("np,npa->na", design, coefficients)
    return scores


def softmax(scores: Floats, allowed: Bools) -> Floats:
    """Probabilities over the allowed actions; both arguments are [..., actions]."""
    scores = np.where(allowed, scores, -np.inf)
    weights: Floats = np.exp(scores - scores.max(axis=-1, keepdims=True))
    return renormalize(weights, allowed)


def renormalize(weights: Floats, allowed: Bools) -> Floats:
    """Share probability 1 among the allowed actions in proportion to `weights`."""
    kept = np.where(allowed, weights, 0.0)
    shares: Floats = kept / kept.sum(axis=-1, keepdims=True)
    return shares


def epsilon_greedy(scores: Floats, allowed: Bools, explore: float) -> Floats:
    """The best allowed action with probability 1 - explore; the others share the rest."""
    best = np.where(allowed, scores, -np.inf).argmax(axis=-1)[..., None]
    others = np.maximum(allowed.sum(axis=-1, keepdims=True) - 1, 1)
    is_best = np.arange(scores.shape[-1]) == best
    rest = np.where(allowed & ~is_best, explore / others, 0.0)
    return np.where(is_best, 1.0 - rest.sum(axis=-1, keepdims=True), rest)


def with_floor(probabilities: Floats, allowed: Bools, floor: Floats | float) -> Floats:
    """floor + (1 - m·floor)·q over the m allowed actions, and 0 for the rest."""
    choices = allowed.sum(axis=-1, keepdims=True)
    floored = floor + np.maximum(1 - choices * floor, 0.0) * probabilities
    # A forced action has probability exactly 1, whatever the rounding.
    return np.where(allowed, np.where(choices == 1, 1.0, floored), 0.0)
