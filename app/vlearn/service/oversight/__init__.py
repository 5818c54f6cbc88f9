"""A running study's prespecified analysis, and its report for a monitoring board."""

from vlearn.service.oversight.reports import effects, report

__all__ = ["effects", "report"]
