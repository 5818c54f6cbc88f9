"""The study file, and the way from logged rows to arrays."""

from vlearn.study.chain import Chain, unroll
from vlearn.study.log import Log, Source
from vlearn.study.model import Study
from vlearn.study.variables import Inputs, Variable, encode, feature_names

__all__ = [
    "Chain",
    "Inputs",
    "Log",
    "Source",
    "Study",
    "Variable",
    "encode",
    "feature_names",
    "unroll",
]
