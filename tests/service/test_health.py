"""Each kind of trouble raises its alert, and a sound trial raises none."""

import re
from dataclasses import replace

import numpy as np
import pytest

from tests.harness.trials import SIMPLE, create, hour, refit, run_hours
from vlearn.errors import InvalidInput
from vlearn.messages import DecisionRequest, ObservationRequest
from vlearn.service import studies, transfer
from vlearn.service.access import COMMAND_LINE as ADMIN
from vlearn.service.decisions.decide import Ask, decide
from vlearn.service.fitting import fits, jobs
from vlearn.service.fitting.worker import Worker
from vlearn.service.monitoring import alerts, health, refusals
from vlearn.service.patients import participation
from vlearn.storage.queries import health as queries
from vlearn.storage.records import patients as stored_patients
from vlearn.study import Study


def raised(service):
    return {(one.kind, one.subject): one for one in health.check(service, "simple").alerts}


def send(service, names, number, request=DecisionRequest, **body):
    asks = [
        Ask(ADMIN, name, request(at=hour(number), **{"state": {"x": 1}} | body)) for name in names
    ]
    assert not any(isinstance(one, Exception) for one in decide(service, "simple", asks))


def test_a_sound_trial_raises_nothing(service, clock):
    clock.set(hour(30))
    create(service)
    assert raised(service) == {}
    run_hours(service, range(14))
    refit(service)
    run_hours(service, range(14, 30))
    found = health.check(service, "simple")
    assert (found.alerts, found.patients, found.decisions) == ([], 8, 240)
    assert (found.fits, found.version) == ({"succeeded": 1}, 1)
    assert found.last_decision_at.isoformat() == hour(29)


def test_silent_patients_are_those_who_should_be_heard_from(service, clock):
    clock.set(hour(0))
    create(service, utility="x")
    send(service, ["quiet", "paused", "withdrawn", "excluded", "heard"], 0)
    participation.enrol(service, ADMIN, "simple", "never")
    for status in ("paused", "withdrawn"):
        participation.set_status(service, ADMIN, "simple", status, status)
    participation.set_excluded(service, ADMIN, "simple", "excluded", True)
    pilot = {"patient": ["old"], "time": [hour(-9)], "x": [0], "action": [0], "probability": [0.5]}
    transfer.import_file(service, ADMIN, "simple", pilot)
    clock.set(hour(47))
    send(service, ["heard"], 47)
    assert raised(service) == {}
    clock.set(hour(49))
    assert raised(service)["silent_patients", None].patients == ["never", "quiet"]
    studies.set_paused(service, ADMIN, "simple", True)
    assert raised(service) == {}


def test_outcomes_are_missing_once_their_time_is_up(service, clock):
    clock.set(hour(10))
    create(service, monitoring={"outcome_within": "3h"}, outcome={"optional": {}})
    run_hours(service, range(7))
    for number in (8, 9):
        send(service, "abcdefgh", number)
    assert raised(service) == {}
    clock.set(hour(12))
    [alert] = raised(service).values()
    assert (alert.kind, alert.subject, alert.count) == ("missing_outcomes", "utility", 16)
    assert alert.message.startswith("16 of 72 ")


def test_refusals_make_one_alert_for_a_day_which_quotes_the_latest(service, clock):
    create(service)
    for field in ("state.made-up\0", None, "state.x"):
        clock.advance(seconds=1)
        refusals.count(service, "simple", field, f"{field}: is missing; send it")
    [alert] = raised(service).values()
    assert (alert.subject, alert.count) == ("state.x", 3)
    assert alert.message == (
        "3 requests were refused in the last 24 hours."
        " The latest error: “state.x: is missing; send it”."
    )
    clock.advance(hours=25)
    assert raised(service) == {}


SECRETS = ["Ada", "a'b Ada", "Ada\" '; Ada", "Ada; " * 30, "\\' Ada", 4711.5, -4711, 4.711e99, True]


@pytest.mark.parametrize("secret", SECRETS)
def test_a_quoted_refusal_holds_nothing_that_the_phone_sent(sqlite_server, secret):
    state = {"dose": {"min": 0, "max": 10}, "place": {"levels": ["home", "work"]}}
    study = sqlite_server.study(SIMPLE | {"state": state, "enrolment": "closed"})
    sqlite_server.http.put(f"{study}/patients/p")
    good = {"dose": 1, "place": "home"}
    for patient, body in [
        ("Ada", {"state": good}),
        ("p", {"state": good, f"{secret}": 1}),
        ("p", {"state": {f"{secret}": [], f"Ada {secret}": []}}),
        ("p", {"state": good | {f"{secret}": 1}}),
        ("p", {"state": good | {"place": secret}}),
        ("p", {"state": good | {"dose": secret}}),
    ]:
        path = f"{study}/patients/{patient}/decisions"
        assert sqlite_server.http.post(path, json=body | {"key": "k"}).is_client_error
        [alert] = sqlite_server.http.get(f"{study}/health").json()["alerts"]
        assert not re.search("Ada|711|True", alert["message"]), alert["message"]
    assert "“state.dose: …" in alert["message"]
    assert ("is above the maximum 10; check" in alert["message"]) == (secret in (4711.5, 4.711e99))


@pytest.mark.parametrize(
    ("times", "jumped"),
    [
        ([0, 6], True),
        ([0, -200_000], True),
        ([23, 0], True),
        ([-200_000, 0], True),
        ([0, 0.1], False),
        ([-100, -90, -50], False),
    ],
)
def test_a_clock_that_jumps_under_a_gap_is_an_alert(service, clock, times, jumped):
    clock.set(hour(0))
    create(service, utility="x", rules={"treat": {"min_gap": "4h"}})
    [warning] = studies.status(service, "simple").warnings
    assert "set max_clock_error" in warning
    for number in times:
        clock.advance(seconds=1)
        send(service, "a", number)
    send(service, "b", 0)
    send(service, "b", -30, ObservationRequest, action="none")
    named = [one.patients for one in raised(service).values() if one.kind == "clock_jump"]
    assert named == [["a"]] * jumped
    assert studies.amend(service, ADMIN, "simple", {"max_clock_error": "15m"}).warnings == []
    assert ("clock_jump", None) not in raised(service)


def test_what_a_fit_finds_wrong_is_an_alert_until_it_is_mended(service, clock, monkeypatch):
    clock.set(hour(14))
    create(service)
    run_hours(service, range(14))
    real, made = jobs.refit, []

    def refit_with(**changes):
        def once(*arguments, **options):
            made[:] = made or [real(*arguments, **options)]
            return replace(made[0], **changes)

        monkeypatch.setattr(jobs, "refit", once)
        refit(service)
        return {one.kind: one for one in raised(service).values()}

    assert refit_with(promote=False, flagged={}) == {}
    [alert] = refit_with(promote=False, flagged={"c": "One value is extreme."}).values()
    assert (alert.kind, alert.patients) == ("extreme_data", ["c"])
    assert "One value is extreme." in alert.message
    [alert] = refit_with(promote=False, flagged={}).values()
    assert (alert.kind, alert.count) == ("rejected_fits", 3)
    assert refit_with(promote=True, flagged={}) == {}


def test_pilots_and_those_who_have_finished_are_in_no_alert_or_count(service, clock):
    clock.set(hour(0))
    create(service, duration="3d")
    for number in range(6):
        send(service, ["finished", "pilot"], number - 6)
    with service.writing("simple") as (connection, trial):
        stored_patients.change(connection, trial.patient(connection, "pilot").id, pilot=True)
    clock.set(hour(60))
    assert raised(service)["silent_patients", None].patients == ["finished"]
    assert raised(service)["missing_outcomes", "utility"].count == 6
    clock.set(hour(72))
    send(service, ["new"], 72)
    found = health.check(service, "simple")
    assert (found.alerts, found.patients, found.silent_patients, found.decisions) == ([], 1, 0, 7)
    clock.set(hour(130))
    assert raised(service)
    studies.complete(service, ADMIN, "simple")
    assert raised(service) == {}


def test_a_failed_fit_is_an_alert_until_the_next_one_ends(service, monkeypatch):
    create(service)
    with monkeypatch.context() as patch:
        patch.setattr(jobs, "refit", lambda *_: 1 / 0)
        refit(service)
    assert list(raised(service)) == [("failed_fit", None)]
    refit(service)
    assert raised(service) == {}


@pytest.mark.parametrize("why", ["asked", "data", "schedule"])
def test_a_fit_is_overdue_if_no_worker_takes_it(service, clock, why):
    clock.set(hour(2))
    learning = {"schedule": "0 3 * * *"} if why == "schedule" else {"first_fit_after": 2}
    create(service, learning=learning)
    run_hours(service, [0])
    clock.set(hour(3))
    if why == "asked":
        fits.request(service, ADMIN, "simple")
    elif why == "data":
        run_hours(service, [1])
    clock.advance(minutes=14)
    assert raised(service) == {}
    clock.advance(minutes=2)
    if why == "data":
        run_hours(service, [2])  # Decisions that go on coming do not hide it.
    assert "16 min; check that a worker" in raised(service)["overdue_fit", None].message
    fits.queue_due(service)
    assert Worker(service).run_one()
    assert raised(service) == {}


def test_a_phone_that_logs_the_probability_of_treatment_is_found_out(service, clock):
    clock.set(hour(0))
    create(service, utility="x")
    for action, count in (("none", 160), ("treat", 40)):
        names = [f"{action}{number}" for number in range(count)]
        send(service, names, 0, ObservationRequest, action=action, probability=0.2)
    alert = raised(service)["action_rates", "observation"]
    assert alert.message.startswith("'treat' was taken 40 times in 200 ")
    assert "predict 136;" in alert.message


def test_a_change_of_unit_is_drift_unless_it_is_expected(service, clock, monkeypatch):
    monkeypatch.setattr(queries, "SAMPLE_PATIENTS", 20)
    clock.set(hour(24 * 14))
    create(service, utility="x")
    for day in range(15):
        send(
            service,
            map(str, range(30)),
            24 * day,
            state={"x": (150 + day) / (18 if day > 7 else 1)},
        )
    [alert] = raised(service).values()
    assert (alert.kind, alert.subject, alert.count) == ("state_drift", "x", 20 * 7)
    studies.amend(service, ADMIN, "simple", {"monitoring": {"may_drift": ["x"]}})
    assert raised(service) == {}
    with pytest.raises(InvalidInput, match="did you mean 'x'"):
        studies.amend(service, ADMIN, "simple", {"monitoring": {"may_drift": ["X"]}})


def recent(chance, action=0, x=0.0, patient=0, **changes):
    """Rows a minute apart, with `chance` as the probability of treatment."""
    rows = len(chance)
    return alerts.RecentDecisions(
        study=Study.parse(SIMPLE | changes),
        patient=np.broadcast_to(patient, rows),
        at=np.arange(rows) * 60_000_000,
        source=["decision"] * rows,
        action=np.broadcast_to(action, rows),
        chances=np.column_stack([1 - chance, chance]),
        learned=np.ones(rows, dtype=bool),
        state={"x": np.broadcast_to(x, rows)},
        outcome={},
    )


def test_only_an_action_that_is_nearly_always_at_the_floor_is_stuck():
    def stuck(*chances, **changes):
        rows = recent(np.resize(chances, 200), **changes)
        return [(one.subject, one.count) for one in alerts.stuck_at_floor(rows)]

    assert stuck(0.05, 0.06) == [("treat", 200)]
    assert stuck(0.95, 0.0) == [("none", 100)]
    assert stuck(0.05, 0.95) == stuck(0.0) == stuck(0.1) == []
    assert stuck(0.5, randomization={"floor": 0.5}) == []


def test_honest_draws_pass_and_a_biased_one_does_not():
    rng = np.random.default_rng(0)

    def alarms(rows, bias):
        chance = rng.uniform(0.05, 0.9, rows)
        taken = (rng.random(rows) < chance + bias).astype(int)
        return len(list(alerts.action_rates(recent(chance, taken))))

    assert sum(alarms(rows, 0) for rows in (1, 5, 50, 500) for _ in range(50)) == 0
    assert alarms(5000, 0.05) == alarms(500, -0.2) == 1


def test_drift_is_a_change_in_the_same_patients_states():
    before, after = np.random.default_rng(0).normal(size=(2, 500))

    def drifts(after, before=before, **more):
        rows = recent(np.full(1000, 0.5), x=np.concatenate([before, after]), **more)
        return bool(list(alerts.state_drift(rows)))

    assert [drifts(after + shift) for shift in (0, 0.5, 1.5)] == [False, False, True]
    assert drifts(after * 0), "a sensor that is stuck"
    assert drifts(after * np.nan), "a sensor that is dead"
    assert not drifts(after + 9, patient=np.repeat([0, 1], 500)), "a new patient"
    levels = {"state": {"x": {"levels": ["home", "work"]}}}
    assert not drifts(after > 0, before > 0, **levels)
    assert drifts(after > 2, before > 0, **levels)
