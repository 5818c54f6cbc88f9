"""A log made ready for learning and valuing, in blocks of whole patients."""

from vlearn.analysis.sample.block import Block
from vlearn.analysis.sample.sample import Sample

__all__ = ["Block", "Sample"]
