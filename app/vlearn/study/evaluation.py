"""The [evaluation] table of the study file."""

from collections.abc import Mapping

from vlearn.study.base import Section
from vlearn.study.variables import Variable


class Evaluation(Section):
    """How policies are valued."""

    def check(self, variables: Mapping[str, Variable]) -> None:
        """Refuse settings that do not fit the study's variables."""
