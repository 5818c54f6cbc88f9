"""The tables and figures of a trial's paper, as a folder of files."""

from vlearn.reporting.paper.folder import cautions, files

__all__ = ["cautions", "files"]
