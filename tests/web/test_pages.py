import csv
import io
import re
from urllib.parse import urljoin

import numpy as np
import pytest

import vlearn
from tests.harness.server import ADMIN
from tests.harness.trials import create, hour, refit, run_hours
from tests.web.visits import PATIENTS, SCRIPT, Document, Visitor, assert_sound, crawl
from vlearn.analysis.results.answers import answers
from vlearn.analysis.results.summary import Diagnostic
from vlearn.messages import DecisionRequest
from vlearn.reporting import words
from vlearn.service import studies
from vlearn.service.access import COMMAND_LINE
from vlearn.service.decisions.decide import Ask, decide
from vlearn.service.explain.offers import offer
from vlearn.service.fitting import versions
from vlearn.service.patients import participation
from vlearn.study.source import to_toml
from vlearn.tables import read_log
from vlearn.web.routes import for_staff
from vlearn.web.templating import patient_path

HOME = "/studies/simple"


def test_every_link_leads_to_a_sound_page_and_names_stay_text(populated, admin):
    participation.set_status(populated, COMMAND_LINE, "simple", SCRIPT, "paused")
    pages = crawl(admin, f"{HOME}/patients")
    for page in pages.values():
        assert_sound(page)
    for name in PATIENTS[:4]:
        assert f"Patient {name} " in pages[patient_path(name, "simple")].text
    for path in ("/patients", "/what-if", "/admin"):
        assert SCRIPT in pages[HOME + path].text
    assert "<script>" in pages[f"{HOME}/policies/1"].text


def test_the_report_stands_alone_and_names_stay_text():
    rng, rows = np.random.default_rng(0), 600
    study = vlearn.Study.parse(
        {
            "name": "report",
            "actions": ["none", "<b>treat"],
            "discount": 0,
            "state": {"place": {"levels": [SCRIPT, "home"], "unit": "</style><b>"}},
        }
    )
    treated, away = rng.random((2, rows)) < 0.5
    data = {
        "patient": [f"<b>somebody {row % 20}" for row in range(rows)],
        "time": np.arange(rows) // 20,
        "place": np.where(away, SCRIPT, "home").tolist(),
        "action": np.where(treated, "<b>treat", "none").tolist(),
        "probability": np.full(rows, 0.5),
        "utility": treated * (2 * away - 1) + rng.normal(size=rows) / 5,
    }
    log = read_log(study, data)
    result = vlearn.fit(study, log)
    html = result.html()
    page = Document(html)
    assert_sound(page)
    assert not page.all("script") and not page.all("img") and "url(" not in html
    assert [link["href"] for link in page.all("link")] == ["data:,"]
    assert SCRIPT in page.text and "somebody" not in page.text
    assert "is better than the starting probabilities" in page.text
    assert words.estimate(result.value) in page.text
    assert all(one.message in page.text for one in result.summary.diagnostics)


def test_a_study_with_little_or_no_data(service):
    visitor = Visitor(service, ADMIN)
    assert "no study yet" in visitor.read("/").text
    create(service, actions={"combine": ["a", "b", "c"]}, learning={}, previous_actions=1)
    participation.enrol(service, COMMAND_LINE, "simple", "quiet")
    for state in (None, {"x": 1e308}, {"x": -1e308}):
        if state:
            request = DecisionRequest(at=hour(state["x"] > 0), state=state)
            decide(service, "simple", [Ask(COMMAND_LINE, "first", request)])
        pages = crawl(visitor, HOME)
        for page in pages.values():
            assert_sound(page)
        assert "Too early to tell" in pages[HOME].text
    assert "After 10 more decisions per patient" in pages[HOME].text


def test_the_overview_marks_each_change_of_policy(populated, admin):
    admin.submit(f"{HOME}/policies/0/activate")
    run_hours(populated, range(24, 30), PATIENTS)
    text = admin.read(HOME).text
    assert "No learned policy is in use" in text
    assert {"v1", "start"} <= set(text.split())
    assert "Decisions 360" in text and "Active patients 12" in text


@pytest.mark.parametrize("patient", [None, "e"])
def test_what_if_shows_what_the_route_answers(populated, admin, patient):
    path = (patient_path(patient, "simple") if patient else HOME) + "/what-if"
    moved = []
    for x, first, second in ((1.5, "treat", "none"), (-1.5, "none", "treat")):
        state = {"x": x, "place": "two  spaces"}
        chances = offer(populated, "simple", patient, state).probabilities
        reply = admin.submit(path, **{f"state.{name}": one for name, one in state.items()})
        text = Document(reply.text).text
        assert re.search(f"{first} {chances[first]:.0%}.* {second} {chances[second]:.0%}", text)
        moved.append(f"x: {words.reading(x)} typically" in text)
        assert moved[-1] != ("No value here moves the probabilities" in text)
        assert ("ε" in text) == bool(patient)
    assert any(moved)


@pytest.mark.parametrize(
    ("typed", "said"),
    [
        ("-3", "treat Barred By rule: only when x > -2"),
        ("8", "little data near what you entered for: x"),
        ("10", "x: 10 is above the maximum 9"),
        ("1,5", "x: '1,5' is not a number; enter a number"),
        ("nan", "x: is not finite"),
        ("", "x: is missing"),
        ("0", "Left blank, and so taken as: place = <script>"),
    ],
)
def test_what_if_says_what_stands_in_the_way(admin, typed, said):
    assert said in Document(admin.submit(f"{HOME}/what-if", **{"state.x": typed}).text).text


def test_patients_are_paged_and_found(service, monkeypatch):
    monkeypatch.setattr(for_staff, "ROWS", 2)
    create(service)
    for name in ("Ann", "bob", "JOANNA", "100%", "hannah"):
        participation.enrol(service, COMMAND_LINE, "simple", name)
    visitor = Visitor(service, ADMIN)

    def listed(query):
        links = visitor.read(f"{HOME}/patients{query}").all("a")
        names = [a["href"].split("/")[-1] for a in links if "/patients/" in a["href"]]
        return names + [
            name for a in links if "rel" in a for name in listed("?" + a["href"].partition("?")[2])
        ]

    assert listed("") == ["Ann", "bob", "JOANNA", "100%25", "hannah"]
    assert listed("?find=ann") == ["Ann", "JOANNA", "hannah"]
    assert listed("?find=%25") == ["100%25"]
    for path in ("/patients?find=%00", "/patients?cursor=x", "/patients/%00", "/policies/-1"):
        assert visitor.get(HOME + path).status_code == 422
    for path in ("/patients/nobody", "/patients/nobody/what-if", "/policies/7", "x"):
        assert "Not found" in visitor.get(HOME + path).text


def test_approving_a_candidate_after_comparing_it(populated, admin):
    admin.submit(f"{HOME}/policies/0/activate")
    run_hours(populated, range(24, 60), PATIENTS, sign=-3)
    refit(populated)
    assert "In use: the starting probabilities" in admin.read(f"{HOME}/policies/2").text
    admin.submit(f"{HOME}/policies/1/activate")
    page = admin.read(f"{HOME}/policies/2")
    assert_sound(page)
    # The effect has turned round, so the two versions are nearly opposites.
    assert int(re.search(r"favour different actions in >?(\d+)%", page.text)[1]) > 60
    assert "Approve version 2" in page.text
    admin.submit(f"{HOME}/policies/2/activate")
    assert studies.status(populated, "simple").version == 2
    assert "Roll back to version 1" in admin.read(f"{HOME}/policies/1").text


def test_pausing_a_study_and_a_patient(populated, admin):
    admin.submit(f"{HOME}/pause", paused="True")
    assert "This study is paused" in admin.read(f"{HOME}/patients").text
    admin.submit(f"{HOME}/pause", paused="False")
    assert not studies.status(populated, "simple").paused
    path = patient_path("..", "simple")
    assert admin.submit(f"{path}/status", status="withdrawn").is_redirect
    admin.submit(f"{path}/exclude", excluded="True")
    status = participation.status(populated, "simple", "..")
    assert (status.status, status.excluded) == ("withdrawn", True)


def test_an_export_can_be_imported_and_read(populated, admin):
    exported = admin.submit(f"{HOME}/export", form="full").content
    assert len(list(csv.DictReader(io.StringIO(exported.decode())))) == 24 * len(PATIENTS)
    create(populated, **studies.status(populated, "simple").definition | {"name": "copy"})

    def upload(content, dry_run):
        files = {"file": ("<b>log.csv", content)}
        page = Document(admin.submit("/studies/copy/imports", files, dry_run=dry_run).text)
        assert_sound(page)
        return page.text

    assert "no column" in upload(b"<b>,y\n" + b"1,2\n" * 300_000, "false")
    assert "nothing is stored yet 288 new decisions" in upload(exported, "true")
    assert "was imported 288 new decisions" in upload(exported, "false")
    assert "288 decisions already on record" in upload(exported, "false")
    assert "24 of 24 decisions" in admin.read("/studies/copy/patients/e").text


def test_heartsteps_with_its_decision_numbers(populated, admin, shared, request):
    study = vlearn.Study.load(request.config.rootpath / "examples" / "heartsteps.toml")
    studies.create(populated, COMMAND_LINE, study)
    files = {"file": ("HS1.csv", (shared / "heartsteps" / "HS1_cleaned.csv").read_bytes())}
    admin.submit("/studies/heartsteps/imports", files, dry_run="false").raise_for_status()
    pages = crawl(admin, "/studies/heartsteps", most_patients=1)
    for page in pages.values():
        assert_sound(page)
        assert "1970" not in page.text
    assert "Utility over time, by decision number" in pages["/studies/heartsteps"].text


@pytest.mark.parametrize(
    ("share", "shown"), [(0, "0%"), (0.004, "<1%"), (0.5, "50%"), (0.996, ">99%"), (1, "100%")]
)
def test_only_certainty_reads_as_certainty(share, shown):
    assert words.percent(share) == shown


@pytest.mark.parametrize(
    ("low", "high", "code", "severity", "headline"),
    [
        (1, 2, "dropout", "warning", "is better than"),
        (-1, 2, "dropout", "note", "shows no clear gain"),
        (-2, -1, "dropout", "note", "is worse than"),
        (1, 2, "unstable_policy", "warning", "is too unsettled"),
        (1, 2, "delayed_effects", "warning", "has no claim"),
        (1, 2, "small_sample", "error", "cannot be judged"),
    ],
)
def test_the_verdict_claims_only_what_the_fit_shows(populated, low, high, code, severity, headline):
    summary = versions.describe(populated, "simple", 1).summary
    gain = summary.start.difference.model_copy(update={"low": low, "high": high})
    changes = {
        "start": summary.start.model_copy(update={"difference": gain}),
        "diagnostics": (Diagnostic(code=code, severity=severity, message=""),),
    }
    assert headline in answers(summary.model_copy(update=changes), "It")[-1].headline


def test_a_strip_with_nothing_to_draw_says_so(populated, admin):
    learning = {"automatic": False, "estimate_probabilities": True}
    create(populated, name="observed", actions=["none", "low", "high"], learning=learning)
    rows = f"patient,time,x,action,utility\np,{hour(0)},5,low,7\np,{hour(1)},6,none,8\n"
    files = {"file": ("log.csv", rows.encode())}
    admin.submit("/studies/observed/imports", files, dry_run="false").raise_for_status()
    page = admin.get("/studies/observed/patients/p").text
    assert "Probability of the action drawn: none recorded" in page
    assert "Utility: none recorded" not in page
    assert "−100%" not in page


def test_a_clause_that_two_rules_share_is_named_once(populated, admin):
    rules = {"dose": {"when": "x > 0"}, "walk": {"when": "x > 0"}}
    create(populated, name="both", actions={"combine": ["dose", "walk"]}, rules=rules)
    page = Document(admin.submit("/studies/both/what-if", **{"state.x": "-1"}).text).text
    assert "dose+walk Barred By rule: only when x > 0" in page
    assert "x > 0; only" not in page


def test_the_pages_work_under_a_proxys_prefix(admin):
    for path, page in crawl(admin, HOME, most_patients=1).items():
        links = [one.get(key) for _, one in page.elements for key in ("href", "src", "action")]
        for link in filter(None, links):
            assert urljoin(f"/trial{path}", link).startswith("/trial/"), (path, link)


def test_a_study_file_is_refused_at_its_line_and_amended_with_a_reason(populated, admin):
    text = 'name = "simple"\nactions = ["none", "treat"]\n[state]\nx = { min = "low" }\n'
    refused = admin.submit(f"{HOME}/amend", text=text)
    assert refused.status_code == 422
    assert re.search(r"[Ll]ine 4", Document(refused.text).text)
    text = "discount = 0.7\n" + to_toml(studies.definition(populated, "simple", 1)).replace(
        "discount = 0.5", ""
    )
    review = admin.open_form(f"{HOME}/amend", "/amend")(text=text, reason="The board asked.")
    assert "will change when you save discount: 0.5 → 0.7" in Document(review.text).text
    assert studies.status(populated, "simple").revision == 1
    [save] = [one["value"] for one in Document(review.text).all("button") if "value" in one]
    admin.form_in(review, "/amend")(text=text, save=save)
    assert studies.status(populated, "simple").definition["discount"] == 0.7
    assert "The board asked." in admin.read(f"{HOME}/admin").text


def test_erasing_and_completing_need_the_name_typed(populated, admin):
    for path, name in ((f"{HOME}/patients/e/erase", "e"), (f"{HOME}/complete", "simple")):
        assert admin.submit(path, confirm="other").status_code == 422
        assert admin.submit(path, confirm=name).is_redirect
    assert admin.get(f"{HOME}/patients/e").status_code == 404
    assert studies.status(populated, "simple").digest in admin.read(f"{HOME}/admin").text
