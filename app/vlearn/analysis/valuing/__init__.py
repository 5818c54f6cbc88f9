"""The one way from a policy to its value and its interval, in two passes over the blocks."""

from vlearn.analysis.valuing.policies import (
    Constant,
    CrossFitted,
    Logged,
    ServedPolicy,
    Start,
    Target,
)
from vlearn.analysis.valuing.valuer import Valued, Valuer

__all__ = [
    "Constant",
    "CrossFitted",
    "Logged",
    "ServedPolicy",
    "Start",
    "Target",
    "Valued",
    "Valuer",
]
