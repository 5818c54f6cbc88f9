"""The [timetable], [delivery] and [replies] tables of the study file, for a trial with no app."""

import re
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from vlearn.study.spec.section import Duration, Section, refuse, seconds, suggest
from vlearn.study.spec.variables import Label, StateVariable, Variable

# Twilio itself stops sending after any of these.
STOP_WORDS = ("stop", "stopall", "unsubscribe", "cancel", "end", "quit", "optout", "revoke")
_TIME = r"([01]?\d|2[0-3]):([0-5]\d)"


def span_of(time: str) -> tuple[int, int]:
    """The first and the last second of the day that "08:00" or "12:00-14:00" allows."""
    if not (match := re.fullmatch(rf"{_TIME}(?: ?[-–] ?{_TIME})?", time, re.ASCII)):
        raise ValueError(f'{time!r:.60} is not a time; write "08:00", or a span like "12:00-14:00"')
    first = 3600 * int(match[1]) + 60 * int(match[2])
    last = 3600 * int(match[3]) + 60 * int(match[4]) if match[3] else first
    if last < first:
        raise ValueError(f"{time!r} runs past midnight; write it as two spans, or end it at 23:59")
    return first, last


def _check_times(times: tuple[str, ...]) -> tuple[str, ...]:
    ordered = tuple(sorted(times, key=span_of))
    for early, late in pairwise(ordered):
        (first, last), (following, _) = span_of(early), span_of(late)
        if following < last or following == first:  # A span stops just short of its end.
            raise ValueError(f"{early} and {late} overlap; give each decision a time of its own")
    return ordered


def _check_time(time: str) -> str:
    span_of(time)
    return time


Times = Annotated[
    tuple[str, ...],
    Field(min_length=1, max_length=288, examples=[["08:00", "12:00-14:00"]]),
    AfterValidator(_check_times),
]


class Timetable(Section):
    """When the service itself makes each patient's decisions."""

    times: Times
    """In the patient's time zone. A span is one random time within it."""
    late: Duration = "10m"
    """A moment that is missed by more than this is logged as unavailable, and nothing is sent."""


class Delivery(Section):
    """How the service sends each decision's message."""

    channel: Literal["webhook", "sms", "email"]
    expires: Duration = "30m"
    """A message that has not gone this long after it was due is never sent."""
    send_at: dict[str, Annotated[str, AfterValidator(_check_time)]] = {}
    """For an action or a level, the time of day to which its message waits."""
    subject: Label | None = None
    """The subject of an e-mail. Left out, it is the study's name."""
    dry_run: bool = False
    """True: messages appear in the outbox, and none is really sent."""


class Replies(Section):
    """What a patient's answer to a text message means."""

    outcome: str | None = None
    """A reply that is a number or a level becomes this outcome of their latest message."""
    within: Duration = "4h"
    """A later reply is not taken as an outcome."""
    stop: tuple[Label, ...] = ()
    """Words that withdraw the patient, besides STOP and its English synonyms."""


def check_messages(delivery: Delivery, parts: Collection[str], unworded: Sequence[str]) -> None:
    """`parts` are the actions and levels, and `unworded` those that need a text and lack one."""
    for name in delivery.send_at.keys() - parts:
        raise refuse(
            f"delivery.send_at.{name:.200}", f"no such action or level; {suggest(name, parts)}"
        )
    if unworded and delivery.channel != "webhook":
        cure = f'add it under [messages], as in {unworded[0]} = ["Time for a walk?"]'
        raise refuse("messages", f"there is no text to send for {unworded[0]!r}; {cure}")


def check_delivery(
    timetable: Timetable | None,
    delivery: Delivery | None,
    replies: Replies | None,
    state: Mapping[str, StateVariable],
    outcome: Mapping[str, Variable],
) -> None:
    if timetable and not delivery:
        raise refuse("timetable", "nobody would hear of its decisions; add [delivery]")
    for name, variable in state.items() if timetable else ():
        if variable.missing in ("refuse", "last"):
            cure = "give it a `missing` value, or remove it"
            raise refuse(f"state.{name}", f"no app sends it with the timetable's decisions; {cure}")
    if timetable and delivery and seconds(delivery.expires) <= seconds(timetable.late):
        cause = f"a decision may be made {timetable.late} late, when its message has expired"
        raise refuse("delivery.expires", f"{cause}; make this longer than timetable.late")
    if replies and not (delivery and delivery.channel == "sms"):
        raise refuse("replies", 'are read for text messages only; set delivery.channel = "sms"')
    if replies and replies.outcome is not None:
        if replies.outcome not in outcome:
            cause = f"{replies.outcome!r:.60} is not an outcome"
            raise refuse("replies.outcome", f"{cause}; {suggest(replies.outcome, outcome)}")
        stops = {*STOP_WORDS, *(one.casefold() for one in replies.stop)}
        for level in outcome[replies.outcome].levels or ():
            if level.casefold() in stops:
                cause = f"a patient who replied {level!r} would be withdrawn"
                raise refuse(f"outcome.{replies.outcome}.levels", f"{cause}; rename that level")
