"""The [arms] table of the study file, and the allocation of patients to arms."""

import hmac
from collections.abc import Mapping
from math import isnan

from pydantic import Field
from pydantic_core import to_json

from vlearn.study.spec.section import Section
from vlearn.study.spec.variables import StateVariable

START, LEARNED = "start", "learned"
ROUNDS = 24  # of the shares in one stretch of blocks, which bounds the work of an allocation


class Arm(Section):
    """A group of patients who are all served alike."""

    policy: str
    """An action's name, "start" or "learned"."""
    share: int = Field(default=1, ge=1, le=100)
    """Its patients in each round of allocation."""

    @property
    def is_fixed(self) -> bool:
        """It always gets one action, as far as the rules allow."""
        return self.policy not in (START, LEARNED)


def stratum_of(variables: Mapping[str, StateVariable], baseline: Mapping[str, float]) -> str:
    """The group within which a patient's arm is balanced. NaN is a value that was not sent."""
    pairs = ((variable, baseline[name]) for name, variable in variables.items())
    values = [one.to_value(one.stand_in() if isnan(value) else value) for one, value in pairs]
    return to_json(values).decode()


def allocate(arms: Mapping[str, Arm], secret: bytes, stratum: str, position: int) -> str:
    """The arm of a stratum's patient number `position`, from 0, in permuted blocks.

    A block holds each arm's share once or twice. Its size and its order come from `secret`, so
    nobody who enrols patients can tell the next arm, and the audit can.
    """
    one_round = [name for name in sorted(arms) for _ in range(arms[name].share)]
    stretch, place = divmod(position, ROUNDS * len(one_round))

    def chance(*label: int) -> bytes:
        return hmac.digest(secret, f"arms {stretch} {label} {stratum}".encode(), "sha256")

    start = 0
    while True:
        rounds = min(1 + chance(start)[0] % 2, ROUNDS - start)
        block = one_round * rounds
        if place < len(block):
            return block[sorted(range(len(block)), key=lambda one: chance(start, one))[place]]
        start, place = start + rounds, place - len(block)
