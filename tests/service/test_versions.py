"""Fits, their promotion, and rollbacks."""

import pytest

from tests.harness.trials import create, refit, run_hours
from vlearn.errors import NotFound
from vlearn.service import studies, trail
from vlearn.service.access import COMMAND_LINE
from vlearn.service.explain.offers import offer
from vlearn.service.fitting import fits, jobs, versions
from vlearn.service.fitting.worker import Worker
from vlearn.service.patients import participation
from vlearn.storage.paging import Window


def treat(service, patient=None, x=1.0):
    return offer(service, "simple", patient, {"x": x}).probabilities["treat"]


def promotions(service):
    return [one.promotion for one in versions.listing(service, "simple", Window()).items]


def kinds(service):
    return [event.kind for event in trail.events(service, "simple", Window()).items]


def test_a_fit_serves_what_the_data_support(service):
    create(service)
    assert refit(service).status == "skipped"
    assert treat(service) == 0.5
    run_hours(service, range(14))
    fit = refit(service)
    assert (fit.status, fit.version, fit.promotion) == ("succeeded", 1, "active")
    assert treat(service, x=-1.0) < 0.25 and treat(service, x=1.0) > 0.75


def test_manual_promotion_waits_for_an_admin(service):
    create(service, learning={"automatic": False, "promote": "manual"})
    run_hours(service, range(14))
    assert refit(service).promotion == "pending"
    assert treat(service) == 0.5
    with pytest.raises(NotFound, match="version 2"):
        versions.activate(service, COMMAND_LINE, "simple", 2)
    versions.activate(service, COMMAND_LINE, "simple", 1)
    assert treat(service) > 0.75
    assert kinds(service) == ["study created", "fit requested", "policy activated"]


def test_a_rollback_restores_all_of_a_version_and_no_fit_undoes_it(service):
    create(service)
    run_hours(service, range(14))
    refit(service)
    first = offer(service, "simple", "a", {"x": 0.3})
    run_hours(service, range(14, 21))
    refit(service)
    assert (first.epsilon, participation.status(service, "simple", "a").epsilon) == (0.5, 0.25)

    assert versions.activate(service, COMMAND_LINE, "simple", 1).held
    run_hours(service, range(21, 28))
    assert "rollback" in refit(service).reason
    assert offer(service, "simple", "a", {"x": 0.3}) == first
    assert promotions(service) == ["active", "retired", "pending"]
    assert "policy rolled back" in kinds(service)

    assert not versions.activate(service, COMMAND_LINE, "simple", 3).held
    assert refit(service).promotion == "active"
    versions.activate(service, COMMAND_LINE, "simple", 0)
    assert treat(service, "a") == 0.5


def test_refitting_again_and_again_does_not_move_epsilon(service):
    create(service)
    run_hours(service, range(14))
    assert [refit(service).promotion for _ in range(3)] == ["active"] * 3
    assert participation.status(service, "simple", "a").epsilon == 0.5


def test_the_scheduler_counts_new_decisions_per_patient(service):
    create(service, learning={"first_fit_after": 12, "refit_every": 3})
    ran = []
    for hour in range(16):
        run_hours(service, [hour])
        fits.queue_due(service)
        fits.queue_due(service)
        while Worker(service).run_one():
            ran.append(hour + 1)
    assert ran == [12, 15]


def test_a_fit_that_breaks_is_on_record_and_the_last_policy_serves(service, monkeypatch):
    create(service)
    run_hours(service, range(14))
    refit(service)
    before = treat(service)
    monkeypatch.setattr(jobs, "refit", lambda *_, **__: 1 / 0)
    fit = refit(service)
    assert (fit.status, fit.version) == ("failed", None)
    assert "ZeroDivisionError" in fit.reason
    assert treat(service) == before


def test_a_fit_that_dies_while_it_stores_leaves_nothing_in_the_next(service, monkeypatch):
    create(service)
    run_hours(service, range(14))
    monkeypatch.setattr(jobs, "STEP", 3)
    with monkeypatch.context() as patch:
        patch.setattr(jobs, "promote", lambda *_: 1 / 0)
        assert refit(service).status == "failed"
    assert participation.status(service, "simple", "a").personal is None
    participation.set_excluded(service, COMMAND_LINE, "simple", "a", True)
    assert refit(service).version == 1
    fitted = [participation.status(service, "simple", name).personal for name in "abcdefgh"]
    assert fitted == [None] + [1] * 7


def test_a_worker_that_lost_its_lease_stores_nothing(service):
    create(service)
    run_hours(service, range(14))
    fits.request(service, COMMAND_LINE, "simple")
    slow, quick = jobs.claim(service, lease=0), jobs.claim(service, lease=60)
    jobs.run(service, slow)
    assert promotions(service) == []
    jobs.run(service, quick)
    jobs.run(service, slow)
    assert promotions(service) == ["active"]


def test_amended_rules_and_floor_hold_at_once(service):
    create(service)
    run_hours(service, range(14))
    refit(service)
    changes = {"randomization": {"floor": 0.4}, "rules": {"treat": {"when": "x < 5"}}}
    for _ in range(2):
        assert studies.amend(service, COMMAND_LINE, "simple", changes).revision == 2
    assert 0.55 < treat(service, "a", x=2.0) <= 0.6
    assert treat(service, "a", x=5.0) == 0
    assert kinds(service).count("study amended") == 1
    assert studies.amend(service, COMMAND_LINE, "simple", {"rules": None}).revision == 3
    assert treat(service, "a", x=5.0) > 0.5
