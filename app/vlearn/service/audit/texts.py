"""Each message's text, chosen again from its bank in the order in which they were drawn."""

from collections.abc import Iterator
from operator import attrgetter

from vlearn.decision.messages import Used
from vlearn.service.audit.findings import Archive, Difference
from vlearn.service.audit.probabilities import was_drawn
from vlearn.service.decisions.rows import text_for
from vlearn.storage.integrity.histories import History
from vlearn.storage.schema import decisions, scheduled


def check_texts(archive: Archive, history: History) -> Iterator[Difference]:
    live = (row for row in history.rows[decisions] if was_drawn(row) and not row.entry_id)
    name, used = history.patient.name, Used()
    for row in sorted([*history.rows[scheduled], *live], key=attrgetter("turn")):
        try:
            study = archive.memory(row.revision).study
            same = row.message == text_for(study, archive.trial.secret, name, row._mapping, used)
        except Exception:  # The row was damaged, which is a difference like any other.
            same = False
        if not same:
            detail = "is not the text that its bank would give"
            yield Difference(patient=name, key=row.key, field="message", detail=detail)
            return
