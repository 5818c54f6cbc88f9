"""The alerts of a study that sends messages. None quotes a contact or a reply."""

from collections.abc import Iterator

from sqlalchemy import Connection

from vlearn.reporting.words import count
from vlearn.service.context import Trial
from vlearn.service.monitoring.alerts import Alert, span
from vlearn.storage.delivery import outbox, replies, timetables
from vlearn.storage.paging import Window
from vlearn.storage.values import DAY

MOST = 100_000


def of_delivery(connection: Connection, trial: Trial, moment: int) -> Iterator[Alert]:
    study = trial.study
    if not study.delivery:
        return
    if lost := outbox.changed_since(
        connection, trial.id, ("failed", "expired", "unknown"), moment - DAY
    ):
        yield Alert(
            kind="failed_messages",
            message=f"{count(len(lost), 'message')} failed, expired or had no known fate in the"
            f" last 24 hours. The latest cause: {lost[0].error or 'it was too late'}.",
            count=len(lost),
            last_at=lost[0].changed_at,
            patients=list(dict.fromkeys(one.name for one in lost)),
        )
    if unread := replies.listing(connection, trial.id, Window(None, MOST, True), unread=True)[0]:
        yield Alert(
            kind="unread_replies",
            message=f"Patients have sent {count(len(unread), 'message')} that vlearn could not"
            " interpret; a coordinator should read them on the Messages page.",
            count=len(unread),
            last_at=unread[0].received_at,
            patients=list(dict.fromkeys(one.patient for one in unread)),
        )
    if study.timetable and (
        late := timetables.due(connection, trial.id, moment - span(study.timetable.late), MOST)
    ):
        yield Alert(
            kind="overdue_timetable",
            message=f"The timetable is more than {study.timetable.late} late for"
            f" {count(len(late), 'patient')}; check that a worker is running.",
            count=len(late),
        )
