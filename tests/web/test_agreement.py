"""The pages say what the service worked out, in any study and after any amendment."""

import re
from contextlib import closing

import numpy as np
import pytest

from tests.harness.clock import clock as clock
from tests.harness.server import ADMIN
from tests.harness.trials import create, hour, refit, run_hours
from tests.web.visits import PATIENTS, SCRIPT, Document, Visitor, assert_sound, crawl
from vlearn.messages import DecisionRequest, ObservationRequest, OutcomeRequest
from vlearn.reporting import words
from vlearn.service import studies
from vlearn.service.access import COMMAND_LINE
from vlearn.service.context import Service
from vlearn.service.decisions.decide import Ask, decide
from vlearn.service.decisions.outcomes import Report, record
from vlearn.service.fitting import versions
from vlearn.service.patients import participation, roster
from vlearn.storage.paging import Window

HOME = "/studies/simple"


@pytest.fixture
def service(tmp_path):
    with closing(Service(f"sqlite:///{tmp_path}/vlearn.db", ADMIN)) as opened:
        yield opened


def ask(service, patient, at, key=None, **state):
    request = DecisionRequest(at=at, key=key, state=state)
    return decide(service, "simple", [Ask(COMMAND_LINE, patient, request)])[0].reply


def report(service, patient, key, **fields):
    [done] = record(
        service, "simple", [Report(COMMAND_LINE, patient, key, OutcomeRequest(**fields))]
    )
    assert not isinstance(done, Exception)


def generated_study(seed):
    """Each part of a protocol is in some of the first six, in changing company."""
    rng = np.random.default_rng(seed)
    has = dict(zip("abcdef", np.roll([1, 1, 0, 1, 0, 0], seed), strict=True))
    rule = {"when": f"x > {rng.normal(-1, 0.3):.2f}", "budget_per_day": 5 if has["a"] else None}
    return {
        "actions": ["none", "treat", *["other"] * has["b"]],
        "state": {"x": {"lags": int(has["c"])}},
        "rules": {"treat": rule},
        "derived": {"dose": {"sum": 'action == "treat"', "decay": 0.8}} if has["d"] else {},
        "randomization": {"warm_up": [10, "10h"][seed % 2] if has["e"] else None},
        "arms": {"a": {"policy": "start"}, "b": {"policy": "learned"}} if has["f"] else {},
    }


def shown_offer(page):
    text = page.text.partition("likeliest first")[2] or page.text.partition("offered now")[2]
    found = re.findall(r"\b(none|treat|other) (Barred|[<>]?\d+%)", text)
    return dict(reversed(found))


@pytest.mark.parametrize("seed", range(6))
def test_what_if_and_a_patients_offer_equal_the_routes(service, clock, seed):
    clock.set(hour(17))
    create(service, **generated_study(seed))
    run_hours(service, range(16))
    admin, rng = Visitor(service, ADMIN), np.random.default_rng(seed)

    def offered(path, state):
        options = {"json": {"state": state}, "headers": {"Authorization": f"Bearer {ADMIN}"}}
        offer = admin.request("POST", f"/v1{path}/policy/probabilities", **options).json()
        shares = offer["probabilities"].items()
        return {
            name: "Barred" if name in offer["barred"] else words.percent(p) for name, p in shares
        }

    for fitted in (False, True):
        if fitted:
            versions.activate(service, COMMAND_LINE, "simple", refit(service).version)
        for path in (HOME, f"{HOME}/patients/{'abcdefgh'[rng.integers(8)]}"):
            opened = admin.read(f"{path}/what-if")
            held = {k[6:]: v for k, v in opened.form("what-if")[1].items() if "state." in k and v}
            assert held.keys() == {"x"}
            assert shown_offer(opened) == offered(path, {"x": float(held["x"])})
            x = rng.normal(0, 1.5)
            sent = admin.open_form(f"{path}/what-if", "what-if")(**{"state.x": x})
            assert shown_offer(Document(sent.text)) == offered(path, {"x": x})
        assert shown_offer(admin.read(path)) == offered(path, {})


AMENDMENTS = [
    {"state": {"place": {"levels": [SCRIPT, "two  spaces", "park"]}}},
    {
        "state": {"mood": {"earlier": 1, "missing": 1}, "x": {"lags": 2}},
        "baseline": {"site": {"levels": ["a", "b"], "earlier": "a", "missing": "a"}},
        "previous_actions": 1,
    },
    {
        "derived": {"dose": {"sum": 'action == "treat"', "decay": 0.5}},
        "outcome": {"pain": {"missing": 0}},
        "utility": "(outcome.utility - outcome.pain) / 1000",
        "discount": 0,
        "rules": {"treat": {"budget_per_day": 6}},
    },
    {
        "rules": {"treat": None},
        "randomization": {"warm_up": 3, "bounds": {"treat": [0.2, 0.8]}},
        "learning": {"personalize": False, "history": "none"},
    },
]


def test_after_each_kind_of_amendment_every_version_opens(populated, admin):
    for number, changes in enumerate(AMENDMENTS):
        studies.amend(populated, COMMAND_LINE, "simple", changes)
        run_hours(populated, range(24 + 2 * number, 26 + 2 * number), PATIENTS)
        assert refit(populated).version == number + 2
    every = range(1, len(AMENDMENTS) + 2)
    for serving in every:
        versions.activate(populated, COMMAND_LINE, "simple", serving)
        for path in ("", "/patients/e", "/what-if", *(f"/policies/{one}" for one in every)):
            assert_sound(admin.read(HOME + path))
    for page in crawl(admin, HOME, most_patients=1).values():
        assert_sound(page)
    listed = admin.read(f"{HOME}/policies").text
    assert listed.count("in the units of an earlier utility") == 3
    assert "discount: 0.5 → 0.0" in admin.read(f"{HOME}/events").text


def test_a_gain_has_one_scale(populated, admin):
    version = versions.describe(populated, "simple", 1)
    discounted = version.summary.start.difference.estimate
    gain = words.estimate(version.summary.start.difference.times(1 - 0.5), signed=True)
    for path in ("", "/admin", "/policies", "/policies/1"):
        figures = re.findall(r"\+(\d\.\d+) \(", admin.read(HOME + path).text)
        assert gain.split()[0][1:] in figures
        assert not any(float(one) == pytest.approx(discounted, rel=0.02) for one in figures), path


def test_what_was_drawn_but_not_given(service):
    create(service, arms={"a": {"policy": "treat"}, "b": {"policy": "treat"}})
    for number in range(3):
        ask(service, "p", hour(number), f"k{number}", x=110.4)
    report(service, "p", "k0", delivered=False)
    fallback = ObservationRequest(at=hour(1), key="k1", state={"x": 110.4}, action="none")
    decide(service, "simple", [Ask(COMMAND_LINE, "p", fallback)])
    history = participation.history(service, "simple", "p", Window()).items
    assert [one.received for one in history] == ["none", "none", "treat"]
    page = Visitor(service, ADMIN).read(f"{HOME}/patients/p")
    assert page.text.count("treat Drawn, but not given") == 2 and "x 110.4" in page.text
    assert "Their arm decides" in page.text and page.text.count("– Their arm") == 3
    assert not re.search("starting prob|personal policy", page.text)


@pytest.mark.parametrize(("look", "days"), [("04T09:00", 2), ("04T12:00", 2), ("05T00:01", 3)])
def test_adherence_counts_calendar_days(service, clock, look, days):
    clock.set("2026-03-02T11:00+09:00")
    create(service, timezone="Asia/Tokyo")
    ask(service, "p", "2026-03-02T11:00+09:00", x=0)
    clock.set(f"2026-03-{look}+09:00")
    [line] = roster.listing(service, "simple", Window(), "name").items
    assert (line.days_seen, line.days) == (1, days)


@pytest.mark.parametrize(
    ("utility", "unreported"),
    [
        ("log(outcome.steps)", 1),
        ("next.x", 0),
        ("outcome.steps - outcome.pain", 1),
        ("outcome.pain", 1),
    ],
)
def test_outcomes_missing_is_the_share_not_reported(service, utility, unreported):
    create(service, utility=utility, outcome={"steps": {}, "pain": {"missing": 0}})
    for number in range(4):
        ask(service, "p", hour(number), f"k{number}", x=0)
    for number in range(3):
        report(service, "p", f"k{number}", outcome={"steps": 0})
    [line] = roster.listing(service, "simple", Window(), "name").items
    assert (line.outcomes_missing, line.outcomes_due) == (unreported, 4)


def test_a_completed_study_is_complete_everywhere(populated, admin):
    refit(populated)
    admin.submit(f"{HOME}/tokens", role="app")
    studies.complete(populated, COMMAND_LINE, "simple")
    pages = crawl(admin, HOME, most_patients=1)
    pages |= {one: admin.read(HOME + one) for one in ("/amend", "/enrol", "/imports")}
    for path, page in pages.items():
        assert not re.search("Active|waits.{,12}approval", page.text), path
        posted = {one["action"].split("/")[-1] for one in page.all("form") if "method" in one}
        assert posted <= {"sign-out", "what-if", "report", "export", "erase"}, path


def test_every_patient_of_an_alert_can_be_reached_and_shows_it(populated, admin):
    overview = admin.read(HOME)
    [link] = [one["href"] for one in overview.all("a") if "alert=" in one["href"]]
    assert "Patients 12 found" in admin.read(f"/studies/{link.partition('studies/')[2]}").text
    assert (
        "Silent Their latest decision was on 2 Mar 2026, 23:00"
        in admin.read(f"{HOME}/patients/l").text
    )


def test_a_wild_value_is_shown_with_its_date(service):
    create(service, state={"x": {"lags": 1}})
    run_hours(service, range(20))
    report(service, "c", ask(service, "c", hour(20), x=5432.1).key, outcome={"utility": 0})
    run_hours(service, range(21, 24))
    refit(service)
    admin = Visitor(service, ADMIN)
    assert "x was 5432.1 on 2 Mar 2026, 20:00" in admin.read(f"{HOME}/patients/c").text
    assert "x_lag1 far" not in admin.read(HOME).text
    assert "5432" not in admin.read(f"{HOME}/patients/c/enrolment").text


def test_a_patient_with_no_offer_is_told_why(populated, admin):
    studies.amend(populated, COMMAND_LINE, "simple", {"state": {"HbA1c": {"earlier": 7}}})
    assert "after an amendment. HbA1c: is missing" in admin.read(f"{HOME}/patients/e").text


def test_the_cause_of_a_refused_analysis_is_its_headline(populated, admin):
    studies.amend(populated, COMMAND_LINE, "simple", {"effects": {"scale": "ratio"}})
    text = admin.read(f"{HOME}/effects").text
    assert "Too early" not in text and "needs an outcome of 0 or more" in text
