"""One attempt to hand a message to a webhook, to Twilio or to a mail server.

An attempt is repeated only if the other side has surely not taken the message. No error here
quotes the other side's words, which can hold an address.
"""

import base64
import hmac
import smtplib
import ssl
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from email.message import EmailMessage
from email.utils import formatdate
from functools import cache
from typing import Any, Literal
from urllib.parse import unquote, urlsplit

import httpx

from vlearn.settings import Settings
from vlearn.storage.values import SECOND, dump, now

TIMEOUT = 10  # seconds, for each step of an attempt
OPTED_OUT = 21610  # Twilio's code for a number that has sent STOP
LONGEST_VALIDITY = 36_000  # seconds that Twilio may be told to keep a message
NEEDS = {
    "webhook": ("delivery_url", "delivery_secret"),
    "sms": ("twilio_account_sid", "twilio_auth_token", "twilio_from", "public_url"),
    "email": ("smtp_url", "smtp_from"),
}


@dataclass(frozen=True)
class Parcel:
    """A message on its way."""

    id: int
    unique: str  # among all services, for a receiver that drops repeats
    address: str
    subject: str
    expires_at: int
    content: Mapping[str, Any]  # the study, patient, key, action and message


@dataclass(frozen=True)
class Fate:
    status: Literal["sent", "delivered", "queued", "unknown", "failed", "expired"]
    """Queued: it was not taken, and may be tried again."""
    error: str | None = None
    opted_out: bool = False


def unset(channel: str, settings: Settings) -> list[str]:
    """The variables of the environment that a channel still needs."""
    return [f"VLEARN_{name.upper()}" for name in NEEDS[channel] if not getattr(settings, name)]


def send(channel: str, settings: Settings, parcel: Parcel) -> Fate:
    if lacking := unset(channel, settings):
        return Fate("queued", f"the worker lacks {', '.join(lacking)}")
    if now() >= parcel.expires_at:
        return Fate("expired")
    return _SENDERS[channel](settings, parcel)


def twilio_fate(code: object) -> Fate:
    """Of a message that Twilio refused or could not deliver."""
    known = str(code).isdecimal()
    return Fate(
        "failed",
        f"Twilio error {code}" if known else "Twilio gave no cause",
        str(code) == str(OPTED_OUT),
    )


def _by_webhook(settings: Settings, parcel: Parcel) -> Fate:
    """Signed as the Standard Webhooks specification says."""
    body, stamp = dump(parcel.content).encode(), now() // SECOND
    signed = hmac.digest(
        settings.delivery_key, f"{parcel.unique}.{stamp}.".encode() + body, "sha256"
    )
    headers = {
        "content-type": "application/json",
        "webhook-id": parcel.unique,
        "webhook-timestamp": str(stamp),
        "webhook-signature": f"v1,{base64.b64encode(signed).decode()}",
    }
    reply = _post(settings.delivery_url or "", content=body, headers=headers)
    return reply if isinstance(reply, Fate) else _by_status(reply.status_code, busy=(429, 503))


def _by_sms(settings: Settings, parcel: Parcel) -> Fate:
    account, sender = settings.twilio_account_sid or "", settings.twilio_from or ""
    route = f"/v1/studies/{parcel.content['study']}/inbound/sms?message={parcel.id}"
    form = {
        "To": parcel.address,
        "MessagingServiceSid" if sender.startswith("MG") else "From": sender,
        "Body": parcel.content["message"]["text"],
        "ValidityPeriod": min(max((parcel.expires_at - now()) // SECOND, 1), LONGEST_VALIDITY),
        "StatusCallback": f"{(settings.public_url or '').rstrip('/')}{route}",
    }
    url = f"{settings.twilio_url.rstrip('/')}/2010-04-01/Accounts/{account}/Messages.json"
    reply = _post(url, data=form, auth=(account, settings.twilio_auth_token))
    if isinstance(reply, Fate):
        return reply
    if (fate := _by_status(reply.status_code, busy=(429,))).status == "failed":
        with suppress(ValueError, KeyError, TypeError):
            return twilio_fate(reply.json()["code"])
    return fate


def _by_email(settings: Settings, parcel: Parcel) -> Fate:
    mail = EmailMessage()
    mail["From"], mail["To"], mail["Subject"] = settings.smtp_from, parcel.address, parcel.subject
    mail["Date"], mail["Auto-Submitted"] = formatdate(usegmt=True), "auto-generated"
    mail["Message-ID"] = f"<{parcel.unique}@{mail['From'].addresses[0].domain}>"
    mail.set_content(parcel.content["message"]["text"], cte="quoted-printable")
    try:
        server = _mail_server(settings.smtp_url or "")
    except OSError as error:  # smtplib's errors are these too.
        return Fate("queued", f"no session with the mail server ({type(error).__name__})")
    with closing(server):
        try:
            server.send_message(mail)
        except smtplib.SMTPRecipientsRefused as error:
            code = next(iter(error.recipients.values()))[0]
        except smtplib.SMTPResponseException as error:
            code = error.smtp_code
        except OSError as error:
            return Fate("unknown", f"the mail server did not answer ({type(error).__name__})")
        else:
            with suppress(OSError):
                server.quit()
            return Fate("sent")
    status: Any = {4: "queued", 5: "failed"}.get(code // 100, "unknown")
    return Fate(status, f"SMTP status {code}")


def _mail_server(url: str) -> smtplib.SMTP:
    """A password is sent only once the session is encrypted."""
    parts = urlsplit(url)
    host, port = parts.hostname or "", parts.port or 0
    if parts.scheme == "smtps":
        server: smtplib.SMTP = smtplib.SMTP_SSL(host, port, timeout=TIMEOUT, context=_tls())
    else:
        server = smtplib.SMTP(host, port, timeout=TIMEOUT)
    try:
        server.ehlo()
        if parts.scheme == "smtp" and (parts.username or server.has_extn("starttls")):
            server.starttls(context=_tls())
        if parts.username:
            server.login(unquote(parts.username), unquote(parts.password or ""))
    except BaseException:
        server.close()
        raise
    return server


def _post(url: str, **request: Any) -> httpx.Response | Fate:
    try:
        # Each has a new connection: on a reused one, a failure would not show whether it was read.
        return httpx.post(url, timeout=TIMEOUT, verify=_tls(), **request)
    except (httpx.ConnectError, httpx.ConnectTimeout, httpx.ProxyError) as error:
        return Fate("queued", f"no connection ({type(error).__name__})")
    except httpx.HTTPError as error:
        return Fate("unknown", f"no answer ({type(error).__name__})")


def _by_status(code: int, busy: tuple[int, ...]) -> Fate:
    if httpx.codes.is_success(code):
        return Fate("sent")
    return Fate(
        "queued" if code in busy else "unknown" if code >= 500 else "failed", f"HTTP status {code}"
    )


@cache
def _tls() -> ssl.SSLContext:
    return httpx.create_ssl_context()


_SENDERS: dict[str, Callable[[Settings, Parcel], Fate]] = {
    "webhook": _by_webhook,
    "sms": _by_sms,
    "email": _by_email,
}
