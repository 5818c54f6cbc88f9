"""The one way from a policy to probabilities, and from probabilities to an action."""

import hmac
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np

from vlearn.analysis.policies.policy import Personal, Policy
from vlearn.analysis.policies.prior import prior_policy
from vlearn.arrays import Bools, Floats, Ints
from vlearn.study import Inputs, Study
from vlearn.study.protocol.constraints import starting, warming_up
from vlearn.study.spec.arms import LEARNED


@dataclass(frozen=True)
class Served:
    """`probabilities` = ε·`universal` + (1 - ε)·`personal`, each within the protocol."""

    probabilities: Floats  # [rows, actions]
    universal: Floats
    personal: Floats  # the universal one, for a patient with no policy of their own
    epsilon: Floats  # [rows]
    learned: Bools  # [rows]: the policy served, and not `start` or a fixed arm's action


def serve(
    study: Study,
    policy: Policy | None,
    inputs: Inputs,
    allowed: Bools,
    personal: Sequence[Personal | None] = (),
    arm: Ints | None = None,
) -> Served:
    """What each row is offered. `personal` is empty, or has an entry for each row.

    The protocol and ε are those of `study`, which may have been amended since the policy's fit.
    With no policy, the study's prior serves, if it has one.
    """
    policy, epsilon = policy or prior_policy(study), np.ones(len(allowed))
    preset, learned = by_protocol(study, inputs, allowed, arm, fitted=policy is not None)
    if policy is None or not learned.any():
        return Served(preset, preset, preset, epsilon, learned)

    design = policy.design(inputs)
    universal = own = policy.offer(study, inputs, allowed, design)
    if study.learning.personalize and any(personal):
        beta = np.array([(one or policy).coefficients for one in personal])
        own = policy.offer(study, inputs, allowed, design, beta)
        epsilon[:] = [study.learning.epsilon.after(one.fits if one else 0) for one in personal]
    if not learned.all():
        universal, own = (np.where(learned[:, None], one, preset) for one in (universal, own))
        epsilon[~learned] = 1
    # In this form, what the two agree on is served to the last bit: a 0, a 1 or a bound.
    return Served(own + epsilon[:, None] * (universal - own), universal, own, epsilon, learned)


def by_protocol(
    study: Study, inputs: Inputs, allowed: Bools, arm: Ints | None, *, fitted: bool
) -> tuple[Floats, Bools]:
    """The probabilities that owe nothing to learning, and the rows that get a policy's instead."""
    learned = np.full(len(allowed), fitted)
    if study.randomization.warm_up:
        learned &= ~warming_up(study, inputs)
    if arm is not None and study.arms:
        learned &= np.array([*(one.policy == LEARNED for one in study.arms.values()), True])[arm]
    if learned.all():
        return np.zeros(allowed.shape), learned
    preset = starting(study, allowed, inputs)
    for position, one in enumerate(study.arms.values()):
        if arm is not None and one.is_fixed:
            rows, action = arm == position, study.actions.index(one.policy)
            preset[rows] = np.eye(len(study.actions))[action * allowed[rows, action]]
    return preset, learned


def key_at(at: int) -> str:
    """The key of a request that gives none: its time, from microseconds since the epoch."""
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=at)
    return moment.isoformat().replace("+00:00", "Z")


def uniform(secret: bytes, patient: str, key: str) -> float:
    """A number in [0, 1) with 53 random bits, which only the holder of `secret` can predict."""
    digest = hmac.digest(secret, f"{len(patient)}:{patient}{key}".encode(), "sha256")
    return (int.from_bytes(digest[:8]) >> 11) / (1 << 53)


def draw(probabilities: Floats, chances: Floats) -> Ints:
    """For each row, the action whose slice of [0, 1) holds its chance."""
    passed = (probabilities.cumsum(axis=1) <= chances[:, None]).sum(axis=1)
    # Rounding can leave the last slice a hair short of 1.
    last = probabilities.shape[1] - 1 - (probabilities[:, ::-1] > 0).argmax(axis=1)
    return np.asarray(np.minimum(passed, last))
