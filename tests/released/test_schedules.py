"""2/schedules.sqlite was written by the second release, with its faults. Never edit it.

In `displaced`, live doses took the place of entries. In `held-back`, a phone did not follow some.
`sound` has schedules with neither, and late requests, fallbacks and a corrected huge outcome.
"""

import shutil
from contextlib import closing
from pathlib import Path

import pytest

import vlearn
from tests.harness.trials import hour
from tests.storage.test_upgrade import copy_to_postgres
from vlearn.messages import DecisionRequest
from vlearn.service.access import COMMAND_LINE
from vlearn.service.audit import audit
from vlearn.service.context import Service
from vlearn.service.decisions.decide import Ask, decide
from vlearn.service.patients.participation import history
from vlearn.storage.paging import Window
from vlearn.storage.queries.logs import study_log


@pytest.fixture
def upgraded(database_url, tmp_path):
    path = shutil.copy(Path(__file__).parent / "2" / "schedules.sqlite", tmp_path / "vlearn.db")
    if database_url.startswith("postgres"):
        copy_to_postgres(path, database_url, "0002")
    with closing(Service(database_url)) as service:
        yield service


def test_old_rows_audit_clean_and_those_that_may_be_biased_are_named(upgraded):
    for study, biased in {"displaced": True, "held-back": True, "sound": False}.items():
        found = audit(upgraded, study)
        assert (found.differences, "before an upgrade" in str(found.warnings)) == ([], biased)
        with upgraded.reading(study) as (connection, trial):
            log = study_log(connection, trial.id, trial.study)
        for result in (vlearn.effects(trial.study, log), vlearn.fit(trial.study, log).summary):
            assert ("before an upgrade" in " ".join(str(result).split())) == biased


def test_an_upgrade_mends_a_running_sum_and_keeps_open_entries(upgraded):
    asks = [Ask(COMMAND_LINE, one, DecisionRequest(at=hour(24), state={"x": 0})) for one in "af"]
    assert all(one.new for one in decide(upgraded, "sound", asks))
    totals = [one.inputs["total"] for one in history(upgraded, "sound", "f", Window()).items]
    assert totals[-2:] == [100, 600]  # the first should have been 500
    found = audit(upgraded, "sound")
    assert found.differences == []
    assert [one.rows for one in found.frequencies if "scheduled" in one.way] == [16, 1]
