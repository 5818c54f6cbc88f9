"""Excluded, erased and withdrawn patients, and data that comes late."""

from contextlib import closing

import numpy as np
import pytest
from sqlalchemy import select

from tests.harness.trials import create, hour, refit, run_hours
from vlearn.errors import NotFound, Unauthenticated
from vlearn.messages import ObservationRequest, OutcomeRequest
from vlearn.service import access, studies, trail
from vlearn.service.access import COMMAND_LINE
from vlearn.service.context import Service
from vlearn.service.decisions.decide import Ask, decide
from vlearn.service.decisions.outcomes import Report, record
from vlearn.service.explain.offers import offer
from vlearn.service.fitting import jobs, versions
from vlearn.service.patients import participation
from vlearn.storage.paging import Window
from vlearn.storage.schema import metadata

HONEST = tuple("abcdefgh")
CELLS = [(name, number) for name in HONEST for number in range(14)]


def observe(service, study, cells, sign=1):
    """Log the same rows whichever study gets them, and return their outcomes unsent."""
    asks, reports = [], []
    for name, number in cells:
        x, coin, noise = np.random.default_rng([number, *name.encode()]).normal(size=3)
        action = "treat" if coin > 0 else "none"
        moment = {"key": f"h{number}", "at": hour(number), "state": {"x": x}}
        asks.append(
            Ask(COMMAND_LINE, name, ObservationRequest(**moment, action=action, probability=0.5))
        )
        outcome = OutcomeRequest(outcome={"utility": sign * x * (coin > 0) + noise})
        reports.append(Report(COMMAND_LINE, name, moment["key"], outcome))
    assert all(answer.new for answer in decide(service, study, asks))
    return reports


def fitted(service, study):
    """The coefficients of a new fit, and what it offers one patient."""
    policy = versions.universal(service, study, refit(service, study).version)
    return policy.coefficients, policy.features, offer(service, study, "a", {"x": 0.2}).personal


@pytest.fixture
def clean(service):
    """The fit to the honest patients' rows, sent in order. The study `simple` is still empty."""
    create(service, name="clean")
    create(service)
    record(service, "clean", observe(service, "clean", CELLS))
    return fitted(service, "clean")


def add_a_fraud(service):
    record(service, "simple", observe(service, "simple", CELLS))
    record(service, "simple", observe(service, "simple", [("c2", n) for n in range(30)], sign=-3))


def test_an_excluded_patient_leaves_no_trace_in_the_next_fit(service, clean):
    add_a_fraud(service)
    assert fitted(service, "simple") != clean
    participation.set_excluded(service, COMMAND_LINE, "simple", "c2", True)
    assert fitted(service, "simple") == clean


def test_a_patient_excluded_in_mid_fit_is_left_out_of_it(service, clean, monkeypatch):
    add_a_fraud(service)
    real = jobs.refit

    def exclude_meanwhile(*arguments, **options):
        participation.set_excluded(service, COMMAND_LINE, "simple", "c2", True)
        return real(*arguments, **options)

    monkeypatch.setattr(jobs, "refit", exclude_meanwhile)
    assert fitted(service, "simple") == clean


def test_late_rows_and_outcomes_give_the_fit_of_timely_ones(service, clean):
    shuffled = [CELLS[place] for place in np.random.default_rng(0).permutation(len(CELLS))]
    reports = observe(service, "simple", shuffled[:90])
    record(service, "simple", reports[:80])
    assert fitted(service, "simple") != clean
    record(service, "simple", observe(service, "simple", shuffled[90:]) + reports[80:])
    assert fitted(service, "simple") == clean


def test_a_withdrawal_is_censored_unless_the_study_gives_it_a_value(service, clean):
    record(service, "simple", observe(service, "simple", CELLS))
    participation.set_status(service, COMMAND_LINE, "simple", "b", "withdrawn")
    assert fitted(service, "simple") == clean
    studies.amend(service, COMMAND_LINE, "simple", {"exit_utility": -20})
    assert fitted(service, "simple") != clean


def erase_one(service, name):
    create(service)
    run_hours(service, range(14), (*HONEST, name))
    correction = OutcomeRequest(outcome={"utility": 1.234375})
    record(service, "simple", [Report(COMMAND_LINE, name, "2026-03-02T00:00:00Z", correction)])
    assert refit(service).promotion == "active"
    request = access.TokenRequest(role="patient", patient=name)
    token = access.issue(service, COMMAND_LINE, "simple", request).token
    participation.set_status(service, COMMAND_LINE, "simple", name, "paused")
    before = dump_all(service)
    participation.erase(service, COMMAND_LINE, "simple", name)
    return before, token


def dump_all(service):
    with service.database.read() as connection:
        return {
            name: connection.execute(select(one)).all() for name, one in metadata.tables.items()
        }


def test_erasing_removes_all_of_one_patient_and_nothing_else(service):
    before, token = erase_one(service, "Zebedee")
    after = dump_all(service)
    gone = {name: len(rows) - len(after[name]) for name, rows in before.items()}
    assert {name: count for name, count in gone.items() if count} == {
        **{"patients": 1, "decisions": 14, "outcomes": 14, "replaced_outcomes": 1},
        **{"personal_policies": 1, "tokens": 1, "events": -1},
    }
    assert "Zebedee" not in str(after)
    last = trail.events(service, "simple", Window()).items[-1]
    assert (last.kind, last.patient, last.detail) == ("patient erased", None, {"rows": 14})
    with pytest.raises(Unauthenticated):
        access.authenticate(service, token)
    with pytest.raises(NotFound):
        participation.history(service, "simple", "Zebedee", Window())


def test_erasing_leaves_no_bytes_in_a_sqlite_file(tmp_path):
    with closing(Service(f"sqlite:///{tmp_path / 'trial.db'}")) as service:
        before, _ = erase_one(service, "Zebedee")
        content = b"".join(file.read_bytes() for file in tmp_path.iterdir())
    for secret in ("Zebedee", "1.234375"):
        assert secret in str(before)
        assert secret.encode() not in content
