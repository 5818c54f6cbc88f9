"""Requests of apps that were refused, noted for the study's health without any patient's data."""

import re
from contextlib import suppress

from vlearn.errors import NotFound, Unavailable
from vlearn.service.context import Service
from vlearn.storage.records import studies
from vlearn.study import Study

# A message quotes what was sent by its repr. If that was cut short, all the rest goes too.
_QUOTED = re.compile(r"""(?<!\w)(['"])(?:(?:\\.|(?!\1)[^\\])*\1(?=[\s;,?:)]|$)|.*)""", re.DOTALL)
_VALUE = re.compile(
    r"(?P<ours>(?:minimum|maximum|write) [^\s;]+)"
    r"|(?<![\w.])-?\d[\w.,:+-]*(?<![.,:])|\b(?:True|False|[A-Z]\w+/[A-Z][\w/+-]+)"
)


def count(service: Service, name: str, field: str | None, message: str) -> None:
    with suppress(NotFound, Unavailable), service.database.write() as connection:
        trial = service.trial(connection, name)
        cause = _known_part(trial.study, field or "request")
        latest = _without_values(trial.study, message.removeprefix(f"{field}: "))
        studies.count_refusal(
            connection, trial.id, cause, f"{cause}: {latest}" if field else latest
        )


def _known_part(study: Study, field: str) -> str:
    """The field, without any text that the sender made up."""
    table, _, name = field.partition(".")
    return field if name in study.reported or name in study.outcome else table


def _without_values(study: Study, message: str) -> str:
    names = {*study.reported, *study.outcome}
    text = _QUOTED.sub(lambda one: one[0] if one[0][1:-1] in names else "…", message)
    text = _VALUE.sub(lambda one: one["ours"] or "…", text)
    # Only the first cause and its cure: later ones begin with the sender's own field.
    cause, cure, *_ = [*text.split("; "), ""]
    if not cure or "." in cure.partition(" ")[0] or cure.startswith("did you mean …"):
        return cause
    return f"{cause}; {cure}"
