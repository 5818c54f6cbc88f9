"""The effects and the board's report of a running study, whose story is known."""

from datetime import date

import pytest
from sqlalchemy import text
from typer.testing import CliRunner

import vlearn
from tests.harness.clock import clock as clock
from tests.harness.server import bearer
from tests.harness.trials import SIMPLE, create, hour, run_hours
from tests.inference.trials import numeric
from vlearn.cli.main import app
from vlearn.errors import InvalidInput
from vlearn.messages import DecisionRequest
from vlearn.service import oversight, studies
from vlearn.service.access import COMMAND_LINE
from vlearn.service.decisions.decide import Ask, decide
from vlearn.service.monitoring import health
from vlearn.service.patients import participation

EVERYONE = [f"pt-{letter}" for letter in "abcdefghij"]


@pytest.fixture
def story(service, clock):
    """Ten days of two decisions each from 2 March, and then four days of nothing.

    The first patient falls silent after day 3. The second withdraws on day 6, the third is
    excluded, and the fourth is erased. An eleventh joins on day 8, and reports no outcome.
    """
    clock.set(hour(0))
    create(service, duration="10d")
    for day in range(10):
        clock.set(hour(24 * day + 13))
        present = EVERYONE[(day > 2) + (day > 4) :]
        run_hours(service, [24 * day, 24 * day + 12], present)
        if day == 4:
            clock.set(hour(24 * 5))
            why = COMMAND_LINE.because("Moved <abroad>")
            participation.set_status(service, why, "simple", EVERYONE[1], "withdrawn")
        if day == 6:
            why = COMMAND_LINE.because("The board asked for <more> exploration")
            studies.amend(service, why, "simple", {"randomization": {"floor": 0.2}})
        if day >= 7:
            request = DecisionRequest(at=hour(24 * day + 12), state={"x": 0})
            decide(service, "simple", [Ask(COMMAND_LINE, "pt-late", request)])
    participation.set_excluded(service, COMMAND_LINE, "simple", EVERYONE[2], True)
    participation.erase(service, COMMAND_LINE, "simple", EVERYONE[3])
    clock.set(hour(24 * 11))
    return service


def flow(board):
    return {name: n for stage in board.flow(board.courses).values() for name, n in stage.items()}


def test_the_report_tells_the_story(story, database_url, tmp_path):
    board = oversight.report(story, COMMAND_LINE, "simple")
    counts = flow(board)
    del counts["Were treated at least once"]
    assert list(counts.items()) == [
        *{"Enrolled": 11, "Had a decision": 10, "Taking part": 1, "Completed": 7}.items(),
        *{"Lost (silent for over 2d)": 1, "Withdrew": 1, "Erased, with their data": 1}.items(),
        *{"Analysed": 8, "No outcome": 1, "Excluded or erased": 2}.items(),
    ]
    days, _, missing = board.conduct()[0].rows
    assert days[1] == f"{7 * 10 + 3 + 5 + 3} (91%)"  # of 8 × 10 + 5 + 4
    assert missing[1] == "3 (2%)"
    assert board.tiles()["Decisions"] == str(7 * 20 + 6 + 10 + 3)

    page = board.html()
    assert "randomization.floor: 0.05 → 0.2" in page and "for &lt;more&gt; exploration" in page
    assert not board.differences and "The audit is clean" in page
    assert not any(secret in page for secret in ("pt-", "abroad", "Effects on", "<script", "src="))

    closed = oversight.report(story, COMMAND_LINE, "simple", closed=True)
    assert closed.effects == oversight.effects(story, COMMAND_LINE, "simple")
    assert closed.effects.left_out == {"the patient is excluded": 20, "the outcome is missing": 3}
    assert "Moved &lt;abroad&gt;" in closed.html() and "pt-" not in closed.html()

    early = oversight.report(story, COMMAND_LINE, "simple", date(2026, 3, 5), closed=True)
    assert (flow(early)["Taking part"], flow(early)["Withdrew"]) == (9, 0)
    assert early.tiles()["Decisions"] == str(8 * 8 + 6) == str(early.effects.rows)
    assert "after the cut-off" in early.html() and not early.departures
    with pytest.raises(InvalidInput, match="up to today, 2026-03-13"):
        oversight.report(story, COMMAND_LINE, "simple", date(2026, 3, 14))

    with story.database.write() as connection:
        connection.execute(text("UPDATE decisions SET action = 1 - action WHERE id = 1"))
    file = tmp_path / "board.html"
    environment = {"VLEARN_DATABASE_URL": database_url}
    assert (
        not CliRunner().invoke(app, ["report", "simple", "--out", file], env=environment).exit_code
    )
    assert "The audit found" in file.read_text(encoding="utf-8")


def test_a_study_with_no_patients_has_a_report(service):
    create(service)
    page = oversight.report(service, COMMAND_LINE, "simple", closed=True).html()
    assert "the log is empty" in page


def test_the_routes_give_what_the_file_gives_to_those_who_may_know(sqlite_server):
    http, settings = sqlite_server.http, SIMPLE | {"actions": ["none", "send"]}
    settings |= {"state": {"x": {}, "z": {}}, "effects": {"moderators": ["z"]}}
    study, data = sqlite_server.study(settings), numeric(patients=12, decisions=20)
    rows = [",".join(map(str, row)) for row in [data, *zip(*data.values(), strict=True)]]
    assert http.post(f"{study}/imports", content="\n".join(rows)).is_success

    def get(path, role):
        return http.get(f"{study}/{path}", headers=bearer(sqlite_server.token(study, role)))

    expected = vlearn.effects(vlearn.Study.parse(settings), data, lags=1, controls=[], at={"z": 1})
    found = get("effects?lags=1&control=&at=z=1", "clinician").json()
    assert [one["estimate"] for one in found["effects"] + found["at"]] == pytest.approx(
        [one.estimate for one in expected.effects + expected.at]
    )
    assert "did you mean 'moderator'" in get("effects?moderators=x", "admin").json()["detail"]
    assert "Known only from a file" in get("report", "coordinator").text
    assert get("report?closed=true", "clinician").status_code == 403
    assert "Effects on" in get("report?closed=true", "admin").text
    assert "closed report made" in http.get(f"{study}/events").text


def test_an_analysis_that_was_amended_after_the_data_says_so_and_shows_the_first(service, clock):
    clock.set(hour(0))
    create(service)
    studies.amend(service, COMMAND_LINE, "simple", {"effects": {"moderators": ["x"]}})
    run_hours(service, range(10))
    studies.amend(service, COMMAND_LINE, "simple", {"randomization": {"floor": 0.2}})
    first = oversight.effects(service, COMMAND_LINE, "simple")
    assert first.amendment is None and "exploratory" not in str(first)
    assert "exploratory" in str(oversight.effects(service, COMMAND_LINE, "simple", lags=1))

    clock.set(hour(50))
    studies.amend(service, COMMAND_LINE, "simple", {"effects": {"outcome": "outcome.utility > 0"}})
    for result in (
        oversight.effects(service, COMMAND_LINE, "simple"),
        oversight.report(service, COMMAND_LINE, "simple", closed=True).effects,
    ):
        assert result.prespecified == first and result.expression == "outcome.utility > 0"
        assert "on 4 Mar 2026, in revision 4 (outcome)" in " ".join(result.amendment.split())
        assert "amended analysis" in result.answer.headline
        assert "as it was prespecified" in result.html() and "as it was prespecified" in str(result)


def test_two_phones_in_another_unit_are_both_named_before_any_fit(service, clock):
    clock.set(hour(6))
    create(service)
    for number in range(6):
        asks = [
            Ask(
                COMMAND_LINE,
                f"p{n}",
                DecisionRequest(
                    at=hour(number), state={"x": (20 + n + 3 * number) * 60 ** (n < 2)}
                ),
            )
            for n in range(15)
        ]
        decide(service, "simple", asks)
    (alert,) = health.check(service, "simple").alerts
    assert (alert.kind, sorted(alert.patients)) == ("extreme_data", ["p0", "p1"])
