"""The one way from a policy to probabilities, and from probabilities to an action."""

import hmac
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from vlearn.analysis.policy import Personal, Policy
from vlearn.arrays import Bools, Floats
from vlearn.learning.policy import renormalize, with_floor
from vlearn.study import Inputs, Study


@dataclass(frozen=True)
class Served:
    """`probabilities` = ε·`universal` + (1 - ε)·`personal`, each after the rules and the floor."""

    probabilities: Floats  # [rows, actions]
    universal: Floats
    personal: Floats  # the universal one, for a patient with no policy of their own
    epsilon: Floats  # [rows]


def serve(
    study: Study,
    policy: Policy | None,
    inputs: Inputs,
    allowed: Bools,
    personal: Sequence[Personal | None] = (),
) -> Served:
    """What each row is offered. `personal` is empty, or has an entry for each row.

    The floor and ε are those of `study`, which may have been amended since the policy's fit.
    """
    epsilon = np.ones(len(allowed))
    if policy is None:
        start = renormalize(study.start, allowed)
        return Served(start, start, start, epsilon)

    design = policy.design(inputs)
    universal = own = policy.preferences(design, allowed)
    if study.learning.personalize and any(personal):
        beta = np.array([(one or policy).coefficients for one in personal])
        own = policy.preferences(design, allowed, beta)
        epsilon = np.array(
            [study.learning.epsilon.after(one.fits if one else 0) for one in personal]
        )
    mixed = epsilon[:, None] * universal + (1 - epsilon[:, None]) * own
    floored = with_floor(np.stack([mixed, universal, own]), allowed, study.randomization.floor)
    return Served(floored[0], floored[1], floored[2], epsilon)


def uniform(secret: bytes, patient: str, key: str) -> float:
    """A number in [0, 1) with 53 random bits, which only the holder of `secret` can predict."""
    digest = hmac.digest(secret, f"{len(patient)}:{patient}{key}".encode(), "sha256")
    return (int.from_bytes(digest[:8]) >> 11) / (1 << 53)


def draw(probabilities: Sequence[float], chance: float) -> int:
    """The action whose slice of [0, 1) holds `chance`."""
    for action, reach in enumerate(accumulate(probabilities)):
        if chance < reach:
            return action
    # Rounding can leave the last slice a hair short of 1.
    return max(action for action, probability in enumerate(probabilities) if probability > 0)
