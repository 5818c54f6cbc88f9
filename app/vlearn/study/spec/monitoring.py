"""The [monitoring] table of the study file."""

from collections.abc import Collection

from vlearn.errors import InvalidInput
from vlearn.study.spec.section import Duration, Section, suggest


class Monitoring(Section):
    """What counts as trouble in a running study. None of it changes a decision or a fit."""

    silent_after: Duration = "2d"
    """A patient with no decision for this long is silent."""
    outcome_within: Duration = "1d"
    """An outcome that has not come by then is missing."""
    fit_within: Duration = "15m"
    """A fit that has not ended this long after it was due is overdue."""
    window: Duration = "7d"
    """How far back the recent decisions reach."""
    may_drift: tuple[str, ...] = ()
    """State variables that are meant to drift, such as the day of the study."""

    def check(self, state: Collection[str]) -> None:
        field = "monitoring.may_drift"
        for name in self.may_drift:
            if name not in state:
                cause = f"{name!r:.60} is not a state variable"
                raise InvalidInput(f"{field}: {cause}; {suggest(name, state)}", field)
