"""However two phones behave, no rule is broken and no row is kept for its draw."""

import itertools
import os
import random
from contextlib import closing
from datetime import timedelta
from unittest import mock
from zoneinfo import ZoneInfo

import numpy as np

from tests.harness.trials import START, create
from vlearn.analysis.policies.serving import uniform
from vlearn.errors import Conflict
from vlearn.messages import (
    DecisionRequest,
    Enrolment,
    ObservationRequest,
    OutcomeRequest,
    QueueRequest,
    ScheduleRequest,
)
from vlearn.service import studies
from vlearn.service.access import COMMAND_LINE as ADMIN
from vlearn.service.audit import audit
from vlearn.service.context import Service
from vlearn.service.decisions import moments, observations, schedules
from vlearn.service.decisions.decide import Ask, decide
from vlearn.service.decisions.outcomes import Report, record
from vlearn.service.patients import participation
from vlearn.storage.queries.logs import study_log
from vlearn.study import unroll

ZONES = ["America/New_York", "Asia/Tokyo", "Europe/Paris"]
_numbers = itertools.count()


class Patient:
    """One patient's phones, with their own account of the doses, kept apart from the service's.

    What they ask never depends on a draw, so the same steps can be taken again with one changed.
    """

    def __init__(self, service, chances):
        self.service, self.name, self.chances = service, f"study-{next(_numbers)}", chances
        self.cap, self.gap, self.paused, self.zone = 3, 2, False, ZONES[0]
        create(
            service,
            name=self.name,
            rules=self.rules(),
            randomization={"start": {"none": 0.3, "treat": 0.7}},
            derived={"mood": {"mean": "outcome.utility", "decay": 0.8, "first": 0}},
            state={"x": {"lags": 1, "missing": "last"}},
        )
        self.phone = service, ADMIN, self.name, "a"
        participation.enrol(*self.phone, Enrolment(timezone=self.zone))
        self.now, self.keys = START + timedelta(days=5, hours=13), itertools.count()
        self.asked, self.queue, self.drawn = [], [], {}
        self.entries, self.ahead = [], {}  # all that were asked for, and the answers not yet used
        self.doses = {}  # by the moment's key: when, of those that the service can know of
        self.in_step = True  # nothing has happened that the schedule could not allow for

    def take(self, step, arguments):
        def chance(secret, patient, key):
            return self.chances.get(key, uniform(secret, patient, key))

        with mock.patch.object(moments, "uniform", chance):
            getattr(self, step)(**arguments)

    def rules(self):
        limits = {"max_per_day": self.cap, "min_gap": f"{self.gap}h"}
        return {"treat": limits | {"when": "x > 0 and clock.hour >= 3"}}

    def check(self, key, at, others):
        zone = ZoneInfo(self.zone)
        others = [when for other, when in others.items() if other != key]
        today = [when.astimezone(zone).date() == at.astimezone(zone).date() for when in others]
        assert not self.paused
        assert at.astimezone(zone).hour >= 3
        assert sum(today) < self.cap
        assert all(abs(when - at) >= timedelta(hours=self.gap) for when in others)

    def send(self, **fields):
        kind = ObservationRequest if "action" in fields else DecisionRequest
        return decide(self.service, self.name, [Ask(ADMIN, "a", kind(**fields))])[0]

    def live(self, minutes, back, x):
        self.now += timedelta(minutes=minutes, seconds=1)
        self.ask(self.now - timedelta(minutes=back), x)

    def live_near_an_entry(self, off, phones):
        for entry in list(self.ahead.values())[:1] or self.entries[-1:]:
            for phone in range(phones):
                self.ask(at := entry.at + timedelta(minutes=off, seconds=phone), 1)
            self.now = max(self.now, at)

    def ask(self, at, x):
        fields = {"key": f"k{next(self.keys)}", "at": at, "state": {"x": x}}
        answer = self.send(**fields)
        near = min(self.entries, key=lambda one: abs(one.at - at), default=None)
        moment = near.key if near and abs(near.at - at) <= timedelta(minutes=15) else fields["key"]
        if isinstance(answer, Conflict):
            assert answer.code in ("time_taken", "fell_back")
        elif answer.new:
            self.asked.append((fields, answer.reply, moment))
            self.ahead.pop(moment, None)
            self.drawn.setdefault(moment, answer.reply)
            if answer.reply.action == "treat":
                assert x > 0
                self.check(moment, at, self.doses)
                self.doses[moment] = at
        else:
            assert moment != fields["key"]

    def repeat_or_fall_back(self, back, given):
        for fields, first, moment in self.asked[-back:][:1]:
            again = self.send(**fields, **({"action": given} if given else {}))
            if isinstance(again, Conflict):
                assert again.code == "fell_back"
            elif not given:
                assert again.reply == first
            elif given == "treat":
                self.doses[moment], self.in_step = first.at, False

    def report(self, back, utility):
        for fields, *_ in self.asked[-back:][:1]:
            outcome = OutcomeRequest(outcome={"utility": utility})
            record(self.service, self.name, [Report(ADMIN, "a", fields["key"], outcome)])

    def schedule(self, hours):
        """Ask again for what is still to come, and for four more moments."""
        last = max([self.now, *(one.at for one in self.entries)])
        wanted = [{"key": one.key, "at": one.at} for one in self.entries if one.at > self.now]
        for step in range(1, 5):
            at = last + timedelta(hours=hours * step, milliseconds=1)
            wanted.append({"key": f"e{next(self.keys)}", "at": at})
        request = ScheduleRequest(entries=[one | {"state": {"x": 1}} for one in wanted])
        answers = schedules.schedule(*self.phone, request)[0].entries
        self.entries += answers[-4:]
        unused = {*self.ahead, *(one.key for one in answers[-4:])}
        self.ahead = {one.key: one for one in answers if one.key in unused}
        self.drawn |= {one.key: one for one in answers[-4:]}
        self.in_step, planned = True, {}
        for entry in self.ahead.values():
            if entry.action == "treat":
                self.check(entry.key, entry.at, self.doses | planned)
                planned[entry.key] = entry.at

    def follow_an_entry(self, busy):
        """Offline. A busy patient's phone holds a dose back, and says that they were away."""
        for entry in list(self.ahead.values())[:1]:
            del self.ahead[entry.key]
            self.now, held_back = max(self.now, entry.at), busy and entry.action == "treat"
            fields = {
                "key": entry.key,
                "at": entry.at,
                "state": {"x": 2},
                "outcome": {"utility": 1},
            }
            given = "none" if busy else entry.action
            self.queue.append(fields | {"action": given, "available": not held_back})
            if given == "treat":
                if self.in_step:
                    self.check(entry.key, entry.at, self.doses)
                self.doses[entry.key] = entry.at

    def act_offline(self, action):
        self.now += timedelta(minutes=37, microseconds=1)
        key = f"o{next(self.keys)}"
        self.queue.append({"key": key, "at": self.now, "state": {"x": 2}, "action": action})

    def send_the_queue(self):
        queue, self.queue = self.queue[::-1], []
        answers = observations.store(*self.phone, QueueRequest(observations=queue)).answers
        for sent, answer in zip(queue, answers, strict=True):
            assert answer.status < 300 or answer.problem.code == "fell_back"
            if sent["action"] == "treat" and sent["key"] not in self.doses:
                self.doses[sent["key"]], self.in_step = sent["at"], False

    def pause(self, paused):
        participation.set_status(*self.phone, "paused" if paused else "active")
        self.paused, self.in_step = paused, False

    def travel(self, zone):
        self.zone, self.in_step = zone, False
        participation.enrol(*self.phone, Enrolment(timezone=zone, since=START))

    def amend(self, cap, gap):
        self.cap, self.gap, self.in_step = cap, gap, False
        studies.amend(self.service, ADMIN, self.name, {"rules": self.rules()})

    def row(self, key):
        """What a fit knows of a moment's draw: its chance of a dose, and what was on offer."""
        with self.service.reading(self.name) as (connection, trial):
            chain = unroll(trial.study, study_log(connection, trial.id, trial.study))
        apart = np.abs(chain.log.time - self.drawn[key].at.timestamp())
        return [
            (
                chain.log.time[row],
                round(chance if chain.log.action[row] else 1 - chance, 12),
                chain.offered[row].tolist(),
                chain.term[row],
            )
            for row in np.flatnonzero(apart <= (15 * 60 if key[0] == "e" else 0))
            if not np.isnan(chance := chain.probability[row])
        ]


# Each step, with how common it is and what it may be given.
STEPS = {
    "live": (6, {"minutes": [7, 31, 121, 600], "back": [0, 0, 0, 95], "x": [1, 1, 1, -1]}),
    "live_near_an_entry": (6, {"off": [0, 0, -9, 9, -30], "phones": [1, 2]}),
    "repeat_or_fall_back": (2, {"back": [1, 3], "given": [None, "none", "treat"]}),
    "report": (1, {"back": [1, 3], "utility": [0, 9]}),
    "schedule": (2, {"hours": [1, 2, 3, 5]}),
    "follow_an_entry": (5, {"busy": [False, False, True]}),
    "act_offline": (1, {"action": ["none", "treat"]}),
    "send_the_queue": (2, {}),
    "pause": (1, {"paused": [False, False, True]}),
    "travel": (0.5, {"zone": ZONES}),
    "amend": (0.5, {"cap": [1, 2, 4], "gap": [1, 2, 4]}),
}


def random_steps(rng):
    for name in rng.choices(list(STEPS), [weight for weight, _ in STEPS.values()], k=30):
        yield name, {key: rng.choice(values) for key, values in STEPS[name][1].items()}
    yield "send_the_queue", {}


def test_no_rule_is_broken_and_no_row_depends_on_its_own_draw(tmp_path):
    changed = []
    with closing(Service(f"sqlite:///{tmp_path}/vlearn.db")) as service:
        for seed in range(int(os.environ.get("PROPERTY_SEEDS", 16))):
            first, steps = Patient(service, {}), list(random_steps(rng := random.Random(seed)))
            for one in steps:
                first.take(*one)
            assert audit(service, first.name).differences == []
            chosen = [k for k, one in first.drawn.items() if one.probability < 1 and first.row(k)]
            for key in rng.sample(chosen, min(len(chosen), 3)):
                twin = Patient(service, {key: 0.0 if first.drawn[key].action == "treat" else 0.99})
                for one in steps:
                    twin.take(*one)
                assert twin.drawn[key].action != first.drawn[key].action
                assert twin.row(key) == first.row(key), (seed, key)
                changed.append(key[0])
    assert min(changed.count("e"), changed.count("k")) >= 10
