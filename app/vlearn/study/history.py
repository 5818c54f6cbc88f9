"""Being replaced: import `resolve` from vlearn.study, and the others from vlearn.study.runs."""

from vlearn.study.memory import resolve
from vlearn.study.runs import changes, latest

__all__ = ["changes", "latest", "resolve"]
