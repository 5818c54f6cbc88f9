"""Policy iteration on the estimating equation: the default search."""

from dataclasses import dataclass

import numpy as np

from vlearn.arrays import Bools, Floats
from vlearn.learning.effects import Effects
from vlearn.learning.policy import logits, softmax, with_floor
from vlearn.learning.shrinkage import TINY, likeliest_penalty

ROUNDS = 4
ROUND_SHARPNESS = 4.0  # the typical size of a logit while iterating
BOUNDARY_PENALTY = 0.003
NO_EVIDENCE = 0.7
CLEAR_EVIDENCE = 2.0
RISE = 4.0
MOST_SHARPNESS = 20.0


@dataclass(frozen=True)
class Improvement:
    coefficients: Floats
    evidence: float  # the estimated gain over `start`, in standard errors
    sharpness: float  # logits for each unit of advantage, in standardized utility


def iterate(
    effects: Effects, start: Floats, floor: float, value_penalty: float | None = None
) -> Improvement:
    """Value the policy, find each action's advantage, move half way to the best response."""
    design, allowed, phi, moves = effects.design, effects.allowed, effects.phi, effects.moves
    contrasts, size, rows = effects.contrasts, effects.basis.size, len(effects.transitions)
    whitener = np.linalg.inv(effects.phi_phi + 1e-3 * np.eye(size))
    first = served = softmax(logits(design, np.zeros(effects.shape).T, start), allowed)
    direction = response = np.zeros(effects.shape).T
    theta = np.zeros(size)
    direct = contrasts.effects(np.r_[1.0, theta][:, None])[:, 0]
    penalty = np.r_[TINY, np.full(size - 1, TINY + rows * (value_penalty or 0.0))]
    for step in range(ROUNDS):
        change = np.sum((served - effects.centres)[:, 1:] * _at(design, direct), axis=1)
        moved = np.einsum("na,anq->nq", served[:, 1:], moves)
        share = rows / len(phi)
        matrix = effects.phi_phi - effects.phi_target[:, 1:] - share * phi.T @ moved
        target = effects.phi_target[:, 0] - effects.phi_action @ direct + share * change @ phi
        projection = matrix.T @ whitener
        gram, cross = projection @ matrix, projection @ target
        if not step:
            theta = np.linalg.solve(gram + np.eye(size), cross)
        mixture = np.r_[1.0, theta]
        noise = float(mixture @ contrasts.residual @ mixture)
        if value_penalty is None and step % 2 == 0:
            penalty = likeliest_penalty(gram, cross, noise, len(effects.basis.scaling.centre))
        precision = gram + np.diag(penalty)
        theta = np.linalg.solve(precision, cross)
        direct = contrasts.effects(np.r_[1.0, theta][:, None])[:, 0]
        advantage = _at(design, direct) + (moves @ theta).T
        response = best_response(design, advantage, allowed, response)
        unit = response / (_typical(design @ response, allowed) + TINY)
        direction = (direction + unit) / 2 if step else unit
        shares = softmax(logits(design, ROUND_SHARPNESS * direction, start), allowed)
        served = with_floor(shares, allowed, floor)

    change = (shares - first)[:, 1:] / len(design)
    on_direct = (change.T @ design).ravel()
    on_theta = np.einsum("na,anq->q", change, moves)
    variance = on_direct @ np.linalg.solve(contrasts.gram + np.eye(len(direct)), on_direct)
    variance += on_theta @ np.linalg.solve(precision, on_theta)
    evidence = float(np.sum(change * advantage) / (np.sqrt(max(noise * variance, 0)) + TINY))
    scale = min(RISE * max(evidence - NO_EVIDENCE, 0) ** 2, MOST_SHARPNESS)
    return Improvement(scale * direction, evidence, scale / (_typical(advantage, allowed) + TINY))


def best_response(design: Floats, advantage: Floats, allowed: Bools, guess: Floats) -> Floats:
    """Coefficients whose largest logit is the best action, above all where the choice matters."""
    rows, (size, others) = len(design), guess.shape
    worth = np.where(allowed, np.column_stack([np.zeros(rows), advantage]), -np.inf)
    regret = np.where(allowed, worth.max(axis=1, keepdims=True) - worth, 0.0)
    stakes = regret.sum(axis=1) / np.maximum(allowed.sum(axis=1) - 1, 1)
    stakes /= stakes.sum() + TINY
    best = worth.argmax(axis=1)[:, None] == np.arange(1, others + 1)
    for _ in range(3):
        shares = softmax(logits(design, guess, np.ones(others + 1)), allowed)[:, 1:]
        gradient = design.T @ (stakes[:, None] * (best - shares)) - BOUNDARY_PENALTY * guess
        spread = np.hstack([one[:, None] * design for one in shares.T])
        curvature = BOUNDARY_PENALTY * np.eye(guess.size) - (spread.T * stakes) @ spread
        for action in range(others):
            own = slice(action * size, (action + 1) * size)
            curvature[own, own] += (spread[:, own].T * stakes) @ design
        guess = guess + np.linalg.solve(curvature, gradient.T.ravel()).reshape(others, size).T
    return guess


def _at(design: Floats, effects: Floats) -> Floats:
    return design @ effects.reshape(-1, design.shape[1]).T


def _typical(contrasts: Floats, allowed: Bools) -> float:
    return float(np.sqrt(np.sum(contrasts**2 * allowed[:, 1:]) / max(allowed[:, 1:].sum(), 1)))
