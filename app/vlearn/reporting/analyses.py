"""All of a study's analyses together."""

from vlearn.reporting.effects import Effects
from vlearn.reporting.estimates import Frozen
from vlearn.reporting.html import document


class Analyses(Frozen):
    study: str
    analyses: dict[str, Effects | str]
    """By name: the result, or why there is none."""

    def html(self) -> str:
        return document("analyses.html", study=self.study, results=self.analyses)

    def __str__(self) -> str:
        return "\n\n".join(f"== {name} ==\n\n{one}" for name, one in self.analyses.items())
