"""A running study's prespecified analyses, and its report for a monitoring board."""

from vlearn.service.oversight.analyses import all_effects, effects
from vlearn.service.oversight.reports import report

__all__ = ["all_effects", "effects", "report"]
