"""Guardrails: a harm that treating clearly raises is found, and acted on."""

import threading

import pytest

import vlearn
from tests.harness.households import STUDY as HOUSEHOLDS
from tests.harness.households import Households
from vlearn.analysis.guardrails import first_breach
from vlearn.errors import InvalidInput
from vlearn.service import oversight, studies
from vlearn.service.access import COMMAND_LINE
from vlearn.service.fitting import fits, versions
from vlearn.service.fitting.worker import Worker
from vlearn.service.monitoring import guardrails, health
from vlearn.service.transfer import import_file

STUDY = HOUSEHOLDS.amended(
    {"arms": None, "analyses": None, "guardrails": {"leaving": {"outcome": "withdrawn"}}}
)
NAME = STUDY.name


def played(study, world, patients=200, seed=0):
    return vlearn.play(study, world, patients=patients, decisions=40, interval="1d", seed=seed)


def breaches(service):
    return [one for one in health.check(service, NAME).alerts if one.kind == "guardrail"]


def test_only_a_harm_that_treating_raises_is_a_breach():
    assert first_breach(STUDY, "leaving", played(STUDY, Households(0.004, 8))) < 30
    for risk in (1, 0.2):
        assert first_breach(STUDY, "leaving", played(STUDY, Households(0.02, risk))) is None
    tables = {
        "more": {"outcome": "utility", "within": "2d"},
        "less": {"outcome": "-outcome.utility"},
    }
    study = STUDY.amended({"guardrails": tables})
    log = played(study, Households())
    assert first_breach(study, "more", log) and not first_breach(study, "less", log)


def test_a_breach_restores_the_start_until_an_admin_acts(service):
    tables = {"leaving": None, "harm": {"outcome": "utility", "then": "start"}}
    study = STUDY.amended({"guardrails": tables})
    studies.create(service, COMMAND_LINE, study)
    assert not breaches(service)
    import_file(service, COMMAND_LINE, NAME, played(study, Households(), 60).frame())

    def fit():
        fits.request(service, COMMAND_LINE, NAME)
        assert Worker(service).run_one()
        return studies.status(service, NAME).version

    assert fit() == 1
    (alert,) = breaches(service)
    assert alert.subject == "harm" and "starting probabilities serve" in alert.message
    assert studies.status(service, NAME).version is None and fit() is None
    assert breaches(service) == [alert]
    pages = [oversight.report(service, COMMAND_LINE, NAME, closed=one).html() for one in (0, 1)]
    assert ["is breached" in page for page in pages] == [False, True]

    versions.activate(service, COMMAND_LINE, NAME, 2)
    assert not breaches(service) and studies.status(service, NAME).version == 2


def test_withdrawals_that_were_stored_raise_an_alert(service):
    studies.create(service, COMMAND_LINE, STUDY)
    import_file(service, COMMAND_LINE, NAME, played(STUDY, Households(0.004, 12), 100).frame())
    Worker(service).do_round(guardrails.watch, threading.Event())
    with service.reading(NAME) as (connection, trial):
        (alert,) = guardrails.alerts(connection, trial)
    assert "raises the chance of withdrawing" in alert.message


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"guardrails": {"a": {"outcome": "withdrew"}}}, "guardrails.a.outcome"),
        ({"guardrails": {"a b": {"outcome": "withdrawn"}}}, "not a usable name"),
        ({"arms": {"a": {"policy": "none"}, "b": {"policy": "new"}}}, "no arm has any"),
        (
            {"guardrails": {"leaving": {"then": "start"}}, "prior": {"new": {"mean": 1, "sd": 1}}},
            "the .prior. serves",
        ),
    ],
)
def test_a_guardrail_that_could_not_work_is_refused(change, message):
    with pytest.raises(InvalidInput, match=message):
        STUDY.amended(change)
