"""A log made ready for learning and valuing, in blocks of whole patients."""

from vlearn.analysis.sample.block import Block, states_at
from vlearn.analysis.sample.sample import Sample, read

__all__ = ["Block", "Sample", "read", "states_at"]
