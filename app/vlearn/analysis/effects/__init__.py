"""Does the action work? A trial's prespecified analysis, and the patients that it needs."""

from vlearn.analysis.effects.contrasts import parse_values
from vlearn.analysis.effects.estimate import (
    chosen_plan,
    each_analysis,
    effects,
    full_effects,
    marginal_effects,
)
from vlearn.analysis.effects.sizing import sample_size

__all__ = [
    "chosen_plan",
    "each_analysis",
    "effects",
    "full_effects",
    "marginal_effects",
    "parse_values",
    "sample_size",
]
