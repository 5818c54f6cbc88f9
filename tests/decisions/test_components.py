"""Components on the service: one patient, one burden, and a record that audits clean."""

import csv
import io
import os
import random
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from itertools import pairwise
from unittest import mock

import pytest
from sqlalchemy import update

import vlearn
from tests.harness.server import ADMIN as TOKEN
from tests.harness.trials import START, hour
from vlearn.analysis.policies.serving import uniform
from vlearn.errors import Conflict, InvalidInput
from vlearn.messages import DecisionRequest, ObservationRequest
from vlearn.service import studies
from vlearn.service.access import COMMAND_LINE as ADMIN
from vlearn.service.audit import audit
from vlearn.service.decisions import moments
from vlearn.service.decisions.decide import Ask, decide
from vlearn.service.patients import participation
from vlearn.service.transfer.exporting import export_csv
from vlearn.storage import schema
from vlearn.storage.paging import Window
from vlearn.storage.records.studies import restamp

TEXTS = ["One: {x}", "=Two", "<b>Three</b>"]
STUDY = {
    "name": "pair",
    "state": {"x": {}},
    "burden": {"max_per_day": 3, "min_gap": "2h"},
    "randomization": {"start": {"none": 0.3, "send": 0.7}},
    "actions": ["none", "send"],
    "components": {
        "walk": {"messages": {"send": TEXTS}},
        "sit": {"derived": {"walked": 'latest.walk == "send"'}},
    },
}


def create(service, **changes):
    studies.create(service, ADMIN, vlearn.Study.parse(STUDY | changes))


def ask(service, component, at, patient="a", study="pair", **more):
    kind = ObservationRequest if "action" in more else DecisionRequest
    request = kind(component=component, at=at, state={"x": 1}, **more)
    return decide(service, study, [Ask(ADMIN, patient, request)])[0]


def live_through(service, study, seed, chances):
    """Requests, late ones, retries, fallbacks and pauses, none of which depends on a draw."""
    create(service, name=study)
    with service.writing(study) as (connection, _):
        for part in service.components(connection, study):
            restamp(connection, part.id, secret=bytes(32))
    rng, now, paused, drawn, doses = random.Random(seed), START, False, {}, {}

    def chance(secret, patient, key):
        return chances.get(key, uniform(secret, patient, key))

    for step in range(40):
        kind, component = rng.random(), rng.choice(["walk", "sit"])
        now += timedelta(minutes=rng.choice([0, 0, 31, 125, 125, 600]))
        at, back = now - timedelta(minutes=rng.choice([0, 0, 0, 95])), rng.choice([1, 3])
        if kind < 0.1 and drawn:
            paused = rng.random() < 0.3
            where = f"{study}:{component}"
            participation.set_status(service, ADMIN, where, "a", "paused" if paused else "active")
        elif kind < 0.2 and drawn:
            first = [*drawn.values()][-back:][0]
            ask(service, first.component, first.at, study=study, key=first.key, action="send")
            doses[first.key] = first.at
        else:
            with mock.patch.object(moments, "uniform", chance):
                answer = ask(service, component, at, study=study, key=f"k{step}")
            if isinstance(answer, Conflict) or not answer.new:
                continue
            drawn[f"k{step}"] = answer.reply
            if answer.reply.action == "send":
                assert not paused
                assert sum(one.date() == at.date() for one in doses.values()) < 3
                assert all(abs(one - at) >= timedelta(hours=2) for one in doses.values())
                doses[f"k{step}"] = at
    assert chances or audit(service, study).differences == []
    return drawn


def test_the_burden_holds_and_no_earlier_moment_depends_on_a_later_draw(service):
    compared = 0
    for seed in range(int(os.environ.get("PROPERTY_SEEDS", 4))):
        first = live_through(service, f"first-{seed}", seed, {})
        latest = max((one for one in first.values() if one.probability < 1), key=lambda d: d.at)
        for chosen in (latest, next(one for one in first.values() if one.probability < 1)):
            chances = {chosen.key: 0.0 if chosen.action == "send" else 0.99}
            twin = live_through(service, f"twin-{seed}-{compared}", seed, chances)
            assert twin[chosen.key].action != chosen.action
            assert twin[chosen.key].probabilities == chosen.probabilities
            for key, one in first.items():
                assert one.at >= chosen.at or twin[key].probabilities == one.probabilities
            compared += 1


def test_requests_that_race_share_one_burden(service):
    create(service)
    asked = [(part, patient) for patient in map(str, range(20)) for part in ("walk", "sit")]
    with ThreadPoolExecutor(4) as pool:
        answers = list(
            pool.map(lambda one: ask(service, None, START, one[1], f"pair:{one[0]}"), asked)
        )
    sent = Counter(p for (_, p), a in zip(asked, answers, strict=True) if a.reply.action == "send")
    assert set(sent.values()) == {1}
    assert audit(service, "pair").differences == []


def test_one_enrolment_one_withdrawal_and_one_erasure(service):
    arms = {"learned": {"policy": "learned"}, "control": {"policy": "start"}}
    create(service, arms=arms)
    for number in range(8):
        ask(service, ["sit", "walk"][number % 2], START, str(number))
    walk, sit = (
        {one.name: one.arm for one in participation.listing(service, name, Window()).items}
        for name in ("pair", "pair:sit")
    )
    assert walk == sit
    assert Counter(walk.values()) == {"learned": 4, "control": 4}
    participation.set_status(service, ADMIN, "pair:sit", "0", "withdrawn")
    assert ask(service, "walk", hour(9), "0").code == "patient_withdrawn"
    participation.erase(service, ADMIN, "pair", "1")
    assert len(participation.listing(service, "pair:sit", Window()).items) == 7
    studies.amend(service, ADMIN, "pair", {"burden": {"max_per_day": 1}})
    studies.set_paused(service, ADMIN, "pair", True)
    assert ask(service, "sit", hour(99), "2").reply.probability == 1
    studies.complete(service, ADMIN, "pair")
    assert studies.status(service, "pair:sit").completed_at
    assert audit(service, "pair").differences == []
    assert [one.name for one in studies.listing(service, ADMIN, Window()).items] == ["pair"]


def test_a_component_sees_the_latest_action_of_another(service):
    create(service, burden=None)
    walked = [ask(service, "walk", hour(2 * step)).reply.action for step in range(12)]
    for step in range(12):
        ask(service, "sit", hour(2 * step + 1))
    rows = participation.history(service, "pair:sit", "a", Window()).items
    assert [one.state["latest.walk"] for one in rows] == walked
    assert audit(service, "pair").differences == []


def test_no_text_comes_again_until_all_have_and_a_changed_one_is_found(service):
    create(service, burden=None)
    replies = [ask(service, "walk", hour(step)).reply for step in range(40)]
    texts = [one.message.text for one in replies if one.action == "send"]
    assert all(one.message is None for one in replies if one.action == "none")
    assert {*texts[:3]} == {*texts[3:6]} == {"One: 1", "=Two", "<b>Three</b>"}
    assert all(one != other for one, other in pairwise(texts))
    assert ask(service, "walk", hour(5)).reply == replies[5]
    file = b"".join(export_csv(service, ADMIN, "pair:walk")).decode()
    exported = [row["message.text"] for row in csv.DictReader(io.StringIO(file))]
    assert [one for one in exported if one] == [one.replace("=", "'=") for one in texts]
    assert audit(service, "pair").differences == []
    with service.database.write() as connection:
        connection.execute(update(schema.decisions).values(message='{"id":"a","text":"b"}'))
    assert "message" in {one.field for one in audit(service, "pair").differences}


def test_what_cannot_be_done_is_refused_with_its_cause(service):
    create(service)
    assert "component: is required" in str(ask(service, None, START))
    assert "walk" in str(ask(service, "wakl", START))
    assert "address names" in str(ask(service, "sit", START, study="pair:walk"))
    with pytest.raises(InvalidInput, match="cannot be added"):
        studies.amend(service, ADMIN, "pair", {"components": {"third": {"discount": 0}}})
    with pytest.raises(InvalidInput, match="followup: the service cannot"):
        create(service, name="other", followup={"phq": {}})


def test_a_studys_token_reaches_each_component_over_http(server):
    with vlearn.Client(server.url, TOKEN) as admin:
        admin.create_study(vlearn.Study.parse(STUDY | {"name": "pair-http"}))
        token = admin.request("POST", "/v1/studies/pair-http:sit/tokens", {"role": "app"})
        with vlearn.Client(server.url, token["token"]) as app:
            made = app.decide("pair-http", "a", {"x": 1}, component="sit")
            app.report("pair-http", "a", made.key, {"utility": 2}, component="sit")
        path = "/v1/studies/pair-http/patients/a/decisions"
        [row] = admin.request("GET", f"{path}?component=sit")["items"]
        assert (made.component, row["outcome"]) == ("sit", {"utility": 2})
        assert admin.request("GET", f"{path}?component=walk")["items"] == []
