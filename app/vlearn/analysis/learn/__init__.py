"""The one way from a sample to a policy."""

from vlearn.analysis.learn.searches import Learned, learn

__all__ = ["Learned", "learn"]
