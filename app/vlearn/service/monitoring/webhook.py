"""Send each new alert to VLEARN_WEBHOOK_URL, once, however many processes watch."""

import asyncio
import logging
import threading
import time

import httpx

from vlearn.errors import Unavailable
from vlearn.service.context import Service
from vlearn.service.monitoring import health
from vlearn.service.monitoring.alerts import Alert
from vlearn.settings import settings
from vlearn.storage.paging import Record
from vlearn.storage.records import alerts
from vlearn.storage.values import DAY, HOUR, SECOND, now

EVERY = 60  # seconds between checks
TIMEOUT = 10
LEASE = 5 * 60 * SECOND  # for which a sender has an alert to itself, and so the wait for a retry

logger = logging.getLogger(__name__)


def watch() -> None:
    """If there is a webhook, keep it told for as long as this process lives."""
    if url := settings().webhook_url:
        threading.Thread(target=_keep_telling, args=[Service(), url], daemon=True).start()


def send_new(service: Service, url: str) -> None:
    """One request for each study that has something new. One that fails is sent again later."""
    for study, found in health.check_all(service).items():
        if not (new := _claim(service, study, found.alerts)):
            continue
        if failure := _post(url, study, new):
            logger.warning("the webhook failed", extra={"study": study, "cause": failure})
            continue
        with service.writing(study, [], even_if_complete=True) as (connection, trial):
            alerts.change(connection, trial.id, [row.key for row, _ in new], sent_at=now())


def _keep_telling(service: Service, url: str) -> None:
    while True:
        try:
            send_new(service, url)
        except Unavailable:
            pass  # The cause is in the log already.
        except Exception:
            logger.exception("the check of the studies' health failed")
        time.sleep(EVERY)


def _claim(service: Service, study: str, found: list[Alert]) -> list[tuple[Record, Alert]]:
    """Note the alerts that stand, and take those that nobody has sent or is sending."""
    standing = {f"{alert.kind}:{alert.subject or ''}": alert for alert in found}
    # No patient has the empty name: its lock keeps other senders out, and lets decisions go on.
    with service.writing(study, [""], even_if_complete=True) as (connection, trial):
        moment, known = now(), alerts.known(connection, trial.id)
        over = {key for key, row in known.items() if _is_over(row, standing.get(key), moment)}
        alerts.forget(connection, trial.id, over)
        for key in standing.keys() - (known.keys() - over):
            known[key] = alerts.add(connection, trial.id, key, moment)
        unsent = [key for key in standing if not known[key].sent_at]
        mine = [key for key in unsent if (known[key].leased_until or 0) <= moment]
        alerts.change(connection, trial.id, list(standing), seen_at=moment)
        alerts.change(connection, trial.id, mine, leased_until=moment + LEASE)
    return [(known[key], standing[key]) for key in mine]


def _is_over(row: Record, alert: Alert | None, moment: int) -> bool:
    """Whether the alert would be news again. One that flickers or goes on is not."""
    if alert is None:
        return bool(moment - row.seen_at > HOUR)
    recurred = row.sent_at and alert.last_at and alert.last_at.timestamp() * SECOND > row.sent_at
    return bool(recurred and moment - row.sent_at > DAY)


def _post(url: str, study: str, new: list[tuple[Record, Alert]]) -> str | None:
    """Why it failed, if it did. Redirects are not followed, and the reply's body is not read."""
    body = {
        "study": study,
        "text": "\n".join([f"vlearn, study {study}:", *(_plain(one.message) for _, one in new)]),
        "alerts": [
            {"id": f"{study}:{row.key}:{row.raised_at}"}
            | alert.model_dump(mode="json", include={"kind", "subject", "message", "count"})
            for row, alert in new
        ],
    }
    try:
        # httpx's own time-out starts again with each byte.
        status = asyncio.run(asyncio.wait_for(_status_of_post(url, body), TIMEOUT))
    except (httpx.HTTPError, TimeoutError) as error:
        return type(error).__name__
    return None if httpx.codes.is_success(status) else f"status {status}"


async def _status_of_post(url: str, body: object) -> int:
    async with (
        httpx.AsyncClient(timeout=None) as http,
        http.stream("POST", url, json=body) as reply,
    ):
        return reply.status_code


def _plain(message: str) -> str:
    """Chat services read <…> as a link or a mention, and an action's name can be any text."""
    return message.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
