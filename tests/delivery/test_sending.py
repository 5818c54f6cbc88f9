"""Messages go once, and what became of each is known or marked. Replies come back."""

import logging
from contextlib import closing
from datetime import UTC, datetime
from urllib.parse import urlsplit

import pytest

from tests.delivery.running import ALL, EMAIL, PHONE, alerts, begin, enrol, history, statuses, work
from tests.harness.providers import AUTH_TOKEN, SENDER, twilio_headers
from tests.harness.server import ADMIN, bearer
from tests.harness.trials import create
from tests.web.visits import SCRIPT, Document, Visitor, assert_sound, crawl
from vlearn.errors import InvalidInput
from vlearn.service import access, oversight, studies, trail, transfer
from vlearn.service.access import COMMAND_LINE, TokenRequest
from vlearn.service.audit import audit
from vlearn.service.context import Service
from vlearn.service.delivery import channels, inbound, outbox, rounds
from vlearn.service.patients import participation

INBOUND = "/v1/studies/simple/inbound/sms"
MOOD = {
    "outcome": {"mood": {"min": 1, "max": 5}},
    "utility": "outcome.mood",
    "replies": {"outcome": "mood", "stop": ["alto"]},
}


@pytest.fixture
def sqlite(tmp_path):
    with closing(Service(f"sqlite:///{tmp_path}/vlearn.db", ADMIN)) as service:
        yield service


def from_twilio(service, path=INBOUND, token=AUTH_TOKEN, **fields):
    headers = twilio_headers(f"https://trial.test/vlearn{path}", fields, token)
    return Visitor(service).request("POST", path, data=fields, headers=headers)


def reply(service, text, sid=None, **more):
    fields = {"MessageSid": sid or f"SM{text}", "From": PHONE, "To": SENDER, "Body": text}
    return from_twilio(service, **fields | more).raise_for_status()


def first_moment(service, clock):
    clock.advance(minutes=1)
    work(service)


def test_each_channel_takes_a_message(service, clock, providers):
    clock.now = datetime.now(UTC)  # The webhook's receiver checks the time of the signature.
    create(service, messages={"treat": ["Walk!"]}, delivery={"channel": "webhook"})
    enrol(service, "p", contact={"phone": PHONE, "email": EMAIL})
    for channel in ("webhook", "sms", "email"):
        studies.amend(service, COMMAND_LINE, "simple", {"delivery": {"channel": channel}})
        outbox.send_test(service, COMMAND_LINE, "simple", "p")
        work(service)
    hook, sms, mail = providers.taken
    assert (hook["study"], hook["patient"], hook["message"]["text"]) == (
        "simple",
        "p",
        outbox.TEST_TEXT,
    )
    assert (sms["To"], sms["Body"], sms["ValidityPeriod"]) == (PHONE, outbox.TEST_TEXT, "1800")
    assert (mail["To"], mail.get_content().strip()) == (EMAIL, outbox.TEST_TEXT)
    assert statuses(service) == ["sent"] * 3


@pytest.mark.parametrize(
    ("channel", "script", "status", "times", "delivered"),
    [
        ("sms", [429, 429], "sent", 1, None),
        ("sms", [429] * 99, "expired", 0, False),
        ("sms", [21211], "failed", 0, False),
        ("sms", [500], "unknown", 0, None),
        ("sms", ["hang up"], "unknown", 1, None),
        ("email", [451], "sent", 1, None),
        ("email", [550], "failed", 0, False),
        ("email", ["hang up"], "unknown", 1, None),
    ],
)
def test_only_what_surely_did_not_go_is_tried_again(
    sqlite, clock, providers, channel, script, status, times, delivered
):
    begin(sqlite, clock, delivery={"channel": channel})
    providers.script += script
    for _ in range(8):
        clock.advance(minutes=5)
        work(sqlite)
    assert (statuses(sqlite), len(providers.taken)) == ([status], times)
    assert history(sqlite)[0].delivered is delivered
    assert ("failed_messages" in alerts(sqlite)) == (status != "sent")


def test_a_message_whose_sender_died_is_unknown_until_its_receipt(
    service, clock, providers, monkeypatch
):
    def send_and_die(*parcel):
        real(*parcel)
        raise SystemExit

    begin(service, clock)
    real = channels.send
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(channels, "send", send_and_die)
        first_moment(service, clock)
    first_moment(service, clock)
    assert (statuses(service), len(providers.taken)) == (["unknown"], 1)
    callback = urlsplit(providers.taken[0]["StatusCallback"])
    for status in ("delivered", "sent"):  # Receipts can come in any order.
        from_twilio(service, f"{INBOUND}?{callback.query}", MessageStatus=status).raise_for_status()
    assert statuses(service) == ["delivered"] and history(service)[0].delivered


@pytest.mark.parametrize("stop", ["paused", "withdrawn", "study paused", "study complete"])
def test_nothing_goes_after_a_pause_or_a_withdrawal(sqlite, clock, providers, stop):
    begin(sqlite, clock)
    clock.advance(minutes=1)
    work(sqlite, steps=[rounds.keep_time])
    if stop == "study complete":
        studies.complete(sqlite, COMMAND_LINE, "simple")
    elif stop == "study paused":
        studies.set_paused(sqlite, COMMAND_LINE, "simple", True)
    else:
        participation.set_status(sqlite, COMMAND_LINE, "simple", "p", stop)
    work(sqlite)
    assert (statuses(sqlite), providers.taken) == (["cancelled"], [])
    assert audit(sqlite, "simple").differences == []


def test_a_message_waits_for_its_time_of_day(sqlite, clock, providers):
    begin(sqlite, clock, delivery={"channel": "sms", "send_at": {"treat": "17:00-17:05"}})
    first_moment(sqlite, clock)
    clock.advance(hours=7, minutes=59)
    work(sqlite)
    assert statuses(sqlite) == ["queued"]
    clock.advance(minutes=6)
    work(sqlite)
    assert [one["Body"] for one in providers.taken] == ["Time for a walk?"]


def test_a_number_that_has_opted_out_withdraws_its_patient(sqlite, clock, providers):
    begin(sqlite, clock)
    providers.script.append(21610)
    first_moment(sqlite, clock)
    assert participation.status(sqlite, "simple", "p").status == "withdrawn"


def test_replies(service, clock, providers):
    begin(service, clock, **MOOD)
    first_moment(service, clock)
    for text in ("3", " 4. ", "9", "I can't stop walking", SCRIPT):
        reply(service, text)
    reply(service, "3")  # Twilio may post one twice.
    reply(service, "1", From="+12025550199")
    clock.advance(hours=5)
    reply(service, "2")
    assert history(service)[0].outcome == {"mood": 4}
    found = inbound.listing(service, "simple", ALL).items
    assert [one.text for one in found] == [None, None, "9", "I can't stop walking", SCRIPT, "2"]
    assert alerts(service)["unread_replies"].count == 4

    admin = Visitor(service, ADMIN)
    assert SCRIPT in admin.read("/studies/simple/messages").text
    admin.open_form("/studies/simple/messages", f"/{found[-1].id}/read")()
    assert alerts(service)["unread_replies"].count == 3
    reply(service, "Please STOP texting me!")
    assert participation.status(service, "simple", "p").status == "withdrawn"


@pytest.mark.parametrize("text", ["STOP", "stop.", "Stop all", "opt-out", "Unsubscribe", "¡Alto!"])
def test_words_that_withdraw(text):
    assert inbound.is_stop(text, ["alto"]) and not inbound.is_stop(f"don't {text}", ["alto"])


def test_a_request_without_twilios_signature_changes_nothing(sqlite, clock, providers):
    begin(sqlite, clock)
    fields = {"MessageSid": "SM1", "From": PHONE, "Body": "STOP"}
    other = twilio_headers(f"https://trial.test/vlearn{INBOUND}", fields | {"Body": "hi"})
    for headers in ({}, other, bearer(ADMIN)):
        assert (
            Visitor(sqlite).request("POST", INBOUND, data=fields, headers=headers).status_code
            == 403
        )
    assert from_twilio(sqlite, token="another", **fields).status_code == 403
    assert participation.status(sqlite, "simple", "p").status == "active"


def test_contacts_are_for_coordinators_only_and_go_with_an_erasure(
    sqlite, clock, providers, caplog, tmp_path
):
    def has_contact(text):
        return "5550123" in text or EMAIL in text

    caplog.set_level(logging.INFO, "vlearn")
    begin(sqlite, clock, **MOOD)
    providers.script.append(21211)
    first_moment(sqlite, clock)
    reply(sqlite, "who is this")
    clinician = access.issue(sqlite, COMMAND_LINE, "simple", TokenRequest(role="clinician")).token
    pages = crawl(Visitor(sqlite, clinician), "/studies/simple")
    seen = [
        *(page.text for page in pages.values()),
        b"".join(transfer.export_csv(sqlite, COMMAND_LINE, "simple")).decode(),
        oversight.report(sqlite, COMMAND_LINE, "simple", closed=True).html(),
        str(
            [
                alerts(sqlite),
                trail.events(sqlite, "simple", ALL),
                [vars(one) for one in caplog.records if "vlearn" in one.name],
            ]
        ),
    ]
    assert "/studies/simple/messages" in pages and not any(map(has_contact, seen))
    assert has_contact(Visitor(sqlite, ADMIN).read("/studies/simple/patients/p/enrolment").text)
    participation.erase(sqlite, COMMAND_LINE, "simple", "p")
    files = b"".join(one.read_bytes() for one in tmp_path.glob("vlearn.db*")).decode("latin-1")
    assert not has_contact(files) and "who is this" not in files


@pytest.mark.parametrize(
    "contact",
    [
        {"phone": "202 555 0177"},
        {"phone": "+1 202 0177"},
        {"email": "a@b.test\nBcc: c@d.test"},
        {"fax": "1"},
        "+12025550123",
    ],
)
def test_a_bad_contact_is_refused_only_where_it_is_used(sqlite, clock, contact):
    begin(sqlite, clock)
    with pytest.raises(InvalidInput, match=r"^contact") as refusal:
        enrol(sqlite, "q", contact=contact)
    assert "0177" not in str(refusal.value)
    assert len(participation.listing(sqlite, "simple", ALL).items) == 1
    create(sqlite, name="app")
    assert enrol(sqlite, "q", "app", contact=contact).ignored == ["contact"]


def test_a_coordinator_enrols_tests_and_pauses_on_the_pages(sqlite, clock, providers):
    begin(sqlite, clock)
    token = access.issue(sqlite, COMMAND_LINE, "simple", TokenRequest(role="coordinator")).token
    visitor, page = Visitor(sqlite, token), "/studies/simple/patients/q/enrolment"
    form = visitor.open_form("/studies/simple/enrol", "/enrol")
    assert "Phone: is not a valid number" in Document(form(patient="q", phone="555").text).text
    form(patient="q", phone="+1 202 555 0124", times="18:00, 7:30")
    send = visitor.open_form(page, "/test-message")
    send(), send()
    work(sqlite)
    assert [one["To"] for one in providers.taken] == ["+12025550124"]
    until = f"{clock.now.year + 1}-01-01T10:00"
    visitor.open_form(page, "/status")(status="paused", until=until)
    text = visitor.read(page).text
    assert all(one in text for one in ("7:30, 18:00", "Test message", "Sent", "Paused until 1 Jan"))
    for one in crawl(visitor, "/studies/simple/patients").values():
        assert_sound(one)


def test_a_pause_by_route_may_have_an_end(sqlite, clock):
    begin(sqlite, clock)
    until = f"{clock.now.year + 1}-01-01T10:00:00Z"
    options = {"json": {"until": until}, "headers": bearer(ADMIN)}
    paused = (
        Visitor(sqlite).request("POST", "/v1/studies/simple/patients/p/pause", **options).json()
    )
    assert paused["paused_until"] == until and "ignored" not in paused
