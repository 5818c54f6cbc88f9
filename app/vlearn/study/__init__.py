"""The study file, and the way from logged rows to arrays."""

from vlearn.study.data.log import Log, Source
from vlearn.study.data.transitions import Chain, unroll
from vlearn.study.memory import Memory, resolve, tracked
from vlearn.study.model import Study
from vlearn.study.spec.variables import Inputs, Variable, encode, feature_names

__all__ = [
    "Chain",
    "Inputs",
    "Log",
    "Memory",
    "Source",
    "Study",
    "Variable",
    "encode",
    "feature_names",
    "resolve",
    "tracked",
    "unroll",
]
