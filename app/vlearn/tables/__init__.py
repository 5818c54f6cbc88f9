"""Users' files in and out."""

from vlearn.tables.parsing.records import read_log

__all__ = ["read_log"]
